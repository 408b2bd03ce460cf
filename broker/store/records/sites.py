"""The roster, and the credentials by which a site is known."""

import secrets
from collections.abc import Awaitable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import groupby
from operator import attrgetter
from typing import Any, NamedTuple, NewType, SupportsFloat

from broker.policy.site import ProgramId, Site, SiteId
from broker.store.records.dispatches import HELD_BY, StoredHeld
from broker.store.records.outbox import Outbox, OutboxMessage
from broker.store.records.registrations import Registration, Registrations
from broker.store.redis.connection import Script
from broker.store.redis.database import BATCH, Database, Transaction, batches, key
from broker.store.redis.staging import replace_hash
from broker.store.redis.table import Table, decoder, encode

Credential = NewType("Credential", str)
StoredSnapshot = NewType("StoredSnapshot", list[Any])
"""Two are equal while nothing about the site has changed."""

_CREDENTIALS = key("credentials")
_VERSION = key("roster", "version")
_FILE_DIGEST = key("roster", "file-digest")
_site = decoder(Site).decode

# All that a request needs to know, in the one operation that an idle poll costs.
_VISIT = Script(
    HELD_BY
    + """
local id = redis.call('HGET', 'oadr:credentials', ARGV[1])
local site = id and redis.call('HGET', 'oadr:sites', id)
if not site then return false end
-- This changes and logs nothing, but is refused as any write would be.
if ARGV[2] then redis.call('HSETNX', 'oadr:credentials', ARGV[1], id) end
local outbox = 'oadr:outbox:' .. id
local letters = redis.call('HVALS', outbox)
local held = #letters > 0 and redis.call('HEXISTS', outbox, 'events') == 1 and held_by(id)
return {{site, redis.call('HGET', 'oadr:registrations', id), letters, held}, redis.call('HGET', 'oadr:seen', id) or 0}
"""
)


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
class SiteSnapshot:
    """A site as it stood when its request arrived."""

    site: Site
    registration: Registration | None
    letters: tuple[OutboxMessage, ...]
    stored_letters: Sequence[bytes]
    held: StoredHeld | None = None
    """Its dispatches, if it has an events letter. Having them here saves that poll a round trip."""
    xmpp_address: str | None = None
    """The sender, if the request came over XMPP."""

    @property
    def profile(self) -> str:
        return self.registration.profile if self.registration else self.site.profile

    def as_stored(self, letter: OutboxMessage) -> bytes:
        return self.stored_letters[self.letters.index(letter)]


class SiteBatch(NamedTuple):
    """Some of one programme's sites, few enough for one command."""

    program: ProgramId
    ids: list[SiteId]
    retired: list[bool]


class Sites:
    def __init__(self, db: Database) -> None:
        self._db = db
        self._registrations = Registrations(db)
        self.table: Table[SiteId, Site] = Table(db, key("sites"), Site)
        self.from_file: Table[SiteId, Site] = Table(db, key("roster", "from-file"), Site)
        """The settings' roster file as it was last imported."""
        self._kept: tuple[int, list[Site]] = 0, []
        self._batched: tuple[int, list[SiteBatch]] = 0, []

    async def snapshot(self, credential: Credential) -> SiteSnapshot | None:
        found = await self._db.call(*_VISIT(credential))
        return self.read_snapshot(found[0]) if found else None

    def stored_snapshot(self, credential: Credential) -> Awaitable[tuple[StoredSnapshot, SupportsFloat] | None]:
        """With the POSIX time at which the site was last heard, or zero. Unavailable unless Redis could write."""
        return self._db.call(*_VISIT(credential, "1"))

    def read_snapshot(self, stored: StoredSnapshot) -> SiteSnapshot:
        site, registration, letters, held = stored
        return SiteSnapshot(
            _site(site), self._registrations.table.read(registration), Outbox.read(letters), letters, held
        )

    def presumed_snapshot(
        self, tx: Transaction, credential: Credential, stored: StoredSnapshot, heard_at: datetime
    ) -> SiteSnapshot:
        """An earlier visit, without its dispatches. The transaction commits only if a new one would find the same."""
        site, registration, letters, _ = stored
        snapshot, registrations = (
            self.read_snapshot(StoredSnapshot([site, registration, letters, None])),
            self._registrations,
        )
        tx.expect(snapshot.site.id, "HGET", _CREDENTIALS, credential)
        tx.expect(site, "HGET", self.table.key, snapshot.site.id)
        tx.expect(registration, "HGET", registrations.table.key, snapshot.site.id)
        tx.expect(b"".join(letters), "HVALS", Outbox.key_of(snapshot.site.id))
        registrations.seen.put(tx, snapshot.site.id, round(heard_at.timestamp(), 3))
        return snapshot

    async def all(self, program: ProgramId | None = None) -> list[Site]:
        """By ID, retired sites included. The roster is read again only when it has changed."""
        kept = self._kept
        if (version := await self.version()) != kept[0]:
            kept = self._kept = version, sorted((await self.table.all()).values(), key=attrgetter("id"))
        return [site for site in kept[1] if site.program == program] if program else kept[1].copy()

    async def batched(self) -> list[SiteBatch]:
        """Kept like the roster, since walking a large one takes as long as reading its load."""
        if (version := await self.version()) != self._batched[0]:
            programs = groupby(sorted(await self.all(), key=attrgetter("program")), attrgetter("program"))
            self._batched = (
                version,
                [
                    SiteBatch(program, [site.id for site in batch], [site.retired for site in batch])
                    for program, sites in programs
                    for batch in batches(list(sites))
                ],
            )
        return self._batched[1]

    async def version(self) -> int:
        """Rises with each change, so that a reader may keep the roster until it does."""
        return int(await self._db.call("GET", _VERSION) or 0)

    async def file_digest(self) -> str:
        return bytes(await self._db.call("GET", _FILE_DIGEST) or b"").decode()

    async def note_file(self, tx: Transaction, digest: str, sites: Sequence[Site]) -> None:
        tx.add("SET", _FILE_DIGEST, digest)
        await replace_hash(self._db, tx, self.from_file.key, {site.id: encode(site) for site in sites})

    async def save(self, tx: Transaction, changes: Sequence[tuple[Site | None, Site]], version: int) -> None:
        """Each change is a site before and after. Conflicts unless the roster is still at `version`."""
        tx.expect(version or None, "GET", _VERSION)
        # By a random amount, so that a store which was emptied or restored does not come to a kept number again.
        tx.add("INCRBY", _VERSION, 1 + secrets.randbelow(2**20))
        changed = {site.id: site for _, site in changes}
        if len(changed) > BATCH:
            sites = {site.id: site for site in await self.all()} | changed
            await replace_hash(self._db, tx, self.table.key, {name: encode(site) for name, site in sites.items()})
            owners = {name: site.id for site in sites.values() for name in credentials_of(site)}
            await replace_hash(self._db, tx, _CREDENTIALS, owners)
            return
        self.table.put_many(tx, changed)
        # All removals come first: two sites may be swapping a credential.
        for removed in batches([name for before, _ in changes if before for name in credentials_of(before)]):
            tx.add("HDEL", _CREDENTIALS, *removed)
        for added in batches(
            [part for _, site in changes for name in credentials_of(site) for part in (name, site.id)]
        ):
            tx.add("HSET", _CREDENTIALS, *added)
