"""What each site has yet to receive. A poll, an HTTP push or XMPP drains it."""

import secrets
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from enum import StrEnum

from broker.policy.site import SiteId
from broker.store.redis.connection import Script
from broker.store.redis.database import Database, Transaction, batches, key
from broker.store.redis.table import Table, decoder, encode

EVENTS = "events"
REREGISTER = "re-register"
UNREGISTER = "unregister"

_OUTBOX = key("outbox", "")
_CLAIM = Script("""
local due = redis.call('ZRANGEBYSCORE', ARGV[1], '-inf', ARGV[2], 'LIMIT', 0, ARGV[4])
for _, site in ipairs(due) do redis.call('ZADD', ARGV[1], ARGV[3], site) end
return due
""")


class DeliveryMode(StrEnum):
    PULL = "pull"
    PUSH = "push"
    XMPP = "xmpp"


@dataclass(frozen=True, slots=True)
class OutboxMessage:
    """One message to a site. A newer letter with the same slot replaces it."""

    slot: str
    payload: str | None = None
    """Unsigned XML. The events letter has none: it is written when it is sent, so that its status is current."""
    request_id: str = ""
    rank: int = 5
    """Lower goes first."""
    tries: int | None = None
    """How often to send it unanswered before giving up."""
    not_before: datetime | None = None
    sent: int = 0
    stamp: str = field(default_factory=lambda: secrets.token_hex(4))
    """Tells a letter from its replacement."""
    address: str = ""
    """Where to push it, if the site has no registration to say so."""

    def is_due(self, now: datetime) -> bool:
        return not self.not_before or self.not_before <= now


_letter = decoder(OutboxMessage).decode


class Outbox:
    def __init__(self, db: Database) -> None:
        self._db = db
        self._sent_once: dict[SiteId, str] = {}

    @staticmethod
    def key_of(site_id: SiteId) -> str:
        return _OUTBOX + site_id

    def of(self, site_id: SiteId) -> Table[str, OutboxMessage]:
        return Table(self._db, self.key_of(site_id), OutboxMessage)

    @staticmethod
    def read(stored: Sequence[bytes]) -> tuple[OutboxMessage, ...]:
        return tuple(map(_letter, stored))

    def post(self, tx: Transaction, site_ids: Sequence[SiteId], letter: OutboxMessage) -> None:
        """At most a batch of sites at a time."""
        if not site_ids:
            return
        stored = encode(letter)
        for site_id in site_ids:
            tx.add("HSET", self.key_of(site_id), letter.slot, stored)
        self.wake(tx, site_ids)

    def wake(self, tx: Transaction, site_ids: Sequence[SiteId]) -> None:
        for mode in (DeliveryMode.PUSH, DeliveryMode.XMPP):
            # XX: only the sites on that round are woken.
            tx.add("ZADD", _round(mode), "XX", *(part for site_id in site_ids for part in (0, site_id)))

    def withdraw(self, tx: Transaction, site_id: SiteId, slot: str) -> None:
        self.of(site_id).delete(tx, [slot])

    def replace(self, tx: Transaction, site_id: SiteId, stored: bytes, new: OutboxMessage | None) -> None:
        """Conflicts if another letter has been posted to the slot since `stored` was read from it."""
        slot = _letter(stored).slot
        tx.expect(stored, "HGET", self.key_of(site_id), slot)
        if new and not new.sent:
            self.post(tx, [site_id], new)
        elif new:
            self.of(site_id).put(tx, new.slot, new)
        else:
            self.withdraw(tx, site_id, slot)

    def note_first_sending(self, site_id: SiteId, letter: OutboxMessage) -> None:
        """In this process alone. Another that is asked takes the letter as unsent, and so sends it once more."""
        self._sent_once[site_id] = letter.stamp

    def times_sent(self, site_id: SiteId, letter: OutboxMessage) -> int:
        return letter.sent or int(self._sent_once.get(site_id) == letter.stamp)

    def deliver_by(self, tx: Transaction, site_id: SiteId, mode: DeliveryMode) -> None:
        """Puts the site on the round of the courier for `mode`, and takes it off the other."""
        for courier in (DeliveryMode.PUSH, DeliveryMode.XMPP):
            tx.add(*(("ZADD", _round(courier), 0) if courier is mode else ("ZREM", _round(courier))), site_id)

    def close(self, tx: Transaction, site_ids: Sequence[SiteId]) -> None:
        """Drops the sites' letters, and takes them off the couriers' rounds."""
        for batch in batches(site_ids):
            tx.add("UNLINK", *(self.key_of(site_id) for site_id in batch))
            for courier in (DeliveryMode.PUSH, DeliveryMode.XMPP):
                tx.add("ZREM", _round(courier), *batch)

    async def has_round(self, mode: DeliveryMode) -> bool:
        """Whether any site is served by this courier."""
        return bool(await self._db.call("EXISTS", _round(mode)))

    async def claim(self, mode: DeliveryMode, now: datetime, until: datetime, most: int) -> list[SiteId]:
        """Sites to deliver to. No other courier gets them before `until`, unless a letter is posted."""
        due = await self._db.call(*_CLAIM(_round(mode), _score(now), _score(until), most))
        return [SiteId(site_id.decode()) for site_id in due]

    def release(
        self, tx: Transaction, mode: DeliveryMode, site_id: SiteId, claim: datetime, again_at: datetime | None
    ) -> None:
        """Conflicts if a letter was posted during the claim, which leaves the site due."""
        tx.expect(_score(claim), "ZSCORE", _round(mode), site_id)
        tx.add("ZADD", _round(mode), _score(again_at) if again_at else "+inf", site_id)


def _round(mode: DeliveryMode) -> str:
    return key("courier", mode)


def _score(moment: datetime) -> int:
    """In milliseconds, so that a claim can be told from the next."""
    return int(moment.timestamp() * 1000)
