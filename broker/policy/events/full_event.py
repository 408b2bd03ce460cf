"""An event with all that is said of it, in no protocol's terms.

The same type holds an event as it arrives, the template that is stored, and the event that one site gets.
`broker.policy.event.Event` is the small part of it that decisions rest on.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime, timedelta
from enum import StrEnum

from broker.i18n import Text
from broker.policy.events.units import SignalUnit


class EventStatus(StrEnum):
    NONE = "none"
    FAR = "far"
    NEAR = "near"
    ACTIVE = "active"
    COMPLETED = "completed"
    CANCELLED = "cancelled"


class SignalType(StrEnum):
    DELTA = "delta"
    LEVEL = "level"
    MULTIPLIER = "multiplier"
    PRICE = "price"
    PRICE_MULTIPLIER = "priceMultiplier"
    PRICE_RELATIVE = "priceRelative"
    PRODUCT = "product"  # 2.0a only
    SETPOINT = "setpoint"
    LOAD_CONTROL_CAPACITY = "x-loadControlCapacity"
    LOAD_CONTROL_LEVEL_OFFSET = "x-loadControlLevelOffset"
    LOAD_CONTROL_PERCENT_OFFSET = "x-loadControlPercentOffset"
    LOAD_CONTROL_SETPOINT = "x-loadControlSetpoint"


class TargetKind(StrEnum):
    VEN = "ven"
    PARTY = "party"
    GROUP = "group"
    GROUP_NAME = "group_name"
    RESOURCE = "resource"
    DEVICE = "device"
    """A class of device. Taipower names its programmes this way."""
    METER = "meter"
    PRICING_NODE = "pricing_node"
    AGGREGATED_PRICING_NODE = "aggregated_pricing_node"
    DELIVERY_POINT = "delivery_point"
    SERVICE_AREA = "service_area"
    SERVICE_LOCATION = "service_location"
    TRANSPORT_INTERFACE = "transport_interface"


@dataclass(frozen=True, slots=True)
class EventTarget:
    """One of those whom an event or a signal is for. Any one match counts, and no target means the recipient."""

    kind: TargetKind
    name: str = ""
    second_name: str = ""
    """Of an area, the name of its polygon. Of a transport interface, its point of delivery."""
    coordinates: tuple[float, ...] = ()
    """The outline of an area."""


def names_of(targets: Iterable[EventTarget], *kinds: TargetKind) -> tuple[str, ...]:
    return tuple(target.name for target in targets if target.kind in kinds)


@dataclass(frozen=True, slots=True)
class SignalInterval:
    """One value of a signal or a baseline. Once normalised, a signal's intervals have a duration and no start."""

    duration: timedelta | None
    value: float
    start: datetime | None = None


@dataclass(frozen=True, slots=True)
class EventSignal:
    name: str
    """As a policy names signals, such as LOAD_DISPATCH. A name of the utility's own begins with `x-`."""
    type: SignalType
    signal_id: str
    intervals: tuple[SignalInterval, ...]
    unit: SignalUnit | None = None
    targets: tuple[EventTarget, ...] = ()
    current_value: float | None = None
    payload_type: str | None = None
    """The source's own name for its values, such as IMPORT_CAPACITY_LIMIT, where `name` and `type` do not say it."""

    @property
    def is_simple(self) -> bool:
        return self.name.upper() == "SIMPLE"

    @property
    def is_power(self) -> bool:
        return self.unit is not None and self.unit.is_real_power

    @property
    def kw_per_unit(self) -> float:
        """What a value is multiplied by to be in kW; 1 for a signal that is not a power."""
        return self.unit.to_kilo if self.unit and self.is_power else 1.0


@dataclass(frozen=True, slots=True, kw_only=True)
class EventBaseline:
    baseline_id: str
    name: str
    start: datetime
    duration: timedelta
    intervals: tuple[SignalInterval, ...]
    resource_ids: tuple[str, ...] = ()
    unit: SignalUnit | None = None


@dataclass(frozen=True, slots=True)
class PayloadPoint:
    x: float
    y: float


@dataclass(frozen=True, slots=True)
class ExtraPayload:
    """Values that make no signal, such as an alert's text or a curve. They are relayed, and decide nothing."""

    payload_type: str
    start: datetime
    duration: timedelta
    values: tuple[bool | int | float | str | PayloadPoint, ...]
    unit: SignalUnit | None = None

    @property
    def has_numbers(self) -> bool:
        return not all(isinstance(value, str | bool) for value in self.values)


@dataclass(frozen=True, slots=True, kw_only=True)
class FullEvent:
    event_id: str
    name: str | None = None
    modification_number: int = 0
    modified_at: datetime | None = None
    modification_reason: str | None = None
    priority: int | None = None
    """1 is the highest. 0, like None, is no priority."""
    market_context: str
    program_name: str | None = None
    """What its source calls the programme, if it names one and not a market context."""
    created_at: datetime
    status: EventStatus = EventStatus.FAR
    test: bool = False
    test_label: str | None = None
    """The source's own words for whether it is a test, which are relayed unchanged."""
    comment: str | None = None
    start: datetime
    duration: timedelta
    """How long it lasts; zero if it has no end."""
    start_after: timedelta | None = None
    """Each site delays its start by a random time up to this."""
    notification: timedelta | None = None
    ramp_up: timedelta | None = None
    recovery: timedelta | None = None
    signals: tuple[EventSignal, ...]
    extra_payloads: tuple[ExtraPayload, ...] = ()
    baseline: EventBaseline | None = None
    targets: tuple[EventTarget, ...] = ()
    response_required: bool = True
    losses: tuple[Text, ...] = ()
    """What its source said that is not kept here."""
