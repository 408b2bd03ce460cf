"""Turns the times on a wall clock into instants, through days of 23 and 25 hours."""

from collections import Counter
from datetime import datetime, timedelta, tzinfo
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from broker.files.meter_history.times import DAY_S, Stamp
from broker.policy.metering.event_load import Flags, Ints


class Instants(NamedTuple):
    posix_s: Ints
    exists: Flags
    """False for a time that the clocks skipped."""


def from_wall_clock(wall_s: Ints, zone: tzinfo, *, are_ends: bool = False) -> Instants:
    """Returns the instants of times on a wall clock.

    A time that the clocks pass twice is the earlier one when it first appears, and the later one after that.
    """
    days, of_day = np.unique(wall_s // DAY_S, return_inverse=True)
    before, after = (np.array([_offset_s(zone, (day + n) * DAY_S) for day in days.tolist()]) for n in (-1, 2))
    posix_s, exists = wall_s - before[of_day], np.ones(len(wall_s), bool)
    seen: Counter[int] = Counter()
    last_repeat = 0
    for at in np.flatnonzero((before != after)[of_day]).tolist():
        wall = int(wall_s[at])
        choices = _instants(zone, wall)
        # An interval that ends as the clocks change may be stamped by the old time or by the new.
        if are_ends and not seen[wall] and choices and abs(wall - last_repeat) <= 3600 and _ends_repeat(zone, wall):
            posix_s[at] = choices[-1]
            continue
        if are_ends:
            choices = tuple(sorted({*choices, *(time + 1 for time in _instants(zone, wall - 1))}))
        if choices:
            posix_s[at] = choices[-1 if seen[wall] else 0]
        exists[at] = bool(choices)
        last_repeat = wall if seen[wall] else last_repeat
        seen[wall] += 1
    return Instants(posix_s, exists)


def from_numbered(stamp: Stamp, values: NDArray[np.float64], zone: tzinfo) -> Instants:
    """The starts of a day's numbered intervals.

    Most suppliers count on from midnight, so that a day has 46, 48 or 50 half hours. One whose short day fills its last
    columns, or whose long day has no more than any other, has kept each column for its time on the wall clock.
    """
    days, of_day = np.unique(stamp.day, return_inverse=True)
    midnight, following = (np.array([_midnight(zone, day + n) for day in days.tolist()]) for n in (0, 1))
    day_s = following - midnight
    posix_s, exists = midnight[of_day] + stamp.second, stamp.second < day_s[of_day]
    for odd in np.flatnonzero(day_s != DAY_S).tolist():
        its = of_day == odd
        beyond = values[its & (stamp.second >= min(day_s[odd], DAY_S))]
        if np.nan_to_num(beyond).any() if day_s[odd] < DAY_S else np.isnan(beyond).all():
            posix_s[its], exists[its] = from_wall_clock(stamp.wall_s[its], zone)
            exists[its] &= stamp.second[its] < DAY_S
    return Instants(posix_s, exists)


@lru_cache(maxsize=8192)
def _offset_s(zone: tzinfo, posix_s: int) -> int:
    return int((datetime.fromtimestamp(posix_s, zone).utcoffset() or timedelta()).total_seconds())


@lru_cache(maxsize=65_536)
def _instants(zone: tzinfo, wall_s: int) -> tuple[int, ...]:
    """The none, one or two instants at which the clock shows a time."""
    offsets = {_offset_s(zone, (wall_s // DAY_S + n) * DAY_S) for n in (-1, 2)}
    return tuple(sorted(wall_s - offset for offset in offsets if _offset_s(zone, wall_s - offset) == offset))


def _ends_repeat(zone: tzinfo, wall_s: int) -> bool:
    return len(_instants(zone, wall_s - 1)) > len(_instants(zone, wall_s))


def _midnight(zone: tzinfo, day: int) -> int:
    return (_instants(zone, day * DAY_S) or _instants(zone, day * DAY_S + 3600))[0]
