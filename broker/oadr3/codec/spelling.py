"""Tables of how the two versions spell the one model, shared by reading and writing."""

from functools import cache
from types import NoneType, UnionType
from typing import Any, NamedTuple, Union, get_args, get_origin

from msgspec import structs

from broker.oadr3 import messages as m

JsonFields = dict[str, Any]

HTTP_VERBS = {
    m.CrudOperation.CREATE: "POST",
    m.CrudOperation.READ: "GET",
    m.CrudOperation.UPDATE: "PUT",
    m.CrudOperation.DELETE: "DELETE",
}

DESCRIPTOR_TYPES: dict[type[m.JsonValue], str] = {
    m.EventPayloadDescriptor: "EVENT_PAYLOAD_DESCRIPTOR",
    m.ReportPayloadDescriptor: "REPORT_PAYLOAD_DESCRIPTOR",
}


class ProgramField(NamedTuple):
    name: str
    type: type


# The attributes of a 3.1 program that are fields in 3.0.1.
PROGRAM_FIELDS = {
    "PROGRAM_LONG_NAME": ProgramField("programLongName", str),
    "RETAILER_NAME": ProgramField("retailerName", str),
    "RETAILER_LONG_NAME": ProgramField("retailerLongName", str),
    "PROGRAM_TYPE": ProgramField("programType", str),
    "COUNTRY": ProgramField("country", str),
    "PRINCIPAL_SUBDIVISION": ProgramField("principalSubdivision", str),
    "BINDING_EVENTS": ProgramField("bindingEvents", bool),
    "LOCAL_PRICE": ProgramField("localPrice", bool),
}

FieldTable = dict[m.ApiVersion, dict[type[m.JsonValue], tuple[str, ...]]]

# Fields that are optional in the model, but that a version requires.
REQUIRED_FIELDS: FieldTable = {
    m.ApiVersion.V3_0: {
        m.EventObject: ("intervals",),
        m.IntervalPeriod: ("start",),
        m.ReportObject: ("programID",),
        m.SubscriptionObject: ("programID",),
    },
    m.ApiVersion.V3_1: {m.ResourceObject: ("venID",)},
}

# Fields that a version lacks, and that are left out when it is written.
ABSENT_FIELDS: FieldTable = {
    m.ApiVersion.V3_0: {
        m.ProgramObject: ("attributes",),
        m.ReportDescriptor: ("reportIntervals",),
        m.ReportObject: ("clientID",),
        m.ResourceObject: ("clientID",),
        m.SubscriptionObject: ("clientID",),
        m.VenObject: ("clientID",),
    },
    m.ApiVersion.V3_1: {
        m.ProgramObject: ("timeZoneOffset",),
        m.ReportObject: ("programID",),
        m.VenObject: ("resources",),
    },
}

METADATA_FIELDS = ("id", "createdDateTime", "modificationDateTime")


class ModelField(NamedTuple):
    attribute: str
    name: str  # in JSON
    type: Any  # without its `| None`
    required: bool


@cache
def fields_of(kind: type[m.JsonValue]) -> tuple[ModelField, ...]:
    return tuple(ModelField(f.name, f.encode_name, _without_none(f.type), f.required) for f in structs.fields(kind))


def _without_none(annotation: Any) -> Any:
    is_optional = get_origin(annotation) in (Union, UnionType) and NoneType in get_args(annotation)
    return get_args(annotation)[0] if is_optional else annotation


def child_path(path: str, name: str) -> str:
    return f"{path}.{name}" if path else name


def folded(name: str) -> str:
    """Returns a field's name without case or separators, so that its misspellings compare equal."""
    return name.replace("_", "").replace("-", "").lower()
