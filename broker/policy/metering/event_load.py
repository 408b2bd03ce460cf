"""What the meters say around an event, as arrays on a regular grid of time slots."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from enum import StrEnum

import numpy as np
from numpy.typing import NDArray

from broker.policy.timeline import Span

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]


@dataclass(frozen=True, slots=True)
class Grid:
    start: datetime
    step: timedelta
    slots: int

    @property
    def end(self) -> datetime:
        return self.start + self.step * self.slots

    def position(self, instant: datetime) -> float:
        """An instant, counted in slots from the start."""
        return (instant - self.start) / self.step

    def cover(self, start: datetime, end: datetime) -> Floats:
        """The fraction of each slot that lies between two instants."""
        slot = np.arange(self.slots, dtype=np.float64)
        inside: Floats = np.minimum(slot + 1, self.position(end)) - np.maximum(slot, self.position(start))
        return inside.clip(0, 1)

    def spread(self, signals: Sequence[Iterable[Span]]) -> tuple[Floats, Floats]:
        """For each signal and slot: the fraction of the slot that it covers, and that fraction times its value."""
        rows: dict[tuple[datetime, datetime], list[tuple[int, float]]] = {}
        for row, spans in enumerate(signals):
            for span in spans:
                rows.setdefault((span.start, span.end), []).append((row, span.value))
        covered, weighted = np.zeros((2, len(signals), self.slots))
        for times, members in rows.items():
            index, values = (np.array(column) for column in zip(*members, strict=True))
            cover = self.cover(*times)
            covered[index] += cover
            weighted[index] += np.outer(values, cover)
        return covered, weighted


class Fallback(StrEnum):
    """Why day matching stands in for the learned baseline."""

    NOT_YET_LEARNED = "not_yet_learned"
    TOO_LITTLE_HISTORY = "too_little_history"
    WORSE_THAN_PLAIN = "worse_than_plain"


@dataclass(frozen=True, slots=True)
class EventLoad:
    """Arrays are mean kW by [site, slot], with the sites in the order given beside it and NaN for unknown."""

    grid: Grid
    baseline_kw: Floats
    measured_kw: Floats
    noise_kw: Floats | None = None
    """Of a learned baseline: one standard deviation of each school's error in each slot."""
    common_noise: float | None = None
    """Of a learned baseline: one standard deviation of the error that all schools share, as a part of their load."""
    spread_kw: Floats | None = None
    """Of day matching, by site: one standard deviation of its error over the event, judged from its own days."""
    fallback: Fallback | None = None
    usual_kw: Floats | None = None
    """The baseline before the day's own readings moved it."""
    doubted: Flags | None = None
    """Where `measured_kw` is unknown because the readings are not believed, rather than missing."""


def mean_known(values: Floats, weights: Floats | float = 1.0, axis: int = -1) -> Floats:
    """The weighted mean of what is known along an axis; NaN where nothing is."""
    known = np.isfinite(values)
    return ratio((np.where(known, values, 0) * weights).sum(axis), (known * weights).sum(axis), np.nan)


def ratio(above: Floats, below: Floats, otherwise: float) -> Floats:
    quotient = np.full(np.shape(above), otherwise, dtype=np.float64)
    np.divide(above, below, out=quotient, where=below > 0)
    return quotient
