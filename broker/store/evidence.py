"""Gathers from the store the readings around an event, and those of the days that make its baseline."""

import asyncio
from collections.abc import Sequence
from datetime import datetime, timedelta

import numpy as np

from broker.policy.baseline import LOOK_BACK, candidate_grids, gather_evidence, grid_for
from broker.policy.event import Event
from broker.policy.evidence import Evidence, Grid
from broker.policy.program import Program
from broker.policy.site import SiteId
from broker.store import Store


async def load(
    store: Store, event: Event, program: Program, site_ids: Sequence[SiteId], step: timedelta, now: datetime
) -> Evidence:
    grid = grid_for(event, program, step, now)
    days = await baseline_days(store, event, program, grid)
    past_kw = np.full((len(days), len(site_ids), grid.slots), np.nan)
    whole_days = np.zeros(len(site_ids), dtype=int)
    for number, day in enumerate(days):
        # The older days are read only for the schools that lack some of the newer.
        wanting = np.flatnonzero(whole_days < program.baseline.days)
        if wanting.size:
            past_kw[number, wanting] = await store.telemetry.load_kw([site_ids[each] for each in wanting.tolist()], day)
            whole_days += np.isfinite(past_kw[number]).all(axis=1)
    measured_kw = await store.telemetry.load_kw(site_ids, grid)
    return await asyncio.to_thread(gather_evidence, grid, event, program, past_kw, measured_kw)


async def baseline_days(store: Store, event: Event, program: Program, grid: Grid) -> list[Grid]:
    earlier = await store.events.starting(event.start - LOOK_BACK, event.start)
    plans = await store.events.plans.many([record.key for record in earlier if record.program == program.id])
    event_days = {day for plan in plans.values() if plan.served for day in plan.served.days(program.zone)}
    return candidate_grids(grid, event, program, event_days)
