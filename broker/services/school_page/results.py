"""How a school did in its past events, with the baseline by which each was settled."""

from dataclasses import dataclass

import numpy as np

from broker.context import Context
from broker.policy.baseline.days import UsualLoad
from broker.policy.metering.event_load import EventLoad, Grid
from broker.policy.programs.program import Program
from broker.policy.settlement.delivery import Row
from broker.policy.site import Site
from broker.policy.timeline import YEAR, Window
from broker.services.notices.wording import EventWording
from broker.store.records.events import EventRecord


@dataclass(frozen=True, slots=True)
class SchoolResult:
    record: EventRecord
    program: Program
    row: Row

    @property
    def window(self) -> Window:
        return self.row.window or Window(self.record.event.start, max(self.record.ends_at, self.record.event.start))

    @property
    def words(self) -> EventWording:
        return EventWording(self.record, self.program, None)


async def past(context: Context, site: Site) -> list[SchoolResult]:
    """Returns the school's results in the events of the last year that have ended, latest first."""
    store, now = context.store, context.clock.now()
    return [
        SchoolResult(record, context.programs.get_or_stand_in(record.program, "split"), row)
        for record in reversed(await store.events.starting(now - YEAR, now))
        if record.ends_at <= now and (row := await store.settlements.rows(record.key).get(site.id))
    ]


async def load_of(context: Context, result: SchoolResult) -> EventLoad | None:
    """Returns the school's baseline and readings around the event. None if either is unknown or no longer kept."""
    store, event, site_id = context.store, result.record.event, result.row.site_id
    settlement = await store.settlements.table.get(event.key)
    kept = await store.settlements.kept_baselines(event.key).get(site_id)
    if not (settlement and settlement.baseline and kept):
        return None
    grid, terms = settlement.curve.grid, settlement.baseline
    usual_kw = kept.over(grid)
    measured_kw = await store.telemetry.load_kw([site_id], grid)
    if usual_kw is None or np.isnan(measured_kw).all():
        return None
    usual = UsualLoad(usual_kw[np.newaxis], np.array([kept.spread_kw], dtype=np.float64))
    as_settled = result.program.model_copy(update={"baseline": terms.baseline_rule})
    return terms.event_load(event, as_settled, grid, usual, measured_kw)


def mean_load_of(result: SchoolResult) -> EventLoad | None:
    """Returns the settled means as one slot. They outlive the readings."""
    row = result.row
    if not (row.window and row.hours) or row.baseline_kwh is None or row.measured_kwh is None:
        return None
    grid = Grid(row.window.start, row.window.end - row.window.start, 1)
    return EventLoad(grid, np.array([[row.baseline_kwh / row.hours]]), np.array([[row.measured_kwh / row.hours]]))
