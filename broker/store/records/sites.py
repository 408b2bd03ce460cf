"""The roster, and the credentials by which a site is known."""

import secrets
from collections.abc import Iterator, Sequence
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple, NewType

from msgspec import Struct

from broker.i18n import Text
from broker.policy.capabilities import Capabilities
from broker.policy.site import ProgramId, Site, SiteId
from broker.store.access.clients import OAuthClient
from broker.store.records.dispatches import DISPATCHES_OF, StoredDispatches
from broker.store.records.outbox import Outbox
from broker.store.records.outbox_messages import OutboxMessage
from broker.store.records.registrations import Registration, Registrations, capabilities
from broker.store.redis.connection import Script
from broker.store.redis.database import BATCH, Database, Transaction, batches, key
from broker.store.redis.staging import replace_hash
from broker.store.redis.table import Table, decoder, encode

Credential = NewType("Credential", str)

_CREDENTIALS = key("credentials")
_VERSION = key("roster", "version")
_FILE_DIGEST = key("roster", "file-digest")
_site = decoder(Site).decode
_client = decoder(OAuthClient).decode

_FIND_SITE = """
local id = redis.call('HGET', 'oadr:credentials', ARGV[1])
local site = id and redis.call('HGET', 'oadr:sites', id)
if not site then return false end
local registration = redis.call('HGET', 'oadr:registrations', id)
local messages = redis.call('HVALS', 'oadr:outbox:' .. id)
local seen = redis.call('HGET', 'oadr:seen', id) or 0
"""
_AS_A_WRITE = "#!lua\n"
"""Redis refuses a script that begins so whenever it would refuse a write."""
_SNAPSHOT = Script(_FIND_SITE + "return {site, registration, messages}")
# Each is the one operation that an idle poll costs.
_SNAPSHOT_AND_LAST_SEEN = Script(_AS_A_WRITE + _FIND_SITE + "return {site, registration, messages, seen}")
_CLIENT_SNAPSHOT = Script(
    _AS_A_WRITE
    + DISPATCHES_OF
    + _FIND_SITE
    + "return {site, registration, messages, seen, dispatches_of(id), redis.call('HGET', 'oadr:clients', id)}"
)


def by_ven_id(ven_id: str) -> Credential:
    return Credential(f"venID {ven_id}")


def by_fingerprint(fingerprint: str) -> Credential:
    return Credential(f"fingerprint {fingerprint}")


def by_xmpp_address(address: str) -> Credential:
    return Credential(f"XMPP address {address}")


def describe(credential: Credential) -> Text:
    """A credential as a message names it."""
    kind, _, value = credential.partition(" ")
    if kind == "fingerprint":
        return Text("site.fingerprint", fingerprint=value)
    if kind == "XMPP":
        return Text("site.xmpp_address", address=value.removeprefix("address "))
    return Text.of(credential)


def credentials_of(site: Site) -> Iterator[Credential]:
    if not site.retired:
        yield by_ven_id(site.ven_id)
        yield from map(by_fingerprint, site.fingerprints)
        yield from map(by_xmpp_address, site.xmpp_addresses)


class SiteSnapshot(Struct, frozen=True):
    """A site as it stood when its request arrived."""

    site: Site
    registration: Registration | None
    outbox: tuple[OutboxMessage, ...]
    stored_outbox: Sequence[bytes]
    stored_dispatches: StoredDispatches | None = None
    """Its dispatches, in a `ClientSnapshot`: such a site has no outbox to poll, and lists them every time."""
    xmpp_address: str | None = None
    """The sender, if the request came over XMPP."""

    @property
    def profile(self) -> str:
        return self.registration.profile if self.registration else self.site.profile

    @property
    def capabilities(self) -> Capabilities:
        return capabilities(self.site, self.registration)

    def message(self, key: str) -> OutboxMessage | None:
        """Returns the message with this key, if one waits in the outbox."""
        return next((message for message in self.outbox if message.key == key), None)

    def as_stored(self, message: OutboxMessage) -> bytes:
        return self.stored_outbox[self.outbox.index(message)]


class ClientSnapshot(NamedTuple):
    """A site that logs in with a secret, as it stood when its request arrived."""

    snapshot: SiteSnapshot
    last_seen_s: float
    client: OAuthClient | None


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
        self._cached: tuple[int, list[Site]] = 0, []
        self._batched: tuple[int, list[SiteBatch]] = 0, []

    async def snapshot(self, credential: Credential) -> SiteSnapshot | None:
        found = await self._db.call(*_SNAPSHOT(credential))
        return self._read_snapshot(*found) if found else None

    async def snapshot_of(self, site: Site) -> SiteSnapshot | None:
        """Returns a known site's snapshot, or None once it is retired."""
        return await self.snapshot(by_ven_id(site.ven_id))

    async def snapshot_and_last_seen(self, credential: Credential) -> tuple[SiteSnapshot, float] | None:
        """Returns the snapshot for a site's request, and the POSIX time at which it was last seen, or zero.

        Raises Unavailable unless Redis could write.
        """
        if not (found := await self._db.call(*_SNAPSHOT_AND_LAST_SEEN(credential))):
            return None
        site, registration, messages, seen_s = found
        return self._read_snapshot(site, registration, messages), float(seen_s)

    async def client_snapshot(self, credential: Credential) -> ClientSnapshot | None:
        """As `snapshot_and_last_seen`, with the site's dispatches, and its secret and tokens."""
        if not (found := await self._db.call(*_CLIENT_SNAPSHOT(credential))):
            return None
        site, registration, messages, seen_s, dispatches, client = found
        snapshot = self._read_snapshot(site, registration, messages, dispatches)
        return ClientSnapshot(snapshot, float(seen_s), client and _client(client))

    def _read_snapshot(
        self,
        site: bytes,
        registration: bytes | None,
        messages: Sequence[bytes],
        dispatches: StoredDispatches | None = None,
    ) -> SiteSnapshot:
        outbox = Outbox.read(messages) if messages else ()
        return SiteSnapshot(_site(site), self._registrations.table.read(registration), outbox, messages, dispatches)

    async def all(self, program: ProgramId | None = None) -> list[Site]:
        """Returns the sites by ID, retired ones included. The roster is read again only when it has changed."""
        cached = self._cached
        if (version := await self.version()) != cached[0]:
            cached = self._cached = version, sorted((await self.table.all()).values(), key=attrgetter("id"))
        return [site for site in cached[1] if site.program == program] if program else cached[1].copy()

    async def batched(self) -> list[SiteBatch]:
        """Returns the sites in batches, cached since walking a large roster takes as long as reading its load."""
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
        """Returns a number that rises with each change, so that a reader may cache the roster until it does."""
        return int(await self._db.call("GET", _VERSION) or 0)

    async def file_digest(self) -> str:
        return bytes(await self._db.call("GET", _FILE_DIGEST) or b"").decode()

    async def note_file(self, tx: Transaction, digest: str, sites: Sequence[Site]) -> None:
        tx.add("SET", _FILE_DIGEST, digest)
        await replace_hash(self._db, tx, self.from_file.key, {site.id: encode(site) for site in sites})

    async def save(self, tx: Transaction, changes: Sequence[tuple[Site | None, Site]], version: int) -> None:
        """Stores changes, each a site before and after. Conflicts unless the roster is still at `version`."""
        tx.expect(version or None, "GET", _VERSION)
        # By a random amount, so that a store which was emptied or restored does not come to a cached number again.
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
