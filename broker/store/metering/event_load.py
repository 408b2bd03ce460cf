"""Gathers from the store the readings around an event, and those of the days that make each school's baseline."""

import asyncio
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta

import numpy as np

from broker.policy.baseline.days import LOOK_BACK, Lookback, PastLoad, UsualLoad, grid_for
from broker.policy.baseline.methods import BaselineTerms, Method, notice_hour
from broker.policy.event import Event, EventKey
from broker.policy.metering.event_load import EventLoad, Grid
from broker.policy.programs.program import Program
from broker.policy.site import SiteId
from broker.policy.state import SiteState
from broker.policy.timeline import DAY, Window
from broker.store import Store, batches
from broker.store.metering.load_reader import LoadReader
from broker.store.metering.pages import stored_pages


@dataclass(frozen=True, slots=True)
class Baselines:
    usual: UsualLoad
    since: Sequence[datetime | None]
    """For each site, where the oldest day with readings starts; None if it has none."""


async def load(
    store: Store, event: Event, program: Program, sites: Sequence[SiteState], step: timedelta, now: datetime
) -> EventLoad:
    """The load around an event that is still to come or running, by what the programme has learned so far."""
    terms = await present_terms(store, event, program)
    return await load_by(store, event, program, sites, grid_for(event, program, step, now), terms)


async def present_terms(store: Store, event: Event, program: Program) -> BaselineTerms:
    model = await store.models.table.get(program.id)
    return BaselineTerms.of(program, model.by_hour[notice_hour(event, program)] if model else None)


async def load_by(
    store: Store, event: Event, program: Program, sites: Sequence[SiteState], grid: Grid, terms: BaselineTerms
) -> EventLoad:
    """The load around an event, by the given terms.

    The learned method takes the profiles that the learning job has stored, and so reads no earlier day.
    """
    ids = [state.site.id for state in sites]
    if terms.method == "learned":
        day, parts = program.day_of(event.start), []
        for batch in list(batches(ids)) or [ids]:  # Or every school's whole day would be in memory at once.
            parts.append((await store.models.profiles(program.id, batch, day)).over(grid, program.zone))
        usual = UsualLoad.joined(parts)
    else:
        usual = (await load_baselines(store, terms.method_for(event, program, grid), program, sites)).usual
    measured_kw = await store.telemetry.load_kw(ids, grid)
    return await asyncio.to_thread(terms.event_load, event, program, grid, usual, measured_kw)


async def load_baselines(store: Store, method: Method, program: Program, sites: Sequence[SiteState]) -> Baselines:
    """Makes each school's baseline from its own earlier days, a batch of schools at a time."""
    reader = await PastReader.open(store, program, method.lookback())
    usual, since = [], []
    for batch in list(batches(sites)) or [sites]:
        past = await reader.read(batch)
        usual.append(await asyncio.to_thread(method.usual, past))
        since += past.since
    return Baselines(UsualLoad.joined(usual), since)


class PastReader:
    """Reads the earlier days that a method asks for. Each school skips its own days off and event days."""

    def __init__(
        self, store: Store, program: Program, lookback: Lookback, events: defaultdict[date, list[EventKey]]
    ) -> None:
        self._store, self._program, self._lookback, self._events = store, program, lookback, events
        self._served: dict[frozenset[date], set[SiteId]] = {}

    @classmethod
    async def open(cls, store: Store, program: Program, lookback: Lookback) -> "PastReader":
        days, events = lookback.days, defaultdict[date, list[EventKey]](list)
        if days:
            first = await first_reading(store, days[-1].grid.start, days[0].grid.end)
            days = [day for day in days if first and first < day.grid.end]
        if days:
            events = await _events_by_date(store, Window.of_day(max(days[0].dates), program.zone).end, program)
        return cls(store, program, replace(lookback, days=days), events)

    async def read(self, sites: Sequence[SiteState]) -> PastLoad:
        past, ids = PastLoad(self._lookback, sites), np.array([state.site.id for state in sites], dtype=object)
        if not (days := self._lookback.days):
            return past
        since, until = days[-1].grid.start, days[0].grid.end
        load = LoadReader(self._store.db, await stored_pages(self._store.db, since.timestamp(), until.timestamp()))
        for day, wanted in past.wanted():
            if served := await self._served_on(day.dates):
                wanted &= [site_id not in served for site_id in ids.tolist()]
            if wanted.any():
                past.add(day, wanted, await load.mean_kw(ids[wanted].tolist(), day.grid))
        return past

    async def _served_on(self, dates: frozenset[date]) -> set[SiteId]:
        """The schools that any event asked to act on any of these dates, unless they had opted out by then."""
        if dates not in self._served:
            first, last = (Window.of_day(day, self._program.zone) for day in (min(dates), max(dates)))
            served = self._served[dates] = set()
            for key in {key for day in dates for key in self._events[day]}:
                for site_id, (dispatch, answer) in (await self._store.dispatches.latest(key)).items():
                    spans = dispatch.asked(min(answer.at, last.end) if answer and not answer.opt_in else last.end)
                    if spans and spans[-1].end > first.start:
                        served.add(site_id)
        return self._served[dates]


async def first_reading(store: Store, since: datetime, until: datetime) -> datetime | None:
    """Where the oldest page of load between two instants starts, of those that have not expired."""
    steps = await stored_pages(store.db, since.timestamp(), until.timestamp())
    for page in sorted((page for pages in steps for page in pages), key=lambda page: page.start_s):
        if await store.db.call("EXISTS", page.key("load")):
            return page.start
    return None


async def _events_by_date(store: Store, until: datetime, program: Program) -> defaultdict[date, list[EventKey]]:
    """The keys of the earlier events on each date. Every programme counts, since a school may have changed its own."""
    earlier = await store.events.starting(until - LOOK_BACK - DAY, until)
    events = defaultdict(list)
    for key, plan in (await store.events.plans.many([record.key for record in earlier])).items():
        # `until` bounds an event that is still open-ended.
        for day in Window(plan.served.start, min(plan.served.end, until)).days(program.zone) if plan.served else ():
            events[day].append(key)
    return events
