"""Predicts how the shed follows the orders: half of the lag is dead time, and half a time constant."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from broker.policy.metering.event_load import Floats
from broker.policy.timeline import Span

_SHORTEST_LAG_S = 1e-6


@dataclass(frozen=True, slots=True)
class Orders:
    """What each school was asked to shed, as steps up and down. Both arrays are by [step, school]."""

    at_s: Floats
    """Seconds from the event's start."""
    change_kw: Floats

    @classmethod
    def of_spans(cls, signals: Sequence[Sequence[Span]], origin: datetime) -> "Orders":
        """From each school's spans, whose values are kW to shed."""
        counts = np.array([len(spans) for spans in signals], dtype=int)
        spans = [span for spans in signals for span in spans]
        seconds = {time: (time - origin).total_seconds() for time in {s.start for s in spans} | {s.end for s in spans}}
        schools = np.repeat(np.arange(len(signals)), counts)
        places = np.arange(len(spans)) - np.repeat(counts.cumsum() - counts, counts)
        starts_s, ends_s, values_kw = np.zeros((3, counts.max(initial=0), len(signals)))
        starts_s[places, schools] = [seconds[span.start] for span in spans]
        ends_s[places, schools] = [seconds[span.end] for span in spans]
        values_kw[places, schools] = [span.value for span in spans]
        return cls(np.concatenate([starts_s, ends_s]), np.concatenate([values_kw, -values_kw]))

    @classmethod
    def of_slots(cls, asked_kw: Floats, edges_s: Floats) -> "Orders":
        """From the mean kW to shed, by [school, slot]."""
        change_kw = np.diff(asked_kw.T, axis=0, prepend=0, append=0)
        return cls(np.broadcast_to(edges_s[:, None], change_kw.shape), change_kw)

    def then(self, start_s: float, end_s: float, asked_kw: Floats) -> "Orders":
        """These orders, and one more for each school."""
        at_s = np.repeat([[start_s], [end_s]], len(asked_kw), axis=1)
        return Orders(np.concatenate([self.at_s, at_s]), np.concatenate([self.change_kw, [asked_kw, -asked_kw]]))

    def shed_kw(self, edges_s: Floats, lag_s: Floats | float) -> Floats:
        """The mean shed between the edges, by [slot, school], of schools that deliver in full."""
        energy = [(self.change_kw * step_energy(edge_s - self.at_s, lag_s)).sum(axis=0) for edge_s in edges_s]
        return np.diff(energy, axis=0) / np.diff(edges_s)[:, None]


def step_energy(elapsed_s: Floats | float, lag_s: Floats | float) -> Floats:
    """The kW-seconds that a school has shed, that long after it was asked for one kW."""
    half_s = np.maximum(lag_s, _SHORTEST_LAG_S) / 2
    rising_s = np.maximum(elapsed_s - half_s, 0)
    energy: Floats = rising_s + half_s * np.expm1(-np.minimum(rising_s / half_s, 40))
    return energy
