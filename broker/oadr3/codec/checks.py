"""The checks on single values that reading and writing share."""

import json
import re
import sys
from typing import Any

from msgspec import Meta

from broker.i18n import Text
from broker.oadr3.messages import JsonMessageError

_SECRET_FIELDS = ("access_token", "bearerToken", "clientKey")


def excerpt(value: object) -> str:
    """Returns the start of a value, for an error to quote. What a list or an object holds may be secret."""
    if isinstance(value, dict | list):
        return "{…}" if isinstance(value, dict) else "[…]"
    text = json.dumps(value, ensure_ascii=False, default=str)
    return text if len(text) <= 60 else text[:60] + "…"


def checked_number(value: object, path: str) -> int | float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) <= sys.float_info.max:
        raise JsonMessageError(Text("json.not_number", value=excerpt(value)), path)
    return value


def checked_integer(value: object, path: str) -> int:
    if isinstance(value, float) and value.is_integer():
        return int(value)
    if isinstance(value, bool) or not isinstance(value, int):
        raise JsonMessageError(Text("json.not_integer", value=excerpt(value)), path)
    return int(checked_number(value, path))


def checked_text(value: object, path: str) -> str:
    if not isinstance(value, str):
        raise JsonMessageError(
            Text("json.not_text", value="…" if path.endswith(_SECRET_FIELDS) else excerpt(value)), path
        )
    try:
        value.encode()
    except UnicodeEncodeError:
        raise JsonMessageError(Text("json.not_unicode"), path) from None
    return value


def check_limits(value: Any, limits: Meta, path: str) -> None:
    """Refuses a text or number outside the limits of its type, which are always given at both ends."""
    if limits.max_length is not None and not (limits.min_length or 0) <= len(value) <= limits.max_length:
        raise JsonMessageError(
            Text("json.bad_length", length=len(value), least=limits.min_length or 0, most=limits.max_length), path
        )
    if limits.pattern and not re.match(limits.pattern, value):
        raise JsonMessageError(Text("json.not_id", value=excerpt(value)), path)
    if limits.le is not None and not limits.ge <= value <= limits.le:
        raise JsonMessageError(
            Text("json.out_of_range", value=excerpt(value), least=limits.ge or 0, most=limits.le), path
        )
