"""The policy's view of one event, and what its numbers mean."""

import math
from dataclasses import dataclass
from datetime import datetime, timedelta
from enum import Enum
from typing import NewType

from broker.i18n import Text
from broker.policy.programs.program import Program
from broker.policy.timeline import DAY, Span, Step, Window, spans_of, window_of

EventKey = NewType("EventKey", str)
"""The broker's own name for an event. The utility's ID may be reused, and a site has an ID of its own."""

ABSURD_KW = 1e9
"""A terawatt: no portfolio is asked for that."""
_LONGEST = DAY * 3660


@dataclass(frozen=True, slots=True)
class Event:
    key: EventKey
    revision: int
    """The broker's own count of its changes, a cancellation included."""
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
    signal_name: str = ""
    """The main signal's name, such as LOAD_DISPATCH; empty if it is not known."""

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


def why_unsupported(program: Program, signal_type: str, is_power: bool) -> Text | None:
    """Why a programme cannot act on a signal; the utility is then answered 460."""
    if program.strategy == "split" and not (is_power and signal_type in ("setpoint", "delta")):
        if is_power:
            return Text("decision.unsupported_type", program=program.label, type=signal_type)
        return Text("decision.not_a_power", program=program.label, type=signal_type)
    return None


def why_invalid(event: Event, program: Program) -> Text | None:
    """Why an event's numbers cannot be meant."""
    if not event.steps:
        return Text("decision.no_intervals")
    if not 1970 <= event.start.year <= 2200:
        return Text("decision.absurd_year", year=event.start.year)
    if sum(step.duration / _LONGEST for step in event.steps) > 1:
        return Text("decision.absurd_length")
    is_amount = meaning_of(program, event.signal_type) is Meaning.REDUCTION and event.signal_type != "delta"
    for number, step in enumerate(event.steps):
        if step.duration < timedelta(0):
            return Text("decision.negative_duration", interval=number)
        if not math.isfinite(step.value):
            return Text("decision.not_finite", interval=number, value=str(step.value))
        if event.is_power and abs(step.value) >= ABSURD_KW:
            return Text("decision.absurd_power", interval=number, kw=step.value)
        if is_amount and step.value < 0:
            return Text("decision.negative_shed", interval=number, kw=step.value)
    return None
