"""Messages to start from: fixed ones, and random ones of every type."""

import dataclasses
import enum
import types
import typing
from datetime import UTC, datetime, timedelta

from broker.oadr2 import wire
from broker.oadr2.codec import grammar

NOW = datetime(2026, 6, 1, 5, tzinfo=UTC)
HOUR = timedelta(hours=1)
MESSAGE_TYPES = typing.get_args(wire.Message)


def event(event_id="E1", **changes):
    signal = wire.Signal("LOAD_DISPATCH", wire.SignalType.SETPOINT, "S1", (wire.EiInterval(HOUR, 1000.0),), wire.KW)
    fields = {"market_context": "http://example.org/shed", "created_at": NOW, "start": NOW, "duration": HOUR}
    fields |= {"signals": (signal,), "target": wire.Target(ven_ids=("VEN_1",)), "vtn_comment": "大安國小"}
    return wire.EiEvent(event_id=event_id, **fields | changes)


def distribution(*events):
    return wire.DistributeEvent("R1", "VTN", events or (event(),))


def update(intervals=1):
    interval = wire.ReportInterval(start=NOW, duration=HOUR, readings=(wire.Reading("meter", 12.5),))
    report = wire.Report(report_specifier_id="usage", created_at=NOW, intervals=(interval,) * intervals)
    return wire.UpdateReport("R1", (report,), "VEN_1")


def edited(message, *replacements):
    """The message's XML, with each (old, new) applied to the first place where it fits."""
    text = wire.encode(message).decode()
    for old, new in replacements:
        assert old in text, old
        text = text.replace(old, new, 1)
    return text.encode()


FEED = (
    '<feed xmlns="http://www.w3.org/2005/Atom"><id>urn:x:1</id><title>Use &amp; cost</title>'
    "<updated>2026-06-01T05:00:00Z</updated></feed>"
)
_TEXTS = ("007", "1e3", "a b", "<&>\"'", "]]>", "大安國小", "x\r\n\ty", "None", "😀", "true")
_FLOATS = (0.0, -1.5, 1e-9, 1e22, 1234.5678, float("inf"), float("-inf"))
_WORDS = {
    (wire.Signal, "name"): "ei:signalName",
    (wire.Report, "name"): "ei:reportName",
    "report_type": "ei:reportType",
    "reading_type": "ei:readingType",
    "opt_reason": "ei:optReason",
    "quality": "oadr:oadrDataQuality",
}
_NEVER_EMPTY = {"signals", "payloads", "report_request_ids", "profiles", "transports", "readings"}
_NEVER_EMPTY |= {
    (wire.Signal, "intervals"),
    (wire.Baseline, "intervals"),
    (wire.CreateReport, "requests"),
    (wire.ServiceInfo, "info"),
}


def random_value(rng, hint):
    """A value of this type that the schema can carry, with each optional part present or not by chance."""
    if hint in _SPECIAL:
        return _SPECIAL[hint](rng)
    if hasattr(hint, "__supertype__"):
        return random_value(rng, hint.__supertype__)
    if issubclass(hint, enum.Enum):
        return rng.choice([member for member in hint if member is not wire.SignalType.PRODUCT])
    values = {name: _field(rng, hint, name, kind) for name, kind in typing.get_type_hints(hint).items()}
    if hint is wire.Reading:
        values["value"] = None if values["status"] else rng.choice(_FLOATS)
    return hint(**values)


def _field(rng, owner, name, hint):
    if typing.get_origin(hint) is tuple:
        least = int(name in _NEVER_EMPTY or (owner, name) in _NEVER_EMPTY)
        return tuple(random_value(rng, typing.get_args(hint)[0]) for _ in range(rng.randint(least, 2)))
    if typing.get_origin(hint) in (types.UnionType, typing.Union):
        return None if rng.random() < 0.4 else _field(rng, owner, name, typing.get_args(hint)[0])
    if words := _WORDS.get(name) or _WORDS.get((owner, name)):
        return rng.choice((*grammar.element(words).vocabulary, "x-own <name>"))
    if name == "market_context":
        return rng.choice(("http://example.org/a?b=1&c=2", "urn:x:市場", ""))
    if name == "transport_address":
        return "https://school.example/ven"
    return rng.randint(0, 999) if name == "code" else random_value(rng, hint)


def _unit(rng):
    kind = rng.choice(list(wire.UnitKind))
    if kind is wire.UnitKind.GREEN_BUTTON:
        return wire.Unit(kind, feed=FEED)
    parts = grammar.element("ei:eiEventSignal").children[kind].element.children
    words = [rng.choice(parts[name].element.vocabulary or _TEXTS) for name in ("itemDescription", "itemUnits")]
    if kind is wire.UnitKind.PULSE_COUNT:
        return wire.Unit(kind, *words, pulse_factor=rng.choice(_FLOATS))
    power = wire.PowerAttributes(rng.choice(_FLOATS[:5]), 110.5, False) if "powerAttributes" in parts else None
    return wire.Unit(kind, *words, random_value(rng, wire.Scale), power)


def _area(rng):
    area = wire.Area(tuple(rng.choices(_FLOATS, k=rng.randint(0, 4))))
    return (
        dataclasses.replace(area, id=f"a{rng.getrandbits(64)}", polygon_id=f"p{rng.getrandbits(64)}")
        if rng.random() < 0.3
        else area
    )


_SPECIAL = {
    str: lambda rng: rng.choice(_TEXTS),
    int: lambda rng: rng.randint(0, 100),
    bool: lambda rng: rng.random() < 0.5,
    float: lambda rng: rng.choice(_FLOATS),
    datetime: lambda rng: (
        NOW + timedelta(days=rng.randint(-700_000, 900_000), microseconds=rng.choice((0, 1, 123_000)))
    ),
    timedelta: lambda rng: timedelta(seconds=rng.choice((0, 900, -61, rng.randint(0, 10**8)))),
    wire.Feed: lambda rng: FEED,
    wire.Unit: _unit,
    wire.Area: _area,
}
