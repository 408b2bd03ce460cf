"""Turns parsed JSON into typed values, leniently, and notes each repair."""

import json
import re
from collections.abc import Callable
from datetime import datetime, timedelta, tzinfo
from enum import StrEnum
from functools import cache
from typing import Annotated, Any, TypeVar, get_args, get_origin

from broker.i18n import Text
from broker.oadr3 import messages as m
from broker.oadr3.codec.checks import check_limits, checked_integer, checked_number, checked_text, excerpt
from broker.oadr3.codec.detection import detect_kind, kind_named
from broker.oadr3.codec.repairs import JsonRepair
from broker.oadr3.codec.spelling import (
    DESCRIPTOR_TYPES,
    HTTP_VERBS,
    PROGRAM_FIELDS,
    REQUIRED_FIELDS,
    JsonFields,
    child_path,
    fields_of,
    folded,
)
from broker.oadr3.codec.times import read_duration, read_time
from broker.oadr3.messages import JsonMessageError

ValueT = TypeVar("ValueT", bound=m.JsonValue)

_UNITS = {"KW", "KWH", "KVA", "KVAH", "KVAR", "KVARH", "VOLTS", "AMPS", "CELSIUS", "FAHRENHEIT", "PERCENT", "THERMS"}
_UNIT_SPELLINGS = {unit: unit for unit in _UNITS} | {"CELCIUS": "CELSIUS"}
_OPERATIONS_BY_VERB = {verb: operation for operation, verb in HTTP_VERBS.items()}
# Fields that are read, but that the model does not keep under the same name.
_OTHER_FIELDS = ("objectType", "token_type", *(field.name for field in PROGRAM_FIELDS.values()))


class JsonReader:
    """Reads one message, guided by the types of the model's fields."""

    def __init__(self, version: m.ApiVersion, zone: tzinfo | None = None) -> None:
        self.version = version
        self.zone = zone
        self.repairs: set[JsonRepair] = set()

    def read(self, kind: type[ValueT], data: object, path: str = "") -> ValueT:
        fields = self._fields(kind, data, path)
        self._check_object_type(kind, fields, path)
        if adjust := _ADJUSTMENTS.get(kind):
            adjust(self, fields, path)
        if any(name not in fields for name in REQUIRED_FIELDS[self.version].get(kind, ())):
            self.repairs.add(JsonRepair.MISSING_FIELD)

        values = {}
        for field in fields_of(kind):
            if field.name not in fields:
                if field.required:
                    raise JsonMessageError(Text("json.missing"), child_path(path, field.name))
            elif fields[field.name] == "" and not field.required and field.type not in (str, timedelta, datetime):
                self.repairs.add(JsonRepair.EMPTY_TEXT)
            else:
                try:
                    values[field.attribute] = self.value(field.type, fields[field.name], child_path(path, field.name))
                except JsonMessageError:
                    if field.name not in ("createdDateTime", "modificationDateTime"):
                        raise
                    self.repairs.add(JsonRepair.UNREADABLE_TIMESTAMP)
        return kind(**values)

    def value(self, annotation: Any, data: Any, path: str) -> Any:
        if read := _READERS.get(annotation):
            return read(self, data, path)
        origin, arguments = get_origin(annotation), get_args(annotation)
        if origin is Annotated:
            value = self.value(arguments[0], data, path)
            check_limits(value, arguments[1], path)
            return value
        if origin is tuple:
            return tuple(self.value(arguments[0], item, f"{path}[{i}]") for i, item in enumerate(self._list(data)))
        if issubclass(annotation, StrEnum):
            return self._choice(annotation, data, path)
        return self.read(annotation, data, path)

    def _fields(self, kind: type[m.JsonValue], data: object, path: str) -> JsonFields:
        """Returns an object's known fields under their proper names, without those that are null."""
        if not isinstance(data, dict):
            raise JsonMessageError(Text("json.not_object", value=excerpt(data)), path)
        names = _proper_names(kind)
        fields = {}
        for name, value in data.items():
            proper = names.get(name) or names.get(folded(name))
            if proper is None or value is None:
                continue
            if proper != name:
                if data.get(proper) is not None:
                    continue
                self.repairs.add(JsonRepair.FIELD_NAME)
            fields[proper] = value
        return fields

    def _check_object_type(self, kind: type[m.JsonValue], fields: JsonFields, path: str) -> None:
        stated = fields.get("objectType")
        if kind in m.OBJECT_TYPES:
            if stated is not None and kind_named(stated) is not kind:
                raise JsonMessageError(
                    Text("json.wrong_kind", value=excerpt(stated), expected=m.OBJECT_TYPES[kind]),
                    child_path(path, "objectType"),
                )
            is_required = "id" in fields or kind in (m.VenObject, m.ResourceObject)
        else:
            is_required = kind in DESCRIPTOR_TYPES
            if is_required and stated not in (None, DESCRIPTOR_TYPES[kind]):
                self.repairs.add(JsonRepair.WRONG_DESCRIPTOR_TYPE)
        if stated is None and is_required and self.version is m.ApiVersion.V3_1:
            self.repairs.add(JsonRepair.MISSING_OBJECT_TYPE)

    # Readers of one type

    def _list(self, data: object) -> list[Any]:
        if isinstance(data, list):
            return data
        self.repairs.add(JsonRepair.LONE_VALUE)
        return [data]

    def _text(self, data: object, path: str) -> str:
        if type(data) is int:
            self.repairs.add(JsonRepair.TEXT_AS_NUMBER)
            return str(data)
        return checked_text(data, path)

    def _integer(self, data: object, path: str) -> int:
        if isinstance(data, str) and re.fullmatch(r"-?[0-9]{1,19}", data):
            self.repairs.add(JsonRepair.NUMBER_AS_TEXT)
            return int(data)
        if isinstance(data, float):
            self.repairs.add(JsonRepair.INTEGER_AS_FLOAT)
        return checked_integer(data, path)

    def _boolean(self, data: object, path: str) -> bool:
        if not isinstance(data, bool):
            raise JsonMessageError(Text("json.not_boolean", value=excerpt(data)), path)
        return data

    def _choice(self, choices: type[StrEnum], data: object, path: str) -> StrEnum:
        name = data.upper() if isinstance(data, str) else ""
        if choices is m.CrudOperation and name in _OPERATIONS_BY_VERB:
            name = _OPERATIONS_BY_VERB[name]
            if self.version is m.ApiVersion.V3_0:  # its two editions disagree, so either spelling is right
                return choices(name)
        if name not in choices.__members__:
            raise JsonMessageError(Text("json.not_one_of", value=excerpt(data), choices=", ".join(choices)), path)
        if name != data:
            self.repairs.add(JsonRepair.ENUM_SPELLING)
        return choices(name)

    def _targets(self, data: object, path: str) -> tuple[m.TargetLabel, ...]:
        targets = []
        for index, item in enumerate(self._list(data)):
            item_path = f"{path}[{index}]"
            if isinstance(item, dict) != (self.version is m.ApiVersion.V3_0):
                self.repairs.add(JsonRepair.OTHER_VERSION_TARGETS)
            if not isinstance(item, dict):
                targets.append(m.TargetLabel(self.value(m.Name, item, item_path)))
                continue
            typed = self.read(m.ValuesMap, item, item_path)
            if not typed.values:  # to drop it could turn an event for nobody into one for everybody
                raise JsonMessageError(Text("json.empty"), f"{item_path}.values")
            for position, value in enumerate(typed.values):
                text = str(value) if type(value) in (int, float) else value
                targets.append(m.TargetLabel(self.value(m.Name, text, f"{item_path}.values[{position}]"), typed.type))
        return tuple(targets)

    def _intervals(self, data: object, path: str) -> tuple[m.IntervalObject, ...]:
        intervals = []
        for index, item in enumerate(self._list(data)):
            fields = self._fields(m.IntervalObject, item, f"{path}[{index}]")
            if "id" not in fields:
                self.repairs.add(JsonRepair.MISSING_INTERVAL_ID)
            intervals.append(self.read(m.IntervalObject, {"id": index} | fields, f"{path}[{index}]"))
        return tuple(intervals)

    def _payload(self, data: object, path: str) -> m.ValuesMap:
        fields = self._fields(m.ValuesMap, data, path)
        payload = self.read(m.ValuesMap, fields, path)
        if payload.type not in m.INTEGER_TYPES and payload.type not in m.NUMBER_TYPES:
            return payload
        check = checked_integer if payload.type in m.INTEGER_TYPES else checked_number
        stated = self._list(fields["values"])
        if check is checked_integer and any(isinstance(value, float) for value in stated):
            self.repairs.add(JsonRepair.INTEGER_AS_FLOAT)
        return m.ValuesMap(payload.type, tuple(check(value, f"{path}.values[{i}]") for i, value in enumerate(stated)))

    def _payload_value(self, data: object, path: str) -> m.PayloadValue:
        if isinstance(data, bool):
            return data
        if isinstance(data, int | float):
            return checked_number(data, path)
        if isinstance(data, str):
            return checked_text(data, path)
        if isinstance(data, dict) and data.keys() == {"x", "y"}:
            return self.read(m.CurvePoint, data, path)
        self.repairs.add(JsonRepair.STRUCTURED_VALUE)
        return json.dumps(data)

    def _program_descriptor(self, data: object, path: str) -> m.PayloadDescriptor:
        fields = self._fields(m.ReportPayloadDescriptor, data, path)
        is_for_reports = fields.get("objectType") == DESCRIPTOR_TYPES[m.ReportPayloadDescriptor]
        if is_for_reports or fields.keys() & {"readingType", "accuracy", "confidence"}:
            return self.read(m.ReportPayloadDescriptor, data, path)
        return self.read(m.EventPayloadDescriptor, data, path)

    def _notified_object(self, data: object, path: str) -> m.JsonValue:
        if not isinstance(data, dict):
            raise JsonMessageError(Text("json.not_object", value=excerpt(data)), path)
        kind = detect_kind(data)
        if kind is None or kind not in m.OBJECT_TYPES:
            raise JsonMessageError(Text("json.unknown_kind"), path)
        return self.read(kind, data, path)

    # Adjustments to the fields of one kind of object, before they are read

    def _adjust_units(self, fields: JsonFields, path: str) -> None:
        units = fields.get("units")
        if isinstance(units, str) and (proper := _UNIT_SPELLINGS.get(units.upper(), units)) != units:
            self.repairs.add(JsonRepair.UNIT_SPELLING)
            fields["units"] = proper

    def _adjust_program(self, fields: JsonFields, path: str) -> None:
        fields["attributes"] = self._list(fields.get("attributes", [])) + [
            {"type": attribute, "values": [self.value(field.type, fields[field.name], child_path(path, field.name))]}
            for attribute, field in PROGRAM_FIELDS.items()
            if field.name in fields
        ]

    def _adjust_report(self, fields: JsonFields, path: str) -> None:
        descriptors = list(self._list(fields.get("payloadDescriptors", [])))
        seen = set(map(str, descriptors))
        for resource in self._list(fields.get("resources", [])):
            if isinstance(resource, dict) and resource.get("payloadDescriptors"):
                self.repairs.add(JsonRepair.MISPLACED_DESCRIPTORS)
                new = [item for item in self._list(resource["payloadDescriptors"]) if str(item) not in seen]
                seen.update(map(str, new))
                descriptors += new
        fields["payloadDescriptors"] = descriptors

    def _adjust_notification(self, fields: JsonFields, path: str) -> None:
        notified = fields.get("object")
        if isinstance(notified, dict) and notified.get("objectType") is None and "objectType" in fields:
            self.repairs.add(JsonRepair.MISSING_OBJECT_TYPE)
            fields["object"] = notified | {"objectType": fields["objectType"]}

    def _adjust_token(self, fields: JsonFields, path: str) -> None:
        token_type = fields.get("token_type")
        if token_type is None:
            self.repairs.add(JsonRepair.MISSING_FIELD)
        elif str(token_type).lower() != "bearer":
            raise JsonMessageError(Text("json.wrong_kind", value=excerpt(token_type), expected="Bearer"), "token_type")
        elif token_type != "Bearer":
            self.repairs.add(JsonRepair.ENUM_SPELLING)

    def _adjust_notifiers(self, fields: JsonFields, path: str) -> None:
        if "WEBHOOK" not in fields:
            self.repairs.add(JsonRepair.MISSING_FIELD)
            fields["WEBHOOK"] = False


_READERS: dict[Any, Callable[[JsonReader, Any, str], Any]] = {
    str: JsonReader._text,
    int: JsonReader._integer,
    bool: JsonReader._boolean,
    float: lambda reader, data, path: checked_number(data, path),
    datetime: lambda reader, data, path: read_time(data, path, reader.zone, reader.repairs),
    timedelta: lambda reader, data, path: read_duration(data, path, reader.repairs),
    tuple[m.TargetLabel, ...]: JsonReader._targets,
    tuple[m.IntervalObject, ...]: JsonReader._intervals,
    m.ValuesMap: JsonReader._payload,
    m.PayloadValue: JsonReader._payload_value,
    m.PayloadDescriptor: JsonReader._program_descriptor,
    m.AddressableObject: JsonReader._notified_object,
}

_ADJUSTMENTS: dict[type[m.JsonValue], Callable[[JsonReader, JsonFields, str], None]] = {
    m.EventPayloadDescriptor: JsonReader._adjust_units,
    m.ReportPayloadDescriptor: JsonReader._adjust_units,
    m.ReportDescriptor: JsonReader._adjust_units,
    m.ProgramObject: JsonReader._adjust_program,
    m.ReportObject: JsonReader._adjust_report,
    m.NotificationObject: JsonReader._adjust_notification,
    m.TokenReply: JsonReader._adjust_token,
    m.NotifiersReply: JsonReader._adjust_notifiers,
}


@cache
def _proper_names(kind: type[m.JsonValue]) -> dict[str, str]:
    names = [*_OTHER_FIELDS, *(field.name for field in fields_of(kind))]
    return {spelling: name for name in names for spelling in (name, folded(name))}
