"""Turns a value into XML text, through functions compiled once from the layout."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import groupby
from operator import attrgetter
from typing import Any, cast

from broker.oadr2.codec.errors import WireError
from broker.oadr2.codec.grammar import Child, Element
from broker.oadr2.codec.layout import Binding, bindings
from broker.oadr2.codec.spelling import Writer, speller
from broker.oadr2.messages.units import Unit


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
        write, path = self._named(speller(field) or writer(field.type, field.path[-1].element)), field.path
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
