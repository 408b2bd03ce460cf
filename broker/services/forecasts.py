"""Gathers from the store what a programme's forecast rests on, and has the policy make it."""

import asyncio
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta

from broker.policy.baseline.days import grid_for
from broker.policy.event import Event
from broker.policy.forecast.deliverable import Forecast, Forecaster, hypothetical_event
from broker.policy.forecast.event_forecast import EventForecast, forecast_event, stand_in_for
from broker.policy.forecast.hourly import DayForecast, HourForecast, hours_of_day
from broker.policy.forecast.track_record import Performance
from broker.policy.metering.event_load import EventLoad
from broker.policy.programs.program import Program
from broker.policy.state import SiteState
from broker.policy.timeline import DAY, HOUR, YEAR, Window
from broker.store import Store
from broker.store.metering import event_load


@dataclass(frozen=True, slots=True)
class _SettledPerformance:
    performance: Performance | None = None


@dataclass(frozen=True, slots=True)
class GroupedDay:
    whole: DayForecast
    by_group: dict[str, DayForecast]


@dataclass(frozen=True, slots=True)
class ForecastMaker:
    """Makes forecasts for some schools of one programme, as they stand at one moment."""

    store: Store
    program: Program
    sites: Sequence[SiteState]
    step: timedelta
    now: datetime
    forecaster: Forecaster

    @classmethod
    async def open(
        cls, store: Store, program: Program, sites: Sequence[SiteState], step: timedelta, now: datetime
    ) -> "ForecastMaker":
        keys = [record.key for record in await store.events.starting(now - YEAR, now) if record.program == program.id]
        settled = await store.settlements.table.as_part(_SettledPerformance).many(keys)
        events = [each.performance for each in settled.values() if each.performance]
        forecaster = await asyncio.to_thread(Forecaster, program, sites, events, step, now)
        return cls(store, program, sites, step, now, forecaster)

    async def day(self, day: date) -> GroupedDay:
        """The hours of the day that have not ended."""
        program, now = self.program, self.now
        windows = [window for window in hours_of_day(program, day) if window.end > now]
        closed, load = program.why_closed(day), None
        if windows and not (closed and program.on_breach == "opt_out"):
            start = max(windows[0].start, now)
            load = await self._load(hypothetical_event(program, start, windows[-1].end - start, now))
        hours, by_group = [], defaultdict[str, list[HourForecast]](list)
        for window in windows:
            forecasts = await asyncio.to_thread(self.forecaster.by_group, self._event_in(window), load)
            hours.append(HourForecast(window, Forecast.total(forecasts.values())))
            for group, forecast in forecasts.items():
                by_group[group].append(HourForecast(window, forecast))
        # A programme that is dispatched whatever its calendar says is not closed.
        whole = DayForecast(day, tuple(hours), None if any(hour.forecast.schools for hour in hours) else closed)
        return GroupedDay(whole, {group: replace(whole, hours=tuple(each)) for group, each in by_group.items()})

    async def event(self, event: Event) -> EventForecast:
        load = await self._load(stand_in_for(event, self.program, self.now))
        return await asyncio.to_thread(forecast_event, event, self.program, self.forecaster, load, self.now)

    def _event_in(self, window: Window) -> Event:
        """The longest event that fits. The present hour counts whole, or the ramp would shrink it."""
        length = min(window.end - window.start, self.program.longest_event or HOUR)
        return hypothetical_event(self.program, window.end - length, length, self.now)

    async def _load(self, event: Event) -> EventLoad:
        """By the stored profiles on the two days that they are for, and otherwise from the readings."""
        store, program, sites = self.store, self.program, self.sites
        model = await store.models.table.get(program.id)
        if not model or program.day_of(event.start) in (model.day, model.day + DAY):
            return await event_load.load(store, event, program, sites, self.step, self.now)
        grid, terms = (
            grid_for(event, program, self.step, self.now),
            await event_load.present_terms(store, event, program),
        )
        baselines = await event_load.load_baselines(store, terms.method_for(event, program, grid), program, sites)
        measured_kw = await store.telemetry.load_kw([state.site.id for state in sites], grid)
        return await asyncio.to_thread(terms.event_load, event, program, grid, baselines.usual, measured_kw)
