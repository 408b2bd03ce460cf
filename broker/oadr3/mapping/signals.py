"""Which payload type says what a signal says.

Names alone mislead. In a programme whose values are reductions, a set point is an amount to shed; copied into
DISPATCH_SETPOINT, "shed 12 kW" would read "consume 12 kW".
"""

from collections.abc import Sequence
from typing import NamedTuple

from broker.i18n import Text
from broker.oadr3.mapping.units import CELSIUS, FAHRENHEIT, read_unit, scaled, write_unit
from broker.oadr3.messages import INTEGER_TYPES, ApiVersion, EventPayloadDescriptor
from broker.policy.events.full_event import EventSignal, SignalType
from broker.policy.events.units import KILOWATT, SignalUnit, price_per_kwh
from broker.policy.programs.program import Program
from broker.policy.rejection import Rejected, RejectionCause

RELATIVE = "DISPATCH_SETPOINT_RELATIVE"
_PERCENT_OFFSET = "CONTROL_LEVEL_OFFSET_PERCENT"


class SignalKind(NamedTuple):
    name: str
    type: SignalType


SETPOINT = SignalKind("LOAD_DISPATCH", SignalType.SETPOINT)
DELTA = SignalKind("LOAD_DISPATCH", SignalType.DELTA)
_PRICE = SignalKind("ELECTRICITY_PRICE", SignalType.PRICE)

# In the order in which an event's payloads are preferred as its main signal.
STANDARD_KINDS = {
    RELATIVE: DELTA,
    "DISPATCH_SETPOINT": SETPOINT,
    "IMPORT_CAPACITY_LIMIT": SETPOINT,
    "CONTROL_SETPOINT": SignalKind("LOAD_CONTROL", SignalType.LOAD_CONTROL_SETPOINT),
    "CONTROL_LEVEL_OFFSET": SignalKind("LOAD_CONTROL", SignalType.LOAD_CONTROL_LEVEL_OFFSET),
    _PERCENT_OFFSET: SignalKind("LOAD_CONTROL", SignalType.LOAD_CONTROL_PERCENT_OFFSET),
    "PRICE": _PRICE,
    "SIMPLE": SignalKind("SIMPLE", SignalType.LEVEL),
}
_PAYLOAD_TYPES = {kind: name for name, kind in reversed(STANDARD_KINDS.items())} | {
    SignalKind("ENERGY_PRICE", SignalType.PRICE): "PRICE"
}
_ONLY_IN_3_1 = ("CONTROL_LEVEL_OFFSET", _PERCENT_OFFSET)


class WrittenSignal(NamedTuple):
    descriptor: EventPayloadDescriptor
    values: list[float]
    rounded: bool
    """Its type takes whole numbers, and some were not."""


class ReadSignal(NamedTuple):
    kind: SignalKind
    unit: SignalUnit | None
    values: list[float]
    idle_value: float | None
    """The value that asks nothing of a school, if there is one."""


def write_signal(signal: EventSignal, program: Program, version: ApiVersion) -> WrittenSignal | None:
    """Returns the signal as a school's payloads, or None if the version has no type for it."""
    kind = STANDARD_KINDS["SIMPLE"] if signal.is_simple else SignalKind(signal.name, signal.type)
    is_reduction = kind in (SETPOINT, DELTA) and program.value_means == "reduction"
    rule = program.openadr3.schools
    named = rule.payload_type if program.is_own_signal(*kind) else None
    payload_type = named or _payload_type(DELTA if is_reduction else kind, signal.signal_id, version)
    if payload_type is None:
        return None
    units, currency, factor = write_unit(signal.unit or _usual_unit(kind, program))
    if payload_type == _PERCENT_OFFSET:
        units, factor = "PERCENT", 0.01  # A fraction in OpenADR 3.
    if rule.shed_sign == "positive" and (is_reduction or kind == DELTA):
        factor = -factor
    values = [scaled(-abs(each.value) if is_reduction else each.value, factor) for each in signal.intervals]
    written: list[float] = [round(value) for value in values] if payload_type in INTEGER_TYPES else values
    return WrittenSignal(EventPayloadDescriptor(payload_type, units, currency), written, written != values)


def kind_of(payload_type: str, program: Program) -> SignalKind:
    """Returns the signal that a utility's payload stands for. One that has no counterpart is relayed as private."""
    if payload_type == program.openadr3.utility.payload_type:
        return _own_kind(program)
    name = payload_type if payload_type.startswith("x-") else f"x-{payload_type}"
    return STANDARD_KINDS.get(payload_type) or SignalKind(name, SignalType.SETPOINT)


def read_signal(descriptor: EventPayloadDescriptor, stated: Sequence[float], program: Program) -> ReadSignal:
    """Returns a utility's payloads as the programme's schools expect them. Raises Rejected if they mean otherwise."""
    payload_type, rule = descriptor.payload_type, program.openadr3.utility
    kind, unit, values = kind_of(payload_type, program), read_unit(descriptor), [float(value) for value in stated]
    if unit and unit.is_real_power:  # Schools expect kW.
        unit, values = KILOWATT, [scaled(value, unit.to_kilo) for value in values]
    reduces = kind in (SETPOINT, DELTA) and program.value_means == "reduction"
    if reduces and kind == SETPOINT and payload_type != rule.payload_type:
        reason = Text("openadr3.ceiling_for_reduction", payload_type=payload_type, program=program.id)
        raise Rejected(RejectionCause.UNSUPPORTED_SIGNAL, reason)
    if (reduces or kind == DELTA) and rule.shed_sign == "positive":
        values = [scaled(value, -1) for value in values]
    if reduces:
        if max(values) > 0:
            reason = Text("openadr3.asks_for_more", payload_type=payload_type, program=program.id, sign=rule.shed_sign)
            raise Rejected(RejectionCause.INVALID_DATA, reason)
        kind = DELTA if _own_kind(program) == DELTA else SETPOINT
        values = values if kind == DELTA else [abs(value) for value in values]
    elif payload_type == _PERCENT_OFFSET:
        unit, values = None, [scaled(value, 100) for value in values]
    elif unit == FAHRENHEIT and _usual_unit(kind, program) == CELSIUS:
        unit, values = CELSIUS, [round((value - 32) / 1.8, 2) for value in values]
    elif kind == _PRICE and not descriptor.currency and descriptor.units in (None, "KWH"):
        unit = _usual_unit(kind, program)
    elif kind.type is SignalType.LEVEL:
        unit = None
    can_idle = reduces or kind == DELTA or payload_type in ("SIMPLE", *_ONLY_IN_3_1)
    return ReadSignal(kind, unit, values, 0.0 if can_idle else None)


def _payload_type(kind: SignalKind, signal_id: str, version: ApiVersion) -> str | None:
    """The payload type for a signal. One read from OpenADR 3 has its type as its ID, and goes out under it again."""
    if kind.name.startswith("x-"):
        is_relayed = kind.name == f"x-{signal_id}" and signal_id not in STANDARD_KINDS
        return signal_id if is_relayed else kind.name[:128]
    payload_type = signal_id if STANDARD_KINDS.get(signal_id) == kind else _PAYLOAD_TYPES.get(kind)
    return None if version is ApiVersion.V3_0 and payload_type in _ONLY_IN_3_1 else payload_type


def _own_kind(program: Program) -> SignalKind:
    return SignalKind(program.signal.name, SignalType(program.signal.type)) if program.signal else SETPOINT


def _usual_unit(kind: SignalKind, program: Program) -> SignalUnit | None:
    """The unit of a signal that gives none."""
    if kind in (SETPOINT, DELTA):
        return KILOWATT if program.strategy == "split" else None
    if not program.signal or kind != _own_kind(program):
        return None
    if program.signal.currency:
        return price_per_kwh(program.signal.currency)
    return {"°C": CELSIUS, "℃": CELSIUS, "°F": FAHRENHEIT}.get(program.signal.unit)
