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
from typing import Any, TypeAlias, cast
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


def as_text(value: str | float) -> str:
    """Free text or a float, as it stands between tags."""
    return _escape(value) if isinstance(value, str) else _float(value)


class _Source:
    """Builds one Python expression for all of a value's fields: a call for each would cost twice the time.

    Only the layout goes into it, never a value.
    """

    def __init__(self) -> None:
        self._functions: dict[str, Any] = {}

    def compiled(self, expression: str) -> Writer:
        return cast(Writer, eval(f"lambda value: {expression}", self._functions))

    def content(self, element: Element, fields: list[Binding]) -> str:
        parts: list[str] = []
        for _, group in groupby(element.children.values(), attrgetter("position")):
            children = list(group)
            here = [field for field in fields if any(field.path[0] is child for child in children)]
            if not here:
                parts.append(repr("".join(_tags(children))))
            elif here[0].type is Unit:
                kinds = {field.path[0].element.name: self.compiled(self._field(field)) for field in here}
                parts.append(f"({self._named(kinds)}[value.unit.kind](value) if value.unit else '')")
            elif len(here) == 1:
                parts.append(self._field(here[0]))
            elif children[0].in_choice:
                parts.append(self._choice(element, here))
            else:
                inner = self.content(children[0].element, [replace(field, path=field.path[1:]) for field in here])
                parts.append(f"({_between(children[:1], 'text')} if (text := {inner}) else '')")
        return f"''.join([{', '.join(parts)}])"

    def _choice(self, element: Element, fields: list[Binding]) -> str:
        optional = (replace(each, path=(replace(each.path[0], required=False), *each.path[1:])) for each in fields)
        return f"{self._named(partial(_chosen, element, fields))}({', '.join(map(self._field, optional))})"

    def _field(self, field: Binding) -> str:
        write, path = self._named(_value_writer(field)), field.path
        if (first_optional := next((n for n, step in enumerate(path) if not step.required), None)) is None:
            absent = f"{self._named(partial(_required, field))}(value)"
        else:
            absent = repr("".join(_tags(path[:first_optional])))
        if not field.repeats:
            return f"({absent} if (item := value.{field.name}) is None else {_between(path, f'{write}(item)')})"
        repeated = path[next(n for n, step in enumerate(path) if step.repeats) :]
        joined = f"{''.join(reversed(_tags(repeated)))!r}.join(map({write}, items))"
        return f"({_between(path, joined)} if (items := value.{field.name}) else {absent})"

    def _named(self, function: object) -> str:
        self._functions[name := f"f{len(self._functions)}"] = function
        return name


@cache
def writer(cls: type, element: Element) -> Writer:
    """Writes what lies between the element's tags."""
    source = _Source()
    return source.compiled(source.content(element, list(bindings(cls, element))))


def _tags(path: Sequence[Child]) -> tuple[str, str]:
    names = [f"{step.element.prefix}:{step.element.name}" for step in path]
    return "".join(f"<{name}>" for name in names), "".join(f"</{name}>" for name in reversed(names))


def _between(path: Sequence[Child], expression: str) -> str:
    start, end = _tags(path)
    return f"{start!r} + {expression} + {end!r}"


def _chosen(element: Element, fields: list[Binding], *options: str) -> str:
    texts = [text for text in options if text]
    if not texts or (len(texts) > 1 and not fields[0].repeats):
        raise WireError(f"{element.name} needs one of {', '.join(field.name for field in fields)}")
    return "".join(texts)


def _required(field: Binding, value: object) -> str:
    raise WireError(f"{type(value).__name__}.{field.name} is empty, but the schema requires it")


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
