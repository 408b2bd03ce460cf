"""EiEvent, as the VTN."""

from dataclasses import dataclass, replace
from datetime import datetime

from broker import wire
from broker.context import Context
from broker.downstream.handler import Handler
from broker.errors import Rejection
from broker.policy.dispatch import Answer
from broker.store import Transaction
from broker.store.dispatches import Held, Mark
from broker.store.outbox import EVENTS, Letter
from broker.store.sites import Visit
from broker.store.work import Kind, Task
from broker.translate.dispatch import event_id_of, precedence, school_event, turning_points
from broker.translate.event import ZERO
from broker.translate.replies import new_request_id


@dataclass(frozen=True, slots=True)
class Listing:
    """A school's events as they stand now."""

    held: list[Held]
    events: tuple[wire.Event, ...]
    unanswered: bool
    changes_at: datetime | None

    def next_letter(self) -> Letter | None:
        """Once all is answered, the events are sent again when their status changes."""
        return Letter(EVENTS, not_before=self.changes_at) if self.changes_at else None


async def request_event(context: Context, visit: Visit, message: wire.RequestEvent) -> wire.Message:
    distribution = await distribute(context, visit, await list_events(context, visit))
    return replace(
        distribution, response=wire.ok(message.request_id), events=distribution.events[: message.reply_limit]
    )


async def created_event(context: Context, visit: Visit, message: wire.CreatedEvent) -> wire.Message:
    # Rule 25: if the whole has failed, its parts are not looked at.
    responses = message.event_responses if message.response.ok else ()
    held = {event_id_of(each.event_key, each.dispatch): each for each in await _held(context, visit)}
    errors = []
    async with context.store.transaction() as tx:
        for response in responses:
            try:
                current = find(held, response.event_id, response.modification_number)
            except Rejection as error:
                errors.append(error)  # One bad answer does not spoil the others.
            else:
                opt_in = response.opt_type is wire.OptType.OPT_IN and response.code < 300
                held[response.event_id] = record_answer(context, tx, current, opt_in)
        listing = await _listing(context, visit, list(held.values()))
        letter = next((letter for letter in visit.letters if letter.slot == EVENTS), None)
        if letter and not listing.unanswered:
            context.store.outbox.replace(tx, visit.site.id, letter, listing.next_letter())
    if errors:
        raise errors[0]
    return wire.Response(wire.ok(message.response.request_id), wire.VenId(visit.site.ven_id))


def find(held: dict[wire.EventId, Held], event_id: wire.EventId, modification_number: int) -> Held:
    """Rule 48."""
    if not (found := held.get(event_id)):
        raise Rejection(wire.Code.INVALID_ID, f"eventID {event_id} is not one of this VEN's events")
    if modification_number != found.dispatch.modification:
        reason = f"{event_id} is at modification {found.dispatch.modification}, not {modification_number}"
        raise Rejection(wire.Code.OUT_OF_SEQUENCE, reason)
    return found


def record_answer(context: Context, tx: Transaction, held: Held, opt_in: bool, pin: bool = False) -> Held:
    dispatches, dispatch, before, now = context.store.dispatches, held.dispatch, held.answer, context.clock.now()
    if dispatch.cancelled:
        # Rule 36: this answers the cancellation. What the school said of the event itself stands.
        dispatches.mark(tx, held.event_key, dispatch, Mark.DONE)
        return replace(held, mark=Mark.DONE)
    if held.mark is Mark.PINNED and not pin:
        return held
    if pin:
        dispatches.mark(tx, held.event_key, dispatch, Mark.PINNED)
    stays_out = before and not before.opt_in and not opt_in
    answer = Answer(dispatch.serial, dispatch.modification, opt_in, before.at if before and stays_out else now)
    dispatches.answer(tx, held, answer)
    if opt_in != (before.opt_in if before else True):
        context.store.work.schedule(tx, Task(Kind.SPLIT, held.event_key), now)
    return replace(held, answer=answer)


async def list_events(context: Context, visit: Visit) -> Listing:
    return await _listing(context, visit, await _held(context, visit))


async def distribute(context: Context, visit: Visit, listing: Listing) -> wire.DistributeEvent:
    if pinned := [each for each in listing.held if each.mark is Mark.PINNED]:
        async with context.store.transaction() as tx:
            for each in pinned:
                context.store.dispatches.mark(tx, each.event_key, each.dispatch, Mark.NONE)
    return wire.DistributeEvent(new_request_id(), wire.VtnId(context.settings.downstream.vtn_id), listing.events)


async def _held(context: Context, visit: Visit) -> list[Held]:
    if visit.registration and visit.registration.report_only:
        return []
    return await context.store.dispatches.held_by(visit.site.id)


async def _listing(context: Context, visit: Visit, held: list[Held]) -> Listing:
    now = context.clock.now()
    events, changes, unanswered = [], [], False
    for each in held:
        dispatch, end = each.dispatch, each.dispatch.window.end
        program_id, template = await context.store.events.template(each.event_key, dispatch.revision)
        program = context.programs.get(program_id)
        # Rules 50, 52 and 66: an event is listed until the last VEN can have ended it, a cancellation until answered.
        lingers = ZERO if dispatch.cancelled else template.start_after or ZERO
        if not program or each.mark is Mark.DONE or now - lingers >= end:
            continue
        events.append(school_event(template, program, visit.site, each.event_key, dispatch, visit.profile, now))
        changes += turning_points(dispatch, template.ramp_up, every_step=visit.profile == "2.0a")
        answered = each.answer and each.answer.modification == dispatch.modification
        unanswered |= now < end and not answered
    events.sort(key=lambda event: precedence(event, now))
    return Listing(held, tuple(events), unanswered, min((moment for moment in changes if moment > now), default=None))


HANDLERS: dict[type, Handler] = {wire.RequestEvent: request_event, wire.CreatedEvent: created_event}
