"""When each school's certificate expires. The roster has only fingerprints, so this is learnt as schools connect."""

from collections.abc import Iterable
from datetime import UTC, datetime
from typing import NamedTuple

from broker.peer import Peer
from broker.policy.site import Site
from broker.store.redis.database import Database, key
from broker.store.redis.table import Table


class SiteCertificate(NamedTuple):
    site: Site
    fingerprint: str
    expires_at: datetime


class Certificates:
    def __init__(self, db: Database) -> None:
        self._db = db
        self._expiries: Table[str, datetime] = Table(db, key("certificates"), datetime)
        self._seen: set[str] = set()
        self._unstored: dict[str, datetime] = {}

    def note(self, peer: Peer) -> None:
        """Remembers a listed peer's certificate for the next `flush`."""
        if peer.fingerprint and peer.expires_at_s and peer.fingerprint not in self._seen:
            self._seen.add(peer.fingerprint)
            self._unstored[peer.fingerprint] = datetime.fromtimestamp(peer.expires_at_s, UTC)

    async def flush(self) -> None:
        if batch := dict(self._unstored):
            async with self._db.transaction() as tx:
                self._expiries.put_many(tx, batch)
            for fingerprint in batch:
                del self._unstored[fingerprint]

    async def of(self, sites: Iterable[Site]) -> list[SiteCertificate]:
        """For each active site, the longest-lived listed certificate that it has used. First to expire first."""
        expiries, found = await self._expiries.all(), []
        for site in sites:
            if not site.retired and (used := expiries.keys() & site.fingerprints):
                fingerprint = max(used, key=expiries.__getitem__)
                found.append(SiteCertificate(site, fingerprint, expiries[fingerprint]))
        return sorted(found, key=lambda each: (each.expires_at, each.site.id))
