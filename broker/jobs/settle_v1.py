"""Loads what version 1 made a final settlement from, so that a late reading changes only the school that it is for.

That version stored no calendars, left every event day of the programme out of every baseline, and had no `shut_below`.
"""

import asyncio
from collections.abc import Sequence
from dataclasses import replace
from datetime import date, datetime

import numpy as np

from broker.context import Context
from broker.policy.baseline.day_matching import candidate_grids, matched_load
from broker.policy.baseline.days import LOOK_BACK
from broker.policy.dispatching.opts import OptSchedule
from broker.policy.metering.event_load import EventLoad, Grid
from broker.policy.programs.program import Program
from broker.policy.programs.site_calendar import SiteCalendar
from broker.policy.settlement.delivery import Outcome
from broker.policy.site import SiteId
from broker.policy.state import SiteState
from broker.policy.timeline import DAY
from broker.store import Store
from broker.store.records import participants
from broker.store.records.events import EventRecord
from broker.store.records.settlements import DOUBLES, Settlement


async def load_sites(store: Store, record: EventRecord, program: Program) -> list[SiteState]:
    """Who had opted out is read from the settled rows."""
    window = record.event.window
    calendars = {
        Outcome.OPTED_OUT: SiteCalendar(excluded_dates=(window.first_day(program.zone),)),
        Outcome.OPTED_OUT_LATE: SiteCalendar(opts=(OptSchedule("", False, (window,), window.start),)),
    }
    rows = await store.settlements.rows(record.key).all()
    by_site = {site_id: calendars[row.outcome] for site_id, row in rows.items() if row.outcome in calendars}
    return await participants.load(store, record.key, by_site)


async def event_load_of(
    context: Context,
    record: EventRecord,
    program: Program,
    sites: Sequence[SiteState],
    grid: Grid,
    final: Settlement,
    kept_since: datetime,
) -> EventLoad | None:
    """None when neither the readings nor the kept baselines can be relied on. What was settled then stands."""
    store, event, ids = context.store, record.event, [state.site.id for state in sites]
    days = candidate_grids(grid, event, program, await _event_days(store, record, program))
    retention = context.settings.retention.readings
    expired = [day for day in days if day.start < context.clock.now() - retention]
    # The retention may have been shorter before, so a day that the baseline needs may be gone all the same.
    expired += [day for day in days[: program.baseline.days] if day.start < kept_since]
    kept = await _kept_baselines(store, record, grid, final) if expired else {}
    if not kept and any(day.start >= event.created - retention - DAY for day in expired):
        return None

    past_kw = np.full((len(days), len(ids), grid.slots), np.nan)
    for number, day in enumerate(days):
        past_kw[number] = await store.telemetry.load_kw(ids, day)
    rules = program.model_copy(update={"baseline": program.baseline.model_copy(update={"shut_below": 0})})
    measured_kw = await store.telemetry.load_kw(ids, grid)
    seen = await asyncio.to_thread(matched_load, grid, event, rules, past_kw, measured_kw)
    baseline_kw = seen.baseline_kw.copy()
    for number, site_id in enumerate(ids):
        if site_id in kept:
            baseline_kw[number] = np.frombuffer(kept[site_id], DOUBLES)
    return replace(seen, baseline_kw=baseline_kw)


async def _event_days(store: Store, record: EventRecord, program: Program) -> set[date]:
    earlier = await store.events.starting(record.event.start - LOOK_BACK, record.event.start)
    plans = await store.events.plans.many([each.key for each in earlier if each.program == program.id])
    return {day for plan in plans.values() if plan.served for day in plan.served.days(program.zone)}


async def _kept_baselines(store: Store, record: EventRecord, grid: Grid, final: Settlement) -> dict[SiteId, bytes]:
    """They were kept before the start and without their times, which are certain only if the event never changed."""
    if record.event.revision or final.curve.grid != grid:
        return {}
    kept = await store.settlements.baselines(record.key).all()
    return kept if all(len(packed) == grid.slots * DOUBLES.itemsize for packed in kept.values()) else {}
