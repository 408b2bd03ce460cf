"""What each school was asked in each event, what it answered, and its history over events."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

from broker.policy.dispatching.dispatch import Answer, Dispatch
from broker.policy.dispatching.history import History
from broker.policy.site import SiteId
from broker.store.records.outbox import EVENTS, Outbox, OutboxMessage
from broker.store.redis.connection import Script
from broker.store.redis.database import Database, Transaction, key
from broker.store.redis.table import Table, decoder

HELD_BY = """
local function held_by(site)
  local found, held = {}, redis.call('HGETALL', 'oadr:held:' .. site)
  for at = 1, #held, 2 do
    local event, serial = string.match(held[at], '(.*):(.*)')
    local field = serial .. ':' .. site
    local dispatch = redis.call('HGET', 'oadr:dispatches:' .. event, field)
    if dispatch then
      found[#found + 1] = {event, held[at + 1], dispatch, redis.call('HGET', 'oadr:answers:' .. event, field)}
    end
  end
  return found
end
"""
"""Lua for what `Dispatches.read_held` reads."""

StoredHeld = Sequence[Sequence[bytes]]

_HELD = Script(HELD_BY + "return held_by(ARGV[1])")


class AckState(StrEnum):
    NONE = ""
    PINNED = "pinned"
    """Answered through EiOpt, which from then on outranks oadrCreatedEvent (rule 206)."""
    DONE = "done"
    """The school has heard that it is cancelled, or that it was cut short."""


@dataclass(frozen=True, slots=True)
class SiteDispatch:
    """A dispatch of an open event, as its school holds it."""

    event_key: str
    mark: AckState
    dispatch: Dispatch
    answer: Answer | None


class Dispatches:
    def __init__(self, db: Database) -> None:
        self._db = db
        self._outbox = Outbox(db)
        self.histories: Table[SiteId, History] = Table(db, key("histories"), History)

    async def latest(self, event_key: str) -> dict[SiteId, tuple[Dispatch, Answer | None]]:
        """Each school's latest dispatch in an event, with its answer."""
        dispatches, answers = await self.of_event(event_key).all(), await self.answers(event_key).all()
        by_serial = sorted(dispatches.items(), key=lambda item: item[1].serial)
        return {dispatch.site_id: (dispatch, answers.get(field)) for field, dispatch in by_serial}

    async def of_site(self, site_id: SiteId) -> list[SiteDispatch]:
        return self.read_held(await self._db.call(*_HELD(site_id)))

    @staticmethod
    def read_held(stored: StoredHeld) -> list[SiteDispatch]:
        dispatch, answer = decoder(Dispatch).decode, decoder(Answer).decode
        return [
            SiteDispatch(event_key.decode(), AckState(mark.decode()), dispatch(asked), answer(said) if said else None)
            for event_key, mark, asked, said in stored
        ]

    def save(self, tx: Transaction, event_key: str, dispatches: Sequence[Dispatch]) -> None:
        """Saves at most a batch, and tells their schools."""
        self.of_event(event_key).put_many(tx, {_field(dispatch): dispatch for dispatch in dispatches})
        for dispatch in dispatches:
            # A modification keeps the mark, but a cancellation is always news.
            tx.add("HSET" if dispatch.cancelled else "HSETNX", *_mark_at(event_key, dispatch), AckState.NONE.value)
        self._outbox.post(tx, [dispatch.site_id for dispatch in dispatches], OutboxMessage(EVENTS))

    def answer(self, tx: Transaction, held: SiteDispatch, answer: Answer) -> None:
        """Conflicts if the dispatch has been marked since it was read."""
        tx.expect(held.mark.value, "HGET", *_mark_at(held.event_key, held.dispatch))
        self.answers(held.event_key).put(tx, _field(held.dispatch), answer)

    def mark(self, tx: Transaction, event_key: str, dispatch: Dispatch, mark: AckState) -> None:
        tx.add("HSET", *_mark_at(event_key, dispatch), mark.value)

    def release(self, tx: Transaction, event_key: str, latest: Sequence[Dispatch]) -> None:
        """The event is closed: its schools no longer hold it."""
        for dispatch in latest:
            serials = range(1, dispatch.serial + 1)
            tx.add("HDEL", key("held", dispatch.site_id), *(f"{event_key}:{serial}" for serial in serials))

    def forget(self, tx: Transaction, event_key: str) -> None:
        self.of_event(event_key).drop(tx)
        self.answers(event_key).drop(tx)

    def of_event(self, event_key: str) -> Table[str, Dispatch]:
        """By serial and site, as `answers` is."""
        return Table(self._db, key("dispatches", event_key), Dispatch)

    def answers(self, event_key: str) -> Table[str, Answer]:
        return Table(self._db, key("answers", event_key), Answer)


def _mark_at(event_key: str, dispatch: Dispatch) -> tuple[str, str]:
    return key("held", dispatch.site_id), f"{event_key}:{dispatch.serial}"


def _field(dispatch: Dispatch) -> str:
    return f"{dispatch.serial}:{dispatch.site_id}"
