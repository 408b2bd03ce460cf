"""The papers of closed periods: a school's statement, a group's summary, and the payments."""

import asyncio
from collections.abc import Sequence
from typing import Annotated, Literal

from fastapi import APIRouter, Query, Response

from broker.i18n import Language, Text
from broker.ops.api.context import Api, ApiContext
from broker.ops.api.models import ApiModel, Paged, ResultPage, download, printable
from broker.ops.api.payments.periods import closed_periods, visible_site_ids
from broker.ops.permissions import allow
from broker.ops.problems import ApiError
from broker.policy.settlement.statement import SchoolStatement
from broker.policy.site import SiteId
from broker.services.books import documents, statements
from broker.services.books.documents import PrintFormat

router = APIRouter(tags=["periods"])

Reader = Annotated[Language | None, Query(description="By default that of the school, or of most of the schools.")]


class StatementView(ApiModel):
    reference: str
    program: str
    period: str
    currency: str | None
    delivered_kwh: float
    events_amount: float
    adjustments_amount: float
    total: float


@router.get("/statements")
@allow(confined=True)
async def list_statements(api: Api, paging: Paged, site_id: str) -> ResultPage[StatementView]:
    """One school's, the last closed first."""
    found = await statements.of_school(api.store, (await api.site(site_id)).id)
    views = [
        StatementView(
            reference=each.reference,
            program=each.period.program,
            period=each.period.name,
            currency=each.period.currency,
            delivered_kwh=float(each.delivered_kwh),
            events_amount=float(each.events_amount),
            adjustments_amount=float(each.adjustments_amount),
            total=float(each.total),
        )
        for each in paging.cut(found)
    ]
    return paging.page(views, len(found))


@router.get("/statements/school", response_class=Response)
@allow(confined=True)
async def download_statement(
    api: Api, site_id: str, program: str, period: str, format: PrintFormat = "html", language: Reader = None
) -> Response:
    """A school's statement, as a page to print or a workbook."""
    found = await _statements(api, period, program, [(await api.site(site_id)).id])
    content = documents.write_statement(found[0], language or await _language(api, found), format)
    return printable(content, f"statement-{found[0].reference}", format)


@router.get("/statements/summary", response_class=Response)
@allow(confined=True)
async def download_summary(
    api: Api,
    period: str,
    program: str | None = None,
    group: Annotated[str | None, Query(description="As the roster had it at the closing. By default all.")] = None,
    format: PrintFormat = "html",
    language: Reader = None,
) -> Response:
    """A line for each school, as a page to print or a workbook."""
    found = await _statements(api, period, program, await visible_site_ids(api))
    if not (found := [each for each in found if group in (None, each.group)]):
        raise ApiError(404, "group", Text("period.no_statement", period=period))
    title = ", ".join(api.caller.groups) if group is None and api.caller.groups else group
    reader = language or await _language(api, found)
    content = await asyncio.to_thread(documents.write_summary, title, found, reader, format)
    return printable(content, "-".join(filter(None, ("summary", period, group))), format)


@router.get("/statements/payments", response_class=Response)
async def download_payments(
    api: Api, period: str, program: str | None = None, format: Literal["csv", "xlsx"] = "csv"
) -> Response:
    """What to pay each school. It is the same whenever it is fetched."""
    content = await asyncio.to_thread(documents.write_payments, await _statements(api, period, program, None), format)
    return download(content, "-".join(filter(None, ("payments", program, period))), format)


async def _statements(
    api: ApiContext, period: str, program: str | None, site_ids: Sequence[SiteId] | None
) -> list[SchoolStatement]:
    index = await api.store.periods.index()
    closed = closed_periods(index, period, program)
    if not (found := [each for one in closed for each in await statements.of_period(api.store, index, one, site_ids)]):
        raise ApiError(404, "period", Text("period.no_statement", period=period))
    return found


async def _language(api: ApiContext, found: Sequence[SchoolStatement]) -> Language:
    return statements.common_language(found, await statements.languages_of(api.context, found))
