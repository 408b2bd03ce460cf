"""EiReport, as the VTN: what schools offer, what they are asked for, and the VTN's own empty offer."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from functools import partial

from broker.context import Context
from broker.errors import OadrError
from broker.oadr2 import wire
from broker.oadr2.downstream import readings
from broker.oadr2.downstream.handler import Handler, acknowledgement
from broker.oadr2.mapping.replies import new_request_id
from broker.oadr2.mapping.report_offers import metadata_request, read_offer
from broker.policy.metering.subscription import Specifier
from broker.policy.site import Site
from broker.store import Transaction
from broker.store.records.outbox import EVENTS, OutboxMessage
from broker.store.records.reports import LastRequest, Recurrence
from broker.store.records.sites import SiteSnapshot

log = logging.getLogger(__name__)

_METADATA = "metadata "
_CONFIRMED_WITHIN = timedelta(seconds=10)
_LONGEST_PERIOD = timedelta(days=366)


def introduce(context: Context, tx: Transaction, site: Site) -> None:
    """Rules 301 and 309: the VTN has nothing to report, and says so before anything else."""
    _post_metadata(context, tx, site, None, None)


def ask_for_metadata(context: Context, tx: Transaction, site: Site, at: datetime | None = None) -> None:
    readings.ask(context, tx, site, [metadata_request(context.clock.now())], at)


def expect_offer(context: Context, tx: Transaction, site: Site, *, unprompted: bool) -> None:
    """Starts the wait for a new registration's offer. A VEN that believes it only re-registered must be asked."""
    now = context.clock.now()
    context.store.reports.last_requests.put(tx, site.id, LastRequest(now.timestamp()))
    if not unprompted:
        ask_for_metadata(context, tx, site, now + _patience(context))


def forget(context: Context, tx: Transaction, site: Site) -> None:
    store = context.store
    store.reports.offers.delete(tx, [site.id])
    store.reports.recurrences.delete(tx, [site.id])
    store.reports.last_requests.delete(tx, [site.id])
    store.telemetry.statuses.delete(tx, [site.id])


async def register_report(context: Context, snapshot: SiteSnapshot, message: wire.RegisterReport) -> wire.Message:
    site, store, settings, now = snapshot.site, context.store, context.settings, context.clock.now()
    step_s = int(settings.telemetry.interval.total_seconds())
    size = sum(len(report.descriptions) for report in message.reports)
    offer, requests = await readings.sized(size, partial(read_offer, message.reports, step_s, settings.limits, now))
    if size and not offer.meters:
        log.warning("a school offers no TELEMETRY_USAGE in energyReal or powerReal", extra={"site": site.id})
    last = await store.reports.last_requests.get(site.id) or LastRequest()
    async with store.transaction() as tx:
        store.reports.last_requests.put(tx, site.id, replace(last, at=now.timestamp()))
        if not any(letter.slot == EVENTS and letter.is_due(now) for letter in snapshot.letters):
            store.outbox.post(
                tx, [site.id], OutboxMessage(EVENTS)
            )  # An offer follows a restart, which may lose events.
        # Rule 306: an offer replaces the last, and cancels all that was asked of that one.
        store.reports.offers.put(tx, site.id, offer)
        store.telemetry.statuses.delete(tx, [site.id])
        store.outbox.of(site.id).delete(tx, [letter.slot for letter in readings.asking(snapshot)])
        if requests:
            # Not every school acts on requests in this reply, though rule 344 says that it must.
            readings.ask(context, tx, site, requests, now + _patience(context))
    return wire.RegisteredReport(wire.ok(message.request_id), requests, wire.VenId(site.ven_id))


async def update_report(context: Context, snapshot: SiteSnapshot, message: wire.UpdateReport) -> wire.Message:
    """Readings that fit no offer show that the broker's is stale, so the school is asked for a new one."""
    try:
        return await readings.update_report(context, snapshot, message)
    except OadrError as rejection:
        if rejection.code == wire.Code.INVALID_ID:
            await _refresh_offer(context, snapshot.site)
        raise


async def _refresh_offer(context: Context, site: Site) -> None:
    """At most once in a telemetry interval: a school's readings may not fit its new offer either."""
    table, now_s = context.store.reports.last_requests, context.clock.now().timestamp()
    last = await table.get(site.id) or LastRequest()
    if now_s - last.metadata_at >= context.settings.telemetry.interval.total_seconds():
        async with context.store.transaction() as tx:
            table.put(tx, site.id, replace(last, metadata_at=now_s))
            ask_for_metadata(context, tx, site)


async def created_report(context: Context, snapshot: SiteSnapshot, message: wire.CreatedReport) -> wire.Message:
    response = message.response
    if not response.ok:
        error = f"{response.code} {response.description or ''}"
        log.warning("a school declined to report", extra={"site": snapshot.site.id, "error": error})
    asking = readings.asking(snapshot)
    answered = [
        letter
        for letter in asking
        if letter.request_id == response.request_id or letter.slot.removeprefix(readings.ASKING) in message.pending
    ]
    async with context.store.transaction() as tx:
        # Some schools echo no ID; they can only mean what they have been sent.
        for letter in answered or [letter for letter in asking if letter.sent]:
            context.store.outbox.withdraw(tx, snapshot.site.id, letter.slot)
    return acknowledgement(snapshot, response.request_id)


async def registered_report(context: Context, snapshot: SiteSnapshot, message: wire.RegisteredReport) -> wire.Message:
    """The school has the VTN's metadata, so the next of a periodic request for it is scheduled."""
    site, now = snapshot.site, context.clock.now()
    # A pushed letter is answered before it leaves the outbox.
    waiting = {letter.slot for letter in snapshot.letters if letter.request_id != message.response.request_id}
    async with context.store.transaction() as tx:
        recurrences = await context.store.reports.recurrences.get(site.id, tx) or {}
        for request_id, recurrence in list(recurrences.items()):
            if _METADATA + request_id in waiting:
                continue
            if recurrence.until and now + recurrence.every > recurrence.until:
                del recurrences[request_id]
            else:
                _post_metadata(context, tx, site, request_id, now + recurrence.every)
        if message.requests:  # Rule 344.
            created = _subscribe(context, tx, snapshot, recurrences, message.response.request_id, message.requests)
            letter = OutboxMessage("created report", wire.encode(created).decode(), rank=0, tries=1)
            context.store.outbox.post(tx, [site.id], letter)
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
    site, table = snapshot.site, context.store.reports.recurrences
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
                context.store.outbox.withdraw(tx, site.id, _METADATA + request_id)
        table.put(tx, site.id, recurrences)
    left = tuple(name for name in pending if message.report_to_follow or name not in message.report_request_ids)
    return wire.CanceledReport(wire.ok(message.request_id), left, wire.VenId(site.ven_id))


async def acknowledge(
    context: Context, snapshot: SiteSnapshot, message: wire.UpdatedReport | wire.CanceledReport
) -> wire.Message:
    """The VTN sends no data and cancels no report, so these answers change nothing."""
    return acknowledgement(snapshot, message.response.request_id)


def _patience(context: Context) -> timedelta:
    """How long a school has to do something by itself before it is asked to."""
    return min(2 * context.settings.downstream.poll_every, _CONFIRMED_WITHIN)


def _subscribe(
    context: Context,
    tx: Transaction,
    snapshot: SiteSnapshot,
    recurrences: dict[str, Recurrence],
    request_id: wire.RequestId,
    requests: Sequence[wire.ReportRequest],
) -> wire.CreatedReport:
    """Adds to `recurrences`. Only metadata can be asked of the VTN (rule 327), with any rID (rule 308)."""
    before, ven_id = _pending(snapshot, recurrences), wire.VenId(snapshot.site.ven_id)
    pending = tuple(dict.fromkeys((*before, *(request.report_request_id for request in requests))))
    try:
        if len(pending) > (most := context.settings.limits.reports):
            raise OadrError(wire.Code.INVALID_DATA, f"at most {most} report requests may be open")
        wanted = [(request, _recurrence(request)) for request in requests]
    except OadrError as rejection:
        return wire.CreatedReport(wire.EiResponse(rejection.code, str(rejection), request_id), before, ven_id)
    for request, recurrence in wanted:
        start = request.window.start if recurrence and request.window else None
        _post_metadata(context, tx, snapshot.site, request.report_request_id, start)
        if recurrence:
            recurrences[request.report_request_id] = recurrence
    return wire.CreatedReport(wire.ok(request_id), pending, ven_id)


def _recurrence(request: wire.ReportRequest) -> Recurrence | None:
    if request.report_specifier_id != Specifier.METADATA.value:
        raise OadrError(wire.Code.INVALID_ID, f"this VTN offers no report {request.report_specifier_id}")
    every, window = request.report_back_duration, request.window
    if not timedelta(0) <= every <= _LONGEST_PERIOD:
        raise OadrError(wire.Code.INVALID_DATA, "reportBackDuration must lie between zero and a year")
    try:
        until = window.start + window.duration if every and window and window.duration else None
    except OverflowError:
        raise OadrError(wire.Code.INVALID_DATA, "the reportInterval ends after the year 9999") from None
    return Recurrence(every, until) if every else None


def _post_metadata(context: Context, tx: Transaction, site: Site, request_id: str | None, at: datetime | None) -> None:
    """Rule 311: it names a request only when it answers one."""
    answers = None if request_id is None else wire.ReportRequestId(request_id)
    message = wire.RegisterReport(new_request_id(), (), wire.VenId(site.ven_id), answers)
    slot, rank = ("introduction", 0) if request_id is None else (_METADATA + request_id, 7)
    letter = OutboxMessage(slot, wire.encode(message).decode(), message.request_id, rank, tries=1, not_before=at)
    context.store.outbox.post(tx, [site.id], letter)


def _pending(snapshot: SiteSnapshot, recurrences: dict[str, Recurrence]) -> tuple[wire.ReportRequestId, ...]:
    """Rule 329."""
    posted = (letter.slot.removeprefix(_METADATA) for letter in snapshot.letters if letter.slot.startswith(_METADATA))
    return tuple(map(wire.ReportRequestId, sorted({*recurrences, *posted})))


HANDLERS: dict[type, Handler] = {
    wire.RegisterReport: register_report,
    wire.RegisteredReport: registered_report,
    wire.CreateReport: create_report,
    wire.CreatedReport: created_report,
    wire.UpdateReport: update_report,
    wire.UpdatedReport: acknowledge,
    wire.CancelReport: cancel_report,
    wire.CanceledReport: acknowledge,
}
