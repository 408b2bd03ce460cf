"""Turns a valid element into a value, through tables compiled once from the layout."""

from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from datetime import datetime, timedelta
from functools import cache, lru_cache, partial
from math import isfinite
from typing import Any, TypeAlias

from lxml import etree

from broker.i18n import Text
from broker.oadr2.codec import grammar
from broker.oadr2.codec.errors import WireError, at_line
from broker.oadr2.codec.grammar import Element, local_name
from broker.oadr2.codec.layout import Binding, bindings
from broker.oadr2.codec.times import parse_duration, parse_time
from broker.oadr2.messages import ids
from broker.oadr2.messages.target import Area, Coordinates
from broker.oadr2.messages.units import Feed, Unit, UnitKind

Reader: TypeAlias = Callable[[etree._Element], Any]
_Table: TypeAlias = dict[object, "_Field | _Table"]

_cached_duration = lru_cache(maxsize=256)(parse_duration)
_PARSERS: dict[object, Callable[[str], Any]] = {
    bool: {"true", "1"}.__contains__,
    datetime: parse_time,
    timedelta: lambda text: _cached_duration(text) if len(text) < 32 else parse_duration(text),
}
_IDS = {ids.VenId, ids.RegistrationId, ids.OptId, ids.ReportRequestId}
_GML_ID = grammar.tag("gml:id")


@dataclass(frozen=True, slots=True)
class _Field:
    name: str
    repeats: bool
    read: Reader


@cache
def reader(cls: type, element: Element) -> Reader:
    table: _Table = {}
    absent: dict[str, None] = {}
    repeating = []
    for binding in bindings(cls, element):
        branch: Any = table
        for step in binding.path[:-1]:
            branch = branch.setdefault(step.element.tag, {})
        branch[binding.path[-1].element.tag] = _Field(binding.name, binding.repeats, _field_reader(binding))
        if binding.repeats:
            repeating.append(binding.name)
        elif binding.optional:
            absent[binding.name] = None
    build = partial(Unit, UnitKind(element.name)) if cls is Unit else cls

    def read(node: etree._Element) -> Any:
        values: dict[str, Any] = absent.copy()
        _collect(node, table, values)
        for name in repeating:
            values[name] = tuple(values.get(name, ()))
        return build(**values)

    return read


def _collect(node: etree._Element, table: _Table, values: dict[str, Any]) -> None:
    for child in node:
        entry = table.get(child.tag)
        if isinstance(entry, _Field):
            if entry.repeats:
                values.setdefault(entry.name, []).append(entry.read(child))
            elif values.get(entry.name) is None:
                values[entry.name] = entry.read(child)
            else:
                raise WireError(at_line(child.sourceline, Text("xml.several_values")))
        elif entry is not None:
            _collect(child, entry, values)
        elif local_name(child) != "components":
            raise WireError(at_line(child.sourceline, Text("xml.not_in_event", name=local_name(child))))


def _field_reader(binding: Binding) -> Reader:
    element = binding.path[-1].element
    if binding.type is Area:
        return _read_area
    if binding.type is Feed:
        return _read_feed
    if binding.type is Unit and element.opaque:
        return lambda node: Unit(UnitKind.GREEN_BUTTON, feed=_read_feed(node))
    if isinstance(binding.type, type) and is_dataclass(binding.type):
        return reader(binding.type, element)
    if binding.optional and binding.type in _IDS:
        return lambda node: (node.text or "").strip() or None
    if getattr(binding.type, "__supertype__", binding.type) is str:
        # An empty element of a fixed value has that value.
        default = element.vocabulary[0] if len(element.vocabulary) == 1 else ""
        if element.type in ("token", "anyURI"):
            return lambda node: grammar.collapsed(node.text or "")
        return lambda node: (node.text or default).strip()
    return partial(_read_text, _finite if element.type == "decimal" else _PARSERS.get(binding.type, binding.type))


def _read_text(parse: Callable[[str], Any], node: etree._Element) -> Any:
    try:
        return parse((node.text or "").strip())
    except (WireError, ValueError) as error:
        problem = Text("input.at", place=local_name(node), problem=Text.of(error).shortened(200))
        raise WireError(at_line(node.sourceline, problem)) from None


def _finite(text: str) -> float:
    if not isfinite(number := float(text)):
        raise ValueError(Text("xml.number_too_large"))
    return number


def _read_area(node: etree._Element) -> Area:
    collection = node[0]
    polygon = collection[0][0]
    numbers = _read_text(lambda text: tuple(map(float, text.split())), polygon[0][0][0])
    return Area(Coordinates(numbers), collection.get(_GML_ID), polygon.get(_GML_ID))


def _read_feed(node: etree._Element) -> Feed:
    try:
        return Feed(etree.tostring(node[0], method="c14n", exclusive=True).decode())
    except etree.C14NError:
        raise WireError(at_line(node.sourceline, Text("xml.relative_namespace"))) from None
