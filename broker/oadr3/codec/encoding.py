"""Writes typed values as JSON that is valid in one version, or refuses to."""

from collections.abc import Callable, Iterable
from datetime import datetime, timedelta
from typing import Annotated, Any, get_args, get_origin

import msgspec

from broker.i18n import Text
from broker.oadr3 import messages as m
from broker.oadr3.codec.checks import check_limits, checked_integer, checked_number, checked_text, excerpt
from broker.oadr3.codec.spelling import (
    ABSENT_FIELDS,
    DESCRIPTOR_TYPES,
    HTTP_VERBS,
    METADATA_FIELDS,
    PROGRAM_FIELDS,
    REQUIRED_FIELDS,
    JsonFields,
    child_path,
    fields_of,
)
from broker.oadr3.codec.times import write_duration, write_time
from broker.oadr3.messages import JsonMessageError

_UNTYPED_TARGET = "GROUP"  # the most general of the target types, one of which 3.0.1 demands
_MAX_TOKEN = msgspec.Meta(min_length=1, max_length=4096)
_TOKEN_ERRORS = (
    "invalid_request",
    "invalid_client",
    "invalid_grant",
    "invalid_scope",
    "unauthorized_client",
    "unsupported_grant_type",
)
_MQTT_METHOD_FIELDS = {
    "ANONYMOUS": (),
    "OAUTH2_BEARER_TOKEN": ("username",),
    "CERTIFICATE": ("caCert", "clientCert", "clientKey"),
}


def encode(value: m.JsonValue, version: m.ApiVersion) -> bytes:
    """Returns a message as a VTN sends it. In 3.1 an object needs its ID, both its times, and any `client_id`."""
    return msgspec.json.encode(to_json(value, version))


def encode_list(values: Iterable[m.JsonValue], version: m.ApiVersion) -> bytes:
    return msgspec.json.encode([to_json(value, version) for value in values])


def encode_request(value: m.AddressableObject, version: m.ApiVersion) -> bytes:
    """Returns an object as a VEN sends it in a POST or PUT: without what the VTN assigns."""
    return msgspec.json.encode(to_json(value, version, request=True))


def to_json(value: m.JsonValue, version: m.ApiVersion, *, request: bool = False) -> JsonFields:
    """Returns what `encode` or `encode_request` would write, as plain dicts and lists."""
    return _JsonWriter(version, request).write(value, "")


def describe(value: m.JsonValue, version: m.ApiVersion) -> JsonFields:
    """Returns a message as it was understood, for a person to read. It need not be complete enough to send."""
    return _JsonWriter(version, request=False, strict=False).write(value, "")


class _JsonWriter:
    def __init__(self, version: m.ApiVersion, request: bool, strict: bool = True) -> None:
        self.strict = strict
        self.version = version
        self.is_3_0 = version is m.ApiVersion.V3_0
        self.request = request

    def write(self, value: m.JsonValue, path: str) -> JsonFields:
        kind = type(value)
        absent = ABSENT_FIELDS[self.version].get(kind, ())
        fields: JsonFields = {}
        for field in fields_of(kind):
            item = getattr(value, field.attribute)
            if field.name not in absent and (field.required or item not in (None, ())):
                fields[field.name] = self._value(field.type, item, child_path(path, field.name))
        if kind in DESCRIPTOR_TYPES:
            fields["objectType"] = DESCRIPTOR_TYPES[kind]
        if kind in m.OBJECT_TYPES:
            self._finish_object(value, fields, path)
        if finish := _FINISHERS.get(kind):
            finish(self, value, fields, path)
        self._require(REQUIRED_FIELDS[self.version].get(kind, ()), fields, path)
        return fields

    def _value(self, annotation: Any, value: Any, path: str) -> Any:
        origin, arguments = get_origin(annotation), get_args(annotation)
        if origin is Annotated:
            written = self._value(arguments[0], value, path)
            check_limits(written, arguments[1], path)
            return written
        if origin is tuple:
            items = [self._value(arguments[0], item, f"{path}[{index}]") for index, item in enumerate(value)]
            return self._targets(items) if arguments[0] is m.TargetLabel else items
        if annotation is int:
            return checked_integer(value, path)
        match value:
            case m.JsonValue():
                return self.write(value, path)
            case datetime():
                return write_time(value, path)
            case timedelta():
                return write_duration(value)
            case m.CrudOperation() if self.is_3_0:
                return HTTP_VERBS[value]
            case bool():
                return value
            case int():
                return int(checked_number(value, path))
            case float():
                return float(checked_number(value, path))
        return str(checked_text(value, path))

    def _targets(self, targets: list[JsonFields]) -> list[Any]:
        if not self.is_3_0:
            return list(dict.fromkeys(target["value"] for target in targets))
        by_type: dict[str, list[str]] = {}
        for target in targets:
            by_type.setdefault(target.get("type", _UNTYPED_TARGET), []).append(target["value"])
        return [{"type": target_type, "values": values} for target_type, values in by_type.items()]

    def _require(self, names: Iterable[str], fields: JsonFields, path: str) -> None:
        for name in names:
            if self.strict and name not in fields:
                raise JsonMessageError(Text("json.required_in_version", version=self.version), child_path(path, name))

    def _finish_object(self, value: m.JsonValue, fields: JsonFields, path: str) -> None:
        object_type = fields["objectType"] = m.OBJECT_TYPES[type(value)].value
        if not self.request:
            if not self.is_3_0:
                self._require(METADATA_FIELDS + (("clientID",) if hasattr(value, "client_id") else ()), fields, path)
            return
        for name in (*METADATA_FIELDS, "clientID"):
            fields.pop(name, None)
        if not self.is_3_0 and isinstance(value, m.VenObject | m.ResourceObject):
            fields["objectType"] = f"VEN_{object_type}_REQUEST"
            fields.pop("targets", None)  # only business logic grants targets

    def _finish_payload(self, payload: m.ValuesMap, fields: JsonFields, path: str) -> None:
        if payload.type in m.INTEGER_TYPES or payload.type in m.NUMBER_TYPES:
            check = checked_integer if payload.type in m.INTEGER_TYPES else checked_number
            fields["values"] = [check(value, f"{path}.values[{i}]") for i, value in enumerate(fields["values"])]

    def _finish_interval(self, interval: m.IntervalObject, fields: JsonFields, path: str) -> None:
        for index, payload in enumerate(interval.payloads):
            if self.strict and self.is_3_0 and len(payload.values) > 1 and payload.type in m.SINGLE_VALUE_TYPES:
                raise JsonMessageError(
                    Text("json.not_in_version", version=self.version), f"{path}.payloads[{index}].values"
                )

    def _finish_event(self, event: m.EventObject, fields: JsonFields, path: str) -> None:
        # To drop it would change when the event ends.
        if self.strict and self.is_3_0 and event.duration is not None:
            raise JsonMessageError(Text("json.not_in_version", version=self.version), child_path(path, "duration"))

    def _finish_program(self, program: m.ProgramObject, fields: JsonFields, path: str) -> None:
        for attribute in program.attributes if self.is_3_0 else ():
            field = PROGRAM_FIELDS.get(attribute.type)
            if field and len(attribute.values) == 1 and isinstance(attribute.values[0], field.type):
                fields[field.name] = self._value(field.type, attribute.values[0], child_path(path, field.name))

    def _finish_notification(self, notification: m.NotificationObject, fields: JsonFields, path: str) -> None:
        fields["objectType"] = m.OBJECT_TYPES[type(notification.object)].value

    def _finish_token(self, token: m.TokenReply, fields: JsonFields, path: str) -> None:
        if self.strict:
            check_limits(token.access_token, _MAX_TOKEN, "access_token")
        fields["token_type"] = "Bearer"

    def _finish_token_error(self, reply: m.TokenErrorReply, fields: JsonFields, path: str) -> None:
        if self.strict and reply.error not in _TOKEN_ERRORS:
            raise JsonMessageError(
                Text("json.not_one_of", value=excerpt(reply.error), choices=", ".join(_TOKEN_ERRORS)), "error"
            )

    def _finish_mqtt(self, binding: m.MqttBinding, fields: JsonFields, path: str) -> None:
        fields["serialization"] = "JSON"
        method = binding.authentication.method
        if method not in _MQTT_METHOD_FIELDS:
            raise JsonMessageError(
                Text("json.not_one_of", value=excerpt(method), choices=", ".join(_MQTT_METHOD_FIELDS)),
                f"{path}.authentication.method",
            )
        self._require(_MQTT_METHOD_FIELDS[method], fields["authentication"], f"{path}.authentication")


_FINISHERS: dict[type[m.JsonValue], Callable[[_JsonWriter, Any, JsonFields, str], None]] = {
    m.ValuesMap: _JsonWriter._finish_payload,
    m.IntervalObject: _JsonWriter._finish_interval,
    m.EventObject: _JsonWriter._finish_event,
    m.ProgramObject: _JsonWriter._finish_program,
    m.NotificationObject: _JsonWriter._finish_notification,
    m.TokenReply: _JsonWriter._finish_token,
    m.TokenErrorReply: _JsonWriter._finish_token_error,
    m.MqttBinding: _JsonWriter._finish_mqtt,
}
