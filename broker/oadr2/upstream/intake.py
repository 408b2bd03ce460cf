"""Rules 56 to 61: what becomes of each of the utility's events, given what is known under its ID."""

import logging
from collections.abc import Collection
from dataclasses import replace
from datetime import datetime, timedelta

from broker import metrics
from broker.context import Context
from broker.errors import OadrError
from broker.i18n import Text
from broker.oadr2 import wire
from broker.oadr2.mapping import event as translate
from broker.oadr2.upstream.takeover import local_twin, may_take_over
from broker.oadr2.upstream.vtn_client import UtilitySession
from broker.policy.dispatching.takeover import continuation, with_early_start
from broker.policy.event import Event
from broker.policy.programs.program import Program
from broker.policy.timeline import DAY, YEAR, Step
from broker.store import Transaction
from broker.store.records.audit import Entry
from broker.store.records.events import EventRecord, StoredError, new_key
from broker.store.records.utility import PendingResponse

log = logging.getLogger(__name__)

_Listed = wire.EiEvent | wire.UnreadableEvent


class EventIntake:
    """One distribution, written in one transaction."""

    def __init__(self, session: UtilitySession, tx: Transaction, now: datetime) -> None:
        self._session = session
        self._events = session.context.store.events
        self._tx = tx
        self._now = now
        self._taken_over: set[str] = set()

    async def take(self, event: _Listed, owed: PendingResponse) -> PendingResponse:
        """Completes the answer that the event is owed."""
        known = await self._known(event)
        renumbered = known is not None and await self._is_renumbered(event, known)
        if known and event.modification_number < known.modification_number and not renumbered:
            reason = f"modification {event.modification_number} is older than {known.modification_number}"
            _report(event, StoredError(wire.Code.OUT_OF_SEQUENCE.value, Text.of(reason)))
            return replace(owed, code=wire.Code.OUT_OF_SEQUENCE.value, reason=Text.of(reason))
        if is_cancellation(event):
            if known:
                self._cancel(known, event.modification_number)
            return replace(owed, opt_in=True)  # Rules 36 and 60.
        if (
            not known
            or event.modification_number > known.modification_number
            or renumbered
            or self._is_unsettled(known)
        ):
            known = await self._revise(event, known)
        if known.refusal:
            return replace(owed, code=known.refusal.code, reason=known.refusal.reason)
        if known.event.cancelled and not known.withdrawn:
            reason = f"modification {known.modification_number} was a cancellation"
            return replace(owed, code=wire.Code.OUT_OF_SEQUENCE.value, reason=Text.of(reason))
        return replace(owed, event_key=known.key, revision=known.event.revision)

    def _is_unsettled(self, known: EventRecord) -> bool:
        """Whether the same modification is judged again. The policy or the settings may have changed since."""
        orphaned = known.program not in self._session.context.programs and known.is_live(self._now)
        return known.vanished or known.refusal is not None or orphaned

    async def _is_renumbered(self, event: _Listed, known: EventRecord) -> bool:
        """Whether a utility that may have lost its state now sends something else under the ID, by any number."""
        inherited = self._session.context.store.utility.inherited
        if not await inherited.get(known.key):
            return False
        inherited.delete(self._tx, [known.key])
        if event.modification_number != known.modification_number or known.refusal:
            return True
        _, template = await self._events.template(known.key, known.event.revision)
        return isinstance(event, wire.EiEvent) and _outline(event) != _outline(template)

    async def _known(self, event: _Listed) -> EventRecord | None:
        """None also when the ID of an event that is over is being used for a later one."""
        key = await self._events.keys_by_id.get(event.event_id, self._tx)
        known = await self._events.table.get(key, self._tx) if key else None
        if not known or not isinstance(event, wire.EiEvent) or event.start == known.event.start:
            return known
        if known.refusal and known.modification_number <= event.modification_number:
            return known
        return None if max(known.ends_at, known.event.start) <= min(self._now, event.start) else known

    def _cancel(self, known: EventRecord, number: int) -> None:
        running = known.binds_schools(self._now)
        if running or known.vanished or known.modification_number != number:
            ended = known.cancelled(self._now) if running else known
            self._save(replace(ended, modification_number=number, vanished=False))

    async def _revise(self, event: _Listed, known: EventRecord | None) -> EventRecord:
        session, program = self._session, None
        try:
            if isinstance(event, wire.UnreadableEvent):
                raise OadrError(wire.Code.COMPLIANCE_ERROR, event.reason)
            program = translate.program_for(event, session.context.programs, session.config, session.ven_id)
            # To the schools of another programme it is a new event.
            moved = known if known and known.program not in (None, program.id) else None
            template, sent, repairs = self._read(event, program, None if moved else known)
            earlier: Event | None
            if taken := await self._take_over(event, sent, program, known):
                earlier, sent = taken
                moved = known
            else:
                self._check_dates(event, sent, None if moved else known)
                earlier = known.event if known and known.starts_early and not moved else None
        except OadrError as error:
            return self._refuse(event, known, program, StoredError(int(error.code), error.text))
        for repair in repairs:
            metrics.REPAIRS.labels("upstream", repair).inc()
        revised = with_early_start(sent, earlier, program, self._now) if earlier else sent
        if moved and moved.is_live(self._now):
            self._save(moved.cancelled(self._now))
        record = EventRecord(revised, event.event_id, event.modification_number, program.id, "utility", self._now)
        record = replace(record, starts_early=revised.start < sent.start)
        if known and known.withdrawn:
            record = replace(record, event=replace(revised, cancelled=True), withdrawn=True)
        self._save(record, template)
        return record

    async def _take_over(
        self, event: wire.EiEvent, sent: Event, program: Program, known: EventRecord | None
    ) -> tuple[Event, Event] | None:
        """The local event that this one takes over, if any, and `sent` as its next revision.

        Under the same key, the schools keep their events, and there is one settlement and one line in each history.
        """
        if not may_take_over(known, self._now):
            return None
        local = await local_twin(self._events, self._tx, sent, program, known, self._taken_over)
        if not local or not (revised := continuation(local.event, sent, program)):
            return None
        self._check_dates(event, revised, local)
        self._taken_over.add(local.key)
        entry = Entry(self._now, "broker", "", "event.take_over", local.event_id, Text.of(event.event_id))
        self._session.context.store.audit.record(self._tx, entry)
        return local.event, revised

    def _read(
        self, event: wire.EiEvent, program: Program, known: EventRecord | None
    ) -> tuple[wire.EiEvent, Event, list[str]]:
        """The event as it is sent on, as the policy sees it, and the repairs that it needed."""
        now = self._now
        template, repairs = translate.tidied(event, program, self._session.context.settings.strict)
        key, revision, seen = (
            (known.key, known.event.revision + 1, known.event.created) if known else (new_key(), 0, now)
        )
        fresh = not known or known.refusal is not None
        revised = translate.for_policy(template, program, key, revision, min(event.created_at, seen) if fresh else seen)
        return template, revised, repairs

    def _check_dates(self, event: wire.EiEvent, revised: Event, known: EventRecord | None) -> None:
        """Rule 33: raises OadrError for an old date."""
        now, fresh = self._now, not known or known.refusal is not None
        if fresh and revised.window.end <= now and event.status is not wire.EventStatus.COMPLETED:
            raise OadrError(wire.Code.NOT_ALLOWED, f"the event ended at {revised.window.end:%FT%TZ}")
        if revised.start < now - YEAR and not (known and known.event.start == revised.start):
            raise OadrError(wire.Code.NOT_ALLOWED, f"the event began over a year ago, at {revised.start:%FT%TZ}")

    def _refuse(
        self, event: _Listed, known: EventRecord | None, program: Program | None, refusal: StoredError
    ) -> EventRecord:
        """The utility is told optOut, so schools that have the event are released."""
        base = known.cancelled(self._now) if known else _placeholder(event, program, self._now)
        record = replace(base, modification_number=event.modification_number, refusal=refusal, vanished=False)
        if record != known:
            _report(event, refusal)
            # An event that has run its course keeps its record, from which it is settled.
            if not known or known.event.cancelled or known.is_live(self._now):
                self._save(record)
        return record

    def _save(self, record: EventRecord, template: wire.EiEvent | None = None) -> None:
        self._events.save(self._tx, record, template, self._now)


async def cancel_all_but(context: Context, tx: Transaction, listed: Collection[wire.EventId]) -> None:
    """Rule 61: an event that the utility no longer lists is cancelled."""
    events, now = context.store.events, context.clock.now()
    for each in await events.open():
        if each.source == "utility" and each.event_id not in listed and each.is_live(now):
            record = await events.table.get(each.key, tx) or each
            events.save(tx, replace(record.cancelled(now), vanished=True), None, now)


def _outline(event: wire.EiEvent) -> object:
    """When an event is and what it asks, in terms that tidying leaves alone."""
    return event.start, event.duration, [[each.value for each in signal.intervals] for signal in event.signals]


def _report(event: _Listed, refusal: StoredError) -> None:
    metrics.ERRORS.labels("upstream", str(refusal.code)).inc()
    log.warning("an event was refused", extra={"event_id": event.event_id, "error": f"{refusal.code} {refusal.reason}"})


def _placeholder(event: _Listed, program: Program | None, now: datetime) -> EventRecord:
    """A refused event is kept for the operator to see, without the numbers that may be what is wrong with it."""
    empty = Event(new_key(), 0, now, now, (Step(DAY, 0),), cancelled=True)
    if isinstance(event, wire.EiEvent):
        start = event.start if abs(event.start - now) < YEAR else now
        steps = (Step(event.duration, 0),) if timedelta(0) < event.duration < DAY else empty.steps
        empty = replace(empty, start=start, steps=steps, market_context=event.market_context)
    program_id = program.id if program else None
    return EventRecord(empty, event.event_id, event.modification_number, program_id, "utility", now)


def is_cancellation(event: _Listed) -> bool:
    return isinstance(event, wire.EiEvent) and event.status is wire.EventStatus.CANCELLED
