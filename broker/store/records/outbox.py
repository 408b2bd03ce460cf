"""What each site has yet to receive. A poll, an HTTP push or XMPP drains it."""

from collections.abc import Sequence
from datetime import datetime
from enum import StrEnum

from broker.policy.site import SiteId
from broker.store.records.outbox_messages import OutboxMessage
from broker.store.redis.connection import Script
from broker.store.redis.database import Database, Transaction, batches, key
from broker.store.redis.table import Table, decoder, encode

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
    WEBHOOK = "webhook"
    """Notified of changes, and free to poll as well."""
    NOTICE = "notice"
    """A person is told. Nothing drains such a site's outbox, and it is never offline."""


_PUSHED = (DeliveryMode.PUSH, DeliveryMode.XMPP, DeliveryMode.WEBHOOK)
_decode = decoder(OutboxMessage).decode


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
        return tuple(map(_decode, stored))

    def post(self, tx: Transaction, site_ids: Sequence[SiteId], message: OutboxMessage) -> None:
        """Queues a message for at most a batch of sites, in place of any with the same key."""
        if not site_ids:
            return
        tx.set_in_each([self.key_of(site_id) for site_id in site_ids], message.key, encode(message))
        self.wake(tx, site_ids)

    def wake(self, tx: Transaction, site_ids: Sequence[SiteId]) -> None:
        """Makes the sites due for a push now."""
        due_now = [part for site_id in site_ids for part in ("0", site_id)]
        for mode in _PUSHED:
            # XX: only the sites in that schedule are woken.
            tx.add("ZADD", _schedule(mode), "XX", *due_now)

    def withdraw(self, tx: Transaction, site_id: SiteId, message_key: str) -> None:
        self.of(site_id).delete(tx, [message_key])

    def replace(self, tx: Transaction, site_id: SiteId, stored: bytes, new: OutboxMessage | None) -> None:
        """Replaces or withdraws a message. Conflicts if another with its key has been posted since it was read."""
        message_key = _decode(stored).key
        tx.expect(stored, "HGET", self.key_of(site_id), message_key)
        if new and not new.sent:
            self.post(tx, [site_id], new)
        elif new:
            self.of(site_id).put(tx, new.key, new)
        else:
            self.withdraw(tx, site_id, message_key)

    def note_first_sending(self, site_id: SiteId, message: OutboxMessage) -> None:
        """Counts a first sending in this process alone. Another takes the message as unsent, and sends it once more."""
        self._sent_once[site_id] = message.version

    def times_sent(self, site_id: SiteId, message: OutboxMessage) -> int:
        return message.sent or int(self._sent_once.get(site_id) == message.version)

    def deliver_by(self, tx: Transaction, site_id: SiteId, mode: DeliveryMode) -> None:
        """Puts the site in the push schedule for `mode`, and takes it out of the other."""
        for pushed in _PUSHED:
            tx.add(*(("ZADD", _schedule(pushed), 0) if pushed is mode else ("ZREM", _schedule(pushed))), site_id)

    def close(self, tx: Transaction, site_ids: Sequence[SiteId]) -> None:
        """Drops the sites' messages, and takes them out of the push schedules."""
        for batch in batches(site_ids):
            tx.add("UNLINK", *(self.key_of(site_id) for site_id in batch))
            for pushed in _PUSHED:
                tx.add("ZREM", _schedule(pushed), *batch)

    async def has_sites(self, mode: DeliveryMode) -> bool:
        """Returns whether any site is pushed to in this mode."""
        return bool(await self._db.call("EXISTS", _schedule(mode)))

    async def claim(self, mode: DeliveryMode, now: datetime, until: datetime, most: int) -> list[SiteId]:
        """Returns sites that are due. No other sender gets them before `until`, unless a message is posted."""
        due = await self._db.call(*_CLAIM(_schedule(mode), _score(now), _score(until), most))
        return [SiteId(site_id.decode()) for site_id in due]

    def release(
        self, tx: Transaction, mode: DeliveryMode, site_id: SiteId, claim: datetime, again_at: datetime | None
    ) -> None:
        """Ends a claim. Conflicts if a message was posted during it, which leaves the site due."""
        tx.expect(_score(claim), "ZSCORE", _schedule(mode), site_id)
        tx.add("ZADD", _schedule(mode), _score(again_at) if again_at else "+inf", site_id)


def _schedule(mode: DeliveryMode) -> str:
    """Returns the key of the sorted set that says when each site of this mode is next due."""
    return key("courier", mode)


def _score(moment: datetime) -> int:
    """Returns the time in milliseconds, so that a claim can be told from the next."""
    return int(moment.timestamp() * 1000)
