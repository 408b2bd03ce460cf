"""Reads a utility's event: whether it is meant for the broker, its programme, and what the policy is to make of it."""

import math
from dataclasses import replace
from datetime import datetime, timedelta

from broker.errors import OadrError
from broker.oadr2 import wire
from broker.policy.event import Event, why_invalid, why_unsupported
from broker.policy.programs.program import PORTFOLIO, Program, Programs
from broker.policy.timeline import YEAR, ZERO, Step
from broker.settings import Upstream

_AMOUNTS = (wire.SignalType.SETPOINT, wire.SignalType.DELTA)
_PRICES = ("ELECTRICITY_PRICE", "ENERGY_PRICE", "DEMAND_CHARGE", "BID_PRICE")


def program_for(event: wire.EiEvent, programs: Programs, config: Upstream | None, ven_id: str | None) -> Program:
    """Raises 462 for an event that matches no programme, or that is aimed at others (rules 22 and 48)."""
    signal_targets = [signal.target for signal in event.signals if signal.target]
    mrids = [mrid for target in (event.target, *signal_targets) for mrid in target.end_device_assets]
    program = programs.match(mrids, event.market_context, event.target.group_ids)
    if not program:
        named = {"market context": [event.market_context], "mrid": mrids, "group": event.target.group_ids}
        particulars = ", ".join(f"{name} {' or '.join(values)}" for name, values in named.items() if values)
        raise OadrError(wire.Code.TARGET_MISMATCH, f"no programme matches {particulars}")
    if not _includes_us(event.target, program, config, ven_id):
        reason = "eiTarget names neither this VEN nor any of its groups, parties or resources"
        raise OadrError(wire.Code.TARGET_MISMATCH, reason)
    if not all(_includes_us(target, program, config, ven_id) for target in signal_targets):
        raise OadrError(wire.Code.DEPLOYMENT_ERROR, "a signal's eiTarget names no resource of this VEN")  # Rule 112.
    planned = {each.match.mrid for each in programs if each.match.mrid}
    signal_plans = (planned.intersection(each.end_device_assets) for each in signal_targets)
    if any(plans and program.match.mrid not in plans for plans in signal_plans):
        raise OadrError(wire.Code.DEPLOYMENT_ERROR, "its signals are for different programmes; send an event for each")
    return program


def tidied(event: wire.EiEvent, program: Program, strict: bool) -> tuple[wire.EiEvent, list[str]]:
    """The event as rules 2, 102, 103 and 107 want it sent on, and the repairs that it needed. Raises OadrError."""
    margins = (event.start_after, event.notification, event.ramp_up, event.recovery)
    if any(abs(margin or ZERO) > YEAR for margin in margins):
        raise OadrError(wire.Code.INVALID_DATA, "its tolerance, notification, ramp-up or recovery is over a year")
    signals, repairs = [], []
    for number, signal in enumerate(event.signals):
        unit = signal.unit
        if not unit and _is_load(signal) and program.strategy == "split" and not strict:
            unit = wire.KW
            repairs.append("dispatch_without_unit")
        if unit and not _fits(signal, unit.kind):
            reason = f"{signal.name} {signal.type} in {unit.units or unit.kind} is not supported"
            raise OadrError(wire.Code.SIGNAL_NOT_SUPPORTED, reason)  # Rule 109.
        repeated = any(signal.signal_id == earlier.signal_id for earlier in event.signals[:number])
        signal_id = f"{signal.signal_id}-{number}" if repeated else signal.signal_id
        signals.append(replace(signal, unit=unit, signal_id=signal_id, intervals=_intervals(event, signal)))
    start_after, notification = (margin and max(margin, ZERO) for margin in margins[:2])
    return replace(event, signals=tuple(signals), start_after=start_after, notification=notification), repairs


def for_policy(template: wire.EiEvent, program: Program, key: str, revision: int, created: datetime) -> Event:
    """`template` has been tidied. Raises OadrError."""
    signal = main_signal(template, program)
    event = Event(
        key,
        revision,
        created,
        template.start,
        tuple(Step(each.duration or ZERO, each.value * kw_per_unit(signal)) for each in signal.intervals),
        signal_type=signal.type.value,
        is_power=_is_power(signal),
        market_context=template.market_context,
        priority=template.priority or 0,
        test=template.is_test,
        start_after=template.start_after or ZERO,
    )
    if reason := why_invalid(event, program):
        raise OadrError(wire.Code.INVALID_DATA, reason)
    return event


def main_signal(event: wire.EiEvent, program: Program) -> wire.Signal:
    """The signal that the policy decides on. Raises 460 if the programme can act on none (rule 109)."""
    reasons = []
    for signal in event.signals:
        if program.strategy == "split" and signal.name != "LOAD_DISPATCH":
            reasons.append(f'programme "{program.id}" splits LOAD_DISPATCH, and this is {signal.name}')
        elif reason := why_unsupported(program, signal.type, _is_power(signal)):
            reasons.append(reason)
        else:
            return signal
    raise OadrError(wire.Code.SIGNAL_NOT_SUPPORTED, reasons[0] if reasons else "the event has no signal")


def kw_per_unit(signal: wire.Signal) -> float:
    """1 for a signal that is not a power."""
    return signal.unit.to_kilo if signal.unit and _is_power(signal) else 1.0


def is_simple(signal: wire.Signal) -> bool:
    return signal.name.upper() == "SIMPLE"


def _is_power(signal: wire.Signal) -> bool:
    return signal.unit is not None and signal.unit.kind is wire.UnitKind.POWER_REAL


def _is_load(signal: wire.Signal) -> bool:
    return signal.name == "LOAD_DISPATCH" and signal.type in _AMOUNTS


def _fits(signal: wire.Signal, kind: wire.UnitKind) -> bool:
    """A signal of the utility's own (`x-`) may have any unit: its schools know what it means."""
    if _is_load(signal):
        return kind is wire.UnitKind.POWER_REAL
    if signal.name in _PRICES and signal.type in (wire.SignalType.PRICE, wire.SignalType.PRICE_RELATIVE):
        return kind.startswith("currency")
    return signal.name.startswith("x-") or kind not in (wire.UnitKind.CUSTOM, wire.UnitKind.GREEN_BUTTON)


def _intervals(event: wire.EiEvent, signal: wire.Signal) -> tuple[wire.Interval, ...]:
    intervals = _in_order(event, signal) if any(each.start for each in signal.intervals) else signal.intervals
    values = [each.value for each in intervals]
    if not all(map(math.isfinite, values)):
        raise OadrError(wire.Code.INVALID_DATA, f"{signal.name} has a value that is not a finite number")
    if is_simple(signal) and not set(values) <= {0, 1, 2, 3}:
        raise OadrError(wire.Code.INVALID_DATA, "a SIMPLE level is 0, 1, 2 or 3")  # Rule 9.
    durations = [each.duration or ZERO for each in intervals]
    if len(durations) == 1 and not (durations[0] and event.duration):
        durations = [event.duration]
    total_s, event_s = sum(each.total_seconds() for each in durations), event.duration.total_seconds()
    if total_s != event_s or (len(durations) > 1 and not event_s):
        reason = f"the intervals of {signal.name} last {total_s:g} s, but the event {event_s:g} s"
        raise OadrError(wire.Code.INVALID_DATA, reason)  # Rules 8 and 33.
    if min(durations, default=ZERO) < ZERO:
        raise OadrError(wire.Code.INVALID_DATA, f"{signal.name} has an interval of negative duration")
    return tuple(map(wire.Interval, durations, values))


def _in_order(event: wire.EiEvent, signal: wire.Signal) -> tuple[wire.Interval, ...]:
    """The intervals in the order of their own starts. Raises 454 unless each begins where the last one ends.

    One with no start follows the one listed before it, and one with no duration lasts until the next.
    """
    placed: list[tuple[float, wire.Interval]] = []
    offset_s = 0.0
    for each in signal.intervals:
        offset_s = (each.start - event.start).total_seconds() if each.start else offset_s
        placed.append((offset_s, each))
        offset_s += (each.duration or ZERO).total_seconds()
    placed.sort(key=lambda pair: pair[0])
    ends_s = [offset_s for offset_s, _ in placed[1:]] + [event.duration.total_seconds()]
    ordered, expected_s = [], 0.0
    for (offset_s, each), end_s in zip(placed, ends_s, strict=True):
        if abs(offset_s - expected_s) >= 1:
            reason = f"an interval of {signal.name} starts at {offset_s:g} s into the event, not at {expected_s:g} s"
            raise OadrError(wire.Code.INVALID_DATA, f"{reason}; intervals must leave no pause and not overlap")
        duration = timedelta(seconds=round(end_s - expected_s)) if each.duration is None else each.duration
        ordered.append(replace(each, duration=duration))
        expected_s += duration.total_seconds()
    return tuple(ordered)


def _includes_us(target: wire.Target, program: Program, config: Upstream | None, ven_id: str | None) -> bool:
    """Any one match counts. With no `ven_id`, as before registration, any venID does."""
    groups, parties, resources = (config.group_ids, config.party_ids, config.resource_ids) if config else ((), (), ())
    return bool(
        target.is_empty
        or (ven_id in target.ven_ids if ven_id else target.ven_ids)
        or program.match.mrid in target.end_device_assets
        # Only the schools know their devices, so a device class counts unless VENs are named beside it.
        or (target.end_device_assets and not target.ven_ids)
        or {*groups, program.match.group_id} & {*target.group_ids, *target.group_names}
        or set(parties) & set(target.party_ids)
        or {*resources, PORTFOLIO, program.id} & set(target.resource_ids)
    )
