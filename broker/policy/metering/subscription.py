"""A report request of the utility's, and which intervals go in which of its reports. Times are POSIX seconds."""

import math
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from broker.policy.metering.event_load import Floats
from broker.policy.site import ProgramId


class Specifier(StrEnum):
    """The reports on offer. The utility keeps these IDs, so they never change."""

    ENERGY = "energyReal"
    POWER = "powerReal"
    STATUS = "resourceStatus"
    HISTORY = "energyRealHistory"
    CAPACITY = "availableCapacity"
    """The kW that can be shed. It is offered only with `upstream.report_capacity_every`."""
    METADATA = "METADATA"


@dataclass(frozen=True, slots=True)
class Subscription:
    id: str
    specifier: Specifier
    points: dict[str, ProgramId | None]
    """By the rID asked for, a programme or the whole portfolio."""
    made_at: float
    start: float
    end: float | None
    granularity_s: int
    report_s: int
    """The time that each report covers."""
    on_change: bool = False
    once: bool = False
    """Only the latest interval is wanted."""
    fingerprint: str = ""
    """Tells a repeat of the request from another under the same ID."""

    def intervals(self, first: int, stop: int) -> range:
        """The intervals, counted from the start, that reports `first` up to `stop` hold."""
        since, until = (report * self.report_s // self.granularity_s for report in (first, stop))
        if self.end is not None:
            until = min(until, math.ceil((self.end - self.start) / self.granularity_s))
        return range(since, until)

    def edges(self, intervals: range) -> Floats:
        """The window's end cuts the last interval short."""
        edges = self.start + self.granularity_s * np.arange(intervals.start, intervals.stop + 1, dtype=np.float64)
        return edges if self.end is None else np.minimum(edges, self.end)

    def has_report(self, report: int) -> bool:
        return bool(self.intervals(report, report + 1))

    def report_at(self, time: float) -> int:
        return max(int((time - self.start) // self.report_s), 0)

    def interval_at(self, time: float) -> int:
        return int((time - self.start) // self.granularity_s)

    def ends(self, report: int) -> float:
        ends = self.start + (report + 1) * self.report_s
        return ends if self.end is None else min(ends, self.end)

    def deadline(self, report: int, step_s: int, grace_s: float) -> float:
        """When a report stops waiting for schools. None is late before the slot that it reports on has ended."""
        return math.ceil(self.ends(report) / step_s) * step_s + grace_s
