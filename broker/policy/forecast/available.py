"""What a regional broker tells the broker above that it can shed, from now until tomorrow ends."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise

from broker.policy.timeline import Span


@dataclass(frozen=True, slots=True)
class ProgramCapacity:
    """The kW that one programme's schools can shed."""

    forecast: Sequence[Span]
    events: Sequence[Span]
    """What its splits have found. They know the opt-outs and the readings, so they outrank the forecast."""

    def at(self, moment: datetime) -> float | None:
        """Returns the kW at a moment, if it is known."""
        for known in (self.events, self.forecast):
            if found := [each.value for each in known if each.start <= moment < each.end]:
                return min(found)
        return None


def available_capacity(programs: Sequence[ProgramCapacity]) -> list[Span]:
    """Returns the programmes' sum in kW, in order of time. A time of which nothing is known has no span."""
    spans = [span for each in programs for span in (*each.forecast, *each.events)]
    total = []
    for start, end in pairwise(sorted({edge for span in spans for edge in (span.start, span.end)})):
        if known_kw := [kw for each in programs if (kw := each.at(start)) is not None]:
            total.append(Span(start, end, round(sum(known_kw), 3)))
    return total
