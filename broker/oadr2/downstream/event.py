"""EiEvent, as the VTN."""

import zlib
from dataclasses import replace

from broker.context import Context
from broker.errors import OadrError
from broker.oadr2 import wire
from broker.oadr2.downstream.handler import SiteHandler, acknowledgement
from broker.oadr2.mapping.dispatch import school_event
from broker.oadr2.mapping.replies import new_request_id
from broker.policy.events.site_event import event_id_of
from broker.services import dispatches
from broker.services.dispatches import CurrentDispatch, Listing, SiteAnswer
from broker.store.records.outbox_messages import EVENTS
from broker.store.records.sites import SiteSnapshot

_DISTRIBUTION = "events-"
_LONGEST_ERROR = 300


async def request_event(context: Context, snapshot: SiteSnapshot, message: wire.RequestEvent) -> wire.Message:
    whole = distribution(context, await dispatches.list_dispatches(context, snapshot), wire.ok(message.request_id))
    return replace(whole, events=whole.events[: message.reply_limit])


async def created_event(context: Context, snapshot: SiteSnapshot, message: wire.CreatedEvent) -> wire.Message:
    if not message.response.ok:  # Rule 25: if the whole has failed, its parts are not looked at.
        await record_refusal(context, snapshot, message.response)
        return acknowledgement(snapshot, message.response.request_id)
    if not message.event_responses:
        raise OadrError(wire.Code.COMPLIANCE_ERROR, "oadrCreatedEvent has no eventResponses")  # Rules 33 and 35.
    listing = await dispatches.read_dispatches(context, snapshot)
    answers, errors = [], []
    for response in message.event_responses:
        try:
            dispatch = find(listing, response.event_id, response.modification_number)
        except OadrError as error:
            errors.append(error)  # One bad answer does not spoil the others.
        else:
            opt_in = response.opt_type is wire.OptType.OPT_IN and response.code < 300
            answers.append(SiteAnswer(dispatch, opt_in, error_text(response)))
    await dispatches.record_answers(context, listing, answers)
    if errors:
        raise errors[0]
    # Rule 42: the requestID is in the answers.
    return acknowledgement(snapshot, message.response.request_id or message.event_responses[0].request_id)


async def record_refusal(context: Context, snapshot: SiteSnapshot, response: wire.EiResponse) -> None:
    """Opts the school out of the events that it has not answered, if its error is about them."""
    listing = await dispatches.list_dispatches(context, snapshot)
    if _is_about(context, listing, response.request_id):
        refusals = [SiteAnswer(each, opt_in=False, error=error_text(response)) for each in listing.unanswered]
        await dispatches.record_answers(context, listing, refusals)


def distribution(context: Context, listing: Listing, response: wire.EiResponse | None = None) -> wire.DistributeEvent:
    """Returns the listed dispatches as events, in the order of rule 15."""
    events = [school_event(each, listing.snapshot.profile) for each in listing.site_events()]
    request_id = wire.RequestId(_request_id_prefix(listing) + new_request_id())
    return wire.DistributeEvent(request_id, wire.VtnId(context.settings.downstream.vtn_id), tuple(events), response)


def find(listing: Listing, event_id: wire.EventId, modification_number: int) -> CurrentDispatch:
    """Returns the dispatch that a school names. Raises OadrError if it has none such, or not that version (rule 48)."""
    found = next((each for each in listing.dispatches if event_id_of(each.event_key, each.dispatch) == event_id), None)
    if not found:
        raise OadrError(wire.Code.INVALID_ID, f"eventID {event_id} is not one of this VEN's events")
    if modification_number != found.dispatch.modification:
        reason = f"{event_id} is at modification {found.dispatch.modification}, not {modification_number}"
        raise OadrError(wire.Code.OUT_OF_SEQUENCE, reason)
    return found


def error_text(response: wire.EiResponse | wire.EventResponse) -> str:
    """Returns a response's code and description, or nothing if it is a success."""
    return "" if response.code < 300 else f"{response.code} {response.description or ''}".strip()[:_LONGEST_ERROR]


def _request_id_prefix(listing: Listing) -> str:
    """Returns the start of the requestID of any distribution of these versions, which traces an error with no write."""
    versions = sorted((each.event_key, each.dispatch.serial, each.dispatch.modification) for each in listing.listed)
    return f"{_DISTRIBUTION}{zlib.crc32(repr(versions).encode()):08x}-"


def _is_about(context: Context, listing: Listing, request_id: str) -> bool:
    """Returns whether a response answers the listed events. If its ID is not ours, they must be all that was sent."""
    if request_id.startswith((_DISTRIBUTION, "req-")):
        return request_id.startswith(_request_id_prefix(listing))
    snapshot = listing.snapshot
    sent = [each.key for each in snapshot.outbox if context.store.outbox.times_sent(snapshot.site.id, each)]
    return sent == [EVENTS]


HANDLERS: dict[type, SiteHandler] = {wire.RequestEvent: request_event, wire.CreatedEvent: created_event}
