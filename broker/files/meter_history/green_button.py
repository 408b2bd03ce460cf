"""Reads a Green Button (NAESB ESPI) feed into the spool.

Its Atom entries come in any order and are tied together by links: an IntervalBlock belongs to a MeterReading, which
names its ReadingType and belongs to a UsagePoint. So the feed is streamed twice, for the links and for the readings.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
from lxml import etree

from broker.files.meter_history.options import HistoryError
from broker.files.meter_history.parts import Part, SeriesKey
from broker.files.meter_history.schools import NameKind, Naming
from broker.files.meter_history.source import Source
from broker.files.meter_history.spool import RECORD
from broker.files.meter_history.times import LONGEST_STEP_S, SHORTEST_STEP_S, posix_stamp
from broker.files.meter_history.values import ReadingUnit
from broker.i18n import Text

_UNITS: dict[str, ReadingUnit] = {"72": "Wh", "38": "W"}
_FORWARD, _NET, _REVERSE = "1", "4", "19"
_CUMULATIVE = {"1", "2", "3", "9"}
"""Kinds of accumulationBehaviour that are a register's total, not an interval's."""
_ESTIMATED = {"7", "8", "9", "10", "12"}
"""Kinds of quality: edited by hand, estimated from a reference day, interpolated, questionable, and forecast."""
_MAX_TAGS_HELD = 300_000
_LATEST_S = 7_000_000_000


@dataclass(slots=True)
class _Entry:
    kind: str
    title: str
    link: str
    up: str
    related: list[str]
    fields: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class _Channel:
    series: int
    factor: float
    length_s: str
    quality: str


def is_xml(start: bytes) -> bool:
    return start.replace(b"\x00", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n").startswith(b"<")


def read_feed(source: Source, part: Part, on_block: Callable[[], None]) -> None:
    entries = [_entry(each) for each in _elements(source) if _name(each) == "entry"]
    blocks = [entry for entry in entries if entry.kind == "IntervalBlock"]
    if not blocks:
        raise HistoryError(Text("history.not_green_button", file=source.name))
    links = _Links(entries, part)
    channels = iter([links.channel(entry) if entry.kind == "IntervalBlock" else None for entry in entries])
    channel, records, number, skipped = next(channels), [], 0, 0
    for element in _elements(source):
        is_reading = _name(element) == "IntervalReading"
        number += is_reading
        if is_reading and not channel:
            skipped += 1
        elif is_reading and channel:
            try:
                records.append((number, *_reading(element, channel)))
            except ValueError:
                part.bad_rows.add([number], lambda _: Text("history.bad_interval_reading"))
        if channel and records and (not is_reading or len(records) >= 10_000):
            part.spool.add(np.full(len(records), channel.series), np.array(records, RECORD))
            records = []
            on_block()
        if not is_reading:
            channel = next(channels, None)
    part.stamps = "start"
    if skipped:
        part.notes.append(Text("history.not_load", count=skipped))


class _Links:
    def __init__(self, entries: list[_Entry], part: Part) -> None:
        self._part = part
        self._by_kind: dict[str, dict[str, _Entry]] = {"UsagePoint": {}, "MeterReading": {}, "ReadingType": {}}
        self._parents: dict[tuple[str, str], _Entry] = {}
        for number, entry in enumerate(entries):
            if entry.kind in self._by_kind:
                self._by_kind[entry.kind][entry.link or str(number)] = entry
                self._parents |= {(entry.kind, link): entry for link in (entry.link, *entry.related) if link}

    def channel(self, block: _Entry) -> _Channel | None:
        """Where a block's readings go; None unless they are electric load."""
        reading = self._parent("MeterReading", block)
        point = self._parent("UsagePoint", reading or block)
        types = self._by_kind["ReadingType"]
        linked = [types[link] for link in (reading.related if reading else ()) if link in types] or list(types.values())
        if len(linked) != 1 or (not point and len(self._by_kind["UsagePoint"]) > 1):
            raise HistoryError(Text("history.unlinked_block", file=self._part.name))
        fields = linked[0].fields
        unit, direction = _UNITS.get(fields.get("uom", "")), fields.get("flowDirection", _FORWARD)
        electric = not point or point.fields.get("kind", "0") == "0"
        if not (unit and electric) or fields.get("accumulationBehaviour") in _CUMULATIVE:
            return None
        if direction not in ("0", _FORWARD, _NET, _REVERSE):
            return None
        power = fields.get("powerOfTenMultiplier") or "0"
        if not power.removeprefix("-").isdecimal() or len(power) > 3:
            raise HistoryError(Text("history.unlinked_block", file=self._part.name))
        texts = (point.link.rpartition("/")[2], point.title) if point else ()
        namings = tuple(map(Naming, (NameKind.USAGE_POINT, NameKind.ANY), texts))
        key = SeriesKey(namings, unit, exported=direction == _REVERSE)
        length_s, quality = fields.get("intervalLength", ""), fields.get("defaultQuality", "")
        return _Channel(self._part.number_of(key), 10.0 ** int(power), length_s, quality)

    def _parent(self, kind: str, child: _Entry) -> _Entry | None:
        """The entry that links to the child's collection, or whose address the child's begins with, or the only one."""
        for link in (child.up, child.link):
            while link:
                if parent := self._parents.get((kind, link)):
                    return parent
                link = link.rpartition("/")[0]
        candidates = self._by_kind[kind]
        return next(iter(candidates.values())) if len(candidates) == 1 else None


def _reading(element: etree._Element, channel: _Channel) -> tuple[int, float, bool]:
    """Its stamp, its value, and whether it is estimated."""
    fields = _fields(element)
    start, length_s = int(fields.get("start", "")), int(fields.get("duration") or channel.length_s)
    value = float(fields.get("value") or "nan") * channel.factor
    if not (SHORTEST_STEP_S <= length_s <= LONGEST_STEP_S and 0 < start < _LATEST_S) or math.isinf(value):
        raise ValueError
    quality = fields.get("quality", channel.quality)
    return posix_stamp(start) + length_s, value, quality in _ESTIMATED


def _entry(element: etree._Element) -> _Entry:
    links: dict[str, list[str]] = {"self": [], "up": [], "related": []}
    for link in element.iterfind("{*}link"):
        links.setdefault(link.get("rel", ""), []).append(link.get("href", "").rstrip("/"))
    resource = element.find("{*}content/*")
    kind = "" if resource is None else _name(resource)
    fields = _fields(resource) if resource is not None and kind in ("UsagePoint", "ReadingType") else {}
    title = (element.findtext("{*}title") or "").strip()
    return _Entry(kind, title, "".join(links["self"][:1]), "".join(links["up"][:1]), links["related"], fields)


def _fields(element: etree._Element) -> dict[str, str]:
    """The text of each leaf, by its name. The first of a name counts."""
    return {_name(leaf): (leaf.text or "").strip() for leaf in reversed(list(element.iter("*"))) if not len(leaf)}


def _name(element: etree._Element) -> str:
    return str(element.tag).rpartition("}")[2]


def _elements(source: Source) -> Iterator[etree._Element]:
    """Each IntervalReading and each entry, as it ends. It is dropped after use."""
    parser = etree.XMLPullParser(
        tag=["{*}entry", "{*}IntervalReading"], resolve_entities=False, remove_comments=True, remove_pis=True
    )
    stream, held = source.from_start(), 0
    try:
        piece = stream.read(2**16).lstrip(b" \t\r\n")
        while piece:
            held += piece.count(b"<")
            if held > _MAX_TAGS_HELD or b"<!DOCTYPE" in piece.replace(b"\x00", b""):
                raise HistoryError(Text("history.not_green_button", file=source.name))
            parser.feed(piece)
            for _, element in parser.read_events():
                yield element
                held = 0
                element.clear()
                if (before := element.getprevious()) is not None and (parent := element.getparent()) is not None:
                    parent.remove(before)
            piece = stream.read(2**16)
        parser.close()
    except etree.XMLSyntaxError as error:
        raise HistoryError(Text("history.damaged_xml", file=source.name, line=error.lineno or 1)) from None
