"""Schools' load in packed pages, and its sums."""

from collections.abc import Mapping, Sequence
from datetime import datetime

import msgspec
import numpy as np

from broker.policy.metering.event_load import Flags, Floats, Grid
from broker.policy.metering.load_page import SLOTS, doubted_only
from broker.policy.metering.rollup import NOTHING, Energy, Total, add_shares, edges_of
from broker.policy.metering.status import Status
from broker.policy.site import ProgramId, SiteId
from broker.policy.timeline import Span
from broker.settings import Retention
from broker.store.metering.load_reader import LoadReader
from broker.store.metering.pages import Page, stored_pages
from broker.store.queue.work import Work
from broker.store.redis.database import Database, Transaction, batches, key
from broker.store.redis.table import Table

_pack = msgspec.msgpack.Encoder().encode
_totals = msgspec.msgpack.Decoder(dict[ProgramId, Total]).decode


class Telemetry:
    def __init__(self, db: Database) -> None:
        self._db = db
        self._work = Work(db)
        self.statuses: Table[SiteId, dict[str, Status]] = Table(db, key("statuses"), dict[str, Status])
        """Each site's latest TELEMETRY_STATUS, by rID."""
        self.capacities: Table[SiteId, tuple[Span, ...]] = Table(db, key("capacities"), tuple[Span, ...])
        """The kW that each regional broker last said it can shed."""

    async def import_load(
        self, site_ids: Sequence[SiteId], grid: Grid, load_kw: Floats, kept: Retention, now: datetime
    ) -> None:
        """Writes mean kW by [site, slot], on a grid aligned to its own step. NaN leaves a slot as it is.

        It seeds a store for tests and benchmarks: nothing is validated, and it must not run beside readings.
        """
        step_s, edges = int(grid.step.total_seconds()), edges_of(grid)
        for page in Page.between(step_s, edges[0], edges[-1]):
            slots = page.slots(edges[0], edges[-1])
            offset = int(page.start_s - edges[0]) // step_s
            for rows in batches(range(len(site_ids))):
                batch = site_ids[rows[0] : rows[-1] + 1]
                part_kw = load_kw[rows[0] : rows[-1] + 1, offset + slots.start : offset + slots.stop]
                new = Energy.unknown(len(batch), SLOTS)
                new.coverage[:, slots] = known = np.isfinite(part_kw)
                new.kwh[:, slots] = np.where(known, part_kw, 0) * (step_s / 3600)
                loads = new.fuller(await self.page(page, batch)).pages()
                async with self._db.transaction() as tx:
                    tx.add("HSET", page.key("load"), *(x for pair in zip(batch, loads, strict=True) for x in pair))
                    tx.add("HDEL", page.key("readings"), *batch)
                    page.enter(tx, kept.readings, now)
                    if rows[-1] == len(site_ids) - 1:
                        self._work.schedule(tx, page.roll_up, now)

    async def page(self, page: Page, batch: Sequence[SiteId]) -> Energy:
        return Energy.of_pages(await self._db.call("HMGET", page.key("load"), *batch))

    async def load_kw(self, site_ids: Sequence[SiteId], grid: Grid, *, partial: bool = False) -> Floats:
        """Mean kW by [site, slot]; NaN unless nearly all of the slot (any, if `partial`) is measured beyond doubt."""
        steps = await stored_pages(self._db, grid.start.timestamp(), grid.end.timestamp())
        parts = [await LoadReader(self._db, steps).mean_kw(batch, grid, partial=partial) for batch in batches(site_ids)]
        return np.concatenate([np.empty((0, grid.slots)), *parts])

    async def doubted(self, site_ids: Sequence[SiteId], grid: Grid) -> Flags:
        """By [site, slot], where readings arrived and are not believed."""
        steps = await stored_pages(self._db, grid.start.timestamp(), grid.end.timestamp())
        parts = [await LoadReader(self._db, steps, doubted_only).energy(batch, grid) for batch in batches(site_ids)]
        return np.concatenate([np.empty((0, grid.slots)), *(part.coverage for part in parts)]) > 0

    def save_totals(
        self, tx: Transaction, page: Page, totals: Mapping[ProgramId, Total], kept: Retention, now: datetime
    ) -> None:
        tx.add("SET", page.key("totals"), _pack(totals))
        page.expire(tx, "totals", kept.readings, now)

    async def portfolio(self, program_id: ProgramId | None, grid: Grid) -> Energy:
        """kWh and coverage by slot, as last rolled up, of one programme or of all."""
        energy = await self.totals([program_id], edges_of(grid))
        return Energy(energy.kwh[0], energy.coverage[0])

    async def totals(self, program_ids: Sequence[ProgramId | None], edges: Floats) -> Energy:
        """As `portfolio`, by [programme, interval], for the intervals between any POSIX times."""
        best = Energy.unknown(len(program_ids), len(edges) - 1)
        for pages in await stored_pages(self._db, edges[0], edges[-1]):
            energy = Energy.unknown(*best.kwh.shape)
            for batch in batches(pages, 16):
                stored = await self._db.call("MGET", *(page.key("totals") for page in batch))
                for page, packed in zip(batch, stored, strict=True):
                    if packed:
                        add_shares(energy, edges, _select(_totals(packed), program_ids), page.start_s, page.step_s)
            best = best.fuller(energy)
        return best

    def rest(self, tx: Transaction, page: Page, seconds: float) -> None:
        tx.add("SET", page.key("resting"), 1, "PX", int(seconds * 1000) + 1)

    async def rest_left_s(self, page: Page) -> float:
        """Real time until the page should next be rolled up."""
        return max(int(await self._db.call("PTTL", page.key("resting"))), 0) / 1000


def _select(totals: Mapping[ProgramId, Total], program_ids: Sequence[ProgramId | None]) -> Energy:
    chosen = [totals.get(program, NOTHING) if program else sum(totals.values(), NOTHING) for program in program_ids]
    return Energy(np.array([total.kwh for total in chosen]), np.array([total.coverage for total in chosen]))
