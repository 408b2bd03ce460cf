"""One event's settlement rows as arrays, for the pages and files that sum every school."""

from collections.abc import Container, Sequence
from itertools import compress
from operator import attrgetter
from typing import Any

import numpy as np
from msgspec import Struct, structs
from numpy.typing import NDArray

from broker.policy.settlement.delivery import Outcome, Row
from broker.policy.site import SiteId

OUTCOMES = tuple(Outcome)

_AMOUNTS = (
    "hours",
    "asked_kwh",
    "baseline_kwh",
    "measured_kwh",
    "delivered_kwh",
    "estimated_kwh",
    "coverage",
    "payment",
    "uncertainty_kwh",
    "common_uncertainty_kwh",
)
_LAYOUT = np.dtype([("outcome", "u1"), *((name, "<f8") for name in _AMOUNTS)])


class RowColumns(Struct, frozen=True):
    period: str
    event_hours: float
    site_ids: list[SiteId]
    packed: bytes

    @classmethod
    def of(cls, rows: Sequence[Row]) -> "RowColumns":
        if not rows:
            return cls("", 0.0, [], b"")
        values = np.zeros(len(rows), _LAYOUT)
        values["outcome"] = [OUTCOMES.index(row.outcome) for row in rows]
        for name in _AMOUNTS:
            values[name] = list(map(attrgetter(name), rows))
        return cls(rows[0].period, rows[0].event_hours, [row.site_id for row in rows], values.tobytes())

    @property
    def values(self) -> NDArray[Any]:
        """By school, with `Row`'s names. NaN stands for None, and an outcome is its place in `OUTCOMES`."""
        return np.frombuffer(self.packed, _LAYOUT)

    def among(self, site_ids: Container[SiteId]) -> "RowColumns":
        """Returns only these schools' rows."""
        kept = [site_id in site_ids for site_id in self.site_ids]
        packed = self.values[np.array(kept, dtype=bool)].tobytes()
        return structs.replace(self, site_ids=list(compress(self.site_ids, kept)), packed=packed)
