"""EiReport, as the VTN: what schools offer, what they are asked for, and the VTN's own empty offer."""

import logging
from collections.abc import Sequence
from datetime import datetime, timedelta
from functools import partial

from broker.context import Context
from broker.errors import OadrError
from broker.oadr2 import wire
from broker.oadr2.downstream import readings
from broker.oadr2.downstream.handler import SiteHandler, acknowledgement
from broker.oadr2.mapping.replies import new_request_id
from broker.oadr2.mapping.report_offers import read_offer, report_request
from broker.policy.metering.subscription import Specifier
from broker.policy.site import Site
from broker.services.metering import report_requests
from broker.services.threads import in_thread_if_large
from broker.store import Transaction
from broker.store.records.outbox_messages import OutboxMessage, OwnOffer, SubscriptionReceipt
from broker.store.records.reports import Recurrence
from broker.store.records.sites import SiteSnapshot

log = logging.getLogger(__name__)

_LONGEST_PERIOD = timedelta(days=366)


def introduce(context: Context, tx: Transaction, site: Site) -> None:
    """Queues the VTN's empty offer: it has nothing to report, and says so before all else (rules 301 and 309)."""
    _post_metadata(context, tx, site, None, None)


async def register_report(context: Context, snapshot: SiteSnapshot, message: wire.RegisterReport) -> wire.Message:
    site = snapshot.site
    settings = context.settings
    now = context.clock.now()
    step_s = int(settings.telemetry.interval.total_seconds())
    size = sum(len(report.descriptions) for report in message.reports)
    offer, requests = await in_thread_if_large(size, partial(read_offer, message.reports, step_s, settings.limits, now))
    if size and not offer.meters:
        log.warning("a school offers no TELEMETRY_USAGE in energyReal or powerReal", extra={"site": site.id})
    # Rule 306: an offer replaces the last. Rule 344: the reply may hold requests.
    await report_requests.record_offer(context, snapshot, offer, requests)
    return wire.RegisteredReport(
        wire.ok(message.request_id), tuple(map(report_request, requests)), wire.VenId(site.ven_id)
    )


async def update_report(context: Context, snapshot: SiteSnapshot, message: wire.UpdateReport) -> wire.Message:
    """Takes a school's readings. If they fit no offer, the stored one is stale, and a new one is asked for."""
    try:
        return await readings.update_report(context, snapshot, message)
    except OadrError as error:
        if error.code == wire.Code.INVALID_ID:
            await report_requests.refresh_offer(context, snapshot.site)
        raise


async def created_report(context: Context, snapshot: SiteSnapshot, message: wire.CreatedReport) -> wire.Message:
    response = message.response
    if not response.ok:
        error = f"{response.code} {response.description or ''}"
        log.warning("a school declined to report", extra={"site": snapshot.site.id, "error": error})
    waiting = report_requests.unconfirmed(snapshot)
    named = [
        name for name, each in waiting.items() if each.request_id == response.request_id or name in message.pending
    ]
    # Some schools echo no ID; they can only mean what they have been sent.
    sent = [name for name, each in waiting.items() if each.sent]
    async with context.store.transaction() as tx:
        report_requests.confirm(context, tx, snapshot, named or sent)
    return acknowledgement(snapshot, response.request_id)


async def registered_report(context: Context, snapshot: SiteSnapshot, message: wire.RegisteredReport) -> wire.Message:
    """The school has the VTN's metadata, so the next of a periodic request for it is scheduled."""
    site = snapshot.site
    now = context.clock.now()
    # A pushed message is answered before it leaves the outbox.
    waiting = {each.key for each in snapshot.outbox if each.request_id != message.response.request_id}
    async with context.store.transaction() as tx:
        recurrences = await context.store.reports.recurrences.get(site.id, tx) or {}
        for request_id, recurrence in list(recurrences.items()):
            if OwnOffer(request_id).key in waiting:
                continue
            if recurrence.until and now + recurrence.every > recurrence.until:
                del recurrences[request_id]
            else:
                _post_metadata(context, tx, site, request_id, now + recurrence.every)
        if message.requests:  # Rule 344.
            created = _subscribe(context, tx, snapshot, recurrences, message.response.request_id, message.requests)
            result = created.response
            receipt = SubscriptionReceipt(result.request_id, int(result.code), result.description, created.pending)
            context.store.outbox.post(tx, [site.id], OutboxMessage(receipt, tries=1))
        context.store.reports.recurrences.put(tx, site.id, recurrences)
    return acknowledgement(snapshot, message.response.request_id)


async def create_report(context: Context, snapshot: SiteSnapshot, message: wire.CreateReport) -> wire.Message:
    table = context.store.reports.recurrences
    async with context.store.transaction() as tx:
        recurrences = await table.get(snapshot.site.id, tx) or {}
        created = _subscribe(context, tx, snapshot, recurrences, message.request_id, message.requests)
        table.put(tx, snapshot.site.id, recurrences)
    return created


async def cancel_report(context: Context, snapshot: SiteSnapshot, message: wire.CancelReport) -> wire.Message:
    site = snapshot.site
    table = context.store.reports.recurrences
    async with context.store.transaction() as tx:
        recurrences = await table.get(site.id, tx) or {}
        pending = _pending(snapshot, recurrences)
        if unknown := [name for name in message.report_request_ids if name not in pending]:  # Rule 336.
            error = wire.EiResponse(wire.Code.INVALID_ID, f"no report {unknown[0]} is pending", message.request_id)
            return wire.CanceledReport(error, pending, wire.VenId(site.ven_id))
        for request_id in message.report_request_ids:
            recurrences.pop(request_id, None)
            if message.report_to_follow:  # Rule 345.
                _post_metadata(context, tx, site, request_id, None)
            else:
                context.store.outbox.withdraw(tx, site.id, OwnOffer(request_id).key)
        table.put(tx, site.id, recurrences)
    left = tuple(name for name in pending if message.report_to_follow or name not in message.report_request_ids)
    return wire.CanceledReport(wire.ok(message.request_id), left, wire.VenId(site.ven_id))


async def acknowledge(
    context: Context, snapshot: SiteSnapshot, message: wire.UpdatedReport | wire.CanceledReport
) -> wire.Message:
    """The VTN sends no data and cancels no report, so these answers change nothing."""
    return acknowledgement(snapshot, message.response.request_id)


def _subscribe(
    context: Context,
    tx: Transaction,
    snapshot: SiteSnapshot,
    recurrences: dict[str, Recurrence],
    request_id: wire.RequestId,
    requests: Sequence[wire.ReportRequest],
) -> wire.CreatedReport:
    """Adds to `recurrences`. Only metadata can be asked of the VTN (rule 327), with any rID (rule 308)."""
    before = _pending(snapshot, recurrences)
    ven_id = wire.VenId(snapshot.site.ven_id)
    pending = tuple(dict.fromkeys((*before, *(request.report_request_id for request in requests))))
    try:
        if len(pending) > (most := context.settings.limits.reports):
            raise OadrError(wire.Code.INVALID_DATA, f"at most {most} report requests may be open")
        wanted = [(request, _recurrence(request)) for request in requests]
    except OadrError as error:
        return wire.CreatedReport(wire.EiResponse(error.code, str(error), request_id), before, ven_id)
    for request, recurrence in wanted:
        start = request.window.start if recurrence and request.window else None
        _post_metadata(context, tx, snapshot.site, request.report_request_id, start)
        if recurrence:
            recurrences[request.report_request_id] = recurrence
    return wire.CreatedReport(wire.ok(request_id), pending, ven_id)


def _recurrence(request: wire.ReportRequest) -> Recurrence | None:
    if request.report_specifier_id != Specifier.METADATA.value:
        raise OadrError(wire.Code.INVALID_ID, f"this VTN offers no report {request.report_specifier_id}")
    every = request.report_back_duration
    window = request.window
    if not timedelta(0) <= every <= _LONGEST_PERIOD:
        raise OadrError(wire.Code.INVALID_DATA, "reportBackDuration must lie between zero and a year")
    try:
        until = window.start + window.duration if every and window and window.duration else None
    except OverflowError:
        raise OadrError(wire.Code.INVALID_DATA, "the reportInterval ends after the year 9999") from None
    return Recurrence(every, until) if every else None


def _post_metadata(context: Context, tx: Transaction, site: Site, request_id: str | None, at: datetime | None) -> None:
    context.store.outbox.post(
        tx, [site.id], OutboxMessage(OwnOffer(request_id), new_request_id(), tries=1, not_before=at)
    )


def _pending(snapshot: SiteSnapshot, recurrences: dict[str, Recurrence]) -> tuple[wire.ReportRequestId, ...]:
    """Returns the IDs of the school's open requests (rule 329)."""
    offers = (each.content for each in snapshot.outbox if isinstance(each.content, OwnOffer))
    posted = (offer.subscription_id for offer in offers if offer.subscription_id is not None)
    return tuple(map(wire.ReportRequestId, sorted({*recurrences, *posted})))


HANDLERS: dict[type, SiteHandler] = {
    wire.RegisterReport: register_report,
    wire.RegisteredReport: registered_report,
    wire.CreateReport: create_report,
    wire.CreatedReport: created_report,
    wire.UpdateReport: update_report,
    wire.UpdatedReport: acknowledge,
    wire.CancelReport: cancel_report,
    wire.CanceledReport: acknowledge,
}
