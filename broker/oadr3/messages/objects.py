"""The six kinds of object that a VTN stores, and the notification of a change to one."""

from datetime import datetime, timedelta
from enum import StrEnum
from typing import Annotated

from msgspec import Meta, field

from broker.oadr3.messages.values import (
    EventPayloadDescriptor,
    IntervalObject,
    IntervalPeriod,
    JsonValue,
    Name,
    ObjectId,
    PayloadDescriptor,
    ReportDescriptor,
    ReportPayloadDescriptor,
    TargetLabel,
    Url,
    ValuesMap,
)


class ObjectType(StrEnum):
    PROGRAM = "PROGRAM"
    EVENT = "EVENT"
    REPORT = "REPORT"
    SUBSCRIPTION = "SUBSCRIPTION"
    VEN = "VEN"
    RESOURCE = "RESOURCE"


class CrudOperation(StrEnum):
    CREATE = "CREATE"
    READ = "READ"
    UPDATE = "UPDATE"
    DELETE = "DELETE"


class AddressableObject(JsonValue, frozen=True, kw_only=True):
    """What the VTN assigns to every object. A request has none of it."""

    id: ObjectId | None = None
    created_date_time: datetime | None = None
    modification_date_time: datetime | None = None


class ProgramDescription(JsonValue, frozen=True):
    url: Url = field(name="URL")


class ProgramObject(AddressableObject, frozen=True, kw_only=True):
    """A program. The descriptive fields of 3.0.1, such as `retailerName`, are attributes here, as in 3.1."""

    program_name: Name
    interval_period: IntervalPeriod | None = None
    time_zone_offset: timedelta | None = None
    program_descriptions: tuple[ProgramDescription, ...] = ()
    payload_descriptors: tuple[PayloadDescriptor, ...] = ()
    attributes: tuple[ValuesMap, ...] = ()
    targets: tuple[TargetLabel, ...] = ()


class EventObject(AddressableObject, frozen=True, kw_only=True):
    """An event. `duration` loops or cuts its intervals; without intervals, it only asks for reports."""

    program_id: ObjectId
    event_name: str | None = None
    duration: timedelta | None = None
    priority: Annotated[int, Meta(ge=0, le=2**63 - 1)] | None = None
    targets: tuple[TargetLabel, ...] = ()
    report_descriptors: tuple[ReportDescriptor, ...] = ()
    payload_descriptors: tuple[EventPayloadDescriptor, ...] = ()
    interval_period: IntervalPeriod | None = None
    intervals: tuple[IntervalObject, ...] = ()


class ReportResource(JsonValue, frozen=True):
    resource_name: Name
    intervals: tuple[IntervalObject, ...]
    interval_period: IntervalPeriod | None = None


class ReportObject(AddressableObject, frozen=True, kw_only=True):
    event_id: ObjectId
    client_name: Name
    resources: tuple[ReportResource, ...]
    program_id: ObjectId | None = None
    client_id: Name | None = None
    report_name: str | None = None
    payload_descriptors: tuple[ReportPayloadDescriptor, ...] = ()


class ResourceObject(AddressableObject, frozen=True, kw_only=True):
    resource_name: Name
    ven_id: ObjectId | None = None
    client_id: Name | None = None
    attributes: tuple[ValuesMap, ...] = ()
    targets: tuple[TargetLabel, ...] = ()


class VenObject(AddressableObject, frozen=True, kw_only=True):
    ven_name: Name
    client_id: Name | None = None
    attributes: tuple[ValuesMap, ...] = ()
    targets: tuple[TargetLabel, ...] = ()
    resources: tuple[ResourceObject, ...] = ()


class ObjectOperation(JsonValue, frozen=True):
    """One webhook of a subscription, and the changes that it wants."""

    objects: tuple[ObjectType, ...]
    operations: tuple[CrudOperation, ...]
    callback_url: Url
    bearer_token: str | None = None

    def __repr__(self) -> str:
        return f"ObjectOperation({self.objects}, {self.operations}, {self.callback_url!r})"  # keeps the token from logs


class SubscriptionObject(AddressableObject, frozen=True, kw_only=True):
    client_name: Name
    object_operations: tuple[ObjectOperation, ...]
    program_id: ObjectId | None = None
    client_id: Name | None = None
    targets: tuple[TargetLabel, ...] = ()


class NotificationObject(JsonValue, frozen=True):
    operation: CrudOperation
    object: AddressableObject
    targets: tuple[TargetLabel, ...] = ()


OBJECT_TYPES: dict[type[JsonValue], ObjectType] = {
    ProgramObject: ObjectType.PROGRAM,
    EventObject: ObjectType.EVENT,
    ReportObject: ObjectType.REPORT,
    SubscriptionObject: ObjectType.SUBSCRIPTION,
    VenObject: ObjectType.VEN,
    ResourceObject: ObjectType.RESOURCE,
}
