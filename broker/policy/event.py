"""The policy's view of one event, and what its numbers mean."""

import math
from dataclasses import dataclass
from datetime import datetime, timedelta
from enum import Enum

from broker.policy.programs.program import Program
from broker.policy.timeline import DAY, Span, Step, Window, spans_of, window_of

ABSURD_KW = 1e9
"""A terawatt: no portfolio is asked for that."""
_LONGEST = DAY * 3660


@dataclass(frozen=True, slots=True)
class Event:
    key: str
    revision: int
    """Rises with every change, a cancellation included."""
    created: datetime
    """When the event was first announced; a modification keeps it."""
    start: datetime
    steps: tuple[Step, ...]
    """The main signal, in kW when it is a power. A total duration of zero means open-ended."""
    signal_type: str = "setpoint"
    is_power: bool = True
    market_context: str = ""
    priority: int = 0
    """Rule 3: 1 is the highest, and 0 is none."""
    test: bool = False
    cancelled: bool = False
    start_after: timedelta = timedelta(0)

    @property
    def window(self) -> Window:
        return window_of(self.start, self.steps)

    @property
    def spans(self) -> list[Span]:
        return spans_of(self.start, self.steps)


class Meaning(Enum):
    """What a value of the main signal asks of a school."""

    REDUCTION = "reduction"
    CEILING = "ceiling"
    CHANGE = "change"
    INSTRUCTION = "instruction"
    """A level, price or set point that is passed on, and names no share."""

    def shed_kw(self, value: float, baseline_kw: float | None) -> float | None:
        """The load that a value asks a school to drop, when that can be told."""
        if self is Meaning.REDUCTION:
            return abs(value)
        if self is Meaning.CHANGE:
            return max(-value, 0.0)
        if self is Meaning.CEILING and baseline_kw is not None:
            return max(baseline_kw - value, 0.0)
        return None


def meaning_of(program: Program, signal_type: str) -> Meaning:
    if program.strategy != "split":
        return Meaning.INSTRUCTION
    if program.value_means == "reduction":
        return Meaning.REDUCTION
    return Meaning.CHANGE if signal_type == "delta" else Meaning.CEILING


def why_unsupported(program: Program, signal_type: str, is_power: bool) -> str | None:
    """Why a programme cannot act on a signal; the utility is then answered 460."""
    if program.strategy == "split" and not (is_power and signal_type in ("setpoint", "delta")):
        given = f"a {signal_type} signal" + ("" if is_power else " that is not in a unit of power")
        return f'programme "{program.id}" splits a setpoint or a delta in a unit of power, and this is {given}'
    return None


def why_invalid(event: Event, program: Program) -> str | None:
    """Why an event's numbers cannot be meant."""
    if not event.steps:
        return "the signal has no intervals"
    if not 1970 <= event.start.year <= 2200:
        return f"the event starts in the year {event.start.year}"
    if sum(step.duration / _LONGEST for step in event.steps) > 1:
        return "the event lasts more than ten years"
    is_amount = meaning_of(program, event.signal_type) is Meaning.REDUCTION and event.signal_type != "delta"
    for number, step in enumerate(event.steps):
        if step.duration < timedelta(0):
            return f"interval {number} has a negative duration"
        if not math.isfinite(step.value):
            return f"the value of interval {number} is {step.value}, not a finite number"
        if event.is_power and abs(step.value) >= ABSURD_KW:
            return f"interval {number} asks for {step.value:g} kW, which no portfolio can mean"
        if is_amount and step.value < 0:
            return f"interval {number} asks to shed {step.value:g} kW; an amount to shed cannot be negative"
    return None
