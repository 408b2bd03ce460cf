"""Fits the learned baseline on the portfolio's own days, and tries it against the plain method on the newest.

The fit pools up to 250 schools and their last 30 days, for each hour of the day and each horizon.
"""

import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np

from broker.policy.baseline.day_matching import matched_load, most_days
from broker.policy.baseline.days import Lookback, PastLoad
from broker.policy.baseline.profile import (
    PROFILE_DAYS,
    QUARTER,
    QUARTERS,
    SchoolDayLoads,
    openness_of,
    profiles_of,
    whole_days,
)
from broker.policy.baseline.regression import HORIZONS, RecentLoad, Weights, common_drift, features, fit, sigma_of
from broker.policy.event import Event, EventKey
from broker.policy.metering.event_load import Fallback, Flags, Floats, Grid, Ints, mean_known, ratio
from broker.policy.programs.program import Program
from broker.policy.state import SiteState
from broker.policy.timeline import DAY, EPOCH, HOUR, ZERO, Step

Fit = Weights | Fallback

_TRAINING_DAYS = 30
DAYS_READ = _TRAINING_DAYS + PROFILE_DAYS
_MOST_SCHOOLS = 250
"""Eight weights gain nothing from more, so fitting costs the same for any larger portfolio."""
_LEAST_SCHOOL_DAYS = 15
_TRIAL_PART = 4
"""One part in this many of the days, the newest, is held out to compare the methods."""
_WORSE = 1.05
"""The two methods' errors must differ by this much; less may be chance."""
_NEXT_HOUR = slice(1, 5)
"""The horizons of an hour's event that is called a quarter of an hour ahead."""


@dataclass(frozen=True, slots=True)
class LearnedModel:
    """What a programme has learned from the days before `day`."""

    day: date
    by_hour: tuple[Fit, ...]
    """The weights for a notice at each hour of the wall clock, or why there are none."""

    def learned_part(self, program: Program) -> float:
        """The part of the programme's hours for which it has weights."""
        opens, length = (program.hours.opens, program.hours.length) if program.hours else (ZERO, DAY)
        hours = range(opens // HOUR, math.ceil((opens + length) / HOUR))
        return sum(isinstance(self.by_hour[hour % 24], Weights) for hour in hours) / len(hours)


@dataclass(frozen=True, slots=True)
class _Samples:
    """Open school days, seen from one hour. All but `usual_kw` are in each school's own spreads."""

    inputs: Floats
    """The features, by [sample, horizon, feature]."""
    gaps: Floats
    """By [sample, horizon]: load less profile."""
    usual_kw: Floats


def training_days(program: Program, day: date) -> Lookback:
    return whole_days(program, day, DAYS_READ)


def training_sample(sites: Sequence[SiteState]) -> list[int]:
    """The positions of the schools to fit on: all, or as many as are needed, chosen by a hash of their IDs."""
    by_hash = sorted(range(len(sites)), key=lambda number: zlib.crc32(sites[number].site.id.encode()))
    return sorted(by_hash[:_MOST_SCHOOLS])


class Training:
    """Each school's recent open days, beside the profile that it had on each. `past` answers `training_days`."""

    def __init__(self, program: Program, past: PastLoad) -> None:
        self._program, self._past = program, past
        days = SchoolDayLoads.of(past)
        usual_kw = np.full((_TRAINING_DAYS, *past.kw.shape[1:]), np.nan)
        spread_kw, is_open = np.zeros(usual_kw.shape[:2]), np.zeros(usual_kw.shape[:2], dtype=bool)
        for number in range(min(_TRAINING_DAYS, int(past.ordinals.any(axis=1).sum()) - 1)):
            earlier = days.before(number)
            profiles = profiles_of(earlier, past.ordinals[number], least_days=1)
            usual_kw[number], spread_kw[number] = profiles.kw, profiles.spread_kw
            is_open[number] = openness_of(days.peak_kw[:, number], earlier.usual_peak_kw[:, 0]) > 0.5
        # Every array from here on starts with [sample], which is one day of one school.
        self._ranks, self._sites = used = np.nonzero(is_open & (spread_kw > 0) & (past.ordinals[:_TRAINING_DAYS] > 0))
        self._load_kw = np.where(days.known, days.kw, np.nan)[self._sites, self._ranks]
        self._usual_kw, self._spread_kw = usual_kw[used], spread_kw[used]
        dates, self._dates = np.unique(past.ordinals[used], return_inverse=True)
        self._held_out = self._dates >= len(dates) - len(dates) // _TRIAL_PART
        self._samples: dict[int, _Samples] = {}

    def model(self, day: date) -> LearnedModel:
        return LearnedModel(day, tuple(self.fit(hour) for hour in range(24)))

    def fit(self, hour: int) -> Fit:
        """The weights for notices near that hour, or why the plain method must serve."""
        own = self._seen_from(max(hour, 1))
        if np.isfinite(own.gaps[:, 0]).sum() < _LEAST_SCHOOL_DAYS:
            return Fallback.TOO_LITTLE_HISTORY
        near = [self._seen_from(each) for each in range(max(hour - 1, 1), min(hour + 2, 24))]

        def fitted(samples: Flags | slice) -> Floats:
            inputs = np.concatenate([each.inputs[samples] for each in near])
            return fit(inputs, np.concatenate([each.gaps[samples] for each in near]))

        if self._held_out.any() and self._loses_to_plain(max(hour, 1), _errors(own, fitted(~self._held_out))):
            return Fallback.WORSE_THAN_PLAIN
        coefficients = fitted(slice(None))
        errors = _errors(own, coefficients)
        noise = np.fmax.accumulate(sigma_of(errors))
        if not np.isfinite(coefficients).all():
            return Fallback.TOO_LITTLE_HISTORY
        return Weights(
            coefficients=tuple(map(tuple, coefficients.round(5).tolist())),
            noise=tuple(noise.round(5).tolist()),
            blind_noise=round(float(np.fmax.reduce(sigma_of(own.gaps))), 5),
            common_noise=self._common_noise(own, errors),
            blind_common_noise=self._common_noise(own, own.gaps),
        )

    def _seen_from(self, hour: int) -> _Samples:
        if hour not in self._samples:
            now = 4 * hour
            recent = RecentLoad.of(self._usual_kw[:, :now], self._load_kw[:, :now], QUARTER)
            drifts = recent.drift
            by_date = [common_drift(drifts[self._dates == each]) for each in range(self._dates.max(initial=-1) + 1)]
            ahead = now + np.array(HORIZONS)
            usual_kw, load_kw = (each[:, ahead.clip(max=QUARTERS - 1)] for each in (self._usual_kw, self._load_kw))
            common = np.array(by_date, dtype=float)[self._dates]
            inputs = np.stack(features(recent, usual_kw, self._spread_kw, common), axis=2)
            gaps = np.where((ahead < QUARTERS) & np.isfinite(recent.gap_kw)[:, None], load_kw - usual_kw, np.nan)
            spread_kw = self._spread_kw[:, None]
            self._samples[hour] = _Samples(inputs / spread_kw[:, :, None], gaps / spread_kw, usual_kw)
        return self._samples[hour]

    def _loses_to_plain(self, hour: int, errors: Floats) -> bool:
        """Whether, in events that never happened on the days held out, the plain method missed by clearly less."""
        first, stop = max(4 * hour - 8, 0), min(4 * hour + _NEXT_HOUR.stop, QUARTERS)
        grid, notice = Grid(EPOCH + first * QUARTER, QUARTER, stop - first), EPOCH + hour * HOUR
        event = Event(EventKey(""), 0, notice, notice + _NEXT_HOUR.start * QUARTER, (Step(HOUR, 0),))
        held_out, past_kw = self._held_out, self._past.kw[:, :, first:stop]
        ranks: Ints = self._ranks[held_out] + 1 + np.arange(most_days(self._program.baseline))[:, None]
        earlier_kw = past_kw[ranks.clip(max=len(past_kw) - 1), self._sites[held_out]]
        earlier_kw[ranks >= len(past_kw)] = np.nan
        plain = matched_load(grid, event, self._program, earlier_kw, self._load_kw[held_out, first:stop])
        plain_kw = mean_known(plain.measured_kw - plain.baseline_kw, grid.cover(event.start, event.window.end))
        learned_kw = mean_known(errors[held_out, _NEXT_HOUR]) * self._spread_kw[held_out]
        both = np.isfinite(plain_kw + learned_kw)
        margin_kw = 0.01 * self._spread_kw[held_out][both].sum()
        return bool(np.abs(learned_kw[both]).sum() > _WORSE * np.abs(plain_kw[both]).sum() + margin_kw)

    def _common_noise(self, samples: _Samples, errors: Floats) -> float:
        """From how two schools' errors on one day go together."""
        error_kw = mean_known(errors[:, _NEXT_HOUR].clip(-5, 5)) * self._spread_kw
        size_kw = np.where(np.isfinite(error_kw), np.nan_to_num(mean_known(np.abs(samples.usual_kw[:, _NEXT_HOUR]))), 0)

        def pairs(values: Floats) -> Floats:
            return np.asarray((np.bincount(self._dates, values) ** 2).sum() - (values**2).sum())

        return round(float(np.sqrt(ratio(pairs(np.nan_to_num(error_kw)), pairs(size_kw), 0.0).clip(0))), 5)


def _errors(samples: _Samples, coefficients: Floats) -> Floats:
    errors: Floats = samples.gaps - np.einsum("shf,hf->sh", samples.inputs, coefficients)
    return errors
