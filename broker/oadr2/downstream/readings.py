"""oadrUpdateReport, as the VTN: a school's readings become its load."""

import asyncio
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import TypeVar

from broker import metrics
from broker.context import Context
from broker.errors import OadrError
from broker.oadr2 import wire
from broker.oadr2.mapping.report_readings import ReportReader, Timed, timed
from broker.policy.metering import folding
from broker.policy.metering.meters import Offer
from broker.policy.site import Site
from broker.services import report_requests
from broker.store import Conflict, Transaction
from broker.store.metering.readings import IngestState, Watermark
from broker.store.metering.telemetry import Status
from broker.store.records.reports import LastRequest
from broker.store.records.sites import SiteSnapshot

T = TypeVar("T")

_MOST_PAGES = 1000
_FEW = 50
_readings = cache(metrics.READINGS.labels)


async def update_report(context: Context, snapshot: SiteSnapshot, message: wire.UpdateReport) -> wire.Message:
    """Stores all that is good, and then raises OadrError if anything was not."""
    context.store.readings.forget(snapshot.site.id)  # A refusal commits nothing, so it must not rest on what was kept.
    refused = sum(len(interval.readings) for report in message.reports for interval in report.intervals)
    try:
        async with context.store.transaction() as tx:
            intake, ledger = await _record(context, tx, snapshot, message.reports)
            if intake.rejection and not intake.outcomes:
                raise intake.rejection
        reply = _acknowledge(context, snapshot, message, intake, ledger)
        if intake.rejection:
            refused -= intake.outcomes.total()
            raise intake.rejection
    except OadrError:
        metrics.READINGS.labels("refused").inc(refused)
        raise
    return reply


async def take(context: Context, tx: Transaction, snapshot: SiteSnapshot, message: wire.UpdateReport) -> wire.Message:
    """Commits the transaction. If it raises, nothing has been stored or counted, and the cause may be stale."""
    async with tx:
        intake, ledger = await _record(context, tx, snapshot, message.reports)
        if intake.rejection:
            raise intake.rejection
    return _acknowledge(context, snapshot, message, intake, ledger)


def _acknowledge(
    context: Context, snapshot: SiteSnapshot, message: wire.UpdateReport, intake: ReportReader, ledger: IngestState
) -> wire.Message:
    context.store.readings.keep(ledger)
    for outcome, count in intake.outcomes.items():
        _readings(outcome).inc(count)
    for repair in intake.repairs:
        metrics.REPAIRS.labels("downstream", repair).inc()
    return wire.UpdatedReport(wire.ok(message.request_id), ven_id=wire.VenId(snapshot.site.ven_id))


async def sized(items: int, work: Callable[[], T]) -> T:
    """Work on many items goes to a thread, so that polls stay quick. For a few, the thread would cost more."""
    return await asyncio.to_thread(work) if items > _FEW else work()


async def _record(
    context: Context, tx: Transaction, snapshot: SiteSnapshot, reports: Sequence[wire.Report]
) -> tuple[ReportReader, IngestState]:
    site, settings, stored = snapshot.site, context.settings, context.store.readings
    now, step_s = context.clock.now(), int(settings.telemetry.interval.total_seconds())
    oldest, reach_s = (now - settings.retention.readings).timestamp(), step_s * folding.SLOTS
    refusals: list[OadrError] = []
    intervals = [list(timed(report, refusals)) for report in reports]
    pages = _pages(intervals, oldest, step_s, reach_s)
    ledger = await stored.ledger(tx, site.id, step_s, pages)
    offer = ledger.offer
    specifiers = {report.report_specifier_id for report in reports}
    periods_s = (meter.period_s for meter in offer.meters + offer.history if meter.specifier_id in specifiers)
    if (slowest_s := max(periods_s, default=0)) > reach_s / 4:
        reach_s = 4 * slowest_s
        pages = _pages(intervals, oldest, step_s, reach_s)
        ledger = await stored.ledger(tx, site.id, step_s, pages)

    head = ledger.head
    intake = ReportReader(
        offer, settings.strict, folding.most_kw(site.capacity_kw), oldest, now.timestamp(), head.stamps_ends, refusals
    )
    work = partial(_fold, intake, reports, intervals, ledger.sheets, step_s, reach_s)
    count = sum(len(readings) for report in intervals for *_, readings in report)
    changed = await sized(count + len(pages) + len(offer.meters), work)
    until = max([start + seconds for start, seconds in intake.live] + [head.until or 0]) or None
    stored.save(tx, ledger, Watermark(until, intake.stamps_ends), changed, settings.retention, now)
    if intake.statuses:
        await _note_statuses(context, tx, site, intake)
    _stop_asking(context, tx, snapshot, offer, reports)
    if reports and not any(intervals):
        # The school has its request and nothing to tell. Some VENs drop a request that is repeated.
        context.store.reports.last_requests.put(tx, site.id, LastRequest(now.timestamp()))
    if offer.history and head.until and (gap := _gap(head.until, intake.live)):
        report_requests.ask_for_history(context, tx, snapshot, offer, max(gap[0], oldest), gap[1])
    return intake, ledger


def _fold(
    intake: ReportReader,
    reports: Sequence[wire.Report],
    intervals: Sequence[Sequence[Timed]],
    stored: folding.SitePages,
    step_s: int,
    reach_s: float,
) -> folding.SitePages:
    for report, its_intervals in zip(reports, intervals, strict=True):
        intake.take(report, its_intervals)
    try:
        return folding.fold(stored, intake.samples, step_s, reach_s, intake.most_kw)
    except folding.Abridged:
        raise Conflict from None  # The next attempt reads the pages whole.


def _pages(intervals: Sequence[Sequence[Timed]], oldest: float, step_s: int, reach_s: float) -> set[int]:
    times = ((at, at + seconds) for report in intervals for at, seconds, _ in report if at + seconds >= oldest)
    pages: set[int] = set()
    for page in folding.pages_around(times, step_s, reach_s):
        pages.add(page)
        if len(pages) > _MOST_PAGES:
            raise OadrError(wire.Code.INVALID_DATA, "the readings cover too long a time; send them in parts")
    return pages


def _gap(until: float, live: Sequence[tuple[float, float]]) -> tuple[float, float] | None:
    """From the first to the last of the time that new readings skip, after the site's latest."""
    gap = None
    for start, seconds in sorted(live):
        if start - until > seconds / 2:
            gap = (gap[0] if gap else until, start)
        until = max(until, start + seconds)
    return gap


async def _note_statuses(context: Context, tx: Transaction, site: Site, intake: ReportReader) -> None:
    table = context.store.telemetry.statuses
    latest = await table.get(site.id) or {}
    for r_id, at, status in intake.statuses:
        if r_id not in latest or latest[r_id].at <= at:
            latest[r_id] = Status(at, status)
    table.put(tx, site.id, latest)


def _stop_asking(
    context: Context, tx: Transaction, snapshot: SiteSnapshot, offer: Offer, reports: Sequence[wire.Report]
) -> None:
    """A report shows that its request has arrived, even if the school never said so."""
    for request_id in report_requests.unconfirmed(snapshot):
        for report in reports:
            offered = offer.reports.get(report.report_specifier_id)
            if offered and request_id in (report.report_request_id, *offered.request_ids):
                report_requests.confirm(context, tx, snapshot, [request_id])
