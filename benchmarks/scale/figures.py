"""A measured figure, its target, and how it is printed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median


@dataclass(frozen=True, slots=True)
class Figure:
    name: str
    rounds: Sequence[float]
    unit: str
    most: float | None = None
    """The target, which the median of the rounds is held to."""
    note: str = ""

    @property
    def value(self) -> float:
        return median(self.rounds)

    @property
    def missed(self) -> bool:
        return self.most is not None and self.value > self.most

    def __str__(self) -> str:
        spread = f"({_short(min(self.rounds))} to {_short(max(self.rounds))})" if len(self.rounds) > 1 else ""
        verdict = "" if self.most is None else f"{'MISSED' if self.missed else 'met'}: at most {_short(self.most)}"
        return f"{self.name:<65} {_short(self.value):>6} {self.unit:<3}{spread:<19}{verdict:<22}{self.note}".rstrip()


def ratios(above: Sequence[float], below: Sequence[float]) -> list[float]:
    """Round by round, so that a slow spell of the machine falls on both sides."""
    return [one / other for one, other in zip(above, below, strict=True)]


def percentile(values: Sequence[float], percent: float) -> float:
    return sorted(values)[math.ceil(len(values) * percent / 100) - 1]


def _short(number: float) -> str:
    return f"{number:,.0f}" if number >= 100 else f"{number:.3g}"
