"""Closing a period, and correcting its rate afterwards."""

import asyncio
from dataclasses import asdict
from datetime import datetime
from typing import Annotated

from fastapi import APIRouter
from pydantic import Field

from broker.errors import BrokerError
from broker.ops.api.context import Api, ApiContext
from broker.ops.api.models import ApiModel, Paged, ResultPage
from broker.ops.language import LocalizedText
from broker.ops.permissions import allow
from broker.ops.problems import ApiError
from broker.policy.programs.program import Period, Program
from broker.policy.settlement.money import HIGHEST_RATE
from broker.policy.settlement.periods import ClosedPeriod, PeriodIndex
from broker.policy.site import SiteId
from broker.services.books import closing, statements, summary

router = APIRouter(tags=["periods"])


class PeriodChoice(ApiModel):
    program: str
    period: str
    """Such as 2027-may-june."""


class CloseRequest(PeriodChoice):
    early: bool = False
    """Close it before its end. Its later events are then paid as adjustments."""
    dry_run: bool = False
    """Change nothing, and answer with what closing would book."""


class RepriceRequest(PeriodChoice):
    rate_per_kwh: Annotated[float, Field(ge=0, le=HIGHEST_RATE)]
    dry_run: bool = False
    """Change nothing, and answer with the adjustments that would then be open."""


class ClosedPeriodView(PeriodChoice):
    start: datetime
    end: datetime
    closed_at: datetime
    closed_by: str
    """The user, if they had logged in by name."""
    currency: str | None
    rate_per_kwh: float | None
    corrected_rate_per_kwh: float | None


class PeriodTotals(ApiModel):
    statements: int
    unknown: int
    """Deliveries that the readings could not tell."""
    events_amount: float
    adjustments_amount: float
    """The adjustments to earlier periods that this one pays."""
    total: float


class LaterTotals(ApiModel):
    """The adjustments to a period since it was closed."""

    paid_amount: float
    open_amount: float
    """The next period to be closed pays it."""
    open_count: int


class PeriodBooks(ClosedPeriodView):
    totals: PeriodTotals
    later: LaterTotals
    policy_rate_difference: float | None
    """What the policy's present rate would add, if it is another. It is paid only if the period is repriced."""


class CloseResult(ApiModel):
    closed: bool
    changed: bool
    """Whether this request closed it: false for a dry run, and for a period that was closed already."""
    refusals: list[LocalizedText]
    """In a dry run, why it cannot be closed yet."""
    currency: str | None
    totals: PeriodTotals


@router.get("/periods")
@allow(confined=True)
async def list_closed_periods(api: Api, paging: Paged, program: str | None = None) -> ResultPage[ClosedPeriodView]:
    """The last closed first."""
    index = await api.store.periods.index()
    found = [each for each in reversed(index.closed) if program in (None, each.program)]
    if program is not None and not found:
        api.program(program, 422)
    return paging.page([_view(index, each) for each in paging.cut(found)], len(found))


@router.get("/periods/books")
@allow(confined=True)
async def get_period_books(api: Api, program: str, period: str) -> PeriodBooks:
    """What a closed period pays, and the adjustments to it since."""
    index = await api.store.periods.index()
    return await _books(api, index, closed_periods(index, period, program)[0])


@router.post("/periods/close")
async def close_period(api: Api, request: CloseRequest) -> CloseResult:
    """Freezes a period's figures, and pays the open adjustments with it. It cannot be undone; a repeat does nothing."""
    index, changed = await api.store.periods.index(), False
    if not index.find(request.program, request.period):
        program = api.program(request.program, 422)
        period = _period_named(api, program, request.period)
        if request.dry_run:
            return await _preview(api, index, program, period, request.early)
        entry = api.entry("period.close", f"{program.id} {period.name}")
        try:
            changed = await closing.close(api.context, program, period, entry, early=request.early)
        except closing.CannotClose as error:
            raise ApiError(409, None, error.text) from None
        index = await api.store.periods.index()
    books = await _books(api, index, closed_periods(index, request.period, request.program)[0])
    return CloseResult(closed=True, changed=changed, refusals=[], currency=books.currency, totals=books.totals)


@router.post("/periods/reprice")
async def reprice_period(api: Api, request: RepriceRequest) -> PeriodBooks:
    """Corrects a closed period's rate. Its figures stay, and the difference becomes adjustments."""
    index = await api.store.periods.index()
    (period,) = closed_periods(index, request.period, request.program)
    if not request.dry_run:
        entry = api.entry("period.reprice", f"{period.program} {period.name}")
        await closing.correct_rate(api.context, period, request.rate_per_kwh, entry)
    return await _books(api, index.with_rate(period, request.rate_per_kwh), period)


def closed_periods(index: PeriodIndex, period: str, program: str | None) -> list[ClosedPeriod]:
    try:
        return statements.closed_periods(index, period, program)
    except BrokerError as error:
        raise ApiError(404, "period", error.text) from None


async def visible_site_ids(api: ApiContext) -> list[SiteId] | None:
    """The caller's schools; None for all."""
    return list(await api.directory.sites()) if api.caller.groups else None


def _period_named(api: ApiContext, program: Program, name: str) -> Period:
    try:
        return closing.period_named(program, name, api.now)
    except BrokerError as error:
        raise ApiError(422, "period", error.text) from None


async def _preview(api: ApiContext, index: PeriodIndex, program: Program, period: Period, early: bool) -> CloseResult:
    refusals = await closing.why_not_ready(api.context, program, period, early=early)
    draft = await closing.draft(api.context, index, program, period)
    sums = await asyncio.to_thread(lambda: summary.sums_of(draft.statements()))
    return CloseResult(
        closed=False,
        changed=False,
        refusals=[LocalizedText.of(each) for each in refusals],
        currency=program.currency,
        totals=PeriodTotals(**asdict(sums)),
    )


async def _books(api: ApiContext, index: PeriodIndex, period: ClosedPeriod) -> PeriodBooks:
    site_ids = await visible_site_ids(api)
    sums = summary.sums_of(await statements.of_period(api.store, index, period, site_ids))
    later = await summary.later_sums(api.store, index, period, site_ids)
    difference = await summary.policy_rate_difference(api.context, index, period, site_ids)
    return PeriodBooks(
        **dict(_view(index, period)),
        totals=PeriodTotals(**asdict(sums)),
        later=LaterTotals(**asdict(later)),
        policy_rate_difference=None if difference is None else float(difference),
    )


def _view(index: PeriodIndex, period: ClosedPeriod) -> ClosedPeriodView:
    return ClosedPeriodView(
        program=period.program,
        period=period.name,
        start=period.window.start,
        end=period.window.end,
        closed_at=period.closed_at,
        closed_by=period.closed_by,
        currency=period.currency,
        rate_per_kwh=period.rate_per_kwh,
        corrected_rate_per_kwh=index.corrected_rates.get(period.number),
    )
