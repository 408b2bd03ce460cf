"""What each school delivered and is owed: a page to read, and files to keep."""

from functools import partial
from typing import Annotated, Literal

from fastapi import APIRouter, Query, Response
from pydantic import BaseModel, ConfigDict

from broker.errors import BrokerError
from broker.ops import settlement
from broker.ops.api.context import Api
from broker.ops.api.models import Paged, ResultPage, Search, download
from broker.ops.permissions import allow
from broker.ops.problems import ApiError
from broker.policy.event import EventKey
from broker.services.books.lines import SettlementLines
from broker.store import Unavailable

router = APIRouter(tags=["settlements"])

Amount = float | Literal["unknown"] | None
PeriodQuery = Annotated[str | None, Query(description="Such as 2027-may-june. By default all.")]


class StatementLine(BaseModel):
    """An amount is null where it does not apply, and "unknown" where the readings cannot tell."""

    site_id: str | None = None
    name: str | None = None
    events: int
    hours: float | None
    asked_kwh: Amount
    delivered_kwh: Amount
    coverage: float | None
    unknown: int
    opt_outs: int
    late_opt_outs: int
    payment: Amount
    baseline_kwh: Amount
    metered_kwh: Amount
    uncertainty_kwh: Amount
    group: str | None = None
    currency: str | None
    adjustment_kwh: float | None
    adjustment: float | None
    """What has changed since the period was closed. It is not in `payment`."""


class Statement(ResultPage[StatementLine]):
    model_config = ConfigDict(use_attribute_docstrings=True)

    portfolio: StatementLine | None
    final: bool
    """Whether all its events are over."""
    closed: bool
    """Whether every line is of a closed period."""


@router.get("/settlements")
@allow(confined=True)
async def get_statement(api: Api, paging: Paged, program: str, period: PeriodQuery = None, q: Search = "") -> Statement:
    """A line for each school over a programme's real events, with the same figures as the download.

    Over 5,000 schools, they may be up to 90 s old.
    """
    await _check(api, None, period, api.program(program, 422).id, None)
    closed_periods = len((await api.store.periods.index()).closed)
    key = "settlements", program, period, frozenset(api.caller.groups), closed_periods
    if not (real := await api.recent_pages.latest(key, partial(_real_events, api, program, period))):
        return Statement(**dict(paging.page([], 0)), portfolio=None, final=True, closed=False)
    wanted = {site.id for site in await api.directory.search(q)}
    numbers = [number for number, site_id in enumerate(real.site_ids) if site_id in wanted]
    page = paging.page([StatementLine.model_validate(line) for line in real.schools(paging.cut(numbers))], len(numbers))
    portfolio = StatementLine.model_validate(real.portfolio())
    return Statement(**dict(page), portfolio=portfolio, final=real.final, closed=real.closed)


@router.get("/settlements/download", response_class=Response)
@allow(confined=True)
async def download_settlement(
    api: Api,
    event_key: EventKey | None = None,
    period: PeriodQuery = None,
    program: str | None = None,
    site_id: str | None = None,
    by: settlement.By = "event",
    format: settlement.SettlementFormat = "csv",
) -> Response:
    """The settlement as a file, as `oadr-broker settle` writes it."""
    await _check(api, event_key, period, program, site_id)
    content = await settlement.export(
        api.context,
        event_key=event_key,
        period=period,
        program=program,
        site_id=site_id,
        by=by,
        format=format,
        site_groups=api.caller.groups,
    )
    return download(content, "-".join(filter(None, ("settlement", program, period, event_key, site_id))), format)


async def _real_events(api: Api, program: str, period: str | None) -> SettlementLines | None:
    """The download's part for the events that were no tests."""
    groups = await settlement.summed(
        api.context, program=program, period=period, by="school", site_groups=api.caller.groups
    )
    return next((group.lines for group in reversed(groups) if not group.lines.test), None)


async def _check(
    api: Api, event_key: EventKey | None, period: str | None, program: str | None, site_id: str | None
) -> None:
    """One at a time, so that the error names its field."""
    if event_key is not None:
        await api.event(event_key)
    if site_id is not None:
        await api.site(site_id)
    for field, within in (("program", None), ("period", period)):
        try:
            await settlement.select(api.context, program=program, period=within)
        except Unavailable:
            raise
        except BrokerError as error:
            raise ApiError(422, field, error.text) from None
