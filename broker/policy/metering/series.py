"""One meter's readings in order of time: how a new one takes its place, and what energy they stand for.

Readings that miss or overlap by up to 5% keep all their energy, and no gap is counted. A register that is silent for
over 96 slots and four of its periods leaves that time unknown; a shorter gap is estimated.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from enum import StrEnum
from operator import attrgetter
from typing import NamedTuple

from broker.policy.metering.validation.causes import Cause


class RawReading(NamedTuple):
    """A meter's own reading, in kWh or kW. Whole times stay `int`, which is stored in half the space."""

    at: int | float
    seconds: int | float
    value: float

    @property
    def end(self) -> float:
        return self.at + self.seconds


class EnergySegment(NamedTuple):
    start: float
    end: float
    kwh: float
    known_until: float
    """The time up to which nothing is missing."""
    cause: Cause | None = None


class TimeRange(NamedTuple):
    since: float
    until: float


TIME = attrgetter("at")
SHORTEST_S = 0.001
"""A shorter time is lost in the rounding of a POSIX time."""
LOOK_BACK = 2
"""How many readings before a time can bear on it: jitter can leave two intervals running at once."""

_JITTER = 0.05
"""Intervals that miss or overlap by this fraction of their length were meant to meet."""


class SeriesKind(StrEnum):
    INTERVAL = "i"
    """kWh over a stated time."""
    USAGE = "u"
    """kWh until the next reading. Here and below, the reading's seconds are the usual time between readings."""
    POWER = "p"
    """kW until the next reading."""
    REGISTER = "r"
    """kWh since the meter was last reset."""
    COVERAGE = "c"
    """Beside a sum's intervals: the seconds of each, times the part of the region that it covers."""

    @property
    def has_intervals(self) -> bool:
        return self in (SeriesKind.INTERVAL, SeriesKind.COVERAGE)


def slack_s(period_s: float) -> float:
    """Time stamps this close are the same moment."""
    return min(period_s / 4, 5)


def insert(readings: list[RawReading], kind: SeriesKind, new: RawReading, reach_s: float) -> TimeRange:
    """Puts `new` in place of whatever it repeats or corrects. Returns the times between which energy may change."""
    at, seconds, _ = new
    if kind.has_intervals:
        first = bisect_left(readings, at, key=TIME)
        while first and readings[first - 1].end > at:
            first -= 1
        last = bisect_left(readings, at + seconds, key=TIME)
        kept = [part for old in readings[first:last] for part in _outside(old, at, seconds)]
    else:
        first = bisect_left(readings, at - slack_s(seconds), key=TIME)
        last = bisect_right(readings, at + slack_s(seconds), key=TIME)
        kept = []
    since = min(at, readings[first].at) if first < last else at
    until = max(at + seconds, readings[last - 1].end) if first < last else at + seconds
    if first and at - readings[first - 1].at <= reach_s:
        since = readings[first - 1].at
    if last < len(readings) and readings[last].at - at <= reach_s:
        until = max(until, readings[last].at)
    readings[first:last] = sorted([*kept, new])
    return TimeRange(since, until)


def segments(readings: list[RawReading], kind: SeriesKind, since: float, until: float) -> Iterator[EnergySegment]:
    """Yields the energy between two times, and perhaps a little more on either side. Not for a register."""
    first = max(bisect_right(readings, since, key=TIME) - LOOK_BACK, 0)
    for index in range(first, bisect_left(readings, until, key=TIME)):
        at, seconds, value = readings[index]
        following = readings[index + 1] if index + 1 < len(readings) else None
        gap_s = following.at - at if following else float("inf")
        if kind.has_intervals:
            yield EnergySegment(at, at + seconds, value, at + (gap_s if gap_s <= seconds * (1 + _JITTER) else seconds))
        else:
            lasts_s = gap_s if gap_s <= 1.5 * seconds else seconds
            yield EnergySegment(
                at, at + lasts_s, value if kind is SeriesKind.USAGE else value * lasts_s / 3600, at + lasts_s
            )


def is_plausible(kwh: float, seconds: float, most_kw: float) -> bool:
    """An hour's worth may come in any shorter time, as when a meter catches up. False for NaN."""
    return abs(kwh) <= most_kw * max(seconds / 3600, 1)


def _outside(old: RawReading, at: float, seconds: float) -> list[RawReading]:
    """What is left of an interval once a newer one has superseded the time that they share."""
    start, length, kwh = old
    before_s, after_s = at - start, start + length - at - seconds
    if length - max(before_s, 0) - max(after_s, 0) <= _JITTER * min(length, seconds):
        return [old]
    # A sliver is the same reading under a slightly different time stamp.
    sliver_s = _JITTER * length if abs(length - seconds) <= _JITTER * length else SHORTEST_S
    parts = ((start, before_s), (at + seconds, after_s))
    return [RawReading(begin, part_s, kwh * part_s / length) for begin, part_s in parts if part_s > sliver_s]
