"""The parts that OpenADR 3 objects share: names, periods, payloads, targets and descriptors."""

from datetime import UTC, datetime, timedelta
from enum import StrEnum
from typing import Annotated

from msgspec import Meta, Struct

# As a start: "now" for the first interval, and "after the previous" for a later one (User Guide 7.3).
BEGINNING_OF_TIME = datetime.min.replace(tzinfo=UTC)
# P9999Y, the specification's infinity. Adding it to a time overflows.
FOREVER = timedelta(days=9999 * 365)

ObjectId = Annotated[str, Meta(min_length=1, max_length=128, pattern=r"^[a-zA-Z0-9_-]*\Z")]
Name = Annotated[str, Meta(min_length=1, max_length=128)]
Url = Annotated[str, Meta(min_length=2, max_length=8000)]
Int32 = Annotated[int, Meta(ge=-(2**31), le=2**31 - 1)]


class ApiVersion(StrEnum):
    V3_0 = "3.0.1"
    V3_1 = "3.1"


def json_name(attribute: str) -> str:
    """Returns the specification's spelling of an attribute: `program_id` is `programID`."""
    first, *rest = attribute.split("_")
    return first + "".join("ID" if word == "id" else word.title() for word in rest)


class JsonValue(Struct, frozen=True, rename=json_name):
    """The base of every value here. Field types and their limits drive the codec."""


class CurvePoint(JsonValue, frozen=True):
    x: float
    y: float


PayloadValue = bool | int | float | str | CurvePoint


class ValuesMap(JsonValue, frozen=True):
    """A payload or an attribute: a type such as PRICE, and its values."""

    type: Name
    values: tuple[PayloadValue, ...]


class TargetLabel(JsonValue, frozen=True):
    """One target. Only 3.0.1 gives it a type, such as VEN_NAME."""

    value: Name
    type: Name | None = None


class IntervalPeriod(JsonValue, frozen=True):
    """When an interval runs. What is None is inherited."""

    start: datetime | None = None
    duration: timedelta | None = None
    randomize_start: timedelta | None = None


class IntervalObject(JsonValue, frozen=True):
    id: Int32
    payloads: tuple[ValuesMap, ...]
    interval_period: IntervalPeriod | None = None


class EventPayloadDescriptor(JsonValue, frozen=True):
    payload_type: Name
    units: Name | None = None
    currency: str | None = None


class ReportPayloadDescriptor(JsonValue, frozen=True):
    payload_type: Name
    reading_type: Name | None = None
    units: Name | None = None
    accuracy: float | None = None
    confidence: Annotated[int, Meta(ge=0, le=100)] | None = None


PayloadDescriptor = EventPayloadDescriptor | ReportPayloadDescriptor


class ReportIntervalMode(StrEnum):
    INTERVALS = "INTERVALS"
    SUB_INTERVALS = "SUB_INTERVALS"
    OPEN_INTERVALS = "OPEN_INTERVALS"


class ReportDescriptor(JsonValue, frozen=True):
    """An event's request for reports (User Guide 7.5)."""

    payload_type: Name
    reading_type: Name | None = None
    units: Name | None = None
    targets: tuple[TargetLabel, ...] = ()
    aggregate: bool = False
    start_interval: Int32 = -1
    num_intervals: Int32 = -1
    historical: bool = True
    frequency: Int32 = -1
    repeat: Int32 = 1
    report_intervals: ReportIntervalMode = ReportIntervalMode.INTERVALS
