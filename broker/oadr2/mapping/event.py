"""Turns an oadrEvent into a neutral event and back, with nothing lost but the intervals' uids, which only count.

2.0b has no place for a neutral event's name, payload types or extra payloads.
"""

from broker.i18n import Text
from broker.oadr2 import wire
from broker.oadr2.mapping.targets import targets_from_wire, targets_to_wire
from broker.oadr2.messages.units import Feed
from broker.policy.events.full_event import EventBaseline, EventSignal, FullEvent, SignalInterval
from broker.policy.events.units import Dimension, PowerSupply, SignalUnit
from broker.policy.rejection import Rejected, RejectionCause

_SCALES = {scale.exponent: scale for scale in wire.Scale}


def from_wire(event: wire.EiEvent) -> FullEvent:
    return FullEvent(
        event_id=event.event_id,
        modification_number=event.modification_number,
        modified_at=event.modified_at,
        modification_reason=event.modification_reason,
        priority=event.priority,
        market_context=event.market_context,
        created_at=event.created_at,
        status=event.status,
        test=event.is_test,
        test_label=event.test_event,
        comment=event.vtn_comment,
        start=event.start,
        duration=event.duration,
        start_after=event.start_after,
        notification=event.notification,
        ramp_up=event.ramp_up,
        recovery=event.recovery,
        signals=tuple(map(_signal_from_wire, event.signals)),
        baseline=_baseline_from_wire(event.baseline) if event.baseline else None,
        targets=targets_from_wire(event.target),
        response_required=event.response_required is wire.ResponseRequired.ALWAYS,
    )


def to_wire(event: FullEvent) -> wire.EiEvent:
    return wire.EiEvent(
        event_id=wire.EventId(event.event_id),
        modification_number=event.modification_number,
        modified_at=event.modified_at,
        modification_reason=event.modification_reason,
        priority=event.priority,
        market_context=event.market_context,
        created_at=event.created_at,
        status=event.status,
        test_event="true" if event.test and not event.test_label else event.test_label,
        vtn_comment=event.comment,
        start=event.start,
        duration=event.duration,
        start_after=event.start_after,
        notification=event.notification,
        ramp_up=event.ramp_up,
        recovery=event.recovery,
        signals=tuple(map(_signal_to_wire, event.signals)),
        baseline=_baseline_to_wire(event.baseline) if event.baseline else None,
        target=targets_to_wire(event.targets),
        response_required=wire.ResponseRequired.ALWAYS if event.response_required else wire.ResponseRequired.NEVER,
    )


def check_writable(event: FullEvent) -> None:
    """Raises Rejected for an event that the schema forbids. Once stored, it would break each school's poll."""
    message = wire.DistributeEvent(wire.RequestId("check"), wire.VtnId("check"), (to_wire(event),))
    try:
        wire.decode(wire.encode(message), strict=True)
    except wire.WireError as error:
        raise Rejected(RejectionCause.UNSUPPORTED_SIGNAL, Text.of(error)) from None


def _signal_from_wire(signal: wire.Signal) -> EventSignal:
    return EventSignal(
        signal.name,
        signal.type,
        signal.signal_id,
        _intervals_from_wire(signal.intervals),
        _unit_from_wire(signal.unit) if signal.unit else None,
        targets_from_wire(signal.target) if signal.target else (),
        signal.current_value,
    )


def _signal_to_wire(signal: EventSignal) -> wire.Signal:
    return wire.Signal(
        signal.name,
        signal.type,
        signal.signal_id,
        _intervals_to_wire(signal.intervals),
        _unit_to_wire(signal.unit) if signal.unit else None,
        targets_to_wire(signal.targets) if signal.targets else None,
        signal.current_value,
    )


def _baseline_from_wire(baseline: wire.Baseline) -> EventBaseline:
    return EventBaseline(
        baseline_id=baseline.baseline_id,
        name=baseline.name,
        start=baseline.start,
        duration=baseline.duration,
        intervals=_intervals_from_wire(baseline.intervals),
        resource_ids=baseline.resource_ids,
        unit=_unit_from_wire(baseline.unit) if baseline.unit else None,
    )


def _baseline_to_wire(baseline: EventBaseline) -> wire.Baseline:
    return wire.Baseline(
        baseline_id=baseline.baseline_id,
        name=baseline.name,
        start=baseline.start,
        duration=baseline.duration,
        intervals=_intervals_to_wire(baseline.intervals),
        resource_ids=baseline.resource_ids,
        unit=_unit_to_wire(baseline.unit) if baseline.unit else None,
    )


def _intervals_from_wire(intervals: tuple[wire.EiInterval, ...]) -> tuple[SignalInterval, ...]:
    return tuple(SignalInterval(each.duration, each.value, each.start) for each in intervals)


def _intervals_to_wire(intervals: tuple[SignalInterval, ...]) -> tuple[wire.EiInterval, ...]:
    # Rule 2: an interval's uid is its number.
    return tuple(wire.EiInterval(each.duration, each.value, str(uid), each.start) for uid, each in enumerate(intervals))


def _unit_from_wire(unit: wire.Unit) -> SignalUnit:
    power = unit.power_attributes
    return SignalUnit(
        dimension=Dimension[unit.kind.name],
        symbol=unit.units,
        exponent=unit.scale.exponent,
        description=unit.description,
        supply=PowerSupply(power.hertz, power.voltage, power.ac) if power else None,
        pulse_factor=unit.pulse_factor,
        definition=unit.feed,
    )


def _unit_to_wire(unit: SignalUnit) -> wire.Unit:
    supply = unit.supply
    return wire.Unit(
        kind=wire.UnitKind[unit.dimension.name],
        description=unit.description,
        units=unit.symbol,
        scale=_SCALES[unit.exponent],
        power_attributes=wire.PowerAttributes(supply.hertz, supply.voltage, supply.ac) if supply else None,
        pulse_factor=unit.pulse_factor,
        feed=None if unit.definition is None else Feed(unit.definition),
    )
