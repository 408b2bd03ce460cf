"""The learned baseline: a school's usual day, moved by its readings from before the notice."""

from dataclasses import dataclass
from datetime import date
from typing import ClassVar

import numpy as np

from broker.policy.baseline.days import Lookback, PastLoad, UsualLoad, believable_readings, notice_of, read_by_notice
from broker.policy.baseline.profile import QUARTER, SchoolDayLoads, profiles_of, whole_days
from broker.policy.baseline.regression import HORIZONS, RecentLoad, Weights, at_horizons, common_drift, features
from broker.policy.event import Event
from broker.policy.metering.event_load import EventLoad, Floats, Grid, Ints
from broker.policy.programs.program import Program


@dataclass(frozen=True, slots=True)
class Pooled:
    """All that a school's baseline takes from other schools."""

    weights: Weights
    drift: float | None = None
    """How far the schools ran above their profiles before the notice; None if too few had readings."""
    frozen: bool = False
    """Whether `drift` is fixed, as it is once the event is over. Until then it is read afresh."""


@dataclass(frozen=True, slots=True)
class Learned:
    version: ClassVar[int] = 1

    event: Event
    program: Program
    grid: Grid
    pooled: Pooled

    @property
    def day(self) -> date:
        return self.program.day_of(self.event.start)

    def lookback(self) -> Lookback:
        return whole_days(self.program, before=self.program.day_of(notice_of(self.event)))

    def usual(self, past: PastLoad) -> UsualLoad:
        profiles = profiles_of(SchoolDayLoads.of(past), self.day.toordinal(), self.program.baseline.least_days)
        return profiles.over(self.grid, self.program.zone)

    def adjusted(self, usual: UsualLoad, measured_kw: Floats) -> EventLoad:
        grid, weights = self.grid, self.pooled.weights
        measured_kw = believable_readings(measured_kw, usual.kw)
        recent, ends = self._recent(usual, measured_kw)
        drift = self.pooled.drift if self.pooled.frozen else common_drift(recent.drift)

        # A school without a reading from the day is taken to run as the others do.
        baseline_kw = usual.kw + np.abs(usual.kw) * (drift or 0)
        noise = np.full(usual.kw.shape, weights.blind_noise)
        inputs = features(recent, usual.kw, usual.spread_kw, np.nan if drift is None else drift)
        for end in np.unique(ends[ends > 0]).tolist():
            sites = ends == end
            quarters = (np.arange(grid.slots) + 0.5 - end) * (grid.step / QUARTER) - 0.5
            # Past the last horizon, what the readings said fades.
            kept = (2 - quarters / HORIZONS[-1]).clip(0, 1)
            coefficients = at_horizons(np.array(weights.coefficients), quarters) * kept[:, None]
            moved_kw = sum(feature[sites] * weight for feature, weight in zip(inputs, coefficients.T, strict=True))
            baseline_kw[sites] = usual.kw[sites] + moved_kw
            noise[sites] = kept * at_horizons(np.array(weights.noise), quarters) + (1 - kept) * weights.blind_noise
        only_draws = ~(usual.kw < 0).any(axis=1, keepdims=True)
        baseline_kw = np.where(only_draws & (baseline_kw < 0), 0, baseline_kw)
        common_noise = weights.common_noise if ends.any() else weights.blind_common_noise
        noise_kw = np.where(np.isnan(baseline_kw), np.nan, noise * usual.spread_kw[:, None])
        return EventLoad(grid, baseline_kw, measured_kw, noise_kw=noise_kw, common_noise=common_noise)

    def common_drift(self, usual: UsualLoad, measured_kw: Floats) -> float | None:
        recent, _ = self._recent(usual, believable_readings(measured_kw, usual.kw))
        return common_drift(recent.drift)

    def _recent(self, usual: UsualLoad, measured_kw: Floats) -> tuple[RecentLoad, Ints]:
        """What each school's readings before the notice say, and after how many slots they end: 0 if it has none."""
        grid = self.grid
        readable = np.isfinite(measured_kw - usual.kw) & read_by_notice(grid, self.event, self.program, measured_kw)
        ends = (readable * np.arange(1, grid.slots + 1)).max(axis=1, initial=0)
        # Each row is shifted so that its last reading comes last.
        columns = ends[:, None] + np.arange(-ends.max(initial=0), 0)
        usual_kw, read_kw = (
            np.where(columns >= 0, np.take_along_axis(each, columns.clip(0), axis=1), np.nan)
            for each in (usual.kw, measured_kw)
        )
        return RecentLoad.of(usual_kw, read_kw, grid.step), ends
