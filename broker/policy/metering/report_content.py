"""What one report to the utility says: a value and its quality for each data point and interval."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from enum import StrEnum

import numpy as np

from broker.policy.metering.event_load import Floats
from broker.policy.metering.rollup import COMPLETE, Energy
from broker.policy.metering.subscription import Specifier, Subscription

MOST_READINGS = 2000
"""The most readings in one report of history."""


class ReportQuality(StrEnum):
    GOOD = "good"
    """Every school's load was measured."""
    UNCERTAIN = "uncertain"
    """Some is missing, estimated or in doubt."""
    MISSING = "missing"
    """Nothing is known, and the value is a placeholder."""


@dataclass(frozen=True, slots=True)
class ReportValue:
    point: str
    """The data point, as the utility named it."""
    start: datetime
    end: datetime
    value: float
    """kWh, or kW in a report of power or capacity. In a report of status, 1 is online and 0 offline."""
    coverage: float
    """The part of the schools that it covers, from 0 to 1."""
    unchanged: bool = False
    """Only changes were asked for and there was none, so this repeats the last value."""

    @property
    def quality(self) -> ReportQuality:
        if not self.coverage:
            return ReportQuality.MISSING
        return ReportQuality.GOOD if self.coverage == 1 else ReportQuality.UNCERTAIN


@dataclass(frozen=True, slots=True)
class ReportContent:
    subscription: Subscription
    edges: Floats
    """The POSIX times at which the intervals begin and end."""
    energy: Energy
    """The values and their coverage, by [data point, interval]."""
    before: Energy | None = None
    """The interval before, if the utility has been sent it."""

    def values(self) -> list[ReportValue]:
        """Returns the values in order of time: at least one for each data point."""
        by_point = (self._values_of(point, row) for row, point in enumerate(self.subscription.points))
        return sorted((value for values in by_point for value in values), key=lambda value: value.start)

    def _values_of(self, point: str, row: int) -> Iterator[ReportValue]:
        pairs = list(zip(self.energy.kwh[row].tolist(), self.energy.coverage[row].tolist(), strict=True))
        previous = [(self.before.kwh[row, -1], self.before.coverage[row, -1]) if self.before else None, *pairs]
        shown = [n for n, pair in enumerate(pairs) if not self.subscription.on_change or pair != previous[n]]
        for index in shown or [len(pairs) - 1]:
            value, coverage = pairs[index]
            start_s, end_s = self.edges[index : index + 2].tolist()
            if self.subscription.specifier is Specifier.POWER:
                value = round(value * 3600 / (end_s - start_s), 6)
            start, end = datetime.fromtimestamp(start_s, UTC), datetime.fromtimestamp(end_s, UTC)
            yield ReportValue(point, start, end, value, coverage, unchanged=not shown)


def as_sent(energy: Energy) -> Energy:
    """Returns it rounded as it is written, so that only a change that the utility would see is sent again."""
    percent = np.where(energy.coverage >= COMPLETE, 100, np.clip(np.rint(energy.coverage * 100), 1, 99))
    return Energy(np.round(energy.kwh, 6) + 0.0, np.where(energy.coverage > 0, percent, 0) / 100)


def digest_of(energy: Energy) -> int:
    return zlib.crc32(energy.kwh.tobytes() + energy.coverage.tobytes())
