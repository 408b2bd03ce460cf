"""EiEvent, as the VTN."""

import zlib
from dataclasses import replace
from datetime import datetime
from typing import NamedTuple

from broker.context import Context
from broker.errors import OadrError
from broker.oadr2 import wire
from broker.oadr2.downstream.handler import Handler, acknowledgement
from broker.oadr2.mapping import moulds
from broker.oadr2.mapping.dispatch import event_id_of, precedence, turning_points
from broker.oadr2.mapping.moulds import Listed
from broker.oadr2.mapping.replies import new_request_id
from broker.policy.dispatching.dispatch import Answer
from broker.policy.programs.program import stand_in
from broker.policy.timeline import ZERO
from broker.store import Transaction
from broker.store.queue.work import Kind, Task
from broker.store.records.dispatches import AckState, SiteDispatch
from broker.store.records.outbox import EVENTS, OutboxMessage
from broker.store.records.sites import SiteSnapshot

_DISTRIBUTION = "events-"
_LONGEST_ERROR = 300


class Listing(NamedTuple):
    """A school's events as they stand now."""

    held: list[SiteDispatch]
    listed: list[Listed]
    cut_short: list[SiteDispatch]
    """Those that are over, though the school has yet to hear of the modification that ended them."""
    unanswered: bool
    changes_at: datetime | None
    snapshot: SiteSnapshot
    now: datetime

    @property
    def events(self) -> tuple[wire.EiEvent, ...]:
        events = (each.event(self.snapshot.site, self.snapshot.profile, self.now) for each in self.listed)
        return tuple(sorted(events, key=lambda event: precedence(event, self.now)))

    @property
    def id_prefix(self) -> str:
        """Begins the requestID of any distribution of these versions, so that an error can be traced with no write."""
        versions = sorted((each.event_key, each.dispatch.serial, each.dispatch.modification) for each in self.listed)
        return f"{_DISTRIBUTION}{zlib.crc32(repr(versions).encode()):08x}-"

    def new_request_id(self) -> wire.RequestId:
        return wire.RequestId(self.id_prefix + new_request_id())

    def next_letter(self) -> OutboxMessage | None:
        """Once all is answered, the events are sent again when their status changes."""
        return OutboxMessage(EVENTS, not_before=self.changes_at) if self.changes_at else None


async def request_event(context: Context, snapshot: SiteSnapshot, message: wire.RequestEvent) -> wire.Message:
    whole = distribution(context, await list_events(context, snapshot))
    return replace(whole, events=whole.events[: message.reply_limit], response=wire.ok(message.request_id))


async def created_event(context: Context, snapshot: SiteSnapshot, message: wire.CreatedEvent) -> wire.Message:
    if message.response.ok and not message.event_responses:
        raise OadrError(wire.Code.COMPLIANCE_ERROR, "oadrCreatedEvent has no eventResponses")  # Rules 33 and 35.
    if not message.response.ok:  # Rule 25: if the whole has failed, its parts are not looked at.
        await record_refusal(context, snapshot, message.response)
        return acknowledgement(snapshot, message.response.request_id)
    responses = message.event_responses
    held = {event_id_of(each.event_key, each.dispatch): each for each in await _held(context, snapshot)}
    errors = []
    async with context.store.transaction() as tx:
        for response in responses:
            try:
                current = find(held, response.event_id, response.modification_number)
            except OadrError as error:
                errors.append(error)  # One bad answer does not spoil the others.
            else:
                opt_in = response.opt_type is wire.OptType.OPT_IN and response.code < 300
                held[response.event_id] = record_answer(context, tx, current, opt_in, error=error_text(response))
        await _stop_repeating(context, tx, snapshot, list(held.values()))
    if errors:
        raise errors[0]
    # Rule 42: the requestID is in the answers.
    request_id = message.response.request_id or responses[0].request_id
    return acknowledgement(snapshot, request_id)


async def record_refusal(context: Context, snapshot: SiteSnapshot, response: wire.EiResponse) -> None:
    """If the error is about the school's present events, it opts the school out of those that it has not answered."""
    listing = await list_events(context, snapshot)
    if not _is_about(context, listing, response.request_id):
        return
    listed, held = [each.dispatch for each in listing.listed], []
    async with context.store.transaction() as tx:
        for each in listing.held:
            refused = each.dispatch in listed and not _is_answered(each) and each not in listing.cut_short
            held.append(record_answer(context, tx, each, False, error=error_text(response)) if refused else each)
        await _stop_repeating(context, tx, snapshot, held)


def error_text(response: wire.EiResponse | wire.EventResponse) -> str:
    """A response's code and description, or nothing if it is a success."""
    return "" if response.code < 300 else f"{response.code} {response.description or ''}".strip()[:_LONGEST_ERROR]


def _is_about(context: Context, listing: Listing, request_id: str) -> bool:
    """Whether a response with this ID answers the listed events. With none of ours, they must be all that was sent."""
    if request_id.startswith((_DISTRIBUTION, "req-")):
        return request_id.startswith(listing.id_prefix)
    snapshot = listing.snapshot
    return [each.slot for each in snapshot.letters if context.store.outbox.times_sent(snapshot.site.id, each)] == [
        EVENTS
    ]


def _is_answered(held: SiteDispatch) -> bool:
    return held.answer is not None and held.answer.modification == held.dispatch.modification


async def _stop_repeating(context: Context, tx: Transaction, snapshot: SiteSnapshot, held: list[SiteDispatch]) -> None:
    """Once every event is answered, they are sent again only when their status changes."""
    listing = await _listing(context, snapshot, held)
    letter = next((letter for letter in snapshot.letters if letter.slot == EVENTS), None)
    if letter and not listing.unanswered:
        context.store.outbox.replace(tx, snapshot.site.id, snapshot.as_stored(letter), listing.next_letter())


def find(held: dict[wire.EventId, SiteDispatch], event_id: wire.EventId, modification_number: int) -> SiteDispatch:
    """Rule 48."""
    if not (found := held.get(event_id)):
        raise OadrError(wire.Code.INVALID_ID, f"eventID {event_id} is not one of this VEN's events")
    if modification_number != found.dispatch.modification:
        reason = f"{event_id} is at modification {found.dispatch.modification}, not {modification_number}"
        raise OadrError(wire.Code.OUT_OF_SEQUENCE, reason)
    return found


def record_answer(
    context: Context, tx: Transaction, held: SiteDispatch, opt_in: bool, pin: bool = False, error: str = ""
) -> SiteDispatch:
    dispatches, dispatch, before, now = context.store.dispatches, held.dispatch, held.answer, context.clock.now()
    if dispatch.cancelled:
        # Rule 36: this answers the cancellation. What the school said of the event itself stands.
        dispatches.mark(tx, held.event_key, dispatch, AckState.DONE)
        return replace(held, mark=AckState.DONE)
    if pin:
        dispatches.mark(tx, held.event_key, dispatch, AckState.PINNED)
    elif held.mark is AckState.PINNED and before:
        opt_in = before.opt_in  # Rule 206: this confirms the modification, and no more.
    stays_out = before and not before.opt_in and not opt_in
    at = before.at if before and stays_out else now
    answer = Answer(dispatch.serial, dispatch.modification, opt_in, at, error)
    dispatches.answer(tx, held, answer)
    if opt_in != (before.opt_in if before else True):
        context.store.work.schedule(tx, Task(Kind.SPLIT, held.event_key), now)
    return replace(held, answer=answer)


async def list_events(context: Context, snapshot: SiteSnapshot) -> Listing:
    if held := await _held(context, snapshot):
        await context.store.db.confirm_reads()  # Or a school could see a modification that a failover takes back.
    return await _listing(context, snapshot, held)


def distribution(context: Context, listing: Listing) -> wire.DistributeEvent:
    vtn_id = wire.VtnId(context.settings.downstream.vtn_id)
    return wire.DistributeEvent(listing.new_request_id(), vtn_id, listing.events)


def poll_reply(context: Context, listing: Listing) -> wire.DistributeEvent | bytes:
    """Rule 40: events sent in answer to a poll carry an eiResponse."""
    request_id, vtn_id, snapshot = (
        listing.new_request_id(),
        wire.VtnId(context.settings.downstream.vtn_id),
        listing.snapshot,
    )
    is_usual = len(listing.listed) == 1 and snapshot.profile == "2.0b" and snapshot.site.signals == "as_sent"
    moulded = is_usual and moulds.poll_reply(request_id, vtn_id, listing.listed[0], snapshot.site, listing.now)
    return moulded or wire.DistributeEvent(request_id, vtn_id, listing.events, wire.ok())


async def _held(context: Context, snapshot: SiteSnapshot) -> list[SiteDispatch]:
    if snapshot.registration and snapshot.registration.report_only:
        return []
    dispatches = context.store.dispatches
    return await dispatches.of_site(snapshot.site.id) if snapshot.held is None else dispatches.read_held(snapshot.held)


async def _listing(context: Context, snapshot: SiteSnapshot, held: list[SiteDispatch]) -> Listing:
    now = context.clock.now()
    listed, cut_short, changes, unanswered = [], [], [], False
    for each in held:
        dispatch, end = each.dispatch, each.dispatch.window.end
        program_id, template = await context.store.events.template(each.event_key, dispatch.revision)
        program = context.programs.get(program_id)
        if not program and dispatch.cancelled:
            program = stand_in(program_id, "split")  # So that no amount of the whole portfolio is shown.
        # Rules 50, 52 and 66: an event is listed until the last VEN can have ended it, a cancellation until answered.
        over = now - max(template.start_after or ZERO, ZERO) >= end
        answered = _is_answered(each)
        # A school that has missed a modification may still be keeping to a later end.
        misinformed = dispatch.modification and not dispatch.cancelled and not answered
        if not program or each.mark is AckState.DONE or (over and not misinformed):
            continue
        if over:
            cut_short.append(each)
        listed.append(Listed(template, program, each.event_key, dispatch))
        changes += turning_points(dispatch, template.ramp_up, every_step=snapshot.profile == "2.0a")
        unanswered |= not over and not answered
    changes_at = min((moment for moment in changes if moment > now), default=None)
    return Listing(held, listed, cut_short, unanswered, changes_at, snapshot, now)


HANDLERS: dict[type, Handler] = {wire.RequestEvent: request_event, wire.CreatedEvent: created_event}
