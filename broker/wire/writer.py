"""Turns a value into XML text, through functions compiled once from the layout."""

import re
from collections.abc import Callable, Sequence
from dataclasses import is_dataclass, replace
from datetime import datetime, timedelta
from decimal import Decimal
from enum import Enum
from functools import cache, lru_cache, partial
from itertools import groupby
from math import isfinite
from operator import attrgetter
from typing import Any, TypeAlias
from urllib.parse import quote

from lxml import etree

from broker.wire import grammar
from broker.wire.errors import WireError
from broker.wire.grammar import Child, Element
from broker.wire.layout import Binding, bindings
from broker.wire.profile_a import AnyName
from broker.wire.target import Area
from broker.wire.times import format_duration, format_time
from broker.wire.units import Feed, Unit
from broker.wire.validation import first_fault

Writer: TypeAlias = Callable[[Any], str]

_UNSAFE = re.compile('[&<>"\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]')
_ESCAPES = {"&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;", "\r": "&#13;"}
_INFINITE = {"inf": "INF", "-inf": "-INF", "nan": "NaN"}
_RANGES = {"unsignedInt": range(2**32), "Percent": range(101), "Code": range(1000)}


def _escape(text: str) -> str:
    return _UNSAFE.sub(lambda match: _ESCAPES.get(match[0], "\ufffd"), text) if _UNSAFE.search(text) else text


@cache
def writer(cls: type, element: Element) -> Writer:
    """Writes what lies between the element's tags."""
    return _content(element, list(bindings(cls, element)))


def _content(element: Element, fields: list[Binding]) -> Writer:
    parts: list[Writer] = []
    for _, group in groupby(element.children.values(), attrgetter("position")):
        children = list(group)
        here = [field for field in fields if any(field.path[0] is child for child in children)]
        if not here:
            parts.append(partial(_constant, "".join(_tags(children))))
        elif here[0].type is Unit:
            parts.append(partial(_unit, {field.path[0].element.name: _field(field) for field in here}))
        elif len(here) == 1:
            parts.append(_field(here[0]))
        elif children[0].in_choice:
            parts.append(_choice(element, here))
        else:
            parts.append(_wrapper(children[0], [replace(field, path=field.path[1:]) for field in here]))
    return parts[0] if len(parts) == 1 else lambda value: "".join([part(value) for part in parts])


def _constant(text: str, _value: object) -> str:
    return text


def _unit(kinds: dict[str, Writer], value: Any) -> str:
    return kinds[value.unit.kind](value) if value.unit else ""


def _tags(path: Sequence[Child]) -> tuple[str, str]:
    names = [f"{step.element.prefix}:{step.element.name}" for step in path]
    return "".join(f"<{name}>" for name in names), "".join(f"</{name}>" for name in reversed(names))


def _wrapper(child: Child, fields: list[Binding]) -> Writer:
    content, (start, end) = _content(child.element, fields), _tags([child])
    return lambda value: f"{start}{text}{end}" if (text := content(value)) else ""


def _choice(element: Element, fields: list[Binding]) -> Writer:
    options = [
        _field(replace(field, path=(replace(field.path[0], required=False), *field.path[1:]))) for field in fields
    ]
    several = fields[0].repeats

    def write(value: Any) -> str:
        texts = [text for option in options if (text := option(value))]
        if not texts or (len(texts) > 1 and not several):
            raise WireError(f"{element.name} needs one of {', '.join(field.name for field in fields)}")
        return "".join(texts)

    return write


def _field(field: Binding) -> Writer:
    get, write, path = attrgetter(field.name), _value_writer(field), field.path
    start, end = _tags(path)
    first_optional = next((n for n, step in enumerate(path) if not step.required), None)
    when_absent = None if first_optional is None else "".join(_tags(path[:first_optional]))

    def absent(value: Any) -> str:
        if when_absent is None:
            raise WireError(f"{type(value).__name__}.{field.name} is empty, but the schema requires it")
        return when_absent

    if not field.repeats:
        return lambda value: absent(value) if (item := get(value)) is None else f"{start}{write(item)}{end}"
    repeated = path[next(n for n, step in enumerate(path) if step.repeats) :]
    between = "".join(reversed(_tags(repeated)))
    return lambda value: f"{start}{between.join(map(write, items))}{end}" if (items := get(value)) else absent(value)


def _value_writer(field: Binding) -> Writer:
    element = field.path[-1].element
    if field.type is Unit and element.opaque:
        return _feed_of
    if field.type in _WRITERS:
        return _decimal if element.type == "decimal" else _WRITERS[field.type]
    if isinstance(field.type, type) and is_dataclass(field.type):
        return writer(field.type, element)
    if field.type is int:
        return partial(_integer, element)
    if isinstance(field.type, type) and issubclass(field.type, Enum):
        return partial(_word, replace(element, vocabulary=tuple(member.value for member in field.type)))
    if element.vocabulary:
        return partial(_word, element)
    return _uri if element.type == "anyURI" else _escape


def _float(number: float) -> str:
    text = repr(float(number))
    return _INFINITE.get(text, text)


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
    datetime: format_time,
    timedelta: lru_cache(maxsize=256)(format_duration),
    Area: _area,
    Feed: str,
}
