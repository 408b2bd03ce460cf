"""Gathers from the store the readings around an event, and those of the days that make each school's baseline."""

import asyncio
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta

import numpy as np

from broker.policy.baseline import day_matching
from broker.policy.event import Event, EventKey
from broker.policy.metering.event_load import EventLoad, Floats, Grid
from broker.policy.programs.program import Program
from broker.policy.site import SiteId
from broker.policy.state import SiteState
from broker.policy.timeline import Window
from broker.store import Store
from broker.store.metering.pages import stored_pages


@dataclass(frozen=True, slots=True)
class Baselines:
    kw: Floats
    """By [site, slot], before any adjustment."""
    since: Sequence[datetime | None]
    """For each site, where the oldest day with readings starts; None if it has none."""


async def load(
    store: Store, event: Event, program: Program, sites: Sequence[SiteState], step: timedelta, now: datetime
) -> EventLoad:
    grid = day_matching.grid_for(event, program, step, now)
    baselines = await load_baselines(store, event, program, sites, grid)
    measured_kw = await store.telemetry.load_kw([state.site.id for state in sites], grid)
    return await asyncio.to_thread(
        day_matching.adjusted_evidence, grid, event, program.baseline, baselines.kw, measured_kw
    )


async def load_baselines(
    store: Store, event: Event, program: Program, sites: Sequence[SiteState], grid: Grid
) -> Baselines:
    """Walks back through the school days. Each school skips its own days off and event days."""
    rule, events = program.baseline, await _events_by_date(store, event, program)
    past_kw = np.full((day_matching.most_days(rule), len(sites), grid.slots), np.nan)
    days_read = np.zeros(len(sites), dtype=int)
    since = np.full(len(sites), None)
    wanting = np.ones(len(sites), dtype=bool)
    for day in day_matching.baseline_days(grid, event, program):
        if not wanting.any():
            break
        busy = await _served_on(store, {key for each in day.dates for key in events[each]}, day.dates, program)
        numbers = [
            number
            for number in np.flatnonzero(wanting).tolist()
            if sites[number].site.id not in busy and not day.is_day_off(sites[number], event.market_context)
        ]
        load_kw = await store.telemetry.load_kw([sites[number].site.id for number in numbers], day.grid)
        read = np.array(numbers, dtype=int)
        past_kw[days_read[read], read] = load_kw
        since[read[np.isfinite(load_kw).any(axis=1)]] = day.grid.start
        days_read[read] += 1
        # The older days are read only for the schools that lack some of the newer.
        halfway = read[days_read[read] == rule.days]
        wanting[halfway] = ~day_matching.has_all_days(grid, event, rule, past_kw[: rule.days, halfway])
        wanting &= days_read < len(past_kw)
    baseline_kw = await asyncio.to_thread(day_matching.average_days, grid, event, rule, past_kw)
    return Baselines(baseline_kw, since.tolist())


async def first_reading(store: Store, since: datetime, until: datetime) -> datetime | None:
    """Where the oldest page of load between two instants starts, of those that have not expired."""
    steps = await stored_pages(store.db, since.timestamp(), until.timestamp())
    for page in sorted((page for pages in steps for page in pages), key=lambda page: page.start_s):
        if await store.db.call("EXISTS", page.key("load")):
            return page.start
    return None


async def _events_by_date(store: Store, event: Event, program: Program) -> defaultdict[date, list[EventKey]]:
    """The keys of the earlier events on each date. Every programme counts, since a school may have changed its own."""
    earlier = await store.events.starting(event.start - day_matching.LOOK_BACK, event.start)
    events = defaultdict(list)
    for key, plan in (await store.events.plans.many([record.key for record in earlier])).items():
        for day in _dates_of(plan.served, event, program) if plan.served else ():
            events[day].append(key)
    return events


async def _served_on(store: Store, event_keys: set[EventKey], dates: frozenset[date], program: Program) -> set[SiteId]:
    """The schools that any of these events asked to act on any of these dates, unless they had opted out by then."""
    first, last = Window.of_day(min(dates), program.zone), Window.of_day(max(dates), program.zone)
    busy = set()
    for key in event_keys:
        for site_id, (dispatch, answer) in (await store.dispatches.latest(key)).items():
            spans = dispatch.asked(min(answer.at, last.end) if answer and not answer.opt_in else last.end)
            if spans and spans[-1].end > first.start:
                busy.add(site_id)
    return busy


def _dates_of(served: Window, event: Event, program: Program) -> list[date]:
    """Up to the event in hand, which bounds an earlier one that is still open-ended."""
    return Window(served.start, min(served.end, event.start)).days(program.zone)
