"""Counts a signal's cycles, and staggers them among groups of schools so that the portfolio's load stays flat."""

import math
from collections.abc import Mapping, Sequence
from datetime import timedelta
from itertools import groupby

from broker.policy.programs.program import Program, Rotation
from broker.policy.timeline import OPEN_END, SECOND, Span, clip

_MOST_GROUPS = 12


def count_cycles(program: Program, spans: Sequence[Span]) -> int:
    """The times off. When the policy does not say which value is off, a cycle is any two values in turn."""
    if program.strategy != "cycle":
        return 0
    values = [value for value, _ in groupby(span.value for span in spans)]
    return values.count(program.rotate.off_value) if program.rotate else math.ceil(len(values) / 2)


def staggered(rule: Rotation, spans: Sequence[Span]) -> list[list[Span]]:
    """One signal for each group: the utility's own, then turns of it that are off no longer and no more often."""
    off, on = _runs(rule, spans, off=True), _runs(rule, spans, off=False)
    start, end = spans[0].start, spans[-1].end
    if not off or not on or end >= OPEN_END:
        return [list(spans)]
    shift = min(max(off), max(on))
    signals = [list(spans)]
    for group in range(1, min(round((end - start) / len(off) / shift), _MOST_GROUPS)):
        pivot = end - shift * group
        turned = [
            Span(span.start + offset, span.end + offset, span.value)
            for part, offset in ((clip(spans, pivot, end), start - pivot), (clip(spans, start, pivot), end - pivot))
            for span in part
        ]
        runs = _runs(rule, turned, off=True)
        if len(runs) <= len(off) and max(runs) <= max(off):
            signals.append(turned)
    return signals


def assign_groups(loads_kw: Mapping[int, float], placed: Mapping[int, int], groups: int) -> dict[int, int]:
    """A group for each school: those placed stay, and the rest go, largest first, to the lightest group."""
    assigned = {school: group % groups for school, group in placed.items()}
    totals_kw = [0.0] * groups
    for school, group in assigned.items():
        totals_kw[group] += loads_kw[school]
    for school in sorted(loads_kw.keys() - assigned.keys(), key=lambda school: (-loads_kw[school], school)):
        assigned[school] = lightest = totals_kw.index(min(totals_kw))
        totals_kw[lightest] += loads_kw[school]
    return assigned


def rested(rule: Rotation, signal: Sequence[Span], past: Sequence[Span], future: Sequence[Span]) -> list[Span]:
    """`future`, switched back on wherever it would keep a school off too long, counting the time it has been off."""
    longest = rule.longest_off or max(_runs(rule, signal, off=True), default=timedelta(0))
    on_value = next((span.value for span in (*signal, *past) if span.value != rule.off_value), None)
    off_for = _runs(rule, past, off=True)[-1] if past and past[-1].value == rule.off_value else timedelta(0)
    spans = []
    for span in future:
        if span.value != rule.off_value:
            spans.append(span)
            off_for = timedelta(0)
            continue
        back_on = span.start + min(max(longest - off_for, timedelta(0)) // SECOND * SECOND, span.end - span.start)
        spans += clip([span], span.start, back_on)
        off_for += span.end - span.start
        if back_on < span.end:
            if on_value is None or span.end >= OPEN_END:
                break
            spans.append(Span(back_on, span.end, on_value))
    return spans


def _runs(rule: Rotation, spans: Sequence[Span], *, off: bool) -> list[timedelta]:
    return [
        sum((span.end - span.start for span in run), timedelta(0))
        for is_off, run in groupby(spans, lambda span: span.value == rule.off_value)
        if is_off == off
    ]
