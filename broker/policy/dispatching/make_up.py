"""Works out how much more or less to ask, so that the energy of each part of an event is the target's.

Making up starts once a lag has been learned, or the first interval has been read.
"""

import bisect
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from broker.policy.event import Event
from broker.policy.metering.event_load import Floats
from broker.policy.response.measurement import SchoolResponse
from broker.policy.response.ramp import Orders, step_energy
from broker.policy.timeline import SECOND, Span

_LEAST, _MOST = 0.8, 1.4
"""The bounds of what is asked, as parts of the target. A larger gap is left, since the grid wants a steady shed too."""
_CARRIED = 0.2
"""The share of one part's miss that the next makes up: it then errs about as much as the event does."""
_CAUTION = 0.05
"""Where an order can move less than about this much of a part's energy, it is too late to try."""
_MOST_PARTS = 48


@dataclass(frozen=True, slots=True)
class Aim:
    amount_kw: float
    """What the shares should deliver once the schools have ramped up."""
    lateness: float = 0.0
    """How much more it now takes to move the part's energy than at its start: 0 then, and without bound at its end."""


def _parts_of(spans: Sequence[Span], longest: timedelta) -> list[Span]:
    """Each span, cut on whole seconds into equal parts of at most `longest`."""
    parts = []
    for span in spans:
        length = span.end - span.start
        count = min(math.ceil(length / max(longest, SECOND)), max(_MOST_PARTS // len(spans), 1))
        edges = [span.start + length * number / count // SECOND * SECOND for number in range(count)] + [span.end]
        parts += [Span(start, end, span.value) for start, end in itertools.pairwise(edges)]
    return parts


class MakeUp:
    """Plans an event's parts in order, each on top of the orders before it, whose shed is still arriving or fading."""

    def __init__(self, event: Event, within: timedelta, given: Orders, response: SchoolResponse) -> None:
        self.parts = _parts_of(event.spans, within)
        self._origin, self._orders, self._response = event.start, given, response

    def aim(self, since: datetime, target_kw: float, limit_kw: Floats) -> Aim:
        """For orders from `since` to the end of its part, to schools that can give `limit_kw`."""
        number = self._number_at(since)
        part, weights = self.parts[number], limit_kw * self._response.ratio
        if not weights.any():
            return Aim(target_kw)

        def reach_from(instant: datetime) -> float:
            """The kW that the part's mean gains for each kW asked from then on."""
            energies = step_energy((part.end - instant).total_seconds(), self._response.lag_s)
            return max(float(np.average(energies, weights=weights)) / (part.end - part.start).total_seconds(), 1e-6)

        reach = reach_from(since)
        gap_kw = target_kw * (1 - reach) - self._delivered_kw(part)
        if number and (before := self.parts[number - 1]).value == part.value:
            gap_kw += _CARRIED * (target_kw - self._delivered_kw(before))
        amount_kw = target_kw + gap_kw * reach / (reach**2 + _CAUTION**2)
        return Aim(min(max(amount_kw, _LEAST * target_kw), _MOST * target_kw), reach_from(part.start) / reach - 1)

    def order(self, since: datetime, shares_kw: Floats) -> None:
        """Notes what is asked from `since` to the end of its part."""
        end = self.parts[self._number_at(since)].end
        self._orders = self._orders.then(self._seconds(since), self._seconds(end), shares_kw)

    def _number_at(self, instant: datetime) -> int:
        return bisect.bisect_right(self.parts, instant, key=lambda part: part.end)

    def _delivered_kw(self, part: Span) -> float:
        edges_s = np.array([self._seconds(part.start), self._seconds(part.end)])
        return float(self._orders.shed_kw(edges_s, self._response.lag_s)[0] @ self._response.ratio)

    def _seconds(self, instant: datetime) -> float:
        return (instant - self._origin).total_seconds()
