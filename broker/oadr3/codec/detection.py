"""Tells the kind and version of a message from its content alone."""

from typing import Any

from broker.oadr3 import messages as m
from broker.oadr3.codec.spelling import HTTP_VERBS, PROGRAM_FIELDS, folded

_BY_OBJECT_TYPE: dict[str, type[m.JsonValue]] = {
    **{object_type.value: kind for kind, object_type in m.OBJECT_TYPES.items()},
    "VEN_VEN_REQUEST": m.VenObject,
    "BL_VEN_REQUEST": m.VenObject,
    "VEN_RESOURCE_REQUEST": m.ResourceObject,
    "BL_RESOURCE_REQUEST": m.ResourceObject,
}

# The first of these fields that a message has decides its kind.
_BY_FIELD: dict[str, type[m.JsonValue]] = {
    "programname": m.ProgramObject,
    "objectoperations": m.SubscriptionObject,
    "venname": m.VenObject,
    "resourcename": m.ResourceObject,
    "intervals": m.EventObject,
    "eventid": m.ReportObject,
    "resources": m.ReportObject,
    "programid": m.EventObject,
    "accesstoken": m.TokenReply,
    "tokenurl": m.AuthServerReply,
    "webhook": m.NotifiersReply,
    "mqtt": m.NotifiersReply,
    "error": m.TokenErrorReply,
    "title": m.ProblemReply,
    "detail": m.ProblemReply,
}
_ONLY_3_0 = {folded(field.name) for field in PROGRAM_FIELDS.values()} | {"timezoneoffset"}


def kind_named(object_type: object) -> type[m.JsonValue] | None:
    """Returns the kind of object that a value of `objectType` names."""
    return _BY_OBJECT_TYPE.get(object_type.upper()) if isinstance(object_type, str) else None


def detect_kind(data: dict[str, Any]) -> type[m.JsonValue] | None:
    fields = _given(data)
    if "operation" in fields and "object" in fields:
        return m.NotificationObject
    return kind_named(fields.get("objecttype")) or next((k for name, k in _BY_FIELD.items() if name in fields), None)


def detect_version(data: dict[str, Any]) -> m.ApiVersion:
    """Returns 3.0.1 for a message with a spelling that only 3.0.1 has, and otherwise 3.1."""
    return m.ApiVersion.V3_0 if _is_3_0(data) else m.ApiVersion.V3_1


def _is_3_0(data: dict[str, Any]) -> bool:
    fields = _given(data)
    kind = detect_kind(data)
    if "clientid" in fields or "duration" in fields or str(fields.get("objecttype")).endswith("_REQUEST"):
        return False
    if targets := _list(fields.get("targets")):
        return isinstance(targets[0], dict)
    if kind is m.NotificationObject:
        return _has_verb([fields["operation"]]) or (isinstance(fields["object"], dict) and _is_3_0(fields["object"]))
    if kind is m.SubscriptionObject:
        webhooks = [item for item in _list(fields.get("objectoperations")) if isinstance(item, dict)]
        return any(_has_verb(_list(webhook.get("operations"))) for webhook in webhooks)
    if kind is m.ReportObject:
        return "programid" in fields
    if kind is m.EventObject:
        return "0000-00-00" in str(data)
    return kind in (m.VenObject, m.ResourceObject) or not _ONLY_3_0.isdisjoint(fields)


def _has_verb(operations: list[Any]) -> bool:
    return any(operation != "DELETE" and operation in HTTP_VERBS.values() for operation in operations)


def _given(data: dict[str, Any]) -> dict[str, Any]:
    return {folded(name): value for name, value in data.items() if value is not None}


def _list(value: object) -> list[Any]:
    return value if isinstance(value, list) else []
