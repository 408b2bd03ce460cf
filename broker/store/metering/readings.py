"""What one school's new readings are folded into: where it has got to, and the pages around them."""

import random
from collections.abc import Set
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial

import msgspec

from broker.policy.metering.folding import RawPage, SitePages
from broker.policy.site import SiteId
from broker.settings import Retention
from broker.store.metering.pages import Page
from broker.store.queue.work import Work
from broker.store.redis.connection import Script
from broker.store.redis.database import Database, Transaction, key
from broker.store.redis.table import Table

_READ = Script("""
local site = ARGV[1]
local found = {redis.call('HGET', 'oadr:readings:heads', site)}
for at = 3, #ARGV do
  local page = ARGV[2] .. ':' .. ARGV[at]
  found[#found + 1] = redis.call('HGET', 'oadr:readings:' .. page, site)
  found[#found + 1] = redis.call('HGET', 'oadr:load:' .. page, site)
end
return found
""")

_pack = msgspec.msgpack.Encoder().encode
_raw_page = msgspec.msgpack.Decoder(RawPage).decode


@dataclass(frozen=True, slots=True)
class Watermark:
    """Where a site's readings have got to."""

    until: float | None = None
    """The POSIX time at which its latest reading ends."""
    stamps_ends: bool = False
    """It has been seen to give usage the time at which the interval ended, and no duration."""
    stamp: int = field(default_factory=partial(random.getrandbits, 48))
    """Tells it from every other watermark, even from one that a failover has lost: it guards the site's pages."""


_NOTHING_READ = Watermark()


@dataclass(frozen=True, slots=True)
class IngestState:
    site_id: SiteId
    step_s: int
    watermark: Watermark
    pages: SitePages


class Readings:
    def __init__(self, db: Database) -> None:
        self._db = db
        self._work = Work(db)
        self.watermarks: Table[SiteId, Watermark] = Table(db, key("readings", "heads"), Watermark)

    async def state(self, tx: Transaction, site_id: SiteId, step_s: int, pages: Set[int]) -> IngestState:
        """Reads a site's watermark and some of its pages. The transaction commits only if none has changed."""
        numbers = sorted(pages)
        watermark, *found = await self._db.call(*_READ(site_id, step_s, *numbers))
        tx.expect(watermark, "HGET", self.watermarks.key, site_id)
        raw_pages = {number: _raw_page(each) for number, each in zip(numbers, found[::2], strict=True) if each}
        loads = {number: each for number, each in zip(numbers, found[1::2], strict=True) if each}
        return IngestState(
            site_id, step_s, self.watermarks.read(watermark) or _NOTHING_READ, SitePages(raw_pages, loads)
        )

    def save(
        self, tx: Transaction, state: IngestState, watermark: Watermark, new: SitePages, kept: Retention, now: datetime
    ) -> None:
        self.watermarks.put(tx, state.site_id, watermark)
        for number, raw in new.raw_pages.items():
            page = Page(state.step_s, number)
            tx.add("HSET", page.key("readings"), state.site_id, _pack(raw))
            if number not in state.pages.raw_pages:
                page.expire(tx, "readings", kept.corrections, now)
        for number, load in new.loads.items():
            page = Page(state.step_s, number)
            tx.add("HSET", page.key("load"), state.site_id, load)
            if number not in state.pages.loads:
                page.enter(tx, kept.readings, now)
            self._work.schedule(tx, page.roll_up, now)
