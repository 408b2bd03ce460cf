"""Opt-outs that the operator records, for one school or for a whole programme."""

from dataclasses import dataclass
from datetime import datetime, time, timedelta
from typing import Annotated, Any, Literal
from zoneinfo import ZoneInfo

from fastapi import APIRouter, Depends
from pydantic import AfterValidator

from broker.files.text import quoted
from broker.oadr2.mapping.replies import new_id
from broker.ops.api.context import Api
from broker.ops.api.models import ApiModel, Day, Paged, ResultPage
from broker.ops.problems import ApiError
from broker.policy.dispatching import opts
from broker.policy.site import ProgramId
from broker.policy.timeline import DAY, Window, at_wall_clock
from broker.store.redis.table import Table

router = APIRouter(tags=["opt-outs"])

Source = Literal["school", "operator", "program"]

_MOST_PAST = 200


def _zoneless(written: time) -> time:
    if written.tzinfo:
        raise ValueError("give the time without an offset; it is in the programme's time zone")
    return written


LocalTime = Annotated[time, AfterValidator(_zoneless)]


class NewOptOut(ApiModel):
    """In the programme's time zone."""

    first_day: Day
    last_day: Day | None = None
    """By default the first."""
    from_time: LocalTime = time()
    """On the first day."""
    to_time: LocalTime = time()
    """On the last day, where 00:00 is its end."""


class Opt(ApiModel):
    opt_id: str
    source: Source
    """The school itself, the operator for this school, or the operator for its programme."""
    opt_in: bool
    start: datetime
    end: datetime | None
    received_at: datetime


@dataclass(frozen=True, slots=True)
class _Book:
    """The operator's schedules for one school or one programme."""

    table: Table[Any, opts.Opts]
    subject: str
    program: ProgramId
    source: Source


async def _book(api: Api, site_id: str | None = None, program: str | None = None) -> _Book:
    if site_id is not None and program is None:
        site = await api.site(site_id)
        return _Book(api.store.opts.for_sites, site.id, site.program, "operator")
    if program is not None and site_id is None:
        return _Book(api.store.opts.for_programs, program, api.program(program).id, "program")
    raise ApiError(422, "site_id", "give either site_id or program")


Book = Annotated[_Book, Depends(_book)]


@router.get("/opt-outs")
async def list_opt_outs(api: Api, book: Book, paging: Paged, past: bool = False) -> ResultPage[Opt]:
    """All that binds a school or a programme, earliest first. With `past`, also what has ended."""
    sources: dict[Source, opts.Opts | None] = {book.source: await book.table.get(book.subject)}
    if book.source == "operator":
        sources["school"] = await api.store.opts.of_sites.get((await api.site(book.subject)).id)
        sources["program"] = await api.store.opts.for_programs.get(book.program)
    found = [
        _view(schedule, window, source)
        for source, schedules in sources.items()
        for schedule in schedules or ()
        for window in schedule.windows
        if past or (window.end > api.now and not schedule.lapsed)
    ]
    return paging.page(paging.cut(sorted(found, key=lambda opt: opt.start)), len(found))


@router.post("/opt-outs", status_code=201)
async def record_opt_out(api: Api, book: Book, body: NewOptOut) -> Opt:
    """Adds to those already recorded. The utility is told of a programme's."""
    zone = api.calendar_of(book.program).zone
    window = _window(body, zone, api.now)
    new = opts.OptSchedule(new_id("opt"), False, (window,), api.now)
    detail = f"{window.start.astimezone(zone):%F %R} – {window.end.astimezone(zone):%F %R}"
    async with api.change("opt_out.record", book.subject, detail) as tx:
        held = await book.table.get(book.subject, tx) or ()
        live = [each for each in held if not each.lapsed and each.windows[-1].end > api.now]
        if any(each.windows == new.windows for each in live):
            raise ApiError(409, "first_day", "this opt-out is already recorded")
        if len(live) >= (most := api.settings.limits.opt_schedules):
            raise ApiError(409, None, f"{most} opt-outs are in force, which is the limit (limits.opt_schedules)")
        past = [each for each in held if each not in live and each.windows[-1].end > api.now - opts.KEEP_PAST]
        book.table.put(tx, book.subject, (*past[-_MOST_PAST:], *live, new))
        api.store.opts.changed(tx, book.program, api.now)
    return _view(new, window, book.source)


@router.delete("/opt-outs/{opt_id}", status_code=204)
async def withdraw_opt_out(api: Api, book: Book, opt_id: str) -> None:
    """From now on. A school's own opt-outs are its own to cancel."""
    async with api.change("opt_out.withdraw", book.subject, opt_id) as tx:
        left = opts.cancel(await book.table.get(book.subject, tx) or (), opt_id, api.now)
        if left is None:
            raise ApiError(404, "opt_id", f"the operator has no opt-out {quoted(opt_id)} for {quoted(book.subject)}")
        book.table.put(tx, book.subject, left)
        api.store.opts.changed(tx, book.program, api.now)


def _window(body: NewOptOut, zone: ZoneInfo, now: datetime) -> Window:
    last_day = body.last_day or body.first_day
    start = at_wall_clock(body.first_day, _since_midnight(body.from_time), zone)
    end = at_wall_clock(last_day, _since_midnight(body.to_time) or DAY, zone)
    if end <= start:
        raise ApiError(422, "last_day" if last_day < body.first_day else "to_time", "the end must be after the start")
    if end <= now:
        raise ApiError(422, "first_day", "that time has passed")
    return Window(start, end)


def _since_midnight(clock: time) -> timedelta:
    return timedelta(hours=clock.hour, minutes=clock.minute, seconds=clock.second)


def _view(schedule: opts.OptSchedule, window: Window, source: Source) -> Opt:
    return Opt(
        opt_id=schedule.opt_id,
        source=source,
        opt_in=schedule.opt_in,
        start=window.start,
        end=None if window.open_ended else window.end,
        received_at=schedule.received_at,
    )
