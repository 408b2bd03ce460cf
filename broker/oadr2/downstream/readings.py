"""oadrUpdateReport, as the VTN: a school's readings become its load."""

from collections.abc import Sequence
from functools import partial

from broker.context import Context
from broker.oadr2 import wire
from broker.oadr2.mapping.replies import new_request_id
from broker.oadr2.mapping.report_readings import ReportReader
from broker.policy.metering.ingest import IngestState, TooLongASpan
from broker.policy.metering.meters import Offer
from broker.policy.metering.requests import fast_until_s
from broker.services.metering import readings, report_requests
from broker.services.reporting import capacity
from broker.services.threads import in_thread_if_large
from broker.store import Transaction
from broker.store.records.reports import LastRequest
from broker.store.records.sites import SiteSnapshot


async def update_report(context: Context, snapshot: SiteSnapshot, message: wire.UpdateReport) -> wire.Message:
    """Stores all that is good, and then raises OadrError if anything was not."""
    size = sum(len(interval.readings) for report in message.reports for interval in report.intervals)
    async with context.store.transaction() as tx:
        offer, state = await context.store.readings.offer_and_state(tx, snapshot.site.id)
        reader = ReportReader(offer, context.settings.strict, context.clock.now().timestamp())
        await in_thread_if_large(size + len(offer.meters), partial(reader.read, message.reports))
        await _record(context, tx, snapshot, state, reader)
        if reader.outcomes or not reader.refusals:
            _stop_asking(context, tx, snapshot, offer, message.reports)
    readings.count(reader.outcomes, reader.repairs)
    if error := reader.error:
        readings.count({"refused": size - reader.outcomes.total()})
        raise error
    ven_id = wire.VenId(snapshot.site.ven_id)
    return wire.UpdatedReport(wire.ok(message.request_id), _cancel_overrun(context, message, ven_id), ven_id)


def _cancel_overrun(context: Context, message: wire.UpdateReport, ven_id: wire.VenId) -> wire.CancelReport | None:
    """Returns a cancellation of the requests for faster readings that have ended.

    Some VENs ignore a request's end, and would add another stream of faster readings with each event.
    """
    long_ago_s = (context.clock.now() - context.settings.telemetry.interval).timestamp()
    request_ids = dict.fromkeys(report.report_request_id for report in message.reports)
    ended = tuple(each for each in request_ids if (fast_until_s(each) or long_ago_s) < long_ago_s)
    return wire.CancelReport(new_request_id(), ended, ven_id=ven_id) if ended else None


async def _record(
    context: Context, tx: Transaction, snapshot: SiteSnapshot, state: IngestState, reader: ReportReader
) -> None:
    """Records the readings, and adds to the reader's outcomes, repairs and refusals."""
    try:
        receipt = await readings.record(context, tx, snapshot.site, state, reader.batches)
    except TooLongASpan as error:
        reader.refuse(str(error))
        return
    reader.outcomes.update(receipt.outcomes)
    reader.repairs |= receipt.repairs
    for reason in receipt.refusals:
        reader.refuse(reason)
    if reader.statuses:
        await readings.record_statuses(context, tx, snapshot.site, reader.statuses)
    if reader.capacity is not None:
        await capacity.record(context, tx, snapshot.site, reader.capacity)
    if reader.offer.history and (gap := receipt.gap):
        report_requests.ask_for_history(context, tx, snapshot, reader.offer, gap.since, gap.until)


def _stop_asking(
    context: Context, tx: Transaction, snapshot: SiteSnapshot, offer: Offer, reports: Sequence[wire.Report]
) -> None:
    """Stops repeating the requests that these reports answer, even if the school never confirmed them."""
    for request_id in report_requests.unconfirmed(snapshot):
        for report in reports:
            offered = offer.reports.get(report.report_specifier_id)
            if offered and request_id in (report.report_request_id, *offered.request_ids):
                report_requests.confirm(context, tx, snapshot, [request_id])
    if reports and not any(report.intervals for report in reports):
        # The school has its request and nothing to tell. Some VENs drop a request that is repeated.
        context.store.reports.last_requests.put(tx, snapshot.site.id, LastRequest(context.clock.now().timestamp()))
