"""What a school's load is usually like, learned from the weeks before a page."""

import math
from collections.abc import Sequence
from operator import eq
from typing import NamedTuple

from msgspec import Struct

from broker.policy.metering.load_page import NEARLY_FULL, SLOTS, LoadPage
from broker.policy.metering.validation.causes import Cause

_DAY_S = 86_400
_MEMORY_S = 28 * _DAY_S
_MOST_PAGES = 100
_KNOWN_AFTER_S = 5 * _DAY_S
"""Five days hold school days, wherever in the week they begin."""
AT_REST = 0.02
"""A meter is at rest below this part of a day's peak."""
_HABIT_DAYS = 3
_LOW_CAUSES = (Cause.ZERO, Cause.FROZEN, Cause.TOO_LOW)


class Usual(Struct, frozen=True):
    known: bool = False
    """There is enough history for the rest to be relied on."""
    low_kw: float = 0
    high_kw: float = 0
    rests: bool = False
    """Its load often stops altogether, as on a meter that serves only the air conditioners."""
    exports: bool = False
    flat_slots: int = SLOTS
    """For how many slots running it may read exactly the same."""


class PageSummary(NamedTuple):
    day: int
    seconds: int
    """How much of the page is believed."""
    low_kw: float
    high_kw: float
    rests: bool
    flat_slots: int


def pages_remembered(step_s: int) -> int:
    return min(math.ceil(_MEMORY_S / (step_s * SLOTS)), _MOST_PAGES)


def summary_of(page: LoadPage, number: int, step_s: int) -> PageSummary | None:
    """Returns None if too little of the page is believed."""
    doubted = {slot: verdict.cause for slot, verdict in page.verdicts.items() if verdict.cause is not Cause.ACCEPTED}
    kwh = [kwh for slot, kwh in enumerate(page.kwh) if page.coverage[slot] >= NEARLY_FULL and slot not in doubted]
    if len(kwh) < 3:
        return None
    ordered, per_hour = sorted(kwh), 3600 / step_s
    skipped = len(kwh) // 32  # An odd slot or two must not set the range.
    low, high = ordered[skipped], ordered[-1 - skipped]
    # A habit is learned from doubted slots too, or it never would be.
    lowest = min([abs(low)] + [abs(page.kwh[slot]) for slot, cause in doubted.items() if cause in _LOW_CAUSES])
    stuck = sum(cause is Cause.STUCK for cause in doubted.values())
    flat_slots = max(_longest_flat(kwh), stuck)
    day = number * step_s * SLOTS // _DAY_S
    return PageSummary(day, len(kwh) * step_s, low * per_hour, high * per_hour, lowest < AT_REST * high, flat_slots)


def usual_of(summaries: Sequence[PageSummary]) -> Usual:
    """One page alone changes little, since it may hold a fault that went unseen."""
    if not summaries:
        return Usual()
    days, seconds, lows, highs, rests, flats = zip(*summaries, strict=True)
    second = min(len(summaries) // 5, 1)
    resting_days = len({day for day, rested in zip(days, rests, strict=True) if rested})
    return Usual(
        known=sum(seconds) >= _KNOWN_AFTER_S,
        low_kw=sorted(lows)[second],
        high_kw=sorted(highs)[-1 - second],
        rests=resting_days >= max(_HABIT_DAYS, len(set(days)) / 4),
        exports=sorted(lows)[second] < 0,
        flat_slots=sorted(flats)[-1 - second],
    )


def _longest_flat(values: Sequence[float]) -> int:
    repeats = bytes(map(eq, values, values[1:]))
    return 1 + max(map(len, repeats.split(b"\0")))
