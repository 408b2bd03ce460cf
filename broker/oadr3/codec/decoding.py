"""Reads the bytes of one OpenADR 3 message, or of a list of them, within limits."""

import codecs
import json
from collections.abc import Callable
from dataclasses import dataclass
from datetime import tzinfo
from typing import Any, Generic, TypeVar

from broker.i18n import Text
from broker.oadr3 import messages as m
from broker.oadr3.codec.checks import excerpt
from broker.oadr3.codec.detection import detect_kind, detect_version
from broker.oadr3.codec.reader import JsonReader
from broker.oadr3.codec.repairs import JsonRepair
from broker.oadr3.codec.spelling import folded
from broker.oadr3.messages import JsonMessageError

ValueT_co = TypeVar("ValueT_co", bound=m.JsonValue, covariant=True)


@dataclass(frozen=True)
class JsonLimits:
    max_bytes: int = 4 * 1024 * 1024
    max_depth: int = 16
    max_values: int = 50_000  # in one object, at every depth
    max_objects: int = 1_000  # in one list


DEFAULT_LIMITS = JsonLimits()


@dataclass(frozen=True)
class DecodedObject(Generic[ValueT_co]):
    value: ValueT_co
    version: m.ApiVersion
    repairs: frozenset[JsonRepair]


@dataclass(frozen=True)
class UnreadableObject:
    """A list's item that was refused. It is still listed, so its `id` must not be taken as deleted."""

    index: int
    id: str | None
    error: JsonMessageError


@dataclass(frozen=True)
class DecodedList(Generic[ValueT_co]):
    objects: tuple[DecodedObject[ValueT_co], ...]
    unreadable: tuple[UnreadableObject, ...]
    is_list: bool = True
    """False for a file that holds one message, without brackets."""

    @property
    def count(self) -> int:
        """The number of items listed, which is what paging must skip."""
        return len(self.objects) + len(self.unreadable)


def decode(
    body: bytes,
    kind: type[ValueT_co],
    version: m.ApiVersion,
    *,
    zone: tzinfo | None = None,
    strict: bool = False,
    limits: JsonLimits = DEFAULT_LIMITS,
) -> DecodedObject[ValueT_co]:
    """Returns one message of a known kind. A time without an offset is in `zone`, or is refused without one."""
    data = _parse(body, limits)
    _check_shape(data, limits)
    return _read(data, kind, version, zone, strict, body)


def decode_list(
    body: bytes,
    kind: type[ValueT_co],
    version: m.ApiVersion,
    *,
    zone: tzinfo | None = None,
    strict: bool = False,
    limits: JsonLimits = DEFAULT_LIMITS,
) -> DecodedList[ValueT_co]:
    """Returns one page of a VTN's list. Each object is read or refused by itself, and must have an ID."""
    data = _parse(body, limits)
    if not isinstance(data, list):
        raise JsonMessageError(Text("json.not_list", value=excerpt(data)))

    def read(item: object) -> DecodedObject[ValueT_co]:
        _check_shape(item, limits)
        decoded = _read(item, kind, version, zone, strict, body)
        if _id_of(item) is None:
            raise JsonMessageError(Text("json.missing"), "id")
        return decoded

    return _read_each(data, read, limits)


def looks_like_json(body: bytes) -> bool:
    """Whether a file starts as JSON does, in UTF-8, UTF-16 or UTF-32."""
    return body.lstrip(b"\xef\xbb\xbf\xfe\xff\0 \t\r\n").startswith((b"{", b"["))


def decode_file(
    body: bytes,
    *,
    version: m.ApiVersion | None = None,
    zone: tzinfo | None = None,
    strict: bool = False,
    limits: JsonLimits = DEFAULT_LIMITS,
) -> DecodedList[m.JsonValue]:
    """Returns the messages in a file, telling the kind and version of each from its content.

    A lone message that cannot be read raises its error; one in a list is returned as unreadable.
    """

    def read(item: object) -> DecodedObject[m.JsonValue]:
        _check_shape(item, limits)
        if not isinstance(item, dict):
            raise JsonMessageError(Text("json.not_object", value=excerpt(item)))
        kind = detect_kind(item)
        if kind is None:
            raise JsonMessageError(Text("json.unknown_kind"))
        return _read(item, kind, version or detect_version(item), zone, strict, body)

    data = _parse(body, limits)
    if not isinstance(data, list):
        return DecodedList((read(data),), (), is_list=False)
    return _read_each(data, read, limits)


def _read_each(
    items: list[Any], read: Callable[[object], DecodedObject[ValueT_co]], limits: JsonLimits
) -> DecodedList[ValueT_co]:
    """Reads or refuses each item by itself."""
    if len(items) > limits.max_objects:
        raise JsonMessageError(Text("json.too_many_objects", count=len(items), limit=limits.max_objects))
    objects = []
    unreadable = []
    for index, item in enumerate(items):
        try:
            objects.append(read(item))
        except JsonMessageError as error:
            unreadable.append(UnreadableObject(index, _id_of(item), error))
    return DecodedList(tuple(objects), tuple(unreadable))


def _read(
    data: object, kind: type[ValueT_co], version: m.ApiVersion, zone: tzinfo | None, strict: bool, body: bytes
) -> DecodedObject[ValueT_co]:
    reader = JsonReader(version, zone)
    value = reader.read(kind, data)
    if body.startswith(codecs.BOM_UTF8):
        reader.repairs.add(JsonRepair.BYTE_ORDER_MARK)
    if strict and reader.repairs:
        raise JsonMessageError(Text("json.needs_repairs", repairs=sorted(reader.repairs)))
    return DecodedObject(value, version, frozenset(reader.repairs))


def _parse(body: bytes, limits: JsonLimits) -> Any:
    if len(body) > limits.max_bytes:
        raise JsonMessageError(Text("json.too_large", size=len(body), limit=limits.max_bytes))
    try:
        # Unlike msgspec, json lets NaN and bad UTF-8 through, so that they are refused by field and spoil one object.
        return json.loads(body.decode("utf-8-sig", "surrogateescape"))
    except json.JSONDecodeError as error:
        raise JsonMessageError(Text("json.not_json", cause=error.msg, line=error.lineno, column=error.colno)) from None
    except ValueError:
        raise JsonMessageError(Text("json.number_too_long")) from None
    except RecursionError:
        raise JsonMessageError(Text("json.too_deep", limit=limits.max_depth)) from None


def _check_shape(data: object, limits: JsonLimits) -> None:
    """Refuses a message that is too deep or holds too many values, before any work is spent on reading it."""
    level = [data]
    count = 0
    for _ in range(limits.max_depth + 1):
        containers = [
            item.values() if isinstance(item, dict) else item for item in level if isinstance(item, dict | list)
        ]
        if not containers:
            return
        count += sum(map(len, containers))
        if count > limits.max_values:
            raise JsonMessageError(Text("json.too_many_values", limit=limits.max_values))
        level = [child for container in containers for child in container]
    raise JsonMessageError(Text("json.too_deep", limit=limits.max_depth))


def _id_of(item: object) -> str | None:
    if not isinstance(item, dict):
        return None
    stated = item.get("id", next((value for name, value in item.items() if folded(name) == "id"), None))
    if type(stated) not in (str, int) or stated == "":
        return None
    return str(stated).encode(errors="replace").decode()
