"""Passes the engine's readings through the validation that a served broker gives them."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta

import numpy as np

from broker.engine.readings import MemoryReadings
from broker.policy.metering.event_load import Flags, Floats, Grid
from broker.policy.metering.load_page import FULL, SLOTS, doubted_only, measured_only
from broker.policy.metering.rollup import Energy
from broker.policy.metering.validation.step import SiteLoad, validate
from broker.policy.metering.validation.usual import Usual
from broker.policy.timeline import EPOCH, HOUR


@dataclass(slots=True)
class _School:
    """One school's pages of load, by their number since 1970."""

    capacity_kw: float
    pages: dict[int, bytes] = field(default_factory=dict)
    usuals: dict[int, Usual] = field(default_factory=dict)
    newest: int | None = None


class ValidatedReadings:
    """Load in slots of `step`, without those in doubt. Readings are judged when load is next asked for."""

    def __init__(self, capacities_kw: list[float], step: timedelta) -> None:
        self._step, self._schools = step, [_School(capacity_kw) for capacity_kw in capacities_kw]
        self._reported = MemoryReadings(len(capacities_kw))
        self._accepted = MemoryReadings(len(capacities_kw))
        self._unjudged: dict[int, set[int]] = {}

    @property
    def first(self) -> datetime | None:
        """Where the oldest reading starts."""
        return self._reported.first

    def add(self, school: int, start: datetime, step: timedelta, kwh: Floats) -> None:
        self._reported.add(school, start, step, kwh)
        first, last = (self._page_at(time) for time in (start, start + step * len(kwh) - timedelta.resolution))
        self._unjudged.setdefault(school, set()).update(range(first, last + 1))

    def load_kw(self, grid: Grid) -> Floats:
        """Mean kW by [school, slot]; NaN unless the slot is nearly all measured, and not in doubt."""
        self._judge_new_readings()
        return self._accepted.load_kw(grid)

    def doubted(self, grid: Grid) -> Flags:
        """By [school, slot], where readings were given and are not believed. `grid` has this store's step."""
        self._judge_new_readings()
        numbers = range(self._page_at(grid.start), self._page_at(grid.end) + 1)
        pages = [doubted_only(school.pages.get(number)) for school in self._schools for number in numbers]
        coverage = Energy.of_pages(pages).coverage.reshape(len(self._schools), len(numbers) * SLOTS)
        first = (grid.start - self._start_of(numbers.start)) // self._step
        return coverage[:, first : first + grid.slots] > 0

    def _judge_new_readings(self) -> None:
        while self._unjudged:
            self._judge(*self._unjudged.popitem())

    def _judge(self, number: int, changed: set[int]) -> None:
        school, step_s = self._schools[number], int(self._step.total_seconds())
        # What is usual rests on earlier pages, so it stands while only the newest changes.
        learn = changed != {school.newest}
        load = SiteLoad(school.pages, step_s, school.capacity_kw, usuals=school.usuals, has_history=learn)
        first, last = min(changed), max(changed)
        grid = Grid(self._start_of(first), self._step, (last + 1 - first) * SLOTS)
        energy = self._reported.energy(grid, slice(number, number + 1))
        kwh, coverage = energy.kwh.reshape(-1, SLOTS), np.rint(energy.coverage * FULL).reshape(-1, SLOTS)
        for each in changed:
            page = load.page(each)
            page.kwh, page.coverage = kwh[each - first].tolist(), bytearray(coverage[each - first].astype(np.uint8))
        judged = validate(load, changed)
        school.pages |= judged
        school.newest = max(last, school.newest or last)
        load_kw = Energy.of_pages(list(map(measured_only, judged.values()))).mean_kw(step_s)
        for each, row in zip(judged, load_kw * (self._step / HOUR), strict=True):
            self._accepted.add(number, self._start_of(each), self._step, row, erase=True)

    def _page_at(self, instant: datetime) -> int:
        return (instant - EPOCH) // (self._step * SLOTS)

    def _start_of(self, page: int) -> datetime:
        return EPOCH + self._step * (SLOTS * page)
