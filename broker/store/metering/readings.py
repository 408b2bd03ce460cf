"""What one school's new readings are folded into: its offer, where it has got to, and the pages around them."""

import random
from collections.abc import Set
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial

import msgspec

from broker.policy.metering import folding
from broker.policy.metering.folding import BLANK, Detail, SitePages
from broker.policy.metering.meters import Offer
from broker.policy.site import SiteId
from broker.settings import Retention
from broker.store.metering.pages import Page
from broker.store.queue.work import Work
from broker.store.records.reports import Reports
from broker.store.redis.connection import Script
from broker.store.redis.database import Database, Transaction, key
from broker.store.redis.table import Table, encode

_READ = Script("""
local site = ARGV[1]
local found = {redis.call('HGET', 'oadr:reports:offers', site), redis.call('HGET', 'oadr:readings:heads', site)}
for at = 3, #ARGV do
  local page = ARGV[2] .. ':' .. ARGV[at]
  found[#found + 1] = redis.call('HGET', 'oadr:readings:' .. page, site)
  found[#found + 1] = redis.call('HGET', 'oadr:load:' .. page, site)
end
return found
""")

_MOST_KEPT = 20_000
_MOST_KEPT_PAGES = 4
_MOST_KEPT_BYTES = 8192
_NO_OFFER = Offer({}, (), ())
_pack = msgspec.msgpack.Encoder().encode
_detail = msgspec.msgpack.Decoder(Detail).decode


@dataclass(frozen=True, slots=True)
class Watermark:
    """Where a site's readings have got to."""

    until: float | None = None
    """The POSIX time at which its latest reading ends."""
    stamps_ends: bool = False
    """It has been seen to give usage the time at which the interval ended, and no duration."""
    stamp: int = field(default_factory=partial(random.getrandbits, 48))
    """Tells it from every other head, even from one that a failover has lost: the head guards the site's pages."""


_NO_HEAD = Watermark()


@dataclass(slots=True)
class _Packed:
    pages: tuple[int, ...]
    """Those that were looked for."""
    offer: bytes | None
    head: bytes | None
    details: dict[int, bytes]
    loads: dict[int, bytes]
    only_whole: int | None = None


@dataclass(slots=True)
class IngestState:
    site_id: SiteId
    step_s: int
    offer: Offer
    head: Watermark
    sheets: SitePages
    packed: _Packed


class Readings:
    def __init__(self, db: Database) -> None:
        self._db = db
        self._work = Work(db)
        self._offers = Reports(db).offers
        self._kept: dict[SiteId, _Packed] = {}
        self.heads: Table[SiteId, Watermark] = Table(db, key("readings", "heads"), Watermark)

    async def ledger(self, tx: Transaction, site_id: SiteId, step_s: int, pages: Set[int]) -> IngestState:
        """As it was kept, or else as it is stored. The transaction commits only if that is still how it stands."""
        wanted, packed = tuple(sorted(pages)), self._kept.pop(site_id, None)
        if packed and packed.only_whole is not None and packed.pages == wanted:
            # `Telemetry.import_load`, or the page's expiry, drops its readings and leaves the head as it is.
            name = Page(step_s, packed.only_whole).key("readings")
            tx.expect(len(packed.details[packed.only_whole]), "HSTRLEN", name, site_id)
        else:
            offer, head, *found = await self._db.call(*_READ(site_id, step_s, *wanted))
            details, loads = ({n: each for n, each in zip(wanted, found[at::2], strict=True) if each} for at in (0, 1))
            packed = _Packed(wanted, offer, head, details, loads)
        tx.expect(packed.offer, "HGET", self._offers.key, site_id)
        tx.expect(packed.head, "HGET", self.heads.key, site_id)
        sheets = SitePages({n: _detail(each) for n, each in packed.details.items()}, packed.loads, packed.only_whole)
        offer, head = self._offers.read(packed.offer) or _NO_OFFER, self.heads.read(packed.head) or _NO_HEAD
        return IngestState(site_id, step_s, offer, head, sheets, packed)

    def save(
        self, tx: Transaction, ledger: IngestState, head: Watermark, new: SitePages, kept: Retention, now: datetime
    ) -> None:
        """Also brings `ledger.packed` up to date, for `keep`."""
        packed = ledger.packed
        packed.head = encode(head)
        tx.add("HSET", self.heads.key, ledger.site_id, packed.head)
        for number, detail in new.details.items():
            page, is_new = Page(ledger.step_s, number), number not in packed.details
            packed.details[number] = _pack(detail)
            tx.add("HSET", page.key("readings"), ledger.site_id, packed.details[number])
            if is_new:
                page.expire(tx, "readings", kept.corrections, now)
        for number, load in new.loads.items():
            page, is_new = Page(ledger.step_s, number), number not in packed.loads
            packed.loads[number] = load
            tx.add("HSET", page.key("load"), ledger.site_id, load)
            if is_new:
                page.enter(tx, kept.readings, now)
            self._work.schedule(tx, page.roll_up, now)

    def keep(self, ledger: IngestState) -> None:
        """Once it is committed. The site's next reading then needs no round trip to read it."""
        packed = ledger.packed
        if len(self._kept) >= _MOST_KEPT or not 0 < len(packed.details) <= _MOST_KEPT_PAGES:
            return
        if packed.only_whole is None:
            packed.only_whole = latest = max(packed.details)
            for number in packed.details.keys() - {latest}:
                packed.details[number] = _pack(folding.abridged(_detail(packed.details[number])))
            packed.loads = {number: load if number == latest else BLANK for number, load in packed.loads.items()}
        if sum(map(len, packed.details.values())) <= _MOST_KEPT_BYTES:
            self._kept[ledger.site_id] = packed

    def forget(self, site_id: SiteId) -> None:
        self._kept.pop(site_id, None)
