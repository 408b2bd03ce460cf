"""Turns a value into XML text, through functions that are built once from the layout."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from itertools import groupby
from operator import attrgetter
from typing import Any

from broker.oadr2.codec.errors import WireError
from broker.oadr2.codec.grammar import Child, Element
from broker.oadr2.codec.layout import Binding, bindings
from broker.oadr2.codec.spelling import Writer, scalar_writer
from broker.oadr2.messages.units import Unit


@cache
def writer(cls: type, element: Element) -> Writer:
    """The function that writes a value of `cls` as the content of `element`, without the element's own tags."""
    return _content(element, list(bindings(cls, element)))


def _content(element: Element, fields: list[Binding]) -> Writer:
    positions = groupby(element.children.values(), attrgetter("position"))
    parts = [_position(element, list(children), fields) for _, children in positions]
    if len(parts) == 1:
        return parts[0]

    def write(value: Any) -> str:
        text = ""
        for part in parts:
            text += part(value)
        return text

    return write


def _position(element: Element, children: list[Child], fields: list[Binding]) -> Writer:
    """Writes one position in the element's sequence: one child, or the members of a choice."""
    here = [field for field in fields if any(field.path[0] is child for child in children)]
    if not here:
        empty = "".join(_tags(children))
        return lambda value: empty
    if here[0].type is Unit:
        by_kind = {field.path[0].element.name: _field(field) for field in here}
        return lambda value: by_kind[value.unit.kind](value) if value.unit else ""
    if len(here) == 1:
        return _field(here[0])
    if children[0].in_choice:
        return _choice(element, here)
    return _wrapper(children[0], here)


def _wrapper(child: Child, fields: list[Binding]) -> Writer:
    """Writes an element that groups several fields of the value, unless all are absent."""
    start, end = _tags([child])
    content = _content(child.element, [replace(field, path=field.path[1:]) for field in fields])
    return lambda value: f"{start}{text}{end}" if (text := content(value)) else ""


def _choice(element: Element, fields: list[Binding]) -> Writer:
    options = [_field(replace(each, path=(replace(each.path[0], required=False), *each.path[1:]))) for each in fields]

    def write(value: Any) -> str:
        texts = [text for option in options if (text := option(value))]
        if not texts or (len(texts) > 1 and not fields[0].repeats):
            raise WireError(f"{element.name} needs one of {', '.join(field.name for field in fields)}")
        return "".join(texts)

    return write


def _field(field: Binding) -> Writer:
    name = field.name
    path = field.path
    write_item = scalar_writer(field) or writer(field.type, path[-1].element)
    start, end = _tags(path)
    first_optional = next((depth for depth, step in enumerate(path) if not step.required), None)
    # Required elements around an absent optional one are still written.
    when_absent = None if first_optional is None else "".join(_tags(path[:first_optional]))

    def write_one(value: Any) -> str:
        if (item := getattr(value, name)) is not None:
            return f"{start}{write_item(item)}{end}"
        if when_absent is None:
            raise _missing(field, value)
        return when_absent

    if not field.repeats:
        return write_one
    item_start, item_end = _tags(path[next(depth for depth, step in enumerate(path) if step.repeats) :])
    separator = item_end + item_start

    def write_many(value: Any) -> str:
        if items := getattr(value, name):
            return f"{start}{separator.join(map(write_item, items))}{end}"
        if when_absent is None:
            raise _missing(field, value)
        return when_absent

    return write_many


def _tags(path: Sequence[Child]) -> tuple[str, str]:
    """The start tags and the end tags of nested elements."""
    names = [f"{step.element.prefix}:{step.element.name}" for step in path]
    return "".join(f"<{name}>" for name in names), "".join(f"</{name}>" for name in reversed(names))


def _missing(field: Binding, value: object) -> WireError:
    return WireError(f"{type(value).__name__}.{field.name} is empty, but the schema requires it")
