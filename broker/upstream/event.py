"""EiEvent, as the VEN."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, timedelta

from broker import metrics, wire
from broker.errors import Rejection
from broker.policy.event import Event
from broker.policy.program import Program
from broker.policy.timeline import DAY, Step
from broker.store import Transaction
from broker.store.events import EventRecord, Refusal, new_key
from broker.store.utility import Owed
from broker.translate import event as translate
from broker.upstream.link import Declined, Session

log = logging.getLogger(__name__)

_WAIT_FOR_THE_REST = timedelta(seconds=3)
"""Rule 12 would have one distribution answered in one message, but one slow split must not hold up the others."""


async def distribute_event(
    session: Session, message: wire.DistributeEvent, unreadable: Sequence[wire.UnreadableEvent]
) -> None:
    """Stores the whole distribution, with the answers that it is owed. `answer_events` sends those."""
    store, now = session.context.store, session.context.clock.now()
    owed: dict[wire.EventId, Owed] = {}
    newest = {event.event_id: event for event in sorted(message.events, key=lambda event: event.modification_number)}
    async with store.transaction() as tx:
        for event in newest.values():
            answer = await _take(session, tx, event, Owed(event.modification_number, message.request_id, now))
            if event.response_required is wire.ResponseRequired.ALWAYS:
                owed[event.event_id] = answer
        for bad in unreadable:
            log.warning("an event cannot be read", extra={"event_id": bad.event_id, "error": bad.reason})
            if bad.response_required is wire.ResponseRequired.ALWAYS and bad.event_id not in newest:
                answer = Owed(bad.modification_number, message.request_id, now)
                owed[bad.event_id] = replace(answer, code=wire.Code.COMPLIANCE_ERROR.value, reason=bad.reason)
        listed = {*newest, *(bad.event_id for bad in unreadable)}
        for record in await store.events.open():
            if record.source == "utility" and record.event_id not in listed and _can_be_cancelled(record, now):
                await store.events.table.get(record.key, tx)
                store.events.save(tx, replace(record.cancelled(now), vanished=True), None, now)  # Rule 61.
        store.utility.owed.drop(tx)
        store.utility.owed.put_many(tx, owed)


async def answer_events(session: Session) -> bool:
    """Answers each event once it is decided, and again whenever the decision changes."""
    store, now = session.context.store, session.context.clock.now()
    if not (owed := await store.utility.owed.all()):
        return False
    keys = [each.event_key for each in owed.values() if each.event_key]
    plans = await store.events.plans.many(keys)
    due: dict[wire.EventId, Owed] = {}
    for event_id, each in owed.items():
        plan = plans.get(each.event_key or "")
        if each.event_key and not (plan and plan.revision >= each.revision):
            if now - each.received_at < _WAIT_FOR_THE_REST:
                return False
        elif not each.sent or (plan and plan.opt_in != each.opt_in):
            due[event_id] = replace(each, opt_in=plan.opt_in, reason=plan.reason) if plan else each
    if not due:
        return False
    declined = None
    try:
        # Rule 42: the requestID goes in each event's response, and not in the whole's.
        await session.line.ask(wire.CreatedEvent(wire.ok(), session.ven_id, tuple(map(_response, due, due.values()))))
    except Declined as error:
        declined = error
    async with store.transaction() as tx:
        for event_id, each in due.items():
            if await store.utility.owed.get(event_id, tx) == owed[event_id]:
                store.utility.owed.put(tx, event_id, replace(each, sent=True))
    if declined:
        raise declined
    return True


def _response(event_id: wire.EventId, owed: Owed) -> wire.EventResponse:
    opt_type = wire.OptType.OPT_IN if owed.opt_in else wire.OptType.OPT_OUT
    return wire.EventResponse(
        event_id, owed.modification_number, opt_type, owed.code, owed.reason or "OK", owed.request_id
    )


async def _take(session: Session, tx: Transaction, event: wire.Event, owed: Owed) -> Owed:
    """Rules 56 to 60: what becomes of one event, given what is known under its ID."""
    events, now = session.context.store.events, owed.received_at
    key = await events.keys_by_id.get(event.event_id, tx)
    known = await events.table.get(key, tx) if key else None
    if known and known.event.window.end <= now < event.start:
        known = None  # The ID of an event that is over is being used again.
    if known and event.modification_number < known.modification_number:
        reason = f"modification {event.modification_number} is older than {known.modification_number}"
        return replace(owed, code=wire.Code.OUT_OF_SEQUENCE.value, reason=reason)
    if event.status is wire.EventStatus.CANCELLED:
        if known and (known.modification_number != event.modification_number or _can_be_cancelled(known, now)):
            ended = known.cancelled(now) if _can_be_cancelled(known, now) else known
            events.save(tx, replace(ended, modification_number=event.modification_number, vanished=False), None, now)
        return replace(owed, opt_in=True)  # Rule 36.
    if not known or known.vanished or event.modification_number > known.modification_number:
        known = _revise(session, tx, event, known, now)
    if known.refusal:
        return replace(owed, code=known.refusal.code, reason=known.refusal.reason)
    return replace(owed, event_key=known.key, revision=known.event.revision)


def _revise(
    session: Session, tx: Transaction, event: wire.Event, known: EventRecord | None, now: datetime
) -> EventRecord:
    context, program = session.context, None
    try:
        program = translate.program_for(event, context.programs, session.config, session.ven_id)
        if known and known.program not in (None, program.id):
            context.store.events.save(tx, known.cancelled(now), None, now)
            known = None  # To the schools of another programme it is a new event.
        template, revised = _read(session, event, program, known, now)
        record = EventRecord(revised, event.event_id, event.modification_number, program.id, "utility", now)
        if known and known.withdrawn:
            record = replace(record, event=replace(revised, cancelled=True), withdrawn=True)
    except Rejection as error:
        metrics.ERRORS.labels("upstream", str(error.code)).inc()
        log.warning("an event was refused", extra={"event_id": event.event_id, "error": f"{error.code} {error}"})
        base = known.cancelled(now) if known else _placeholder(event, program, now)
        refusal, template = Refusal(error.code, str(error)), None
        record = replace(base, modification_number=event.modification_number, refusal=refusal, vanished=False)
    context.store.events.save(tx, record, template, now)
    return record


def _read(
    session: Session, event: wire.Event, program: Program, known: EventRecord | None, now: datetime
) -> tuple[wire.Event, Event]:
    template, repairs = translate.tidied(event, program, session.context.settings.strict)
    for repair in repairs:
        metrics.REPAIRS.labels("upstream", repair).inc()
    if known:
        revised = translate.for_policy(template, program, known.key, known.event.revision + 1, known.event.created)
    else:
        revised = translate.for_policy(template, program, new_key(), 0, min(event.created_at, now))
    if not known and revised.window.end <= now and event.status is not wire.EventStatus.COMPLETED:
        raise Rejection(wire.Code.NOT_ALLOWED, f"the event ended at {revised.window.end:%FT%TZ}")  # Rule 33.
    return template, revised


def _placeholder(event: wire.Event, program: Program | None, now: datetime) -> EventRecord:
    """A refused event is kept for the operator to see, without the numbers that may be what is wrong with it."""
    start = event.start if abs(event.start - now) < 366 * DAY else now
    steps = (Step(event.duration if timedelta(0) < event.duration < DAY else DAY, 0),)
    empty = Event(new_key(), 0, now, start, steps, market_context=event.market_context, cancelled=True)
    return EventRecord(
        empty, event.event_id, event.modification_number, program.id if program else None, "utility", now
    )


def _can_be_cancelled(record: EventRecord, now: datetime) -> bool:
    return not record.event.cancelled and now < record.event.window.end
