"""The roster, and the credentials by which a site is known."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import NewType

from broker.policy.site import ProgramId, Site, SiteId
from broker.store.connection import Script
from broker.store.database import Database, Transaction, batches, key
from broker.store.outbox import Letter, Outbox
from broker.store.registrations import Registration, Registrations
from broker.store.table import Table

Credential = NewType("Credential", str)

_CREDENTIALS = key("credentials")
_VERSION = key("roster", "version")
_FILE_DIGEST = key("roster", "file-digest")

# All that a request needs to know, in the one operation that an idle poll costs.
_VISIT = Script("""
local id = redis.call('HGET', 'oadr:credentials', ARGV[1])
if not id then return false end
if ARGV[2] then redis.call('HSET', 'oadr:seen', id, ARGV[2]) end
return {
  redis.call('HGET', 'oadr:sites', id),
  redis.call('HGET', 'oadr:registrations', id),
  redis.call('HVALS', 'oadr:outbox:' .. id),
}
""")


def by_ven_id(ven_id: str) -> Credential:
    return Credential(f"venID {ven_id}")


def by_fingerprint(fingerprint: str) -> Credential:
    return Credential(f"fingerprint {fingerprint}")


def by_xmpp_address(address: str) -> Credential:
    return Credential(f"XMPP address {address}")


def credentials_of(site: Site) -> Iterator[Credential]:
    if not site.retired:
        yield by_ven_id(site.ven_id)
        yield from map(by_fingerprint, site.fingerprints)
        yield from map(by_xmpp_address, site.xmpp_addresses)


@dataclass(frozen=True, slots=True)
class Visit:
    """A site as it stood when its request arrived."""

    site: Site
    registration: Registration | None
    letters: tuple[Letter, ...]
    xmpp_address: str | None = None
    """The sender, if the request came over XMPP."""

    @property
    def profile(self) -> str:
        return self.registration.profile if self.registration else self.site.profile


class Sites:
    def __init__(self, db: Database) -> None:
        self._db = db
        self._registrations = Registrations(db)
        self.table: Table[SiteId, Site] = Table(db, key("sites"), Site)
        self.from_file: Table[SiteId, Site] = Table(db, key("roster", "from-file"), Site)
        """The settings' roster file as it was last imported."""

    async def visit(self, credential: Credential, heard_at: datetime | None = None) -> Visit | None:
        call = _VISIT(credential, int(heard_at.timestamp() * 1000) / 1000) if heard_at else _VISIT(credential)
        found = await self._db.call(*call)
        site = found and self.table.read(found[0])
        return Visit(site, self._registrations.table.read(found[1]), Outbox.read(found[2])) if site else None

    async def all(self, program: ProgramId | None = None) -> list[Site]:
        """By ID, retired sites included."""
        sites = await self.table.all()
        return [site for _, site in sorted(sites.items()) if program in (None, site.program)]

    async def version(self) -> int:
        """Rises with each change, so that a reader may keep the roster until it does."""
        return int(await self._db.call("GET", _VERSION) or 0)

    async def file_digest(self) -> str:
        return bytes(await self._db.call("GET", _FILE_DIGEST) or b"").decode()

    def note_file(self, tx: Transaction, digest: str, sites: Sequence[Site]) -> None:
        tx.add("SET", _FILE_DIGEST, digest)
        self.from_file.drop(tx)
        self.from_file.put_many(tx, {site.id: site for site in sites})

    def save(self, tx: Transaction, changes: Sequence[tuple[Site | None, Site]], version: int) -> None:
        """Each change is a site before and after. Conflicts unless the roster is still at `version`."""
        tx.expect(version or None, "GET", _VERSION)
        tx.add("INCR", _VERSION)
        self.table.put_many(tx, {site.id: site for _, site in changes})
        # All removals come first: two sites may be swapping a credential.
        for removed in batches([name for before, _ in changes if before for name in credentials_of(before)]):
            tx.add("HDEL", _CREDENTIALS, *removed)
        for added in batches(
            [part for _, site in changes for name in credentials_of(site) for part in (name, site.id)]
        ):
            tx.add("HSET", _CREDENTIALS, *added)
