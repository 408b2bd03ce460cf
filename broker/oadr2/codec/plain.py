"""A message as data that `json.dumps` takes."""

from dataclasses import fields, is_dataclass
from datetime import datetime, timedelta
from enum import Enum
from math import isfinite
from typing import Any

from broker.oadr2.codec.times import format_duration, format_time
from broker.oadr2.messages.message import Message, name_of


def as_json(message: Message) -> dict[str, Any]:
    """`type` is the element's name, such as oadrPoll. Times are ISO 8601; NaN and infinities become text."""
    return {"type": name_of(message), **_plain(message)}


def _plain(value: Any) -> Any:
    match value:
        case Enum():
            return value.value
        case datetime():
            return format_time(value)
        case timedelta():
            return format_duration(value)
        case tuple():
            return [_plain(item) for item in value]
        case float() if not isfinite(value):
            return str(value)
    return {field.name: _plain(getattr(value, field.name)) for field in fields(value)} if is_dataclass(value) else value
