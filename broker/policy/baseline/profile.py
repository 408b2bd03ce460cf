"""A school's usual day: its recent open days, averaged by the quarter of an hour on the wall clock.

A day's weight halves every four open days. One whose peak is under 55 to 75% of the usual was shut, and hardly counts.
"""

from dataclasses import dataclass
from datetime import date, datetime, tzinfo
from typing import Any

import numpy as np
from numpy.typing import NDArray

from broker.policy.baseline.days import LOOK_BACK, BaselineDay, Lookback, PastLoad, UsualLoad, believable_days
from broker.policy.metering.event_load import Flags, Floats, Grid, Ints, ratio
from broker.policy.programs.program import Program
from broker.policy.timeline import DAY, HOUR, MINUTE, Window, at_wall_clock

QUARTER = 15 * MINUTE
QUARTERS = DAY // QUARTER
PROFILE_DAYS = 15

_HALF_LIFE_DAYS = 4
"""The open days over which a day's weight halves. Each week counts as one more, so a new term soon leads."""
_SHUT, _OPEN = 0.55, 0.75
"""A day's peak beside the school's usual peak. Between the two the day counts in part."""
_LEAST_WEIGHT = 1e-3
_PEAK_HOURS = 3
_WEEKDAY_SIGMAS = 6
"""How clearly a weekday must differ from the others before it gets a shape of its own."""
_ASSUMED_SPREAD, _ASSUMED_DAYS = 0.04, 2
"""A school starts as if on this many days its load had strayed by this part of its peak."""


@dataclass(frozen=True, slots=True)
class Profiles:
    kw: Floats
    """The usual load by [site, quarter from midnight]; NaN where it is unknown."""
    spread_kw: Floats
    """By site: how far its load strays from the profile in an hour."""

    def over(self, grid: Grid, zone: tzinfo) -> UsualLoad:
        """The profiles laid over any slots, by the wall clock."""
        parts = max(round(grid.step / QUARTER), 1)
        middles = (grid.start + grid.step / parts * (part + 0.5) for part in range(grid.slots * parts))
        quarters = [_quarter_of(middle.astimezone(zone)) for middle in middles]
        return UsualLoad(self.kw[:, quarters].reshape(len(self.kw), grid.slots, parts).mean(axis=2), self.spread_kw)


@dataclass(frozen=True, slots=True)
class SchoolDayLoads:
    """Whole days of load, laid out for averaging. Every array starts with [site, day], the newest day first."""

    kw: Floats
    """The load by [site, day, quarter]; 0 where it is unknown."""
    known: Flags
    hourly_kw: Floats
    """The load by [site, day, hour]; NaN where it is unknown."""
    peak_kw: Floats
    """The mean of the day's highest hours; NaN for a school that exports, whose low load is no sign of a holiday."""
    ordinals: Ints

    @classmethod
    def of(cls, past: PastLoad) -> "SchoolDayLoads":
        load_kw = believable_days(past.kw).transpose(1, 0, 2)
        known = np.isfinite(load_kw)
        load_kw = np.where(known, load_kw, 0)
        hourly_kw = ratio(_by_hour(load_kw), _by_hour(known.view(np.uint8)), np.nan)
        exports = np.any(hourly_kw < 0, axis=(1, 2), keepdims=True)[:, 0]
        return cls(load_kw, known, hourly_kw, np.where(exports, np.nan, _peak_kw(hourly_kw)), past.ordinals.T)

    def before(self, number: int) -> "SchoolDayLoads":
        """The days that made each school's profile on its day of that number."""
        days = np.s_[:, number + 1 : number + 1 + PROFILE_DAYS]
        return SchoolDayLoads(
            self.kw[days], self.known[days], self.hourly_kw[days], self.peak_kw[days], self.ordinals[days]
        )

    @property
    def usual_peak_kw(self) -> Floats:
        """By [site, 1]: the second highest, so that neither a week's holiday nor one odd day sets it."""
        ordered = np.sort(self.peak_kw, axis=1)
        rank = np.where((self.ordinals > 0).sum(axis=1, keepdims=True) > 2, -2, -1)
        return np.take_along_axis(ordered, rank, axis=1)


def day_grid(day: date, zone: tzinfo) -> Grid:
    """A date's quarters. They are counted from noon, so that a change of the clocks shifts only the small hours."""
    return Grid(at_wall_clock(day, DAY / 2, zone) - DAY / 2, QUARTER, QUARTERS)


def whole_days(program: Program, before: date, count: int = PROFILE_DAYS) -> Lookback:
    """Asks for each school's newest `count` school days before a date."""
    zone, days = program.zone, []
    for day in (before - DAY * back for back in range(1, LOOK_BACK.days + 1)):
        if not program.why_no_school(day):
            whole = Window.of_day(day, zone)
            open_hours = program.hours_within(day)
            days.append(
                BaselineDay(frozenset([day]), open_hours, day_grid(day, zone), whole.end, program.closed_groups([day]))
            )
    return Lookback(days, count, QUARTERS, program.match.market_context or "")


def profiles_of(days: SchoolDayLoads, ordinals: Ints | int, least_days: int) -> Profiles:
    """Each school's profile for the date with that ordinal, from its own days alone."""
    exists = days.ordinals > 0
    openness = exists * openness_of(days.peak_kw, days.usual_peak_kw)
    age = openness.cumsum(axis=1) - openness + exists * (days.ordinals[:, :1] - days.ordinals) / 7
    weights = openness * 0.5 ** (age / _HALF_LIFE_DAYS)
    profile_kw = _mean(days.kw, days.known, weights)
    spread_kw = _spread_kw(days.hourly_kw, _by_hour(profile_kw) / 4, openness)
    same_weekday = exists & ((np.reshape(ordinals, (-1, 1)) - days.ordinals) % 7 == 0)
    profile_kw += _weekday_kw(days, same_weekday, profile_kw, spread_kw)
    profile_kw[exists.sum(axis=1) < least_days] = np.nan
    # They are stored in single precision, and must give the same baseline whether or not they have been stored.
    return Profiles(*(each.astype(np.float32).astype(np.float64) for each in (profile_kw, spread_kw)))


def openness_of(peak_kw: Floats, usual_peak_kw: Floats) -> Floats:
    """From nearly 0 for a day on which the school was shut, to 1 for one on which it was open."""
    part = ratio(peak_kw, np.broadcast_to(usual_peak_kw, peak_kw.shape), 1.0)
    return ((part - _SHUT) / (_OPEN - _SHUT)).clip(_LEAST_WEIGHT, 1)


def _weekday_kw(days: SchoolDayLoads, same_weekday: Flags, profile_kw: Floats, spread_kw: Floats) -> Floats:
    """What sets this weekday apart, such as a free afternoon, as far as its few days agree on it."""
    newest = np.argsort(~same_weekday, axis=1, kind="stable")[:, : max(same_weekday.sum(axis=1).max(initial=0), 1)]
    rows, usual_peak_kw = np.arange(len(newest))[:, None], days.usual_peak_kw
    peak_kw = days.peak_kw[rows, newest] * same_weekday[rows, newest]
    highest_kw = peak_kw.max(axis=1, keepdims=True)
    # A weekday is always shut, as Sundays are, only if most others were open. Otherwise a holiday has just ended.
    mostly_open = 2 * openness_of(days.peak_kw, usual_peak_kw).sum(axis=1) > (days.ordinals > 0).sum(axis=1)
    always_shut = mostly_open[:, None] & (openness_of(highest_kw, usual_peak_kw) < 0.5)
    weights = same_weekday[rows, newest] * openness_of(peak_kw, np.where(always_shut, highest_kw, usual_peak_kw))
    # The days are scaled to one peak, so that their weather does not hide their shape.
    level_kw = np.where(always_shut, highest_kw, _peak_kw(_by_hour(profile_kw) / 4)[:, None])
    scale = ratio(np.broadcast_to(level_kw, peak_kw.shape), peak_kw, 1.0)[:, :, None]
    known, excess_kw = days.known[rows, newest], np.nan_to_num(days.kw[rows, newest] * scale - profile_kw[:, None])
    count, mean_kw = _sum(known, weights), np.nan_to_num(_mean(excess_kw * known, known, weights))
    scatter = _sum((excess_kw - mean_kw[:, None]) ** 2 * known, weights) + spread_kw[:, None] ** 2
    error_variance = ratio(scatter, count * (count - 1) * (count > 1.5), np.inf)
    belief: Floats = (1 - ratio(_WEEKDAY_SIGMAS**2 * error_variance, mean_kw**2, 1.0)).clip(0)
    return mean_kw * belief


def _spread_kw(hourly_kw: Floats, profile_kw: Floats, openness: Floats) -> Floats:
    """The mean change, from one busy hour to the next, of the gap between load and profile."""
    change_kw = np.abs(np.diff(hourly_kw - profile_kw[:, None], axis=2))
    size_kw = np.nan_to_num(np.abs(profile_kw))
    busy = (size_kw[:, 1:] ** 2)[:, :, None]
    known = np.isfinite(change_kw)
    by_day_kw = ratio(np.where(known, change_kw, 0) @ busy, known @ busy, 0.0)[:, :, 0]
    assumed_kw = _ASSUMED_DAYS * _ASSUMED_SPREAD * size_kw.max(axis=1)
    spread_kw: Floats = ((by_day_kw * openness).sum(axis=1) + assumed_kw) / (openness.sum(axis=1) - 1 + _ASSUMED_DAYS)
    return spread_kw


def _peak_kw(hourly_kw: Floats) -> Floats:
    peak_kw: Floats = np.sort(np.nan_to_num(hourly_kw), axis=-1)[..., -_PEAK_HOURS:].mean(axis=-1)
    return peak_kw


def _mean(values: Floats, known: Flags, weights: Floats) -> Floats:
    return ratio(_sum(values, weights), _sum(known, weights), np.nan)


def _sum(values: Floats | Flags, weights: Floats) -> Floats:
    """Over the days of [site, day, quarter]."""
    sums: Floats = (weights[:, None, :] @ values)[:, 0]
    return sums


def _by_hour(quarters: NDArray[Any]) -> Floats:
    """The sum of each hour's quarters, on the last axis."""
    sums: Floats = quarters[..., 0::4] + quarters[..., 1::4] + quarters[..., 2::4] + quarters[..., 3::4]
    return sums


def _quarter_of(local: datetime) -> int:
    return (local.hour * HOUR + local.minute * MINUTE) // QUARTER
