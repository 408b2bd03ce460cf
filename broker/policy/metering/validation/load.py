"""Judges a school's load, slot by slot, against its usual load and its agreed capacity.

Buildings change by degrees and meters fail at a stroke, so most rules ask for both an unusual level and an abrupt step.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from heapq import nlargest
from itertools import groupby, pairwise
from operator import eq
from typing import NamedTuple

from broker.policy.metering.load_page import SLOTS
from broker.policy.metering.validation.causes import Cause
from broker.policy.metering.validation.usual import AT_REST, Usual

LARGEST_LOAD_TO_CAPACITY = 12
"""Few schools draw more than this many times what they agreed to shed."""
LONGEST_EVENT_S = 4 * 3600

_SCALE_STEP = 5
"""A slipped decimal point changes load by ten times, give or take what the building did meanwhile."""
_TENFOLD = 7.5
"""A step this steep is more like that than like anything else."""
_SHEDDABLE = 1.25
"""A change of up to this many times its capacity may be no more than the school's cooling going on or off."""
_LEAST_PEAK_KW = 0.25
_LONGEST_DAYLIGHT_S = 18 * 3600
_QUARTER_S = 900
_LONGEST_RAMP = 8
_OVERSHOOT = 2
"""Both are in slots."""
_REPEATS = re.compile(b"\x01+")


class DoubtedRun(NamedTuple):
    """Consecutive slots that are doubted for one cause."""

    slots: range
    cause: Cause


def most_kw(capacity_kw: float, over_s: float = _QUARTER_S) -> float:
    """Returns the load beyond which any reading is a fault. A quarter of an hour's energy may come in less time."""
    return max(50 * capacity_kw, 5000) * max(_QUARTER_S / over_s, 1)


def judge(
    load_kw: Sequence[float], usual: Usual, capacity_kw: float, step_s: int, carried: Cause | None = None
) -> dict[int, Cause]:
    """Returns the doubtful among some slots' loads, by position. `carried` is an earlier verdict on the first."""
    if not load_kw:
        return {}
    window = _Window(load_kw, usual, capacity_kw, step_s, carried)
    rules = (window.stuck, window.too_low, window.zero, window.wrong_sign, window.too_high, window.spikes)
    return {index: cause for rule in (*rules, window.running_total) for found, cause in rule() for index in found}


class _Window:
    """Each rule yields its findings. A later rule overrides an earlier."""

    def __init__(
        self, load_kw: Sequence[float], usual: Usual, capacity_kw: float, step_s: int, carried: Cause | None
    ) -> None:
        self._kw = load_kw
        self._usual = usual
        self._capacity_kw = capacity_kw
        self._step_s = step_s
        self._carried = carried
        self._absurd_kw = most_kw(capacity_kw, step_s)
        self._least_kw, self._greatest_kw = min(load_kw), max(load_kw)
        self._low_kw, self._high_kw = usual.low_kw, usual.high_kw
        if usual.known:
            self._ceiling_kw = max(2.5 * usual.high_kw, usual.high_kw + 5 * capacity_kw)
            self._floor_kw = min(0.4 * usual.low_kw, 0.05 * usual.high_kw)
        else:
            # Until the school is known, the window speaks for it, and the bounds are wide.
            drawn = sorted(kw for kw in load_kw if 0 < kw <= self._absurd_kw) or [0]
            self._low_kw, self._high_kw = drawn[len(drawn) // 4], max(usual.high_kw, drawn[len(drawn) * 3 // 4])
            self._ceiling_kw = max(2.5 * usual.high_kw, 8 * self._low_kw, self._low_kw + 10 * capacity_kw)
            self._floor_kw = self._high_kw / 50

    def too_high(self) -> Iterator[DoubtedRun]:
        kw, absurd_kw = self._kw, self._absurd_kw
        carried = self._carried in (Cause.TOO_HIGH, Cause.RUNNING_TOTAL)
        # Unless its school days have been seen, a large step may be no more than the start of term.
        has_seen_school = self._usual.known and self._high_kw >= 2 * self._capacity_kw
        peak_kw = 1.3 * self._high_kw if has_seen_school else self._ceiling_kw
        if self._greatest_kw <= min(peak_kw, absurd_kw) and not carried:
            return
        # At night a load ten times too large can pass for the day's, so the doubt extends from step to step.
        for run in self._between_steps(lambda each: each > 3 * max(self._low_kw, 0.05 * self._high_kw)):
            before_kw = kw[run.start - 1] if run.start else 0
            stepped_up = self._floor_kw < before_kw <= kw[run.start] / _SCALE_STEP
            lately_kw = kw[max(run.start - LONGEST_EVENT_S // self._step_s - 1, 0) : run.start]
            rebounds = max(lately_kw, default=0) > kw[run.start] / 2  # From a deep shed.
            bound_kw = self._ceiling_kw if rebounds else peak_kw
            # Cooling that starts all at once overshoots for a slot or two, which the usual peak leaves out too.
            is_beyond = stepped_up and nlargest(_OVERSHOOT + 1, kw[run.start : run.stop])[-1] > bound_kw
            if is_beyond or (carried and not run.start):
                yield DoubtedRun(run, Cause.TOO_HIGH)
        for run in self._runs(lambda each: each > self._ceiling_kw):
            entered = kw[run.start] > 2 * kw[run.start - 1] if run.start else carried
            left = run.stop < len(kw) and kw[run.stop - 1] > 2 * kw[run.stop]
            far = self._usual.known and max(kw[run.start : run.stop]) > 3 * self._ceiling_kw
            if entered or left or far:
                yield DoubtedRun(run, Cause.TOO_HIGH)
        yield from (DoubtedRun(run, Cause.TOO_HIGH) for run in self._runs(lambda each: each > absurd_kw))

    def spikes(self) -> Iterator[DoubtedRun]:
        """A few slots that stand above the usual peak, and far above the load on either side."""
        kw = self._kw
        least_kw = 1.2 * self._usual.high_kw if self._usual.known else self._ceiling_kw
        if self._greatest_kw <= least_kw:
            return
        longest = 4 if self._step_s <= _QUARTER_S else 2
        for start in range(1, len(kw) - 1):
            if kw[start] <= max(least_kw, 2 * kw[start - 1]):
                continue
            for stop in range(start + 1, min(start + longest + 1, len(kw))):
                beside_kw = max(kw[start - 1], kw[stop])
                if min(kw[start:stop]) > max(2 * beside_kw, beside_kw + _SHEDDABLE * self._capacity_kw):
                    yield DoubtedRun(range(start, stop), Cause.SPIKE)

    def running_total(self) -> Iterator[DoubtedRun]:
        """It has only ever grown, by amounts that would be a fitting load, to a size that is not."""
        kw = self._kw
        if len(kw) < 3 or kw[-1] < self._greatest_kw or kw[-1] <= LARGEST_LOAD_TO_CAPACITY * self._capacity_kw:
            return
        rises_kw = sorted(later - earlier for earlier, later in pairwise(kw))
        is_no_ramp = len(kw) >= _LONGEST_RAMP or rises_kw[-1] < kw[0] / 5
        if is_no_ramp and rises_kw[0] >= 0 and rises_kw[len(rises_kw) // 2] > self._capacity_kw / 8:
            yield DoubtedRun(range(len(kw)), Cause.RUNNING_TOTAL)

    def too_low(self) -> Iterator[DoubtedRun]:
        kw = self._kw
        if (
            0
            < max(self._greatest_kw, -self._least_kw, self._usual.high_kw)
            < min(_LEAST_PEAK_KW, self._capacity_kw / 100)
        ):
            yield DoubtedRun(range(len(kw)), Cause.TOO_LOW)
        carried = self._carried is Cause.TOO_LOW
        # After a fall to about a tenth, less is needed to doubt it.
        tenth_floor_kw = 0.4 * self._low_kw if self._usual.known else self._floor_kw
        if (self._least_kw >= tenth_floor_kw and not carried) or self._may_stop():
            return
        for run in self._between_steps(lambda each: 0 < each < 0.15 * self._high_kw):
            before_kw = kw[run.start - 1] if run.start else 0
            fall = before_kw / kw[run.start]
            outlasts_a_shed = len(run) * self._step_s > LONGEST_EVENT_S
            if fall >= _SCALE_STEP and outlasts_a_shed:
                bound_kw = tenth_floor_kw if fall >= _TENFOLD else self._floor_kw
            else:
                bound_kw = 0.1 * self._floor_kw
            if min(kw[run.start : run.stop]) < bound_kw or (carried and not run.start):
                yield DoubtedRun(run, Cause.TOO_LOW)

    def zero(self) -> Iterator[DoubtedRun]:
        """A building never draws nothing at all, but a dead meter says so."""
        if self._least_kw > 0:
            return
        never_drew = not (self._greatest_kw or self._least_kw or self._usual.high_kw)
        if not self._may_stop() or (never_drew and len(self._kw) * self._step_s > _LONGEST_DAYLIGHT_S):
            yield from (DoubtedRun(run, Cause.ZERO) for run in self._runs(lambda each: each == 0))

    def wrong_sign(self) -> Iterator[DoubtedRun]:
        """Export sets in by degrees and ends at dusk. A reversed sensor mirrors the load at once, and stays so."""
        if self._least_kw >= 0:
            return
        kw = self._kw
        for run in self._runs(lambda each: each < 0):
            is_long = len(run) * self._step_s > _LONGEST_DAYLIGHT_S and self._usual.high_kw >= 0
            is_absurd = -min(kw[run.start : run.stop]) > self._absurd_kw
            began = self._mirrors(run.start) if run.start else self._carried is Cause.WRONG_SIGN
            if began or is_long or is_absurd:
                yield DoubtedRun(run, Cause.WRONG_SIGN)

    def stuck(self) -> Iterator[DoubtedRun]:
        """Exactly the same load for far longer than is the school's habit. The first of the run was true."""
        if not self._usual.known or self._usual.flat_slots > SLOTS / 2:
            return
        kw = self._kw
        # An hourly reading gives the same load to each of its slots.
        longest = max(3 * self._usual.flat_slots // 2, 3600 // self._step_s, 2)
        if self._carried is not Cause.STUCK and not any(map(eq, kw[::longest], kw[1::longest])):
            return
        for found in _REPEATS.finditer(bytes(map(eq, kw, kw[1:]))):
            is_long = found.end() - found.start() >= longest or (self._carried is Cause.STUCK and not found.start())
            if is_long and abs(kw[found.start()]) > AT_REST * self._high_kw:
                yield DoubtedRun(range(found.start() + 1, found.end() + 1), Cause.STUCK)

    def _mirrors(self, index: int) -> bool:
        before_kw = self._kw[index - 1]
        if before_kw <= 0 or before_kw < 0.7 * self._low_kw or -self._kw[index] < 0.6 * before_kw:
            return False
        if -self._kw[index] > self._ceiling_kw and not self._usual.exports:
            return True
        was_falling = index > 1 and before_kw < 0.6 * self._kw[index - 2]
        return (
            not (was_falling or self._usual.exports)
            and -self._kw[index] < (3 if self._usual.known else 1.4) * before_kw
        )

    def _may_stop(self) -> bool:
        """Returns whether the school can truly draw nothing: by habit, under solar panels, or by shedding it all."""
        usual = self._usual
        exports = usual.exports or (self._least_kw < 0 and not any(self.wrong_sign()))
        return usual.rests or exports or self._high_kw <= _SHEDDABLE * self._capacity_kw

    def _runs(self, holds: Callable[[float], bool]) -> Iterator[range]:
        start = 0
        for held, members in groupby(self._kw, holds):
            stop = start + len(list(members))
            if held:
                yield range(start, stop)
            start = stop

    def _between_steps(self, holds: Callable[[float], bool]) -> Iterator[range]:
        """Yields the runs of positive loads for which something holds, cut wherever the scale seems to change."""
        kw = self._kw
        for run in self._runs(lambda each: each > 0 and holds(each)):
            start = run.start
            for index in run[1:]:
                if not 1 / _SCALE_STEP < kw[index] / kw[index - 1] < _SCALE_STEP:
                    yield range(start, index)
                    start = index
            yield range(start, run.stop)
