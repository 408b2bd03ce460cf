"""What each school was asked in each event, what it answered, and its history over events."""

from collections import defaultdict
from collections.abc import Sequence
from enum import StrEnum

from msgspec import Struct

from broker.policy.dispatching.dispatch import Answer, Dispatch
from broker.policy.dispatching.history import History
from broker.policy.event import EventKey
from broker.policy.site import SiteId
from broker.store.records.outbox import Outbox
from broker.store.records.outbox_messages import EventList, OutboxMessage
from broker.store.redis.connection import Script
from broker.store.redis.database import Database, Transaction, key
from broker.store.redis.table import Table, decoder

DISPATCHES_OF = """
local function dispatches_of(site)
  local found, acks = {}, redis.call('HGETALL', 'oadr:held:' .. site)
  for at = 1, #acks, 2 do
    local event, serial = string.match(acks[at], '(.*):(.*)')
    local field = serial .. ':' .. site
    local dispatch = redis.call('HGET', 'oadr:dispatches:' .. event, field)
    if dispatch then
      found[#found + 1] = {event, acks[at + 1], dispatch, redis.call('HGET', 'oadr:answers:' .. event, field)}
    end
  end
  return found
end
"""
"""Lua for what `Dispatches.read` reads."""

StoredDispatches = Sequence[Sequence[bytes]]

_HELD = key("held", "")
_OF_SITE = Script(DISPATCHES_OF + "return dispatches_of(ARGV[1])")


class AckState(StrEnum):
    """What is stored of a dispatch's life besides its answer."""

    NONE = ""
    PINNED = "pinned"
    """The answer was a deliberate choice, which later acknowledgements do not change (rule 206)."""
    DONE = "done"
    """The school has learnt that it is cancelled, or that it was cut short."""


class SiteDispatch(Struct, frozen=True):
    """A dispatch of an open event, with what its school has said of it."""

    event_key: EventKey
    ack: AckState
    dispatch: Dispatch
    answer: Answer | None


class Dispatches:
    def __init__(self, db: Database) -> None:
        self._db = db
        self._outbox = Outbox(db)
        self.histories: Table[SiteId, History] = Table(db, key("histories"), History)

    async def latest(self, event_key: EventKey) -> dict[SiteId, tuple[Dispatch, Answer | None]]:
        """Returns each school's latest dispatch in an event, with its answer."""
        dispatches = await self.of_event(event_key).all()
        answers = await self.answers(event_key).all()
        by_serial = sorted(dispatches.items(), key=lambda item: item[1].serial)
        return {dispatch.site_id: (dispatch, answers.get(field)) for field, dispatch in by_serial}

    async def latest_fields(self, event_key: EventKey) -> dict[SiteId, str]:
        """Returns the name of each school's latest dispatch in `of_event`, and of its answer in `answers`."""
        fields: dict[SiteId, str] = {}
        for field in await self.of_event(event_key).names():
            serial, _, site_id = field.partition(":")
            other = fields.get(SiteId(site_id))
            if not other or int(other.partition(":")[0]) < int(serial):
                fields[SiteId(site_id)] = field
        return fields

    async def accepted_by(self, event_key: EventKey) -> set[SiteId]:
        """Returns the schools whose answer to a dispatch of the event stands at yes."""
        answers = await self.answers(event_key).all()
        return {SiteId(field.partition(":")[2]) for field, each in answers.items() if each.opt_in and not each.error}

    async def of_site(self, site_id: SiteId) -> list[SiteDispatch]:
        return self.read(await self._db.call(*_OF_SITE(site_id)))

    @staticmethod
    def read(stored: StoredDispatches) -> list[SiteDispatch]:
        read_dispatch = decoder(Dispatch).decode
        read_answer = decoder(Answer).decode
        return [
            SiteDispatch(
                EventKey(event_key.decode()),
                AckState(ack.decode()),
                read_dispatch(dispatch),
                read_answer(answer) if answer else None,
            )
            for event_key, ack, dispatch, answer in stored
        ]

    def save(self, tx: Transaction, event_key: EventKey, dispatches: Sequence[Dispatch]) -> None:
        """Saves at most a batch of dispatches, and queues an event list for their schools."""
        self.of_event(event_key).put_many(tx, {_field(dispatch): dispatch for dispatch in dispatches})
        alike = defaultdict[tuple[int, bool], list[str]](list)
        for dispatch in dispatches:
            alike[dispatch.serial, dispatch.cancelled].append(_HELD + dispatch.site_id)
        for (serial, cancelled), held in alike.items():
            # A modification keeps the state, but a cancellation must always be confirmed.
            tx.set_in_each(held, f"{event_key}:{serial}", AckState.NONE.value, unless_present=not cancelled)
        self._outbox.post(tx, [dispatch.site_id for dispatch in dispatches], OutboxMessage(EventList()))

    def answer(self, tx: Transaction, stored: SiteDispatch, answer: Answer) -> None:
        """Stores an answer. Conflicts if the dispatch's `AckState` has changed since it was read."""
        tx.expect(stored.ack.value, "HGET", *_ack_at(stored.event_key, stored.dispatch))
        self.answers(stored.event_key).put(tx, _field(stored.dispatch), answer)

    def set_ack(self, tx: Transaction, stored: SiteDispatch, ack: AckState) -> None:
        tx.add("HSET", *_ack_at(stored.event_key, stored.dispatch), ack.value)

    def release(self, tx: Transaction, event_key: EventKey, latest: Sequence[Dispatch]) -> None:
        """Takes a closed event out of its schools' lists."""
        for dispatch in latest:
            serials = range(1, dispatch.serial + 1)
            tx.add("HDEL", _HELD + dispatch.site_id, *(f"{event_key}:{serial}" for serial in serials))

    def forget(self, tx: Transaction, event_key: EventKey) -> None:
        self.of_event(event_key).drop(tx)
        self.answers(event_key).drop(tx)

    def of_event(self, event_key: EventKey) -> Table[str, Dispatch]:
        """Returns an event's dispatches, by serial and site as `answers` is."""
        return Table(self._db, key("dispatches", event_key), Dispatch)

    def answers(self, event_key: EventKey) -> Table[str, Answer]:
        return Table(self._db, key("answers", event_key), Answer)


def _ack_at(event_key: EventKey, dispatch: Dispatch) -> tuple[str, str]:
    """Returns the Redis key and field of a dispatch's `AckState`."""
    return _HELD + dispatch.site_id, f"{event_key}:{dispatch.serial}"


def _field(dispatch: Dispatch) -> str:
    return f"{dispatch.serial}:{dispatch.site_id}"
