"""One meter's readings in order of time: how a new one takes its place, and what energy they stand for."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from enum import StrEnum
from operator import itemgetter

RawReading = tuple[int | float, int | float, float]
"""POSIX time, seconds, value. Whole numbers stay `int`, which is stored in half the space."""

EnergySegment = tuple[float, float, float, float, float]
"""Start, end, kWh, the time up to which nothing is missing, and how far it is trusted (0 to 1)."""

TIME = itemgetter(0)
SHORTEST_S = 0.001
"""A shorter time is lost in the rounding of a POSIX time."""
LOOK_BACK = 2
"""How many entries before a time can bear on it: jitter can leave two intervals running at once."""

_JITTER = 0.05
"""Intervals that miss or overlap by this fraction of their length were meant to meet."""
_ESTIMATED = 0.5
"""The trust in energy that is real, but whose amount or timing is not known exactly."""
_REGULAR_PERIODS = 4


class SeriesKind(StrEnum):
    INTERVAL = "i"
    """kWh over a stated time."""
    USAGE = "u"
    """kWh until the next reading. Here and below, the entry's seconds are the usual time between readings."""
    POWER = "p"
    """kW until the next reading."""
    REGISTER = "r"
    """kWh since the meter was last reset."""


def slack_s(period_s: float) -> float:
    """Time stamps this close are the same moment."""
    return min(period_s / 4, 5)


def insert(entries: list[RawReading], shape: SeriesKind, new: RawReading, reach_s: float) -> tuple[float, float]:
    """Puts `new` in place of whatever it repeats or corrects. Returns the times between which energy may change."""
    at, seconds, _ = new
    if shape is SeriesKind.INTERVAL:
        first = bisect_left(entries, at, key=TIME)
        while first and entries[first - 1][0] + entries[first - 1][1] > at:
            first -= 1
        last = bisect_left(entries, at + seconds, key=TIME)
        kept = [part for old in entries[first:last] for part in _outside(old, at, seconds)]
    else:
        first = bisect_left(entries, at - slack_s(seconds), key=TIME)
        last = bisect_right(entries, at + slack_s(seconds), key=TIME)
        kept = []
    since = min(at, entries[first][0]) if first < last else at
    until = max(at + seconds, entries[last - 1][0] + entries[last - 1][1]) if first < last else at + seconds
    if first and at - entries[first - 1][0] <= reach_s:
        since = entries[first - 1][0]
    if last < len(entries) and entries[last][0] - at <= reach_s:
        until = max(until, entries[last][0])
    entries[first:last] = sorted([*kept, new])
    return since, until


def pieces(
    entries: list[RawReading], shape: SeriesKind, since: float, until: float, reach_s: float, most_kw: float
) -> Iterator[EnergySegment]:
    """The energy between two times, and perhaps a little more on either side."""
    first = max(bisect_right(entries, since, key=TIME) - LOOK_BACK, 0)
    for index in range(first, bisect_left(entries, until, key=TIME)):
        at, seconds, value = entries[index]
        following = entries[index + 1] if index + 1 < len(entries) else None
        gap_s = following[0] - at if following else float("inf")
        if shape is SeriesKind.INTERVAL:
            yield at, at + seconds, value, at + (gap_s if gap_s <= seconds * (1 + _JITTER) else seconds), 1
        elif shape is not SeriesKind.REGISTER:
            lasts_s = gap_s if gap_s <= 1.5 * seconds else seconds
            yield at, at + lasts_s, value if shape is SeriesKind.USAGE else value * lasts_s / 3600, at + lasts_s, 1
        elif following and gap_s <= reach_s:
            # A register that falls a little has run backwards under solar panels.
            reset = 0 <= following[2] < value / 2
            kwh = following[2] if reset else following[2] - value
            if is_plausible(kwh, gap_s, most_kw):
                yield at, at + gap_s, kwh, at + gap_s, _ESTIMATED if reset or gap_s > _REGULAR_PERIODS * seconds else 1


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
    return [(begin, part_s, kwh * part_s / length) for begin, part_s in parts if part_s > sliver_s]
