"""Each school's raw readings and pages of load, with what validating them needs to remember."""

import random
from collections.abc import Collection, Iterable, Sequence
from datetime import datetime, timedelta

import msgspec
from msgspec.structs import replace

from broker.policy.metering.folding import RawPage, SeriesId
from broker.policy.metering.ingest import IngestState, ReadingsChange, Watermark
from broker.policy.metering.load_page import LoadInterval, LoadPage
from broker.policy.metering.meters import NO_OFFER, Offer
from broker.policy.metering.series import RawReading, SeriesKind
from broker.policy.metering.validation.corrections import NO_CORRECTIONS, Corrections
from broker.policy.metering.validation.step import MeterDoubt
from broker.policy.site import SiteId
from broker.settings import Retention
from broker.store.metering.pages import Page, stored_pages
from broker.store.queue.work import Work
from broker.store.redis.connection import Script
from broker.store.redis.database import Database, Transaction, batches, key
from broker.store.redis.table import Table

_FIELD_OF_EACH = Script("""
local found = {}
for at = 2, #ARGV do found[at - 1] = redis.call('HGET', ARGV[at], ARGV[1]) end
return found
""")
"""Reads the field ARGV[1] of the hashes that the further arguments name."""

_pack = msgspec.msgpack.Encoder().encode
_raw_page = msgspec.msgpack.Decoder(RawPage).decode


class Readings:
    def __init__(self, db: Database, offers: Table[SiteId, Offer]) -> None:
        self._db = db
        self._offers = offers
        self._work = Work(db)
        self.watermarks: Table[SiteId, Watermark] = Table(db, key("readings", "heads"), Watermark)
        self.corrections: Table[SiteId, Corrections] = Table(db, key("readings", "corrections"), Corrections)
        self.doubts: Table[SiteId, MeterDoubt] = Table(db, key("readings", "doubts"), MeterDoubt)
        """The doubt about each site that has one among its latest readings."""
        self._state_keys = self.watermarks.key, self.corrections.key, self.doubts.key

    async def state(self, tx: Transaction, site_id: SiteId) -> IngestState:
        """Reads a site's state. The transaction commits only if neither it nor the site's pages change from now on."""
        return self._read_state(tx, site_id, await self._db.call(*_FIELD_OF_EACH(site_id, *self._state_keys)))

    async def offer_and_state(self, tx: Transaction, site_id: SiteId) -> tuple[Offer, IngestState]:
        """As `state`, with the meters that the site has offered, on which the transaction then relies as well."""
        offer, *state = await self._db.call(*_FIELD_OF_EACH(site_id, self._offers.key, *self._state_keys))
        tx.expect(offer, "HGET", self._offers.key, site_id)
        return self._offers.read(offer) or NO_OFFER, self._read_state(tx, site_id, state)

    async def loads(self, site_id: SiteId, step_s: int, numbers: Iterable[int]) -> dict[int, bytes]:
        """Returns those of a site's pages of load that exist, packed."""
        return await self._pages("load", site_id, step_s, numbers)

    async def raw_pages(self, site_id: SiteId, step_s: int, numbers: Iterable[int]) -> dict[int, RawPage]:
        found = await self._pages("readings", site_id, step_s, numbers)
        return {number: _raw_page(packed) for number, packed in found.items()}

    async def loads_and_raw_pages(
        self, site_id: SiteId, step_s: int, load_numbers: Collection[int], raw_numbers: Collection[int]
    ) -> tuple[dict[int, bytes], dict[int, RawPage]]:
        """Returns both in one round trip, for the few pages around a live reading."""
        prefixes = key("load", step_s), key("readings", step_s)
        names = [
            f"{prefix}:{n}"
            for prefix, numbers in zip(prefixes, (load_numbers, raw_numbers), strict=True)
            for n in numbers
        ]
        found = await self._db.call(*_FIELD_OF_EACH(site_id, *names))
        loads = {number: page for number, page in zip(load_numbers, found, strict=False) if page}
        raw_pages = zip(raw_numbers, found[len(load_numbers) :], strict=True)
        return loads, {number: _raw_page(page) for number, page in raw_pages if page}

    async def intervals(self, site_id: SiteId, since_s: float, until_s: float) -> list[LoadInterval]:
        """Returns a site's slots that start between two POSIX times and had anything reported, in order.

        Where pages of two steps cover the same time, the finer is given.
        """
        found: list[LoadInterval] = []
        for pages in await stored_pages(self._db, since_s, until_s):
            step_s = pages[0].step_s
            taken = {
                slot for each in found for slot in (each.start_s // step_s, (each.start_s + each.seconds - 1) // step_s)
            }
            for number, packed in (await self.loads(site_id, step_s, (page.number for page in pages))).items():
                slots = LoadPage.unpack(packed).intervals(Page(step_s, number).start_s, step_s)
                found += (
                    each for each in slots if since_s <= each.start_s < until_s and each.start_s // step_s not in taken
                )
        return sorted(found, key=lambda each: each.start_s)

    async def raw_readings(
        self, site_id: SiteId, step_s: int, since_s: float, until_s: float
    ) -> dict[SeriesId, list[RawReading]]:
        """Returns each meter's own readings that start between two POSIX times, as far as they are still kept."""
        numbers = (page.number for page in Page.between(step_s, since_s, until_s))
        series: dict[SeriesId, list[RawReading]] = {}
        for raw in (await self.raw_pages(site_id, step_s, numbers)).values():
            for name, readings in raw.series:
                if name.kind is not SeriesKind.COVERAGE:
                    series.setdefault(name, []).extend(each for each in readings if since_s <= each.at < until_s)
        return series

    def save(
        self,
        tx: Transaction,
        step_s: int,
        changes: Sequence[ReadingsChange],
        kept: Retention,
        now: datetime,
        sum_after: timedelta = timedelta(),
    ) -> None:
        """Writes the change, and has its pages of load summed again within `sum_after`."""
        for change in changes:
            site_id = change.state.site_id
            self._put_watermark(tx, site_id, change.watermark)
            if change.doubt:
                self.doubts.put(tx, site_id, change.doubt)
            elif change.state.doubt:
                self.doubts.delete(tx, [site_id])
            for number, raw in change.raw_pages.items():
                page = Page(step_s, number)
                tx.add("HSET", page.key("readings"), site_id, _pack(raw))
                if number not in change.old_raw_pages:
                    page.expire(tx, "readings", kept.corrections, now)
        for number in {number for change in changes for number in change.loads}:
            page, writers = Page(step_s, number), [change for change in changes if number in change.loads]
            tx.add("HSET", page.key("load"), *(x for each in writers for x in (each.state.site_id, each.loads[number])))
            if any(number not in change.old_loads for change in writers):
                page.enter(tx, kept.readings, now)
            self._work.schedule(tx, page.roll_up, now + sum_after)

    async def sum_now(self, step_s: int, since_s: float, until_s: float, now: datetime) -> None:
        """Has the pages of load between two POSIX times summed at once."""
        pages = [page for found in await stored_pages(self._db, since_s, until_s) for page in found]
        async with self._db.transaction() as tx:
            for page in pages:
                if page.step_s == step_s:
                    self._work.schedule(tx, page.roll_up, now)

    def save_corrections(self, tx: Transaction, state: IngestState, corrections: Corrections) -> None:
        self._put_watermark(tx, state.site_id, state.watermark)
        if corrections == NO_CORRECTIONS:
            self.corrections.delete(tx, [state.site_id])
        else:
            self.corrections.put(tx, state.site_id, corrections)

    def _read_state(self, tx: Transaction, site_id: SiteId, stored: Sequence[bytes | None]) -> IngestState:
        watermark, corrections, doubt = stored
        tx.expect(watermark, "HGET", self.watermarks.key, site_id)
        return IngestState(
            site_id,
            self.watermarks.read(watermark) or Watermark(),
            self.corrections.read(corrections) or NO_CORRECTIONS,
            self.doubts.read(doubt),
        )

    def _put_watermark(self, tx: Transaction, site_id: SiteId, watermark: Watermark) -> None:
        self.watermarks.put(tx, site_id, replace(watermark, stamp=random.getrandbits(48)))

    async def _pages(self, kind: str, site_id: SiteId, step_s: int, numbers: Iterable[int]) -> dict[int, bytes]:
        found: dict[int, bytes] = {}
        prefix = key(kind, step_s)
        for batch in batches(sorted(numbers)):
            pages = await self._db.call(*_FIELD_OF_EACH(site_id, *(f"{prefix}:{number}" for number in batch)))
            found.update((number, page) for number, page in zip(batch, pages, strict=True) if page)
        return found
