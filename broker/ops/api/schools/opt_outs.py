"""Opt-outs that the operator records, for one school or for a whole programme."""

from datetime import datetime, time, timedelta
from typing import Annotated, Literal
from zoneinfo import ZoneInfo

from fastapi import APIRouter, Depends, Request
from pydantic import AfterValidator

from broker.i18n import Text
from broker.ops.api.context import Api, ApiContext
from broker.ops.api.models import ApiModel, Day, Paged, ResultPage
from broker.ops.permissions import allow, whole_portfolio
from broker.ops.problems import ApiError
from broker.policy.dispatching import opts
from broker.policy.timeline import DAY, Window, at_wall_clock
from broker.services import opts as service
from broker.services.opts import OptScope
from broker.services.school_page.days_off import is_from_page

router = APIRouter(tags=["opt-outs"])

OptOutSource = Literal["school", "operator", "program", "school_page"]


def _zoneless(written: time) -> time:
    if written.tzinfo:
        raise ValueError(Text("opt_out.time_with_offset"))
    return written


LocalTime = Annotated[time, AfterValidator(_zoneless)]


class NewOptOut(ApiModel):
    """The days and times of an opt-out, in the programme's time zone."""

    first_day: Day
    last_day: Day | None = None
    """The last day, which is included. By default the first."""
    from_time: LocalTime = time()
    """When it starts on the first day."""
    to_time: LocalTime = time()
    """When it ends on the last day, where 00:00 is the day's end."""


class Opt(ApiModel):
    opt_id: str
    source: OptOutSource
    """The school's VEN, the operator for this school or for its programme, or the school on its page."""
    opt_in: bool
    start: datetime
    end: datetime | None
    received_at: datetime


async def _scope(api: Api, request: Request, site_id: str | None = None, program: str | None = None) -> OptScope:
    if site_id is not None and program is None:
        site = await api.site(site_id)
        return OptScope.for_site(api.store, site)
    if program is not None and site_id is None:
        if api.caller.groups and request.method != "GET":  # It binds their schools, so they may read it.
            raise whole_portfolio(api.caller, "program")
        return OptScope.for_program(api.store, api.program(program).id)
    raise ApiError(422, "site_id", Text("opt_out.site_or_program"))


Scope = Annotated[OptScope, Depends(_scope)]


@router.get("/opt-outs")
@allow(confined=True)
async def list_opt_outs(api: Api, scope: Scope, paging: Paged, past: bool = False) -> ResultPage[Opt]:
    """All that binds a school or a programme, earliest first. With `past`, also what has ended."""
    sources: dict[OptOutSource, opts.Opts | None] = {_source(api, scope): await scope.read()}
    if _source(api, scope) == "operator":
        sources["school"] = await api.store.opts.of_sites.get((await api.site(scope.subject)).id)
        sources["program"] = await api.store.opts.for_programs.get(scope.program)
    found = [
        _view(schedule, window, source)
        for source, schedules in sources.items()
        for schedule in schedules or ()
        for window in schedule.windows
        if past or (window.end > api.now and not schedule.lapsed)
    ]
    return paging.page(paging.cut(sorted(found, key=lambda opt: opt.start)), len(found))


@router.post("/opt-outs", status_code=201)
@allow(confined=True)
async def record_opt_out(api: Api, scope: Scope, body: NewOptOut) -> Opt:
    """Records an opt-out, beside those already recorded. A 2.0b utility is told of a programme's."""
    zone = api.calendar_of(scope.program).zone
    window = _window(body, zone, api.now)
    detail = f"{window.start.astimezone(zone):%F %R} – {window.end.astimezone(zone):%F %R}"
    async with api.change("opt_out.record", scope.subject, detail) as tx:
        try:
            new = await service.add_opt_out(api.context, tx, scope, window)
        except service.DuplicateOptOut:
            raise ApiError(409, "first_day", Text("opt_out.duplicate")) from None
        except service.OptLimitReached:
            most = api.settings.limits.opt_schedules
            raise ApiError(409, None, Text("opt_out.too_many", most=most)) from None
    return _view(new, window, _source(api, scope))


@router.delete("/opt-outs/{opt_id}", status_code=204)
@allow(confined=True)
async def withdraw_opt_out(api: Api, scope: Scope, opt_id: str) -> None:
    """Withdraws an operator's opt-out from now on. A school's own opt-outs are its own to cancel."""
    async with api.change("opt_out.withdraw", scope.subject, opt_id) as tx:
        if not await service.cancel(api.context, tx, scope, opt_id):
            raise ApiError(404, "opt_id", Text("opt_out.unknown", opt=opt_id, subject=scope.subject))


def _source(api: ApiContext, scope: OptScope) -> OptOutSource:
    return "program" if scope.table is api.store.opts.for_programs else "operator"


def _window(body: NewOptOut, zone: ZoneInfo, now: datetime) -> Window:
    last_day = body.last_day or body.first_day
    start = at_wall_clock(body.first_day, _since_midnight(body.from_time), zone)
    end = at_wall_clock(last_day, _since_midnight(body.to_time) or DAY, zone)
    if end <= start:
        raise ApiError(422, "last_day" if last_day < body.first_day else "to_time", Text("opt_out.ends_before_start"))
    if end <= now:
        raise ApiError(422, "first_day", Text("opt_out.in_the_past"))
    return Window(start, end)


def _since_midnight(clock: time) -> timedelta:
    return timedelta(hours=clock.hour, minutes=clock.minute, seconds=clock.second)


def _view(schedule: opts.OptSchedule, window: Window, source: OptOutSource) -> Opt:
    return Opt(
        opt_id=schedule.opt_id,
        source="school_page" if source == "operator" and is_from_page(schedule) else source,
        opt_in=schedule.opt_in,
        start=window.start,
        end=None if window.open_ended else window.end,
        received_at=schedule.received_at,
    )
