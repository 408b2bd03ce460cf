"""Who changed what. An entry is written in the transaction of its change, so neither exists without the other."""

from dataclasses import dataclass
from datetime import datetime
from typing import Literal

from broker.i18n import NO_TEXT, Text
from broker.store.redis.database import Database, Transaction, key
from broker.store.redis.table import decoder, encode

AuditAction = Literal[
    "calendar.declare",
    "calendar.withdraw",
    "certs.finish",
    "certs.issue",
    "certs.rotate",
    "credentials.issue",
    "credentials.revoke",
    "credentials.rotate",
    "dispatch.accept",
    "dispatch.decline",
    "event.call_off",
    "event.cancel",
    "event.decline",
    "event.give_way",
    "event.modify",
    "event.start",
    "event.take_over",
    "job.retry",
    "meter.correct",
    "meter.undo",
    "notice.test",
    "opt_out.record",
    "opt_out.withdraw",
    "period.close",
    "period.reprice",
    "readings.import",
    "policy.refuse",
    "policy.reload",
    "roster.import",
    "site.add",
    "site.edit",
    "site.onboarding",
    "site.re_register",
    "site.retire",
    "site.unregister",
    "store.restore",
    "user.add",
    "user.edit",
    "user.password",
    "user.remove",
    "user.reset",
    "utility.leave",
    "utility.rejoin",
]
"""Every kind of change. They are stored, so none is ever removed or renamed. The console has words for each."""

KEPT = 20_000

_TRAIL = key("audit")
_LAST_CHANGES = key("audit", "last")


@dataclass(frozen=True, slots=True)
class Entry:
    at: datetime
    via: str
    """`console`, `api`, `command`, `school_page`, or `broker` for what it does by itself."""
    address: str
    action: AuditAction
    subject: str
    detail: Text = NO_TEXT
    user: str = ""
    """Who made the change, if they had logged in by name."""


class Audit:
    def __init__(self, db: Database) -> None:
        self._db = db

    def record(self, tx: Transaction, entry: Entry) -> None:
        tx.add("LPUSH", _TRAIL, encode(entry))
        tx.add("LTRIM", _TRAIL, 0, KEPT - 1)

    async def is_news(self, tx: Transaction, topic: str, change: str) -> bool:
        """Whether a change differs from the last one on its topic, which it then becomes."""
        last = await self._db.call("HGET", _LAST_CHANGES, topic)
        tx.expect(last, "HGET", _LAST_CHANGES, topic)
        tx.add("HSET", _LAST_CHANGES, topic, change)
        return bool(last != change.encode())

    async def count(self) -> int:
        return int(await self._db.call("LLEN", _TRAIL))

    async def latest(self, offset: int, limit: int) -> list[Entry]:
        """A page of the trail, newest first."""
        return list(map(decoder(Entry).decode, await self._db.call("LRANGE", _TRAIL, offset, offset + limit - 1)))
