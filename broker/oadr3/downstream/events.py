"""/events: a school's dispatches and its standing event. To fetch a dispatch is to accept it."""

from collections.abc import Sequence
from http import HTTPStatus
from typing import NamedTuple

from msgspec.structs import replace

from broker.context import Context
from broker.oadr3 import codec
from broker.oadr3 import messages as m
from broker.oadr3.downstream import standing_event
from broker.oadr3.downstream.request import RestReply, RestRequest, Routes, forbidden, json_list, not_found
from broker.oadr3.downstream.vens import is_targeted
from broker.oadr3.mapping.ids import object_id
from broker.oadr3.mapping.school_event import write_event
from broker.policy.events.site_event import event_id_of, precedence
from broker.policy.rejection import Rejected
from broker.services import dispatches
from broker.services.dispatches import CurrentDispatch, Listing, SiteAnswer
from broker.store.records.outbox import DeliveryMode
from broker.store.records.outbox_messages import EVENTS
from broker.transport.exchange import HttpError


class DispatchEvent(NamedTuple):
    current: CurrentDispatch
    event: m.EventObject


async def list_events(request: RestRequest) -> RestReply:
    context, site, version = request.context, request.site, request.version
    if request.query.get("active", ["true"])[-1].lower() not in ("true", "false"):
        raise HttpError(HTTPStatus.BAD_REQUEST, "active: expected true or false")
    if not await is_targeted(request):
        return request.reply_page([])
    listing = await dispatches.list_dispatches(context, request.snapshot)
    found: list[DispatchEvent | None] = [
        each for each in listed_events(listing, version) if request.allows("programID", each.event.program_id)
    ]
    if request.allows("programID", object_id(site.program)):
        found.append(None)  # The standing event, last.
    page = request.page(found)
    bodies = [
        codec.encode(each.event, version) if each else standing_event.body_of(context, site, version) for each in page
    ]
    sent = [each.current for each in page if each]
    if len(page) == len(found):  # Only a whole list shows that an event has gone.
        sent += [each for each in cancelled(listing) if request.allows("programID", object_id(each.program.id))]
    return RestReply(json_list(bodies), is_news=await record_sent(context, as_polled(listing), sent))


async def get_event(request: RestRequest) -> RestReply:
    context, event_id = request.context, request.ids["id"]
    if event_id == standing_event.id_of(request.site):
        return RestReply(standing_event.body_of(context, request.site, request.version))
    listing = await dispatches.list_dispatches(context, request.snapshot)
    for current, event in listed_events(listing, request.version):
        if event.id == event_id:
            is_news = await record_sent(context, as_polled(listing), [current])
            return RestReply(codec.encode(event, request.version), is_news=is_news)
    await record_sent(context, as_polled(listing), [each for each in cancelled(listing) if id_of(each) == event_id])
    raise not_found("event", event_id)


def id_of(current: CurrentDispatch) -> str:
    return object_id(event_id_of(current.event_key, current.dispatch))


def cancelled(listing: Listing) -> list[CurrentDispatch]:
    """Returns the dispatches that the school has yet to find gone."""
    return [each for each in listing.listed if each.dispatch.cancelled]


def listed_events(listing: Listing, version: m.ApiVersion) -> list[DispatchEvent]:
    """Returns the school's events, the most pressing first. A cancelled one is no longer among them."""
    live = [each for each in listing.listed if not each.dispatch.cancelled]
    if len(live) > 1:
        live.sort(key=lambda each: precedence(listing.site_event(each), listing.now))
    return [DispatchEvent(each, event) for each in live if (event := event_of(listing, each, version))]


def event_of(listing: Listing, current: CurrentDispatch, version: m.ApiVersion) -> m.EventObject | None:
    """Returns a dispatch as an event, or None if this version cannot say its main signal."""
    try:
        event = write_event(listing.site_event(current), current.program, version, current.dispatch.issued_at).event
    except Rejected:
        return None
    asked = dict.fromkeys((current.program.openadr3.schools.acknowledgement or "OPERATING_STATE", "OPERATING_STATE"))
    # Interval 0, looking forward: the report is due before the event starts (User Guide 7.5).
    descriptors = tuple(m.ReportDescriptor(each, start_interval=0, historical=False) for each in asked)
    return replace(event, report_descriptors=descriptors)


async def record_sent(context: Context, listing: Listing, sent: Sequence[CurrentDispatch]) -> bool:
    """Takes these dispatches as accepted, or their cancellations as confirmed. Returns whether any was news.

    Where the programme demands an acknowledgement, only that report accepts.
    """
    news = [each for each in listing.unanswered if each in sent]
    answers = [
        SiteAnswer(each, opt_in=True)
        for each in news
        if each.dispatch.cancelled or not each.program.openadr3.schools.acknowledgement
    ]
    if answers or (listing.snapshot.message(EVENTS) and not listing.unanswered):
        await dispatches.record_answers(context, listing, answers)
    if ended := [each for each in dispatches.ended_by_sending(listing) if each in sent]:
        async with context.store.transaction() as tx:
            dispatches.record_sent(context, tx, replace(listing, dispatches=ended))
    return bool(news or ended)


def as_polled(listing: Listing) -> Listing:
    """Returns the listing to answer from in a request. A webhook is notified even of what its school has polled."""
    registration = listing.snapshot.registration
    return without_outbox(listing) if registration and registration.mode is DeliveryMode.WEBHOOK else listing


def without_outbox(listing: Listing) -> Listing:
    """Returns a listing whose answers leave the outbox's message in place."""
    return replace(listing, snapshot=replace(listing.snapshot, outbox=(), stored_outbox=()))


ROUTES: Routes = {
    "/events": {"GET": list_events, "POST": forbidden},
    "/events/{id}": {"GET": get_event, "PUT": forbidden, "DELETE": forbidden},
}
