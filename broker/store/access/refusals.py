"""The latest refused connections and unread messages, for the operator to see."""

import asyncio
from collections import defaultdict
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Literal

from broker.peer import Peer, RefusalCause
from broker.store.redis.database import Database, key
from broker.store.redis.table import Table

FLUSH_EVERY_S = 1
_KEPT_PER_CAUSE = 50
"""Each cause has its own limit, so that a port scan does not push out the school whose certificate is unlisted."""
_KEPT_FOR = timedelta(days=30)
_LONGEST_DETAIL = 400
_NAMED_BY_DETAIL = (RefusalCause.UNLISTED, RefusalCause.WRONG_SECRET)

FaceName = Literal["downstream", "upstream"]


@dataclass(frozen=True, slots=True)
class RefusedPeer:
    """All refusals of one peer for one cause; `detail` is that of the latest."""

    face: FaceName
    cause: RefusalCause
    address: str
    fingerprint: str | None
    detail: str
    count: int = 1
    at: datetime | None = None
    """When the latest refusal was stored; None until then."""


class Refusals:
    """Refusals are gathered in memory and stored once a second, so that a flood of them costs Redis nothing more."""

    def __init__(self, db: Database) -> None:
        self._db = db
        self._table: Table[str, RefusedPeer] = Table(db, key("refusals"), RefusedPeer)
        self._unstored: dict[RefusalCause, dict[str, RefusedPeer]] = defaultdict(dict)
        self._flushing = asyncio.Lock()

    def note(self, face: FaceName, cause: RefusalCause, peer: Peer, detail: str) -> None:
        address, detail = peer.xmpp_address or peer.address, detail[:_LONGEST_DETAIL].encode(errors="replace").decode()
        # Without a certificate, only the detail tells the VENs at one address apart.
        who = peer.fingerprint or (f"{address} {detail}" if cause in _NAMED_BY_DETAIL else address)
        name, unstored = f"{face} {cause} {who}", self._unstored[cause]
        earlier = unstored.get(name)
        if earlier or len(unstored) < _KEPT_PER_CAUSE:
            count = earlier.count + 1 if earlier else 1
            unstored[name] = RefusedPeer(face, cause, address, peer.fingerprint, detail, count)

    async def flush(self, now: datetime) -> None:
        """Stores the refusals noted since the last flush.

        Processes that flush at the same moment may lose some of a count, which is not worth a retry.
        """
        async with self._flushing:
            if not self._unstored:
                return
            stored = await self._table.all()
            unstored, self._unstored = self._unstored, defaultdict(dict)
            async with self._db.transaction() as tx:
                for cause, latest in unstored.items():
                    for name, each in latest.items():
                        count = each.count + (stored.pop(name).count if name in stored else 0)
                        self._table.put(tx, name, replace(each, count=count, at=now))
                    older = [name for name, each in stored.items() if each.cause is cause]
                    older.sort(key=lambda name: stored[name].at or now, reverse=True)
                    self._table.delete(tx, older[_KEPT_PER_CAUSE - len(latest) :])

    async def latest(self, now: datetime) -> list[RefusedPeer]:
        """The refusals of the last 30 days, newest first."""
        recent = (each for each in (await self._table.all()).values() if now - (each.at or now) < _KEPT_FOR)
        return sorted(recent, key=lambda each: each.at or now, reverse=True)
