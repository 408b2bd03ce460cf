"""What a school that is logged in sees."""

import asyncio

from starlette.responses import Response

from broker.i18n import Text
from broker.ops.api.models import grid_of, printable
from broker.ops.problems import ApiError
from broker.ops.school.chart import Chart, chart_of
from broker.ops.school.page_request import PageRequest
from broker.policy.dispatching.history import budget_used
from broker.policy.site import Site
from broker.policy.timeline import YEAR, Window
from broker.services.books import documents, statements
from broker.services.books.documents import PrintFormat
from broker.services.school_page import days_off, events, results
from broker.services.school_page.results import SchoolResult

_RESULTS_AT_HOME = 3


async def home(request: PageRequest, site: Site, status: int = 200, error: Text | None = None) -> Response:
    context, program = request.context, request.program_of(site)
    today = program.day_of(request.now)
    coming, past = await events.coming(context, site), await results.past(context, site)
    history = await context.store.dispatches.histories.get(site.id) or ()
    grid = grid_of(Window.of_day(today, program.zone), context.settings.telemetry.interval)
    (load_kw,) = await context.store.telemetry.load_kw([site.id], grid)
    served = [each.window for each in coming if each.may_leave] + [each.window for each in past if each.row.hours]
    return request.render(
        "home",
        status,
        error=error,
        site=site,
        zone=program.zone,
        today=today,
        last_bookable_day=today + YEAR,
        opt_out_notice=program.opt_out_notice,
        coming=coming,
        chart=chart_of(grid, program.zone, served, load_kw),
        budget=budget_used(history, program, today),
        period=program.period_of(today).window,
        results=past[:_RESULTS_AT_HOME],
        has_more_results=len(past) > _RESULTS_AT_HOME,
        latest_chart=await _chart(request, past[0]) if past else None,
        time_off=await days_off.ahead(context, site, program),
        statements=await statements.of_school(context.store, site.id),
    )


async def all_results(request: PageRequest, site: Site) -> Response:
    return request.render("results", site=site, results=await results.past(request.context, site))


async def one_result(request: PageRequest, site: Site) -> Response:
    for result in await results.past(request.context, site):
        if result.record.key == request.query.get("event"):
            index, chart = await request.context.store.periods.index(), await _chart(request, result)
            closed = index.period_of(result.record.event, result.program)
            currency = (closed or result.program).currency
            return request.render("result", site=site, result=result, chart=chart, closed=closed, currency=currency)
    raise ApiError(404, None, Text("school.not_found"))


async def statement(request: PageRequest, site: Site) -> Response:
    format: PrintFormat = "xlsx" if request.query.get("format") == "xlsx" else "html"
    for each in await statements.of_school(request.context.store, site.id):
        if str(each.period.number) == request.query.get("period"):
            content = await asyncio.to_thread(documents.write_statement, each, request.language, format)
            return printable(content, f"statement-{each.reference}", format)
    raise ApiError(404, None, Text("school.not_found"))


async def _chart(request: PageRequest, result: SchoolResult) -> Chart | None:
    if not result.row.hours:
        return None
    if not (load := await results.load_of(request.context, result) or results.mean_load_of(result)):
        return None
    return chart_of(load.grid, result.program.zone, [result.window], load.measured_kw[0], load.baseline_kw[0])
