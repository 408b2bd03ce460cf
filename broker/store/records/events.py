"""The utility's events and the operator's own, and what was decided about each."""

import json
import secrets
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Literal, NamedTuple

import msgspec
from cachetools import LRUCache

from broker.i18n import Text
from broker.policy.decision import DecisionCause, Finding
from broker.policy.dispatching.dispatch import Reason
from broker.policy.event import Event, EventKey
from broker.policy.events.event_state import LIFE, EventState
from broker.policy.events.full_event import FullEvent
from broker.policy.forecast.event_forecast import EventForecast
from broker.policy.rejection import RejectionCause
from broker.policy.site import ProgramId, SiteId
from broker.policy.timeline import Window
from broker.store.queue.work import Kind, Task, Work
from broker.store.redis.database import Conflict, Database, Transaction, key
from broker.store.redis.table import Table, decode_text, encode_text

_BY_START = key("events", "by-start")
_BY_END = key("events", "by-end")
_TEMPLATES_KEPT = 256
_SETTLE_AFTER = timedelta(seconds=2)
"""Readings come in bursts, and one settlement serves a whole burst."""


@dataclass(frozen=True, slots=True)
class StoredError:
    """Why an event was refused."""

    cause: RejectionCause
    reason: Text


@dataclass(frozen=True, slots=True)
class EventRecord:
    event: Event
    event_id: str
    modification_number: int
    program: ProgramId | None
    source: Literal["utility", "local"]
    received_at: datetime
    """When this revision arrived."""
    refusal: StoredError | None = None
    """Why it cannot be acted on. A refused event is cancelled for any school that has it."""
    vanished: bool = False
    """Cancelled by being left out of a distribution, so it may come back under the same number."""
    withdrawn: bool = False
    """The operator has opted out of it."""
    site_ids: frozenset[SiteId] = frozenset()
    """For a local event, the only schools that it is for; empty for the whole programme."""
    starts_early: bool = False
    """It took over a local event that had begun before the utility's start, and keeps that part."""

    @property
    def key(self) -> EventKey:
        return self.event.key

    @property
    def ends_at(self) -> datetime:
        end = self.event.window.end
        return min(end, self.received_at) if self.event.cancelled else end

    @property
    def is_drill(self) -> bool:
        return self.source == "local" and self.event.test

    def state(self, now: datetime) -> EventState:
        if self.refusal:
            return EventState.REFUSED
        if self.withdrawn:
            return EventState.DECLINED
        if self.event.cancelled:
            return EventState.VANISHED if self.vanished else EventState.CANCELLED
        if now < self.event.start:
            return EventState.COMING
        return EventState.RUNNING if now < self.ends_at else EventState.OVER

    def is_live(self, now: datetime) -> bool:
        """Whether it is coming or running."""
        return LIFE[self.state(now)].live

    def binds_schools(self, now: datetime) -> bool:
        """Whether any school may still act on it. With a randomised start, that outlasts its end (rule 65)."""
        return self.is_live(now - self.event.start_after)

    def cancelled(self, now: datetime) -> "EventRecord":
        if self.event.cancelled:
            return self
        return replace(
            self, event=replace(self.event, revision=self.event.revision + 1, cancelled=True), received_at=now
        )


@dataclass(frozen=True, slots=True)
class Plan:
    """The latest decision about an event, without the part that concerns single schools."""

    revision: int
    opt_in: bool
    cause: DecisionCause
    reason: Text
    warnings: tuple[Finding, ...] = ()
    target_kw: float | None = None
    committed_kw: float | None = None
    shortfall_kw: float = 0.0
    schools: int = 0
    """How many count toward the event."""
    served: Window | None = None
    """From the first to the last moment that any school is asked to act."""
    flying_blind: bool = False
    fast_readings_until: datetime | None = None
    """Until when its schools have been asked for faster readings."""
    available_kw: float | None = None


class StoredTemplate(NamedTuple):
    program: ProgramId
    template: FullEvent


def encode_template(template: FullEvent) -> bytes:
    """The template as JSON. Unlike msgspec, `json` keeps NaN and infinity, which a utility's baseline may hold."""
    return json.dumps(msgspec.to_builtins(template, enc_hook=encode_text), separators=(",", ":")).encode()


def decode_template(stored: bytes) -> FullEvent:
    return msgspec.convert(json.loads(stored), FullEvent, dec_hook=decode_text)


def new_key() -> EventKey:
    return EventKey(secrets.token_hex(6))


class Events:
    def __init__(self, db: Database) -> None:
        self._db = db
        self._work = Work(db)
        self._templates: LRUCache[tuple[EventKey, int, int], StoredTemplate] = LRUCache(_TEMPLATES_KEPT)
        self.table: Table[EventKey, EventRecord] = Table(db, key("events"), EventRecord)
        self.forecasts: Table[EventKey, EventForecast] = Table(db, key("events", "forecasts"), EventForecast)
        self.plans: Table[EventKey, Plan] = Table(db, key("events", "plans"), Plan)
        self.keys_by_id: Table[str, EventKey] = Table(db, key("events", "by-id"), EventKey)
        """The key of each of the utility's events, by the utility's ID for it."""
        self._open: Table[EventKey, bool] = Table(db, key("events", "open"), bool)

    def save(self, tx: Transaction, record: EventRecord, template: FullEvent | None, now: datetime) -> None:
        """Saves a revision, and queues its split. Without a template, the last one holds."""
        self.table.put(tx, record.key, record)
        self._open.put(tx, record.key, True)
        if record.source == "utility":
            self.keys_by_id.put(tx, record.event_id, record.key)
        if template:
            tx.add("HSET", key("templates", record.key), record.event.revision, encode_template(template))
        tx.add("ZADD", _BY_START, record.event.start.timestamp(), record.key)
        tx.add("ZADD", _BY_END, record.ends_at.timestamp(), record.key)
        self._work.start(tx, Task(Kind.SPLIT, record.key), now)

    async def expect_unchanged(self, tx: Transaction, record: EventRecord) -> None:
        """Raises Conflict, now or when the transaction ends, if the event is no longer as it was read."""
        if await self.table.get(record.key, tx) != record:
            raise Conflict

    async def template(self, event_key: EventKey, revision: int) -> StoredTemplate:
        """The event's programme, and the event as its source wrote it, from which the schools' events are made."""
        cached_as = event_key, revision, self._db.generation  # After a failover, a revision may be made anew.
        if not (found := self._templates.get(cached_as)):
            name, record = key("templates", event_key), await self.table.get(event_key)
            assert record and record.program, "only an event with a programme is dispatched"
            latest = max(saved for saved in map(int, await self._db.call("HKEYS", name)) if saved <= revision)
            found = StoredTemplate(record.program, decode_template(await self._db.call("HGET", name, latest)))
            self._templates[cached_as] = found
        return found

    def exclusions(self, event_key: EventKey) -> Table[SiteId, Reason]:
        return Table(self._db, key("exclusions", event_key), Reason)

    async def open(self) -> list[EventRecord]:
        """Events that are to come, running, or only just over."""
        records = await self.table.many(list(await self._open.all()))
        return sorted(records.values(), key=lambda record: (record.event.start, record.key))

    def close(self, tx: Transaction, event_key: EventKey) -> None:
        self._open.delete(tx, [event_key])

    async def starting(self, since: datetime | None = None, until: datetime | None = None) -> list[EventRecord]:
        """The events that start in the span, earliest first."""
        span = since.timestamp() if since else "-inf", f"({until.timestamp()}" if until else "+inf"
        return await self._records(await self._db.call("ZRANGEBYSCORE", _BY_START, *span))

    async def expect_same_starting(self, tx: Transaction, window: Window) -> None:
        """The transaction commits only if the events that start in the window are still those that do now."""
        read = "ZRANGEBYSCORE", _BY_START, window.start.timestamp(), f"({window.end.timestamp()}"
        tx.expect(b"".join(await self._db.call(*read)), *read)

    async def ended_before(self, until: datetime) -> list[EventRecord]:
        return await self._records(await self._db.call("ZRANGEBYSCORE", _BY_END, "-inf", until.timestamp()))

    async def resettle(self, tx: Transaction, since: datetime, now: datetime) -> None:
        """Schedules a new settlement of every event that ends after `since`, from when readings have changed."""
        for event_key in await self._db.call("ZRANGEBYSCORE", _BY_END, f"({since.timestamp()}", "+inf"):
            self._work.schedule(tx, Task(Kind.SETTLE, event_key.decode()), now + _SETTLE_AFTER)

    async def forget(self, tx: Transaction, record: EventRecord) -> None:
        if await self.keys_by_id.get(record.event_id, tx) == record.key:
            self.keys_by_id.delete(tx, [record.event_id])
        for table in (self.table, self.plans, self.forecasts, self._open):
            table.delete(tx, [record.key])
        tx.add("UNLINK", key("templates", record.key), self.exclusions(record.key).key)
        tx.add("ZREM", _BY_START, record.key)
        tx.add("ZREM", _BY_END, record.key)

    async def _records(self, keys: list[bytes]) -> list[EventRecord]:
        return list((await self.table.many([EventKey(name.decode()) for name in keys])).values())
