"""Checks an event's units and intervals, and puts it in the form in which it is stored and sent on."""

import math
from dataclasses import replace
from datetime import timedelta
from typing import NamedTuple

from broker.i18n import Text
from broker.policy.events.full_event import EventSignal, FullEvent, SignalInterval, SignalType
from broker.policy.events.units import KILOWATT, Dimension
from broker.policy.programs.program import Program
from broker.policy.rejection import Rejected, RejectionCause
from broker.policy.timeline import YEAR, ZERO

_PRICE_SIGNALS = ("ELECTRICITY_PRICE", "ENERGY_PRICE", "DEMAND_CHARGE", "BID_PRICE")


class NormalisedEvent(NamedTuple):
    template: FullEvent
    repairs: list[str]
    """The names of the repairs that it needed."""


class _PlacedInterval(NamedTuple):
    offset_s: float
    """When the interval begins, counted from the event's start."""
    interval: SignalInterval


def normalise(event: FullEvent, program: Program, strict: bool) -> NormalisedEvent:
    """The event with unique signal IDs and consecutive intervals (rules 2, 102, 103 and 107). Raises Rejected."""
    margins = (event.start_after, event.notification, event.ramp_up, event.recovery)
    if any(abs(margin or ZERO) > YEAR for margin in margins):
        raise _invalid(Text("rejection.long_margin"))
    signals = []
    repairs = []
    for number, signal in enumerate(event.signals):
        unit = signal.unit
        if not unit and _is_load(signal) and program.strategy == "split" and not strict:
            unit = KILOWATT
            repairs.append("dispatch_without_unit")
        if unit and not _takes(signal, unit.dimension):  # Rule 109.
            reason = Text(
                "rejection.unsupported_unit", signal=signal.name, type=signal.type, unit=unit.symbol or unit.dimension
            )
            raise Rejected(RejectionCause.UNSUPPORTED_SIGNAL, reason)
        repeated = any(signal.signal_id == earlier.signal_id for earlier in event.signals[:number])
        signal_id = f"{signal.signal_id}-{number}" if repeated else signal.signal_id
        signals.append(replace(signal, unit=unit, signal_id=signal_id, intervals=_intervals(event, signal)))
    template = replace(
        event,
        signals=tuple(signals),
        start_after=event.start_after and max(event.start_after, ZERO),
        notification=event.notification and max(event.notification, ZERO),
    )
    return NormalisedEvent(template, repairs)


def _is_load(signal: EventSignal) -> bool:
    return signal.name == "LOAD_DISPATCH" and signal.type in (SignalType.SETPOINT, SignalType.DELTA)


def _takes(signal: EventSignal, dimension: Dimension) -> bool:
    """Whether a signal may have such a unit. One of the utility's own (`x-`) may have any: its schools know it."""
    if _is_load(signal):
        return dimension is Dimension.POWER_REAL
    if signal.name in _PRICE_SIGNALS and signal.type in (SignalType.PRICE, SignalType.PRICE_RELATIVE):
        return dimension.is_money
    return signal.name.startswith("x-") or dimension not in (Dimension.CUSTOM, Dimension.GREEN_BUTTON)


def _intervals(event: FullEvent, signal: EventSignal) -> tuple[SignalInterval, ...]:
    intervals = _in_order(event, signal) if any(each.start for each in signal.intervals) else signal.intervals
    values = [each.value for each in intervals]
    if not all(map(math.isfinite, values)):
        raise _invalid(Text("rejection.not_finite", signal=signal.name))
    if signal.is_simple and not set(values) <= {0, 1, 2, 3}:  # Rule 9.
        raise _invalid(Text("rejection.simple_level"))
    durations = [each.duration or ZERO for each in intervals]
    if len(durations) == 1 and not (durations[0] and event.duration):
        durations = [event.duration]
    total_s = sum(each.total_seconds() for each in durations)
    event_s = event.duration.total_seconds()
    if total_s != event_s or (len(durations) > 1 and not event_s):  # Rules 8 and 33.
        raise _invalid(Text("rejection.durations_differ", signal=signal.name, total_s=total_s, event_s=event_s))
    if min(durations, default=ZERO) < ZERO:
        raise _invalid(Text("rejection.negative_duration", signal=signal.name))
    return tuple(map(SignalInterval, durations, values))


def _in_order(event: FullEvent, signal: EventSignal) -> tuple[SignalInterval, ...]:
    """The intervals in the order of their own starts. Raises Rejected unless each begins where the last one ends.

    One with no start follows the one listed before it, and one with no duration lasts until the next.
    """
    placed = []
    offset_s = 0.0
    for each in signal.intervals:
        offset_s = (each.start - event.start).total_seconds() if each.start else offset_s
        placed.append(_PlacedInterval(offset_s, each))
        offset_s += (each.duration or ZERO).total_seconds()
    placed.sort(key=lambda each: each.offset_s)
    ends_s = [later.offset_s for later in placed[1:]] + [event.duration.total_seconds()]
    ordered = []
    expected_s = 0.0
    for (offset_s, each), end_s in zip(placed, ends_s, strict=True):
        if abs(offset_s - expected_s) >= 1:
            raise _invalid(Text("rejection.gap", signal=signal.name, offset_s=offset_s, expected_s=expected_s))
        duration = timedelta(seconds=round(end_s - expected_s)) if each.duration is None else each.duration
        ordered.append(replace(each, duration=duration))
        expected_s += duration.total_seconds()
    return tuple(ordered)


def _invalid(reason: Text) -> Rejected:
    return Rejected(RejectionCause.INVALID_DATA, reason)
