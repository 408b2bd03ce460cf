"""Reads a message that differs from an earlier one only in its IDs, times and values, without building a tree.

Schools with the same software send the same markup every time. That is decoded once, the plain way, with a stand-in
in each blank. What the blanks may hold is so narrow that it is always valid and needs no repair.
"""

import contextlib
import random
import re
from collections.abc import Callable, Sequence
from dataclasses import fields, is_dataclass
from datetime import UTC, datetime
from functools import partial
from operator import call, itemgetter
from typing import Any

from broker.oadr2.codec.decoder import Decoded, decode
from broker.oadr2.codec.errors import WireError
from broker.oadr2.codec.limits import MessageLimits
from broker.oadr2.codec.times import format_time, parse_time
from broker.oadr2.messages.event import CreatedEvent
from broker.oadr2.messages.report import UpdateReport

_Build = Callable[[Sequence[Any]], Any]
"""Makes a value from what stands in the blanks."""

_FREQUENT = (UpdateReport, CreatedEvent)
_LONGEST_BYTES = 8192
_MOST_KEPT = 256
_MOST_SEEN = 1024
_TIME = r"\d{4}-\d\d-\d\dT(?:[01]\d|2[0-3]):\d\d:\d\d(?:\.\d{1,9})?Z?"
_NUMBER = r"-?\d{1,20}(?:\.\d{1,20})?"


class Stencils:
    def __init__(self, *, strict: bool, limits: MessageLimits) -> None:
        self._decode = partial(decode, strict=strict, limits=limits)
        self._longest_bytes = min(_LONGEST_BYTES, limits.size_bytes)
        name = rf"[\w.:/@-]{{1,{limits.id_length}}}"
        blank = f"(?:(?<=ID>)|(?<=[<:]text>)){name}|(?<=[Tt]ime>){_TIME}|(?<=value>){_NUMBER}"
        self._split = re.compile(f">(?![<\\s])({blank})</", re.ASCII).split
        self._seen: set[int] = set()
        self._stencils: dict[tuple[str, ...], _Build | None] = {}

    def decode(self, data: bytes) -> Decoded:
        """What `wire.decode` gives."""
        if len(data) > self._longest_bytes:
            return self._decode(data)
        parts = self._split(data.decode("latin-1"))
        markup = tuple(parts[::2])
        if stencil := self._stencils.get(markup):
            with contextlib.suppress(WireError):  # Such as 30 February, of which the plain way says more.
                decoded: Decoded = stencil(parts[1::2])
                return decoded
        decoded = self._decode(data)
        if isinstance(decoded.message, _FREQUENT) and not decoded.signed and markup not in self._stencils:
            self._learn(markup)
        return decoded

    def _learn(self, markup: tuple[str, ...]) -> None:
        """At its second coming: markup that is new each time would pay for stencils and gain nothing."""
        if hash(markup) not in self._seen:
            if len(self._seen) >= _MOST_SEEN:
                self._seen.clear()
            self._seen.add(hash(markup))
            return
        self._seen.remove(hash(markup))
        if len(self._stencils) >= _MOST_KEPT:
            del self._stencils[next(iter(self._stencils))]
        self._stencils[markup] = self._cut(markup)

    def _cut(self, markup: Sequence[str]) -> _Build | None:
        """None unless each blank is read into exactly one field."""
        first = random.randrange(10**9, 2 * 10**9)
        blanks = [_blank(tag, first + number) for number, tag in enumerate(markup[:-1])]
        probe = "".join(f"{tag}>{text}</" for tag, (text, _) in zip(markup, blanks, strict=False)) + markup[-1]
        try:
            decoded = self._decode(probe.encode("latin-1"))
        except WireError:
            return None
        unread = {read(text): number for number, (text, read) in enumerate(blanks)}
        build = _builder(decoded, unread)
        if unread or not build:  # Some stand-in was not found in the message.
            return None
        readers = [read for _, read in blanks]
        return lambda texts: build(list(map(call, readers, texts)))


def _blank(tag: str, number: int) -> tuple[str, Callable[[str], object]]:
    """A stand-in for the blank that follows this markup, and how that blank is read."""
    if tag.endswith("ime"):
        return format_time(datetime.fromtimestamp(number, UTC)), parse_time
    return str(number), float if tag.endswith("value") else str


def _builder(value: object, unread: dict[object, int]) -> _Build | None:
    """None for a value that holds no stand-in. Those that it holds are taken out of `unread`."""
    if isinstance(value, tuple):
        items = [_builder(item, unread) for item in value]
        parts = [build or partial(_constant, item) for build, item in zip(items, value, strict=True)]
        return (lambda values: tuple([part(values) for part in parts])) if any(items) else None
    if is_dataclass(value):
        usual = {field.name: getattr(value, field.name) for field in fields(value)}
        varying = [(name, build) for name, item in usual.items() if (build := _builder(item, unread))]
        return partial(_filled, type(value), usual, varying) if varying else None
    return itemgetter(unread.pop(value)) if value in unread else None


def _constant(value: object, _: Sequence[Any]) -> object:
    return value


def _filled(kind: type, usual: dict[str, Any], varying: list[tuple[str, _Build]], values: Sequence[Any]) -> object:
    arguments = usual.copy()
    for name, build in varying:
        arguments[name] = build(values)
    return kind(**arguments)
