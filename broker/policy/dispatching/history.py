"""Keeps a school's history, and reads from it the budget used and how well the school delivers."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime

from msgspec import structs

from broker.policy.dispatching.cycling import count_cycles
from broker.policy.dispatching.dispatch import Dispatch
from broker.policy.event import Event, Meaning, meaning_of
from broker.policy.programs.market import normalise_context
from broker.policy.programs.program import Program
from broker.policy.state import ObservedResponse, Participation
from broker.policy.timeline import DAY, HOUR, OPEN_END, Span, Window

History = tuple[Participation, ...]

REMEMBERED_EVENTS = 12
"""How many of the latest events are kept in any case, and learned from."""
_MOST_UNBUDGETED_LINES = 64
_EVENTS_OF_TRUST = 2
"""A school starts as if it had delivered in full this often, so that one bad day does not condemn it."""
_LEAST_RELIABILITY = 0.2


@dataclass(frozen=True, slots=True)
class Budget:
    period: str
    events: int
    hours_used: float
    hours_allowed: float | None


def record_dispatch(history: History, event: Event, program: Program, dispatch: Dispatch) -> History:
    """The history with this event's line brought up to date. Save it in one transaction with the dispatch."""
    lines = [line for line in history if line.event_key != event.key]
    if spans := dispatch.asked():
        # Rules 30 and 65: a randomised start moves the end too, and the school is taken until then.
        end = min(spans[-1].end + event.start_after, OPEN_END)
        line = Participation(
            event_key=event.key,
            window=Window(spans[0].start, end),
            hours=0.0 if event.test else hours_of(spans),
            cycles=0 if event.test else count_cycles(program, spans),
            asked_kwh=asked_kwh(meaning_of(program, event.signal_type), spans, dispatch.baseline_kw),
            market_context=normalise_context(event.market_context),
            priority=event.priority,
        )
        lines.append(line)
    return _bounded(lines, program, dispatch.changed_at)


def record_outcome(
    history: History,
    key: str,
    hours: float,
    asked: float | None,
    delivered: float | None,
    response: ObservedResponse | None,
) -> History:
    """The history with an event's line as it was settled. Time that the school sat out goes back to its budget.

    A test, which has no hours, says nothing of reliability: a school need not act on one. A `response` of None
    forgets what earlier readings had shown.
    """
    return tuple(
        structs.replace(
            line,
            hours=min(line.hours, hours),
            cycles=line.cycles if hours else 0,
            asked_kwh=asked,
            delivered_kwh=delivered if line.hours else None,
            response=response,
        )
        if line.event_key == key
        else line
        for line in history
    )


def budget_used(history: History, program: Program, day: date) -> Budget:
    """What a school has served or is booked for, in the period that holds `day`."""
    period = program.period_of(day)
    hours = [
        line.hours
        for line in history
        if line.hours and line.window.overlaps(period.window) and not line.window.open_ended
    ]
    return Budget(period.name, len(hours), sum(hours), program.hours_per_period)


def reliability(history: History, but_for: str = "") -> float:
    """The part of a share that the school can be expected to deliver: 1 until its record says less."""
    ratios = [
        min(max(line.delivered_kwh / line.asked_kwh, 0.0), 1.5)
        for line in history[-REMEMBERED_EVENTS:]
        if line.asked_kwh and line.delivered_kwh is not None and line.event_key != but_for
    ]
    return min(max((sum(ratios) + _EVENTS_OF_TRUST) / (len(ratios) + _EVENTS_OF_TRUST), _LEAST_RELIABILITY), 1.0)


def hours_of(spans: Sequence[Span]) -> float:
    return sum([(span.end - span.start) / HOUR for span in spans])


def asked_kwh(meaning: Meaning, spans: Sequence[Span], baseline_kw: float | None) -> float | None:
    """None when the signal names no amount, or has no end."""
    total_kwh = 0.0
    for span in spans:
        shed_kw = meaning.shed_kw(span.value, baseline_kw)
        if shed_kw is None or span.end >= OPEN_END:
            return None
        total_kwh += shed_kw * ((span.end - span.start) / HOUR)
    return None if meaning is Meaning.INSTRUCTION else total_kwh


def _bounded(lines: list[Participation], program: Program, now: datetime) -> History:
    """Keeps the latest lines, and every line that a limit still depends on."""
    lines.sort(key=lambda line: line.window.start)
    if len(lines) <= REMEMBERED_EVENTS:
        return tuple(lines)
    recently = now - DAY * 2
    period_start = program.period_at(recently).window.start
    return tuple(
        line
        for age, line in zip(range(len(lines), 0, -1), lines, strict=True)
        if age <= REMEMBERED_EVENTS
        or line.window.end > recently
        or (
            line.window.end > period_start
            and line.hours
            and (program.hours_per_period or age <= _MOST_UNBUDGETED_LINES)
        )
    )
