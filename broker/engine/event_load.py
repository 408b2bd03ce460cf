"""Gathers from the engine's readings the load around an event, and each school's baseline."""

from collections.abc import Callable, Mapping, Sequence
from datetime import date, datetime, timedelta

import numpy as np

from broker.engine.readings import Readings
from broker.policy.baseline import day_matching
from broker.policy.event import Event
from broker.policy.metering.event_load import EventLoad, Flags, Floats, Grid
from broker.policy.programs.program import Program
from broker.policy.state import SiteState


class EventLoads:
    """Builds each event's `EventLoad`. A baseline is kept until something that it rests on changes."""

    def __init__(self, program: Program, readings: Readings, step: timedelta) -> None:
        self._program, self._readings, self._step = program, readings, step
        self._baselines: dict[tuple[Event, Grid], Floats] = {}

    def forget_after(self, changed_from: datetime) -> None:
        """Readings or event days have changed from that time on, so later events need new baselines."""
        self._baselines = {key: kw for key, kw in self._baselines.items() if key[1].start <= changed_from}

    def load(
        self, event: Event, sites: Sequence[SiteState], served: Callable[[], Mapping[date, Flags]], now: datetime
    ) -> EventLoad:
        """`served` marks, for each date, the schools that another event asked to act."""
        grid = day_matching.grid_for(event, self._program, self._step, now)
        if (event, grid) not in self._baselines:
            self._baselines = {(event, grid): self._baseline_kw(event, grid, sites, served())}
        measured_kw = self._readings.load_kw(grid)
        return day_matching.adjusted_evidence(
            grid, event, self._program.baseline, self._baselines[event, grid], measured_kw
        )

    def _baseline_kw(
        self, event: Event, grid: Grid, sites: Sequence[SiteState], served: Mapping[date, Flags]
    ) -> Floats:
        """Walks back through the school days. Each school skips its own days off and event days."""
        rule = self._program.baseline
        past_kw = np.full((day_matching.most_days(rule), len(sites), grid.slots), np.nan)
        days_read = np.zeros(len(sites), dtype=int)
        for day in day_matching.baseline_days(grid, event, self._program):
            wanting = days_read < len(past_kw)
            if not wanting.any():
                break
            wanting &= [not day.is_day_off(state, event.market_context) for state in sites]
            for each in day.dates & served.keys():
                wanting &= ~served[each]
            past_kw[days_read[wanting], wanting] = self._readings.load_kw(day.grid)[wanting]
            days_read += wanting
        return day_matching.average_days(grid, event, rule, past_kw)
