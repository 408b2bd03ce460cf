"""Gathers from the engine's readings the load around an event, and each school's baseline."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta

import numpy as np

from broker.engine.validation import ValidatedReadings
from broker.policy.baseline.days import Lookback, PastLoad, UsualLoad, grid_for, notice_of
from broker.policy.baseline.methods import BaselineTerms, notice_hour
from broker.policy.baseline.training import Training, training_days, training_sample
from broker.policy.event import Event
from broker.policy.metering.event_load import EventLoad, Flags, Grid
from broker.policy.programs.program import Program
from broker.policy.state import SiteState
from broker.policy.timeline import Window

Served = Mapping[date, Flags]
"""For each date, the schools that an event asked to act."""


@dataclass(frozen=True, slots=True)
class _Baseline:
    event: Event
    grid: Grid
    terms: BaselineTerms
    usual: UsualLoad


class EventLoads:
    """Builds each event's `EventLoad`. What is learned from earlier days is kept until one of them changes."""

    def __init__(self, program: Program, readings: ValidatedReadings, step: timedelta) -> None:
        self._program, self._readings, self._step = program, readings, step
        self._baseline: _Baseline | None = None
        self._training: tuple[date, Training] | None = None
        self._final_terms: dict[Event, BaselineTerms] = {}

    def forget_after(self, changed_from: datetime) -> None:
        """Readings or event days have changed from that time on, so later events need new baselines."""
        if self._baseline and changed_from < self._midnight_before(self._baseline.event.start):
            self._baseline = None
        if self._training and self._program.day_of(changed_from) < self._training[0]:
            self._training = None

    def load(
        self, event: Event, sites: Sequence[SiteState], served: Callable[[], Served], now: datetime, *, final: bool
    ) -> EventLoad:
        """The first time that it is `final`, all that the baseline takes from the portfolio is frozen."""
        program = self._program
        grid = grid_for(event, program, self._step, now)
        if not (self._baseline and (self._baseline.event, self._baseline.grid) == (event, grid)):
            event_days = served()
            terms = self._final_terms.get(event) or self._terms(event, sites, event_days)
            method = terms.method_for(event, program, grid)
            self._baseline = _Baseline(
                event, grid, terms, method.usual(self.past(method.lookback(), sites, event_days))
            )
        terms, usual = self._final_terms.get(event) or self._baseline.terms, self._baseline.usual
        measured_kw = self._readings.load_kw(grid)
        if final:
            terms = self._final_terms[event] = terms.frozen(event, program, grid, usual, measured_kw)
        return terms.event_load(event, program, grid, usual, measured_kw)

    def past(
        self, lookback: Lookback, sites: Sequence[SiteState], served: Served, among: Sequence[int] | None = None
    ) -> PastLoad:
        """The earlier days that a method asks for, of all schools or of those at some positions."""
        numbers = np.arange(len(sites)) if among is None else np.array(among, dtype=int)
        past = PastLoad(lookback, [sites[number] for number in numbers.tolist()])
        for day, wanted in past.wanted():
            if not self._readings.first or day.grid.end <= self._readings.first:
                break
            for each in day.dates & served.keys():
                wanted &= ~served[each][numbers]
            past.add(day, wanted, self._readings.load_kw(day.grid)[numbers[wanted]])
        return past

    def _terms(self, event: Event, sites: Sequence[SiteState], served: Served) -> BaselineTerms:
        """By the model that a served broker would have learned in the night before the notice."""
        program = self._program
        if program.baseline.method != "learned":
            return BaselineTerms.of(program, None)
        day = program.day_of(notice_of(event))
        if not (self._training and self._training[0] == day):
            past = self.past(training_days(program, day), sites, served, training_sample(sites))
            self._training = day, Training(program, past)
        return BaselineTerms.of(program, self._training[1].fit(notice_hour(event, program)))

    def _midnight_before(self, instant: datetime) -> datetime:
        return Window.of_day(self._program.day_of(instant), self._program.zone).start
