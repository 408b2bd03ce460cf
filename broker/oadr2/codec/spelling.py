"""Writes each single value as the text between its tags. Nothing is written that the schema forbids."""

import re
from collections.abc import Callable
from dataclasses import is_dataclass, replace
from datetime import datetime, timedelta
from decimal import Decimal
from enum import Enum
from functools import lru_cache, partial
from math import isfinite
from typing import Any, TypeAlias
from urllib.parse import quote

from lxml import etree

from broker.oadr2.codec import grammar
from broker.oadr2.codec.errors import WireError
from broker.oadr2.codec.grammar import Element
from broker.oadr2.codec.layout import Binding
from broker.oadr2.codec.profile_a import AnyName
from broker.oadr2.codec.times import format_duration, format_time
from broker.oadr2.codec.validation import first_fault
from broker.oadr2.messages.target import Area
from broker.oadr2.messages.units import Feed, Unit

Writer: TypeAlias = Callable[[Any], str]

_UNSAFE = re.compile('[&<>"\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]')
_ESCAPES = {"&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;", "\r": "&#13;"}
_INFINITE = {"inf": "INF", "-inf": "-INF", "nan": "NaN"}
_RANGES = {"unsignedInt": range(2**32), "Percent": range(101), "Code": range(1000)}


def _escape(text: str) -> str:
    return _UNSAFE.sub(lambda match: _ESCAPES.get(match[0], "\ufffd"), text) if _UNSAFE.search(text) else text


def scalar_writer(field: Binding) -> Writer | None:
    """The function that writes the field's value as text, or None if the value has fields of its own."""
    element = field.path[-1].element
    if field.type is Unit and element.opaque:
        return _feed_of
    if field.type in _WRITERS:
        return _decimal if element.type == "decimal" else _WRITERS[field.type]
    if isinstance(field.type, type) and is_dataclass(field.type):
        return None
    if field.type is int:
        return lru_cache(maxsize=32)(partial(_integer, element))
    if isinstance(field.type, type) and issubclass(field.type, Enum):
        return partial(_word, replace(element, vocabulary=tuple(member.value for member in field.type)))
    if element.vocabulary:
        return partial(_word, element)
    return _uri if element.type == "anyURI" else _escape


def _float(number: float) -> str:
    text = repr(float(number))
    return _INFINITE.get(text, text)


@lru_cache(maxsize=16)
def _decimal(number: float) -> str:
    if not isfinite(number):
        raise WireError(f"a power attribute is {number}; expected a finite number")
    return f"{Decimal(repr(float(number))):f}".removesuffix(".0")


def _integer(element: Element, number: int) -> str:
    allowed = _RANGES[element.type or ""]
    if not 0 <= number < allowed.stop:
        raise WireError(f"{element.name} is {number}; expected 0 to {allowed[-1]}")
    return f"{int(number):03}" if element.type == "Code" else str(int(number))


def _word(element: Element, word: str) -> str:
    if word in element.vocabulary:
        return word
    if isinstance(word, AnyName):
        return _escape(word)
    if element.extensible and (name := grammar.collapsed(word.removeprefix("x-"))):
        return f"x-{_escape(name)}"
    if not word and len(element.vocabulary) == 1:
        return element.vocabulary[0]
    raise WireError(f"{element.name} is {word!r}; expected one of {', '.join(element.vocabulary[:12])}")


@lru_cache(maxsize=128)
def _uri(uri: str) -> str:
    text = _escape(uri)
    probe = etree.fromstring(f'<marketContext xmlns="{grammar.NAMESPACES["emix"]}">{text}</marketContext>')
    return quote(uri, safe="", errors="replace") if first_fault(probe) else text


def _feed_of(unit: Unit) -> str:
    if unit.feed is None:
        raise WireError("a Green Button unit needs its feed")
    return unit.feed


def _area(area: Area) -> str:
    collection_id, polygon_id = (f' gml:id="{_escape(name)}"' if name else "" for name in (area.id, area.polygon_id))
    ring = f"<gml:LinearRing><gml:posList>{' '.join(map(_float, area.coordinates))}</gml:posList></gml:LinearRing>"
    return (
        f'<gml:FeatureCollection xmlns:gml="{grammar.NAMESPACES["gml"]}"{collection_id}><gml:location>'
        f"<gml:Polygon{polygon_id}><gml:exterior>{ring}</gml:exterior></gml:Polygon>"
        "</gml:location></gml:FeatureCollection>"
    )


_WRITERS: dict[object, Writer] = {
    bool: lambda flag: "true" if flag else "false",
    float: _float,
    datetime: lru_cache(maxsize=256)(format_time),
    timedelta: lru_cache(maxsize=256)(format_duration),
    Area: _area,
    Feed: str,
}
