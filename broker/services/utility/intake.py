"""Takes the utility's events: what becomes of each, given what is known under its ID (rules 56 to 61)."""

import logging
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from typing import NamedTuple

from broker import metrics
from broker.context import Context
from broker.i18n import Text
from broker.policy.dispatching.takeover import continuation, with_early_start
from broker.policy.event import Event, EventKey
from broker.policy.events.event_state import LIFE, EventState
from broker.policy.events.full_event import EventStatus, FullEvent
from broker.policy.events.main_signal import for_policy
from broker.policy.events.matching import program_for
from broker.policy.events.normalise import normalise
from broker.policy.programs.program import Program
from broker.policy.rejection import Rejected, RejectionCause
from broker.policy.timeline import DAY, YEAR, ZERO, Step
from broker.services.utility.takeover import may_take_over, overlapping_local_event
from broker.store import Transaction
from broker.store.access.audit import Entry
from broker.store.records.events import EventRecord, StoredError, new_key
from broker.store.records.utility import PendingResponse

log = logging.getLogger(__name__)

_KEEP_UNLISTED_RESPONSE_FOR = timedelta(minutes=10)
_MOST_CLOCK_LEAD = timedelta(minutes=5)
"""So that a Redis whose own clock is far out cannot hide every cancellation."""


@dataclass(frozen=True, slots=True)
class MalformedEvent:
    """As much of an event that its protocol could not read or translate as is needed to answer it."""

    event_id: str
    modification_number: int
    reason: str
    response_required: bool
    cause: RejectionCause = RejectionCause.UNREADABLE
    program: Program | None = field(default=None, repr=False)


ListedEvent = FullEvent | MalformedEvent


class _Takeover(NamedTuple):
    local: Event
    revised: Event
    """The utility's event, as the next revision of the local one."""


async def take_events(
    context: Context,
    listed: Sequence[ListedEvent],
    *,
    ven_id: str,
    request_id: str = "",
    complete: bool,
    undecided: Collection[str] = (),
) -> None:
    """Stores the utility's list of events, and the responses that they require, in one transaction.

    If the list is `complete`, an event that it leaves out is cancelled, unless its ID is among the `undecided`.
    Raises Conflict; the caller then repeats it.
    """
    store = context.store
    now = context.clock.now()
    newest = {event.event_id: event for event in sorted(listed, key=lambda event: event.modification_number)}
    unsent = {event_id: each for event_id, each in (await store.utility.responses.all()).items() if not each.sent}
    # Rule 62: a cancellation or an error is answered even if the next list no longer has its event.
    responses = {
        event_id: each
        for event_id, each in unsent.items()
        if event_id not in newest and not each.event_key and now - each.received_at < _KEEP_UNLISTED_RESPONSE_FOR
    }
    async with store.transaction() as tx:
        # Cancellations are queued first, so that an event which replaces another finds its schools free.
        if complete:
            await cancel_all_but(context, tx, {*newest, *undecided})
        intake = EventIntake(context, ven_id, tx, now)
        for event in sorted(newest.values(), key=lambda event: not _is_cancellation(event)):
            earlier = unsent.get(event.event_id)
            since = earlier.received_at if earlier and earlier.modification_number == event.modification_number else now
            response = await intake.take(event, PendingResponse(event.modification_number, request_id, since))
            if event.response_required:
                responses[event.event_id] = response
        store.utility.responses.drop(tx)
        store.utility.responses.put_many(tx, responses)


async def cancel_all_but(context: Context, tx: Transaction, listed_ids: Collection[str]) -> None:
    """Cancels each live event that the utility no longer lists (rule 61).

    The utility also stops listing one that has ended. To a replica whose clock is behind that would look like a
    cancellation, and cost the schools their pay, so the event must be live by Redis's clock too.
    """
    events = context.store.events
    now = context.clock.now()
    unlisted = [each for each in await events.open() if each.source == "utility" and each.event_id not in listed_ids]
    for each in unlisted:
        if each.is_live(now) and each.is_live(now + min(await context.store.db.clock_lead(), _MOST_CLOCK_LEAD)):
            record = await events.table.get(each.key, tx) or each
            events.save(tx, replace(record.cancelled(now), vanished=True), None, now)


class EventIntake:
    """Takes the events of one list, in one transaction."""

    def __init__(self, context: Context, ven_id: str, tx: Transaction, now: datetime) -> None:
        self._context = context
        self._ven_id = ven_id
        self._events = context.store.events
        self._tx = tx
        self._now = now
        self._taken_over: set[EventKey] = set()

    async def take(self, event: ListedEvent, response: PendingResponse) -> PendingResponse:
        """Stores whatever is new in the event, and returns `response` completed."""
        known = await self._known(event)
        renumbered = known is not None and await self._is_renumbered(event, known)
        if known and event.modification_number < known.modification_number and not renumbered:
            reason = Text("rejection.older", sent=event.modification_number, known=known.modification_number)
            _log_refusal(event, StoredError(RejectionCause.OUT_OF_SEQUENCE, reason))
            return replace(response, cause=RejectionCause.OUT_OF_SEQUENCE, reason=reason)
        if _is_cancellation(event):
            if known:
                self._cancel(known, event.modification_number)
            return replace(response, opt_in=True)  # Rules 36 and 60.
        if (
            not known
            or event.modification_number > known.modification_number
            or renumbered
            or self._needs_another_look(known)
        ):
            known = await self._revise(event, known)
        if known.refusal:
            return replace(response, cause=known.refusal.cause, reason=known.refusal.reason)
        if known.event.cancelled and not known.withdrawn:
            reason = Text("rejection.was_cancellation", modification=known.modification_number)
            return replace(response, cause=RejectionCause.OUT_OF_SEQUENCE, reason=reason)
        return replace(response, event_key=known.key, revision=known.event.revision)

    def _needs_another_look(self, known: EventRecord) -> bool:
        """Whether the same modification is judged again. The policy or the settings may have changed since."""
        orphaned = known.program not in self._context.programs and known.is_live(self._now)
        return LIFE[known.state(self._now)].judged_again or orphaned

    async def _is_renumbered(self, event: ListedEvent, known: EventRecord) -> bool:
        """Whether a utility that may have lost its state now sends something else under the ID, by any number."""
        inherited = self._context.store.utility.inherited
        if not await inherited.get(known.key):
            return False
        inherited.delete(self._tx, [known.key])
        if event.modification_number != known.modification_number or known.refusal:
            return True
        stored = await self._events.template(known.key, known.event.revision)
        return isinstance(event, FullEvent) and _outline(event) != _outline(stored.template)

    async def _known(self, event: ListedEvent) -> EventRecord | None:
        """The record under the event's ID. None also if that event is over, and its ID now names a later one."""
        key = await self._events.keys_by_id.get(event.event_id, self._tx)
        known = await self._events.table.get(key, self._tx) if key else None
        if not known or not isinstance(event, FullEvent) or event.start == known.event.start:
            return known
        if known.refusal and known.modification_number <= event.modification_number:
            return known
        return None if max(known.ends_at, known.event.start) <= min(self._now, event.start) else known

    def _cancel(self, known: EventRecord, modification_number: int) -> None:
        running = known.binds_schools(self._now)
        if running or known.vanished or known.modification_number != modification_number:
            ended = known.cancelled(self._now) if running else known
            self._save(replace(ended, modification_number=modification_number, vanished=False))

    async def _revise(self, event: ListedEvent, known: EventRecord | None) -> EventRecord:
        """Saves the event as a new revision, or as refused."""
        if isinstance(event, MalformedEvent):
            return self._refuse(event, known, event.program, StoredError(event.cause, Text.of(event.reason)))
        program = None
        try:
            program = program_for(event, self._context.programs, self._context.settings.upstream, self._ven_id)
            return await self._accept(event, program, known)
        except Rejected as error:
            return self._refuse(event, known, program, StoredError(error.cause, error.text))

    async def _accept(self, event: FullEvent, program: Program, known: EventRecord | None) -> EventRecord:
        """Saves the event as a new revision. If it raises Rejected, it has written nothing."""
        # To the schools of another programme it is a new event.
        continued = known if known and known.program in (None, program.id) else None
        template, repairs = normalise(event, program, self._context.settings.strict)
        sent = self._next_revision(template, program, continued)
        earlier: Event | None
        if takeover := await self._take_over(event, sent, program, known):
            earlier, sent = takeover
            continued = None
        else:
            self._check_dates(event, sent, continued)
            earlier = continued.event if continued and continued.starts_early else None
        for repair in repairs:
            metrics.REPAIRS.labels("upstream", repair).inc()
        if known and not continued and known.is_live(self._now):
            self._save(known.cancelled(self._now))
        revised = with_early_start(sent, earlier, program, self._now) if earlier else sent
        record = EventRecord(revised, event.event_id, event.modification_number, program.id, "utility", self._now)
        record = replace(record, starts_early=revised.start < sent.start)
        if known and known.withdrawn:
            record = replace(record, event=replace(revised, cancelled=True), withdrawn=True)
        self._save(record, template)
        return record

    def _next_revision(self, template: FullEvent, program: Program, known: EventRecord | None) -> Event:
        if not known:
            return for_policy(template, program, new_key(), 0, min(template.created_at, self._now))
        created = min(template.created_at, known.event.created) if known.refusal else known.event.created
        return for_policy(template, program, known.key, known.event.revision + 1, created)

    async def _take_over(
        self, event: FullEvent, sent: Event, program: Program, known: EventRecord | None
    ) -> _Takeover | None:
        """Takes over the local event that was started for this one, if there is any.

        Under the same key, the schools keep their events, and there is one settlement and one line in each history.
        """
        if not may_take_over(known, self._now):
            return None
        local = await overlapping_local_event(self._events, self._tx, sent, program, known, self._taken_over)
        if not local or not (revised := continuation(local.event, sent, program)):
            return None
        self._check_dates(event, revised, local)
        self._taken_over.add(local.key)
        entry = Entry(self._now, "broker", "", "event.take_over", local.event_id, Text.of(event.event_id))
        self._context.store.audit.record(self._tx, entry)
        return _Takeover(local.event, revised)

    def _check_dates(self, event: FullEvent, revised: Event, known: EventRecord | None) -> None:
        """Raises Rejected for an old date (rule 33)."""
        is_new = not known or known.refusal is not None
        if is_new and revised.window.end <= self._now and event.status is not EventStatus.COMPLETED:
            raise Rejected(RejectionCause.TOO_OLD, Text("rejection.ended", at=f"{revised.window.end:%FT%TZ}"))
        if revised.start < self._now - YEAR and not (known and known.event.start == revised.start):
            raise Rejected(RejectionCause.TOO_OLD, Text("rejection.began_long_ago", at=f"{revised.start:%FT%TZ}"))

    def _refuse(
        self, event: ListedEvent, known: EventRecord | None, program: Program | None, refusal: StoredError
    ) -> EventRecord:
        """Saves the event as refused. The utility is answered with an opt-out, so schools that have it are released."""
        base = known.cancelled(self._now) if known else _placeholder(event, program, self._now)
        record = replace(base, modification_number=event.modification_number, refusal=refusal, vanished=False)
        if record != known:
            _log_refusal(event, refusal)
            if not known or LIFE[known.state(self._now)].once_refused is EventState.REFUSED:
                self._save(record)
        return record

    def _save(self, record: EventRecord, template: FullEvent | None = None) -> None:
        self._events.save(self._tx, record, template, self._now)


def _is_cancellation(event: ListedEvent) -> bool:
    return isinstance(event, FullEvent) and event.status is EventStatus.CANCELLED


def _outline(event: FullEvent) -> object:
    """When an event is and what it asks, in terms that normalising leaves alone."""
    return event.start, event.duration, [[each.value for each in signal.intervals] for signal in event.signals]


def _log_refusal(event: ListedEvent, refusal: StoredError) -> None:
    number = refusal.cause.number
    metrics.ERRORS.labels("upstream", str(number)).inc()
    log.warning("an event was refused", extra={"event_id": event.event_id, "error": f"{number} {refusal.reason}"})


def _placeholder(event: ListedEvent, program: Program | None, now: datetime) -> EventRecord:
    """The record of a refused event, for the operator to see, without the numbers that may be what is wrong with it."""
    empty = Event(new_key(), 0, now, now, (Step(DAY, 0),), cancelled=True)
    if isinstance(event, FullEvent):
        start = event.start if abs(event.start - now) < YEAR else now
        steps = (Step(event.duration, 0),) if ZERO < event.duration < DAY else empty.steps
        empty = replace(empty, start=start, steps=steps, market_context=event.market_context)
    program_id = program.id if program else None
    return EventRecord(empty, event.event_id, event.modification_number, program_id, "utility", now)
