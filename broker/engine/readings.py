"""The engine's meter readings, kept in memory at the step at which they were given."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from broker.policy.metering.event_load import Floats, Grid
from broker.policy.metering.rollup import Energy
from broker.policy.timeline import EPOCH

_PAGE_SLOTS = 512


class _Spacing(NamedTuple):
    """Readings that lie on one regular grid. Interval 0 starts at `origin`."""

    origin: datetime
    step: timedelta


class _Overlap(NamedTuple):
    """Where a run of intervals meets one page."""

    page: int
    in_page: slice
    in_run: slice


class MemoryReadings:
    """kWh by school and interval. A school is known by its position."""

    def __init__(self, schools: int) -> None:
        self._schools = schools
        self._pages: dict[_Spacing, dict[int, Floats]] = {}
        self.first: datetime | None = None
        """Where the oldest reading starts."""

    def add(self, school: int, start: datetime, step: timedelta, kwh: Floats, *, erase: bool = False) -> None:
        """A reading replaces an earlier one of the same interval. NaN replaces nothing, unless it is to `erase`."""
        first, offset = divmod(start - EPOCH, step)
        pages = self._pages.setdefault(_Spacing(EPOCH + offset, step), {})
        for overlap in _overlaps(first, len(kwh)):
            if overlap.page not in pages:
                pages[overlap.page] = np.full((self._schools, _PAGE_SLOTS), np.nan)
            new = kwh[overlap.in_run]
            np.copyto(pages[overlap.page][school, overlap.in_page], new, where=np.isfinite(new) | erase)
        self.first = min(self.first or start, start)

    def load_kw(self, grid: Grid) -> Floats:
        """Mean kW by [school, slot]; NaN unless the slot is nearly all covered."""
        return self.energy(grid, slice(None)).mean_kw(grid.step.total_seconds())

    def energy(self, grid: Grid, schools: slice) -> Energy:
        """By [school, slot]. Where readings of several steps cover a slot, those that cover most of it are used."""
        count = len(range(self._schools)[schools])
        best = Energy.unknown(count, grid.slots)
        for step in sorted({spacing.step for spacing in self._pages}):
            parts = [self._shares(spacing, grid, schools, count) for spacing in self._pages if spacing.step == step]
            kwh, coverage = np.sum(parts, axis=0)
            # Readings that overlap, as when their stamps jitter, are averaged.
            best = best.fuller(Energy(kwh / np.maximum(coverage, 1), np.minimum(coverage.round(9), 1)))
        return best

    def _shares(self, spacing: _Spacing, grid: Grid, schools: slice, count: int) -> Floats:
        """Two arrays by [school, slot]: the kWh that was read, and the part of the slot that it covers."""
        first, offset = divmod(grid.start - spacing.origin, spacing.step)
        edges = offset / spacing.step + np.arange(grid.slots + 1) * (grid.step / spacing.step)
        kwh = np.full((count, int(edges[-1]) + 1), np.nan)
        for overlap in _overlaps(first, kwh.shape[1]):
            if (page := self._pages[spacing].get(overlap.page)) is not None:
                kwh[:, overlap.in_run] = page[schools, overlap.in_page]
        known = np.isfinite(kwh)
        amounts = np.array([np.where(known, kwh, 0), known * (spacing.step / grid.step)])
        # Each interval is cut at the slots' edges, and each piece goes to its slot.
        cuts = np.union1d(edges, np.arange(np.ceil(edges[0]), edges[-1]))
        pieces = amounts[:, :, cuts[:-1].astype(int)] * np.diff(cuts)
        return np.add.reduceat(pieces, np.searchsorted(cuts, edges[:-1]), axis=2)


def _overlaps(first: int, count: int) -> Iterator[_Overlap]:
    for page in range(first // _PAGE_SLOTS, (first + count - 1) // _PAGE_SLOTS + 1):
        page_start = page * _PAGE_SLOTS
        low, high = max(first, page_start), min(first + count, page_start + _PAGE_SLOTS)
        yield _Overlap(page, slice(low - page_start, high - page_start), slice(low - first, high - first))
