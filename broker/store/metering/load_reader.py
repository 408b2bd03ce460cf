"""Reads some schools' measured load on one grid after another."""

from collections.abc import Callable, Sequence

from broker.policy.metering.event_load import Floats, Grid
from broker.policy.metering.load_page import measured_only
from broker.policy.metering.rollup import Energy, add_shares, edges_of
from broker.policy.site import SiteId
from broker.store.metering.pages import Page
from broker.store.redis.database import Database, batches


class LoadReader:
    """Reads pages of load, and keeps the last grid's: a local day lies on two, so the day before needs one again."""

    def __init__(
        self,
        db: Database,
        steps: Sequence[Sequence[Page]],
        select: Callable[[bytes | None], bytes | None] = measured_only,
    ) -> None:
        """`steps` is what `stored_pages` gives for a time that holds every grid. `select` picks a page's slots."""
        self._select = select
        self._db = db
        self._steps = steps
        self._kept: dict[Page, dict[SiteId, bytes | None]] = {}

    async def mean_kw(self, site_ids: Sequence[SiteId], grid: Grid, *, partial: bool = False) -> Floats:
        """Mean kW by [site, slot], as `Telemetry.load_kw` describes it."""
        return (await self.energy(site_ids, grid)).mean_kw(grid.step.total_seconds(), partial=partial)

    async def energy(self, site_ids: Sequence[SiteId], grid: Grid) -> Energy:
        edges, best = edges_of(grid), None
        since_s, until_s = grid.start.timestamp(), grid.end.timestamp()
        steps = [[page for page in pages if page.overlaps(since_s, until_s)] for pages in self._steps]
        self._kept = {page: self._kept.get(page, {}) for pages in steps for page in pages}
        for pages in filter(None, steps):
            energy = Energy.unknown(len(site_ids), grid.slots)
            for page in pages:
                slots = page.slots(since_s, until_s)
                stored = Energy.of_pages(await self._packed(page, site_ids), slots)
                add_shares(energy, edges, stored, page.start_s + slots.start * page.step_s, page.step_s)
            best = best.fuller(energy) if best else energy
        return best or Energy.unknown(len(site_ids), grid.slots)

    async def _packed(self, page: Page, site_ids: Sequence[SiteId]) -> list[bytes | None]:
        kept = self._kept[page]
        for missing in batches([site_id for site_id in site_ids if site_id not in kept]):
            stored = await self._db.call("HMGET", page.key("load"), *missing)
            kept.update(zip(missing, map(self._select, stored), strict=True))
        return [kept[site_id] for site_id in site_ids]
