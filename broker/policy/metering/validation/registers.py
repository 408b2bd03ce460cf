"""Turns a cumulative register's readings into energy, and finds where the register cannot be believed."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

from broker.policy.metering.series import SHORTEST_S, TIME, EnergySegment, RawReading
from broker.policy.metering.validation.causes import Cause
from broker.policy.metering.validation.load import LARGEST_LOAD_TO_CAPACITY, most_kw
from broker.policy.metering.validation.usual import Usual

_REGULAR_PERIODS = 4
"""A longer gap says too little of when its energy was used."""
_CATCH_UP = 1.4
"""A rise this much faster than its neighbour's holds energy from the standstill before it."""
_NEARBY = 3
"""Readings."""


@dataclass(frozen=True, slots=True)
class RegisterRules:
    step_s: int
    reach_s: float
    """Readings further apart than this say nothing of the time between."""
    capacity_kw: float
    usual: Usual
    idle_after_s: float = math.inf
    """A register that has stood still for this long is idle, not frozen."""


def is_steady(readings: Sequence[RawReading], since: float, until: float, rules: RegisterRules) -> bool:
    """Returns whether the register climbs without a jolt around these times, so that nothing further matters."""
    near = _around(readings, since, until)
    rates = [_kw(earlier, later) for earlier, later in pairwise(near)]
    if rates and not any(rates):
        return not rules.idle_after_s
    return not rates or (min(rates) > 0 and max(rates) < min(3 * min(rates), most_kw(rules.capacity_kw, rules.step_s)))


def segments(readings: Sequence[RawReading], since: float, until: float, rules: RegisterRules) -> list[EnergySegment]:
    """Returns the energy between two times, and perhaps more on either side."""
    if is_steady(readings, since, until, rules):
        readings = _around(readings, since, until)
    found: list[EnergySegment] = []
    first = 0
    for stop in range(1, len(readings) + 1):
        if stop == len(readings) or readings[stop].at - readings[stop - 1].at > rules.reach_s:
            found += _Register(readings[first:stop], rules).segments()
            first = stop
    return found


class _Register:
    """Readings with no gap beyond reach. Step `n` leads from reading `n` to the next."""

    def __init__(self, readings: Sequence[RawReading], rules: RegisterRules) -> None:
        self._readings = readings
        self._rules = rules
        self._rates = [_kw(earlier, later) for earlier, later in pairwise(readings)]
        self._most_kw = most_kw(rules.capacity_kw, rules.step_s)

    def segments(self) -> Iterator[EnergySegment]:
        if self._reads_like_usage():
            yield from (self._between(step, step + 1, Cause.NOT_A_TOTAL) for step in range(len(self._rates)))
            return
        step = 0
        while step < len(self._rates):
            if self._rates[step] == 0:
                step = yield from self._standstill(step)
            elif back := self._return_after(step):
                yield self._between(step, back, Cause.STRAY_READING)
                step = back
            else:
                yield self._single(step)
                step += 1

    def _single(self, step: int) -> EnergySegment:
        earlier, later = self._readings[step : step + 2]
        if not self._is_plausible(later.value - earlier.value, later.at - earlier.at) and self._rates[step] > 0:
            return self._between(step, step + 1, Cause.LEAPT)
        if self._is_fall(step):
            return self._fall(step)
        is_long = later.at - earlier.at > _REGULAR_PERIODS * earlier.seconds
        return self._between(step, step + 1, Cause.LONG_GAP if is_long else None)

    def _fall(self, step: int) -> EnergySegment:
        earlier, later = self._readings[step : step + 2]
        segment = self._between(step, step + 1, Cause.FELL)
        if not (0 < later.value < earlier.value / 2 and self._is_plausible(later.value, later.at - earlier.at)):
            return segment
        # The last digit wraps at a power of ten, or a counter of Wh or kWh at one of two.
        wraps = (10 ** math.ceil(math.log10(earlier.value)), 2**16, 2**32 / 1000, 2**32)
        left_kwh = min((wrap - earlier.value for wrap in wraps if wrap > earlier.value), default=math.inf)
        if left_kwh < 2 * self._rate(step - 1) * (later.at - earlier.at) / 3600:
            return segment._replace(kwh=left_kwh + later.value, cause=Cause.ROLLED_OVER)
        return segment._replace(kwh=later.value, cause=Cause.RESET)

    def _return_after(self, step: int) -> int | None:
        """Returns the reading at which the register is back on course, if it strays after this one."""
        readings, start = self._readings, self._readings[step]
        away_kwh = readings[step + 1].value - start.value
        if away_kwh > 0 and self._is_plausible(away_kwh, readings[step + 1].at - start.at):
            overshot = (
                step + 1 < len(self._rates) and self._is_fall(step + 1) and readings[step + 2].value > start.value
            )
            return step + 2 if overshot else None
        if away_kwh < 0 and not self._is_fall(step):
            return None
        for back in range(step + 2, len(readings)):
            rise_kwh, seconds = readings[back].value - start.value, readings[back].at - start.at
            if seconds > self._rules.reach_s:
                break
            jumped_back = (readings[back].value - readings[back - 1].value) / away_kwh <= -0.5
            if jumped_back and rise_kwh >= 0 and self._is_plausible(rise_kwh, seconds):
                return back
        return None

    def _standstill(self, first: int) -> Generator[EnergySegment, None, int]:
        """Yields the energy of a standstill, with any catching up. Returns the step after that."""
        rules, rates = self._rules, self._rates
        stop = next((step for step in range(first, len(rates)) if rates[step]), len(rates))
        seconds = self._readings[stop].at - self._readings[first].at
        if seconds < 0.9 * rules.step_s:  # It is read more often than its last digit turns.
            yield self._between(first, stop, None)
            return stop
        if stop < len(rates) and self._catches_up(first, stop):
            whole = self._between(first, stop + 1, Cause.CAUGHT_UP)
            can_spread = seconds <= rules.reach_s and self._is_plausible(whole.kwh, whole.end - whole.start)
            yield whole if can_spread else whole._replace(cause=Cause.FROZEN)
            return stop + 1
        is_idle = seconds >= rules.idle_after_s or (stop < len(rates) and rates[stop] > 0)
        yield self._between(first, stop, None if is_idle else Cause.FROZEN)
        return stop

    def _catches_up(self, first: int, step: int) -> bool:
        usual = self._rules.usual
        after_kw, before_kw = self._rate(step + 1), self._rate(first - 1)
        if not self._rules.idle_after_s:
            return self._rates[step] > _CATCH_UP * max(after_kw, before_kw, usual.high_kw) > 0
        beside_kw = min((kw for kw in (after_kw, before_kw) if kw > 0), default=0)
        # A load that starts from rest carries on as it began.
        carries_on = after_kw > 0 and self._rates[step] < 1.2 * after_kw
        return self._rates[step] > _CATCH_UP * beside_kw and not carries_on

    def _is_fall(self, step: int) -> bool:
        """Returns whether it runs backwards otherwise than under solar panels."""
        kw, usual = self._rates[step], self._rules.usual
        if kw >= 0:
            return False
        earlier, later = self._readings[step : step + 2]
        if -kw > self._most_kw or 0 <= later.value < earlier.value / 2:
            return True
        before_kw, after_kw = self._rate(step - 1), self._rate(step + 1)
        if any(kw / 10 > beside_kw > -self._most_kw for beside_kw in (before_kw, after_kw)):
            return False
        if usual.exports:
            return -kw > 1.5 * max(usual.high_kw, -usual.low_kw)
        if not step:
            return -kw > self._rules.capacity_kw
        ordinary_kw = usual.low_kw if usual.known else self._rate(step - 2)
        return not (before_kw < 0.7 * ordinary_kw and -kw < ordinary_kw)

    def _reads_like_usage(self) -> bool:
        largest_kw = LARGEST_LOAD_TO_CAPACITY * self._rules.capacity_kw
        if any(abs(each.value) * 3600 > largest_kw * each.seconds for each in self._readings):
            return False
        turns = sum(earlier * later < 0 for earlier, later in pairwise(self._rates))
        return turns >= max(3, len(self._rates) / 8)

    def _rate(self, step: int) -> float:
        return self._rates[step] if 0 <= step < len(self._rates) else 0

    def _is_plausible(self, kwh: float, seconds: float) -> bool:
        return abs(kwh) * 3600 <= self._most_kw * max(seconds, self._rules.step_s)

    def _between(self, first: int, last: int, cause: Cause | None) -> EnergySegment:
        earlier, later = self._readings[first], self._readings[last]
        return EnergySegment(earlier.at, later.at, later.value - earlier.value, later.at, cause)


def _around(readings: Sequence[RawReading], since: float, until: float) -> Sequence[RawReading]:
    first = max(bisect_right(readings, since, key=TIME) - _NEARBY, 0)
    return readings[first : bisect_left(readings, until, key=TIME) + _NEARBY]


def _kw(earlier: RawReading, later: RawReading) -> float:
    return (later.value - earlier.value) * 3600 / max(later.at - earlier.at, SHORTEST_S)
