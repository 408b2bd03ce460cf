"""Days that are declared while the broker runs: closures such as a typhoon's, and added school days."""

from collections.abc import Sequence
from datetime import date
from typing import Annotated

from fastapi import APIRouter
from pydantic import Field

from broker.files.text import suggestion
from broker.i18n import Text
from broker.ops.api.context import Api, ApiContext
from broker.ops.api.models import ApiModel, Day, Paged, ResultPage
from broker.ops.permissions import allow, whole_portfolio
from broker.ops.problems import ApiError
from broker.policy.programs.declared_days import EVERYONE, DayKind, DeclaredDay
from broker.policy.timeline import DAY
from broker.services import calendar

router = APIRouter(tags=["calendar"])

_MOST_DAYS = 92
_FURTHEST_DAYS = 366


class Declaration(ApiModel):
    kind: DayKind
    """`closed` for a day without school, such as a typhoon's; `open` for an added school day."""
    first_day: Day
    last_day: Day | None = None
    """The last day, which is included. By default the first."""
    groups: Annotated[Sequence[str], Field(max_length=100)] = ()
    """The groups of schools that it is for. By default all."""
    note: Annotated[str, Field(max_length=200)] = ""


class CalendarDay(ApiModel):
    day: date
    group: str | None
    """Null for everyone."""
    kind: DayKind
    note: str

    @classmethod
    def of(cls, declared: DeclaredDay) -> "CalendarDay":
        return cls(day=declared.day, group=declared.group or None, kind=declared.kind, note=declared.note)


@router.get("/calendar")
@allow(confined=True)
async def list_declared_days(api: Api, paging: Paged) -> ResultPage[CalendarDay]:
    """Latest first."""
    found = [each for each in api.programs.declared if each.group == EVERYONE or api.caller.covers([each.group])]
    found.sort(key=lambda each: each.day, reverse=True)
    return paging.page([CalendarDay.of(each) for each in paging.cut(found)], len(found))


@router.post("/calendar", status_code=201)
@allow(confined=True)
async def declare_days(api: Api, body: Declaration) -> Sequence[CalendarDay]:
    """Declares days, ahead or afterwards, in place of what was declared for the same dates and groups."""
    dates, groups = _dates(api, body), sorted(set(body.groups))
    await _check_groups(api, groups)
    days = [DeclaredDay(day, group, body.kind, body.note.strip()) for day in dates for group in groups or [EVERYONE]]
    subject = str(dates[0]) if len(dates) == 1 else f"{dates[0]}..{dates[-1]}"
    async with api.change("calendar.declare", subject, _describe(body.kind, groups, body.note.strip())) as tx:
        await calendar.declare(api.context, tx, days)
    return [CalendarDay.of(each) for each in days]


@router.delete("/calendar/{day}", status_code=204)
@allow(confined=True)
async def withdraw_declared_day(api: Api, day: Day, group: str = EVERYONE) -> None:
    """Withdraws what was declared for a group, or without one for everyone. The policy's calendar holds again."""
    groups = [group] if group else []
    if not api.caller.covers(groups):
        raise whole_portfolio(api.caller, "group")
    declared = next((each for each in api.programs.declared if (each.day, each.group) == (day, group)), None)
    if not declared:
        raise ApiError(404, "day", Text("declared.unknown", day=str(day), who=groups or Text("declared.everyone")))
    async with api.change("calendar.withdraw", str(day), _describe(declared.kind, groups, declared.note)) as tx:
        await calendar.withdraw(api.context, tx, [declared])


def _dates(api: ApiContext, body: Declaration) -> list[date]:
    count = ((body.last_day or body.first_day) - body.first_day).days + 1
    if not 1 <= count <= _MOST_DAYS:
        raise ApiError(422, "last_day", Text("declared.bad_range", most=_MOST_DAYS))
    if abs(body.first_day - api.calendar_of().day_of(api.now)).days > _FURTHEST_DAYS:
        raise ApiError(422, "first_day", Text("declared.too_far", day=str(body.first_day)))
    return [body.first_day + DAY * number for number in range(count)]


async def _check_groups(api: ApiContext, groups: Sequence[str]) -> None:
    """Refuses groups that are unknown or not the caller's.

    A misspelt group would leave its schools to be called in a typhoon.
    """
    if not api.caller.covers(groups):
        raise whole_portfolio(api.caller, "groups")
    known = {site.group for site in (await api.directory.sites()).values() if site.group}
    for group in groups:
        if group not in known:
            hint = suggestion(group, known) if known else Text("declared.no_groups")
            raise ApiError(422, "groups", Text("user.unknown_group", group=group, hint=hint))


def _describe(kind: DayKind, groups: Sequence[str], note: str) -> Text:
    who = groups or Text("declared.everyone")
    what = Text("declared.closed", who=who) if kind == "closed" else Text("declared.open", who=who)
    return Text("input.clauses", clauses=[what, note]) if note else what
