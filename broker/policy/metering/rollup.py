"""Energy with its coverage: summed over schools, and shared among intervals of any length."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from broker.policy.metering.event_load import Flags, Floats, Grid, ratio
from broker.policy.metering.load_page import ACCEPTED_BYTES, BLANK, FULL, SLOTS

COMPLETE = 1 - 1e-9
"""The coverage from which nothing is missing."""

_NEARLY_COMPLETE = 0.9
_PAGE = np.dtype([("kwh", "<f8", SLOTS), ("coverage", "u1", SLOTS)])


@dataclass(frozen=True, slots=True)
class Energy:
    """Energy by slot, on the arrays' last axis. A missing reading is no zero: it lowers `coverage` from 1."""

    kwh: Floats
    coverage: Floats

    @classmethod
    def unknown(cls, *shape: int) -> "Energy":
        return cls(np.zeros(shape), np.zeros(shape))

    @classmethod
    def of_pages(cls, pages: Sequence[bytes | None], slots: slice = slice(None)) -> "Energy":
        packed = np.frombuffer(b"".join([(page or BLANK)[:ACCEPTED_BYTES] for page in pages]), _PAGE)
        return cls(packed["kwh"][:, slots], packed["coverage"][:, slots] / FULL)

    def pages(self) -> list[bytes]:
        packed = np.zeros(len(self.kwh), _PAGE)
        packed["kwh"], packed["coverage"] = self.kwh, np.rint(self.coverage * FULL)
        return [page.tobytes() for page in packed]

    def fuller(self, other: "Energy") -> "Energy":
        """Slot by slot, whichever covers more."""
        better = other.coverage > self.coverage
        return Energy(np.where(better, other.kwh, self.kwh), np.maximum(self.coverage, other.coverage))

    def mean_kw(self, step_s: float, *, partial: bool = False) -> Floats:
        """NaN unless the slot is nearly all covered or, with `partial`, any of it is."""
        hours = np.where(partial | (self.coverage >= _NEARLY_COMPLETE), self.coverage, 0) * (step_s / 3600)
        return ratio(self.kwh, hours, np.nan)


@dataclass(frozen=True, slots=True)
class Total:
    """One page of a group of schools. Each list has a number for each slot."""

    kwh: list[float]
    covered: list[float]
    """How many schools have reported, in fractions."""
    expected: list[float]

    def __add__(self, other: "Total") -> "Total":
        sums: Floats = np.add([self.kwh, self.covered, self.expected], [other.kwh, other.covered, other.expected])
        return Total(*sums.tolist())

    @property
    def coverage(self) -> Floats:
        return ratio(np.array(self.covered), np.array(self.expected), 0)


NOTHING = Total([0.0] * SLOTS, [0.0] * SLOTS, [0.0] * SLOTS)


def total_of(schools: Energy, retired: Flags) -> Total:
    """A retired school counts for as long as it reported, and is not missed afterwards."""
    expected = np.count_nonzero(~retired) + np.count_nonzero(schools.coverage[retired], axis=0).astype(float)
    return Total(schools.kwh.sum(0).tolist(), schools.coverage.sum(0).tolist(), expected.tolist())


def edges_of(grid: Grid) -> Floats:
    """The POSIX times at which its slots begin and end."""
    return grid.start.timestamp() + grid.step.total_seconds() * np.arange(grid.slots + 1, dtype=np.float64)


def add_shares(into: Energy, edges: Floats, page: Energy, start: float, step_s: int) -> None:
    """Shares the slots of `page`, which begin at `start`, among the intervals between `edges` that they overlap."""
    slot_edges = start + step_s * np.arange(page.kwh.shape[-1] + 1, dtype=np.float64)
    since, until = max(edges[0], slot_edges[0]), min(edges[-1], slot_edges[-1])
    if since >= until:
        return
    within = edges[np.searchsorted(edges, since) : np.searchsorted(edges, until, "right")]
    cuts = np.union1d(within, slot_edges[(since <= slot_edges) & (slot_edges <= until)])
    slot, interval = (np.searchsorted(bounds, cuts[:-1], "right") - 1 for bounds in (slot_edges, edges))
    seconds, firsts = np.diff(cuts), np.flatnonzero(np.diff(interval, prepend=-1))
    target = slice(interval[0], interval[-1] + 1)
    columns = slice(slot[0], slot[-1] + 1) if slot[-1] - slot[0] + 1 == len(slot) else slot  # A slice is not copied.
    for sums, values, share in (
        (into.kwh, page.kwh, seconds / step_s),
        (into.coverage, page.coverage, seconds / (edges[interval + 1] - edges[interval])),
    ):
        parts = values[..., columns] * share
        sums[..., target] += parts if len(firsts) == len(slot) else np.add.reduceat(parts, firsts, axis=-1)
