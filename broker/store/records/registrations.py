"""Which sites are registered, how each is reached, and whether it is online."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from enum import StrEnum

import msgspec
from msgspec import Struct

from broker.policy.capabilities import Capabilities, capabilities_of
from broker.policy.site import Site, SiteId, SiteProfile
from broker.store.records.outbox import DeliveryMode, Outbox
from broker.store.redis.connection import Script
from broker.store.redis.database import Database, Transaction, batches, key
from broker.store.redis.table import Table

FROM_ROSTER = "roster"
"""The ID of a registration that the roster stands in for."""

_OUTAGE_AFTER_S = 10
_CLOCK_SKEW_S = 60
_POLLING = (DeliveryMode.PULL, DeliveryMode.WEBHOOK)

_SAVE_SEEN = Script("""
local latest, count, changes = tonumber(ARGV[1]), (#ARGV - 1) / 2, {}
for at, stored in ipairs(redis.call('HMGET', 'oadr:seen', unpack(ARGV, 2, count + 1))) do
  local before, seen = tonumber(stored or 0), ARGV[1 + count + at]
  if before < tonumber(seen) or before > latest then
    changes[#changes + 1] = ARGV[1 + at]
    changes[#changes + 1] = seen
  end
end
if #changes > 0 then redis.call('HSET', 'oadr:seen', unpack(changes)) end
""")
"""Takes the latest time that is believed, then the sites, then the time of each."""


@dataclass(frozen=True, slots=True)
class Registration:
    id: str
    mode: DeliveryMode = DeliveryMode.PULL
    address: str = ""
    """The base address of a push site, or the JID of an XMPP site."""
    profile: SiteProfile = "2.0b"
    report_only: bool = False


def capabilities(site: Site, registration: Registration | None) -> Capabilities:
    """Returns what the site can do as it is registered, or as the roster describes it if it is not."""
    return capabilities_of(site, registration.profile if registration else None)


class Connectivity(StrEnum):
    ONLINE = "online"
    OFFLINE = "offline"
    UNREGISTERED = "unregistered"
    RETIRED = "retired"


class Presence(Struct, frozen=True, gc=False):
    connectivity: Connectivity
    registration: Registration | None
    seen_s: float | None

    @property
    def seen_at(self) -> datetime | None:
        return None if self.seen_s is None else datetime.fromtimestamp(self.seen_s, UTC)


class _Listening(msgspec.Struct, frozen=True):
    """When a listener for schools last ran, and the latest span in which none did. All are POSIX times."""

    real: float
    at: float
    outage_from: float = msgspec.field(default=0, name="deaf_from")
    outage_until: float = msgspec.field(default=0, name="deaf_until")


class Registrations:
    def __init__(self, db: Database) -> None:
        self._db = db
        self._outbox = Outbox(db)
        self.table: Table[SiteId, Registration] = Table(db, key("registrations"), Registration)
        self.seen: Table[SiteId, float] = Table(db, key("seen"), float)
        self._unreachable: Table[SiteId, bool] = Table(db, key("unreachable"), bool)
        self._listening: Table[str, _Listening] = Table(db, key("listening"), _Listening)

    def save(self, tx: Transaction, site_id: SiteId, registration: Registration) -> None:
        self.table.put(tx, site_id, registration)
        self._outbox.deliver_by(tx, site_id, registration.mode)
        self.set_reachable(tx, site_id, True)

    def erase(self, tx: Transaction, *site_ids: SiteId) -> None:
        self.table.delete(tx, site_ids)
        self._outbox.close(tx, site_ids)

    def set_reachable(self, tx: Transaction, site_id: SiteId, reachable: bool) -> None:
        if reachable:
            self._unreachable.delete(tx, [site_id])
        else:
            self._unreachable.put(tx, site_id, True)

    async def is_reachable(self, site_id: SiteId) -> bool:
        return not await self._unreachable.get(site_id)

    async def save_seen(self, seen_s: Mapping[SiteId, float], now: datetime) -> None:
        """Stores when sites were last seen. Another replica's later time stands, unless it lies in the future."""
        for site_ids in batches(list(seen_s)):
            times = [f"{seen_s[site_id]:.3f}" for site_id in site_ids]
            await self._db.call(*_SAVE_SEEN(now.timestamp() + _CLOCK_SKEW_S, *site_ids, *times))

    async def note_listening(self, tx: Transaction, now: datetime) -> None:
        """Records that the broker is listening, every few seconds, so that its own outage makes no school offline."""
        self._listening.put(tx, "downstream", await self._listening_at(now))

    async def presence(self, sites: Sequence[Site], now: datetime, offline_after: timedelta) -> list[Presence]:
        ids = [site.id for site in sites]
        registrations = await self.table.many(ids)
        seen = await self.seen.many(ids)
        unreachable = await self._unreachable.all()
        listening = await self._listening_at(now)
        seen_since = (now - offline_after).timestamp()
        if seen_since < listening.outage_until:
            seen_since -= listening.outage_until - listening.outage_from

        def connectivity(site: Site) -> Connectivity:
            if site.retired:
                return Connectivity.RETIRED
            if not (registration := registrations.get(site.id)):
                return Connectivity.UNREGISTERED
            polled = registration.mode in _POLLING and seen.get(site.id, 0) >= seen_since
            if polled or (registration.mode is not DeliveryMode.PULL and site.id not in unreachable):
                return Connectivity.ONLINE
            return Connectivity.OFFLINE

        return [Presence(connectivity(site), registrations.get(site.id), seen.get(site.id)) for site in sites]

    async def _listening_at(self, now: datetime) -> _Listening:
        real = time.time()
        at = now.timestamp()
        last = await self._listening.get("downstream") or _Listening(real, at)
        if real - last.real > _OUTAGE_AFTER_S:
            return _Listening(real, at, outage_from=max(last.at, at - (real - last.real)), outage_until=at)
        return _Listening(real, at, last.outage_from, last.outage_until)
