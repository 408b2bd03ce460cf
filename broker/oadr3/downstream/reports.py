"""/reports: a school's readings, and its word on an event. The reports themselves are kept only briefly."""

from collections.abc import Sequence
from datetime import timedelta
from functools import partial
from http import HTTPStatus

from msgspec.structs import replace

from broker.oadr3 import codec
from broker.oadr3 import messages as m
from broker.oadr3.downstream import events, standing_event
from broker.oadr3.downstream.request import SMALL_OBJECT_BYTES, RestReply, RestRequest, Routes, not_found
from broker.oadr3.mapping.ids import object_id
from broker.oadr3.mapping.school_report import answer_in, has_readings, read_report
from broker.policy.metering.ingest import TooLongASpan
from broker.policy.metering.meters import Offer
from broker.policy.timeline import OPEN_END
from broker.services import dispatches
from broker.services.dispatches import CurrentDispatch, Listing, SiteAnswer
from broker.services.metering import readings
from broker.store import Transaction
from broker.store.redis.table import Table
from broker.transport.exchange import HttpError

KEPT_FOR = timedelta(hours=2)
_REFUSALS_NAMED = 3


async def list_reports(request: RestRequest) -> RestReply:
    return request.reply_page(
        each
        for each in (await _held(request)).values()
        if request.allows("programID", each.program_id)
        and request.allows("eventID", each.event_id)
        and request.allows("clientName", each.client_name)
    )


async def get_report(request: RestRequest) -> RestReply:
    return request.reply(request.pick(await _held(request), "report"))


async def save_report(request: RestRequest) -> RestReply:
    """Takes a new report, or one that replaces the report that the path names.

    All that is good in it is stored, even if something else in it is then refused.
    """
    earlier = request.pick(await _held(request), "report") if "id" in request.ids else None
    given = await request.read(m.ReportObject)
    report = request.stamped(given, "report", earlier)
    listing = await dispatches.read_dispatches(request.context, request.snapshot)
    current = next((each for each in listing.dispatches if events.id_of(each) == report.event_id), None)
    standing_id = standing_event.id_of(request.site)
    if current:
        await _record_answer(request, listing, current, report)
        event = events.event_of(listing, current, request.version)
    elif report.event_id == standing_id:
        event = standing_event.event_of(request.context, request.site, request.version)
    else:
        raise not_found("event", report.event_id, f"; readings can be sent at any time against {standing_id!r}")
    report = replace(report, program_id=object_id(current.program.id if current else request.site.program))
    placed = await request.compute(partial(_place, request, report, event))
    if not current and answer_in(report, None) is False:
        await _withdraw_during(request, listing, placed)
    report, body = await request.compute(partial(_written, report, placed, request.version))
    # In a PUT, the time of creation is ours sent back, and says nothing of the school's clock.
    as_sent = replace(report, created_date_time=None if earlier else given.created_date_time)
    await _store(request, report if len(body) <= SMALL_OBJECT_BYTES else _outline(report), placed, as_sent)
    return RestReply(body, HTTPStatus.OK if earlier else HTTPStatus.CREATED, is_news=bool(current))


async def delete_report(request: RestRequest) -> RestReply:
    """Deletes a report. Its readings and its answer stand."""
    reply = request.reply(request.pick(await _held(request), "report"))
    async with request.context.store.transaction() as tx:
        _table(request).delete(tx, [request.ids["id"]])
    return reply


async def _record_answer(
    request: RestRequest, listing: Listing, current: CurrentDispatch, report: m.ReportObject
) -> None:
    if current not in listing.listed:
        return  # It is over, and a state reported now must not change what the school is paid.
    if answer_in(report, None) is False:
        await dispatches.pin_answer(request.context, SiteAnswer(current, opt_in=False))
    elif (opt_in := answer_in(report, current.program.openadr3.schools.acknowledgement)) is not None:
        await dispatches.record_answers(request.context, events.as_polled(listing), [SiteAnswer(current, opt_in)])


async def _withdraw_during(request: RestRequest, listing: Listing, placed: Sequence[m.PlacedResource]) -> None:
    """Takes an opted-out state in the standing event's report as a no to the dispatches at its time, or to all."""
    latest = [resource.intervals[-1] for resource in placed if resource.intervals]
    for current in listing.listed:
        window = current.dispatch.window
        is_meant = any(each.start < window.end and (each.end or OPEN_END) >= window.start for each in latest)
        if (is_meant or not latest) and not current.dispatch.cancelled:
            await dispatches.pin_answer(request.context, SiteAnswer(current, opt_in=False))


def _place(request: RestRequest, report: m.ReportObject, event: m.EventObject | None) -> Sequence[m.PlacedResource]:
    context = request.context
    try:
        return m.place_report(report, event, first_seen=context.clock.now(), limit=context.settings.limits.intervals)
    except m.JsonMessageError:
        if has_readings(report):
            raise
        return ()  # An answer needs no times.


def _written(
    report: m.ReportObject, placed: Sequence[m.PlacedResource], version: m.ApiVersion
) -> tuple[m.ReportObject, bytes]:
    """Returns the report and its JSON. If it was read only by leniency, it is written with every time spelt out."""
    try:
        return report, codec.encode(report, version)
    except m.JsonMessageError:
        resources = tuple(
            m.ReportResource(each.resource_name, tuple(map(_spelt_out, each.intervals))) for each in placed
        )
        report = replace(report, resources=resources)
        return report, codec.encode(report, version)


def _spelt_out(interval: m.PlacedInterval) -> m.IntervalObject:
    length = interval.end - interval.start if interval.end else m.FOREVER
    return m.IntervalObject(interval.id, interval.payloads, m.IntervalPeriod(interval.start, length))


def _outline(report: m.ReportObject) -> m.ReportObject:
    return replace(report, resources=(), payload_descriptors=(), report_name=(report.report_name or "")[:128] or None)


async def _store(
    request: RestRequest, kept: m.ReportObject, placed: Sequence[m.PlacedResource], report: m.ReportObject
) -> None:
    context, site = request.context, request.site
    offers = context.store.reports.offers
    step_s = int(context.settings.telemetry.interval.total_seconds())
    async with context.store.transaction() as tx:
        offer, state = await context.store.readings.offer_and_state(tx, site.id)
        names, until = (site.ven_id, site.id), state.watermark.until
        read = await request.compute(partial(read_report, report, placed, offer.meters, names, step_s, until))
        outcomes, refusals = read.skipped, read.refusals
        if read.batch.readings:
            try:
                receipt = await readings.record(context, tx, site, state, [read.batch])
            except TooLongASpan as error:
                raise HttpError(HTTPStatus.BAD_REQUEST, f"resources: {error}") from None
            outcomes, refusals = outcomes + receipt.outcomes, refusals + receipt.refusals
            request.repairs |= receipt.repairs
            if receipt.outcomes and tuple(read.batch.meters) != offer.meters:
                offers.put(tx, site.id, Offer({}, tuple(read.batch.meters), ()))
        if not refusals:
            await _keep(request, tx, kept)
    readings.count({**outcomes, "refused": len(refusals)})
    if refusals:
        named = "; ".join(refusals[:_REFUSALS_NAMED])
        raise HttpError(HTTPStatus.BAD_REQUEST, f"resources: {named} (refused: {len(refusals)}; the rest were taken)")


async def _keep(request: RestRequest, tx: Transaction, report: m.ReportObject) -> None:
    """Stores a report in place of those that have expired, and of the oldest if there are too many."""
    context = request.context
    table = _table(request)
    others = {name: each for name, each in (await table.all()).items() if name != report.id}
    newest = sorted(others, key=lambda name: others[name].modification_date_time or OPEN_END, reverse=True)
    staying = {name for name in newest[: context.settings.limits.reports - 1] if _is_kept(request, others[name])}
    table.delete(tx, others.keys() - staying)
    table.put(tx, str(report.id), report)
    context.store.clients.expire_objects(tx, request.site.id, "reports", KEPT_FOR)


async def _held(request: RestRequest) -> dict[str, m.ReportObject]:
    return {name: each for name, each in (await _table(request).all()).items() if _is_kept(request, each)}


def _is_kept(request: RestRequest, report: m.ReportObject) -> bool:
    return request.context.clock.now() - (report.modification_date_time or OPEN_END) < KEPT_FOR


def _table(request: RestRequest) -> Table[str, m.ReportObject]:
    return request.context.store.clients.objects(request.site.id, "reports", m.ReportObject)


ROUTES: Routes = {
    "/reports": {"GET": list_reports, "POST": save_report},
    "/reports/{id}": {"GET": get_report, "PUT": save_report, "DELETE": delete_report},
}
