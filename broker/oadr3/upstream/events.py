"""Turns each poll into revisions of events and requests for reports.

OpenADR 3 has no modification number, so the broker counts the changes to what an event means.
"""

import hashlib
import logging
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta

from broker import metrics
from broker.context import Context
from broker.i18n import Text
from broker.oadr3 import messages as m
from broker.oadr3.mapping import utility_event
from broker.oadr3.mapping.relay import relayable
from broker.oadr3.mapping.report_requests import DescribedReport, read_requests
from broker.oadr3.mapping.utility_event import UtilityEvent
from broker.oadr3.upstream.polling import PollResult
from broker.policy.events.full_event import FullEvent
from broker.policy.programs.program import Program
from broker.policy.rejection import Rejected, RejectionCause
from broker.policy.timeline import EPOCH
from broker.services.reporting import subscriptions
from broker.services.utility.intake import ListedEvent, MalformedEvent, take_events
from broker.store import Transaction
from broker.store.records.utility import SeenEvent

log = logging.getLogger(__name__)

_KEEP_UNLISTED_FOR = timedelta(days=30)
"""How long a past event is remembered. If it were forgotten and listed again, a start of "now" would begin anew."""


@dataclass(frozen=True, slots=True)
class KnownEvent:
    """What is needed to answer an event, and to report on it."""

    event: m.EventObject | None
    """The event as the utility listed it; None if it cannot be read."""
    program: Program | None = None
    requests: tuple[DescribedReport, ...] = ()


@dataclass(slots=True)
class _Reading:
    """What one poll makes of one event."""

    known: KnownEvent
    seen: SeenEvent
    listed: ListedEvent | None = None
    """The event in the broker's own terms; None if there is nothing to decide."""
    unserved: list[Text] = field(default_factory=list)


class EventTracker:
    def __init__(self, context: Context, version: m.ApiVersion, ven_name: str) -> None:
        self._context = context
        self._version = version
        self._ven_name = ven_name
        self.known: dict[str, KnownEvent] = {}
        """The events as this leader last read them, by ID."""
        self._unreadable_changes: dict[str, Text] = {}

    def request(self, subscription_id: str) -> DescribedReport | None:
        known = self.known.get(_event_id_in(subscription_id))
        return (
            next((each for each in known.requests if each.subscription.id == subscription_id), None) if known else None
        )

    async def awaited(self) -> set[str]:
        """Returns the events that bind schools, or on which reports are still to be sent."""
        return await self._live() | set(map(_event_id_in, await self._context.store.reports.requests.all()))

    async def take(self, poll: PollResult) -> list[Text]:
        """Stores all that is new. Returns why any new change, or request for reports, will not be followed."""
        store, now = self._context.store, self._context.clock.now()
        stored, live = await store.utility.seen.all(), await self._live()
        readings = {
            name: _unreadable(name, error, stored.get(name), now)
            for name, error in poll.unreadable.items()
            if name not in live
        }
        for event_id, event in poll.events.items():
            seen = _seen_now(stored.get(event_id), event, now)
            source = UtilityEvent(event, poll.programs[event.program_id], self._version, seen.first_seen)
            is_pending = event_id in live or not utility_event.is_over(source, now)
            if is_pending or event_id in stored:
                readings[event_id] = self._read(source, seen, is_pending, poll.own_targets, now)
        for event_id, reading in readings.items():
            await self._number(event_id, reading, stored.get(event_id), now)

        stale = {name for name, seen in stored.items() if now - seen.changed_at > _KEEP_UNLISTED_FOR}
        forgotten = poll.gone | (stale - readings.keys() - await self.awaited() if not poll.failure else set())
        known = {name: each for name, each in self.known.items() if name not in forgotten}
        known |= {name: reading.known for name, reading in readings.items()}
        async with store.transaction() as tx:
            await self._subscribe(tx, readings, forgotten, now)
            changed = {name: each for name, each in readings.items() if each.seen != stored.get(name)}
            store.utility.seen.put_many(tx, {name: each.seen for name, each in changed.items()})
            for table in (store.utility.seen, store.utility.answered):
                table.delete(tx, forgotten & stored.keys())
            if known != self.known:
                store.reports.wake(tx)
            self.known = known
        listed = [each.listed for each in readings.values() if each.listed]
        undecided = live - poll.gone - readings.keys()
        await take_events(self._context, listed, ven_id=self._ven_name, complete=True, undecided=undecided)
        unserved = [text for each in changed.values() for text in each.unserved]
        return unserved + self._new_unreadable_changes(poll, live)

    def _new_unreadable_changes(self, poll: PollResult, live: Collection[str]) -> list[Text]:
        """Alerts once to each live event that can no longer be read.

        Its schools keep the last version: the utility has not cancelled it, and would not learn of their release.
        """
        before = self._unreadable_changes
        found = {
            name: Text("openadr3.unreadable_change", event=name, cause=error.text)
            for name, error in poll.unreadable.items()
            if name in live
        }
        self._unreadable_changes = {name: before[name] for name in before if name in live and name not in poll.events}
        self._unreadable_changes |= found
        new = {name: text for name, text in found.items() if before.get(name) != text}
        for name, text in new.items():
            metrics.UNSENT_REFUSALS.inc()
            log.error("a change to an event cannot be read", extra={"event_id": name, "error": text})
        return list(new.values())

    async def _live(self) -> set[str]:
        records, now = await self._context.store.events.open(), self._context.clock.now()
        return {record.event_id for record in records if record.source == "utility" and record.binds_schools(now)}

    def _read(
        self, source: UtilityEvent, seen: SeenEvent, is_pending: bool, own_targets: Collection[str], now: datetime
    ) -> _Reading:
        context = self._context
        program = None
        listed: ListedEvent | None = None
        try:
            if utility_event.is_cancelled(source.event):
                listed = utility_event.cancellation(source)
            program = utility_event.program_of(source, context.programs)
            if is_pending and not listed and not source.asks_only_for_reports:
                listed = relayable(utility_event.read_event(source, program, now), program, context.event_checks)
        except Rejected as error:
            listed = listed or MalformedEvent(source.id, 0, error.text, True, error.cause, program)
        reading = _Reading(KnownEvent(source.event, program), seen)
        if program or source.asks_only_for_reports:
            requests, losses = read_requests(source, program, context.programs.ids, own_targets, context.settings)
            reading.known = KnownEvent(source.event, program, tuple(requests))
            reading.unserved = [Text("openadr3.of_event", event=source.id, problem=loss) for loss in losses]
            if listed and not isinstance(listed, MalformedEvent):
                listed = replace(listed, losses=(*listed.losses, *losses))
        reading.listed = listed if is_pending and not source.asks_only_for_reports else None
        return reading

    async def _number(self, event_id: str, reading: _Reading, before: SeenEvent | None, now: datetime) -> None:
        """Gives the event the next modification number if it now means something else."""
        if not reading.listed:
            return
        # Some servers renew the time of creation at each PUT.
        content = replace(reading.listed, created_at=EPOCH) if isinstance(reading.listed, FullEvent) else reading.listed
        digest = hashlib.sha256(repr(content).encode()).hexdigest()[:32]
        if not before or before.digest != digest:
            events = self._context.store.events
            key = await events.keys_by_id.get(event_id)
            record = await events.table.get(key) if key else None
            number = record.modification_number + 1 if record else 0
            reading.seen = replace(reading.seen, digest=digest, modification_number=number, changed_at=now)
        reading.listed = replace(reading.listed, modification_number=reading.seen.modification_number)

    async def _subscribe(
        self, tx: Transaction, readings: Mapping[str, _Reading], gone: Collection[str], now: datetime
    ) -> None:
        """Starts each request once, and ends those that their events no longer make."""
        held = await self._context.store.reports.requests.all()
        wanted = {each.subscription.id for reading in readings.values() for each in reading.known.requests}
        decided = {*gone, *(name for name, reading in readings.items() if reading.known.event)}
        if ended := [name for name in held if name not in wanted and _event_id_in(name) in decided]:
            subscriptions.end(self._context, tx, ended)
        held = {name: progress for name, progress in held.items() if name not in ended}
        added = []
        for event_id, reading in readings.items():
            started = [name for name in reading.seen.requests if name in wanted or event_id not in decided]
            for request in reading.known.requests:
                subscription = replace(request.subscription, made_at=now.timestamp())
                if subscription.id in started:
                    continue
                try:
                    held[subscription.id] = subscriptions.admit(self._context, subscription, held, None)
                except subscriptions.TooManySubscriptions as error:
                    reading.unserved.append(Text("openadr3.of_event", event=event_id, problem=error.text))
                    break
                started.append(subscription.id)
                added.append(subscription.id)
            reading.seen = replace(reading.seen, requests=tuple(started))
        if added:
            subscriptions.save(self._context, tx, held, added)


def _seen_now(before: SeenEvent | None, event: m.EventObject, now: datetime) -> SeenEvent:
    """Fixes a start of "now" at the moment when the event first says so."""
    now, starts_now = now.replace(microsecond=0), utility_event.starts_now(event)
    seen = before or SeenEvent(now, now)
    return replace(
        seen, first_seen=now if starts_now and not seen.starts_now else seen.first_seen, starts_now=starts_now
    )


def _unreadable(event_id: str, error: m.JsonMessageError, before: SeenEvent | None, now: datetime) -> _Reading:
    listed = MalformedEvent(event_id, 0, error.text, True, RejectionCause.UNREADABLE)
    return _Reading(KnownEvent(None), before or SeenEvent(now.replace(microsecond=0), now), listed)


def _event_id_in(subscription_id: str) -> str:
    return subscription_id.rpartition("/")[0]
