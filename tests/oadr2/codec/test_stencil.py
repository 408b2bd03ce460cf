"""A message read through a stencil is the message that the plain way reads, or the same refusal."""

import random
import re
from dataclasses import replace
from pathlib import Path

import pytest

from broker.oadr2 import wire
from broker.oadr2.codec import stencil
from tests.oadr2.codec.samples import HOUR, NOW, edited, update
from tests.support.reference import reference_dir

ANSWER = wire.CreatedEvent(wire.ok(), "VEN_1", (wire.EventResponse("E1", 3, wire.OptType.OPT_IN),))
STATUS = wire.ReportInterval(start=NOW, duration=HOUR, uid="0", readings=(wire.Reading("r", 1.0, accuracy=0.5),))
POINT = wire.ReportDescription(r_id="r", report_type="usage", reading_type="Direct Read", market_context="shed")
OWN = [
    wire.encode(update()),
    wire.encode(update(3)),
    wire.encode(replace(update(), reports=(replace(update().reports[0], intervals=(STATUS,), report_id="id"),))),
    wire.encode(replace(update(), reports=(replace(update().reports[0], descriptions=(POINT,)),))),
    wire.encode(ANSWER),
    wire.encode(ANSWER, profile="2.0a"),
    edited(update(), ("<ei:rID>", "<!-- <ei:rID>other</ei:rID> --><ei:rID>")),
    edited(update(), ("<ei:rID>meter<", "<ei:rID><![CDATA[ID>meter</]]><")),
    edited(update(), ("<ei:rID>meter", "<ei:rID>myID>meter")),
    edited(update(), ("<ei:rID>", '<x:ownID xmlns:x="urn:x">own</x:ownID><ei:rID>')),
    edited(update(), ("<ei:venID>VEN_1</ei:venID>", "<ei:venid>VEN_1</ei:venid>")),
    edited(update(), ("PT1H", "PT0.5H"), ("UTF-8", "UTF-16")),
    edited(update(), ("<ei:rID>meter", "<ei:rID>電表")),
]
TEXTS = {
    "name": ["VEN_2", "007", "1e3", "None", "a.b:c-d/e@f", "1:2", "--", " padded ", "", "a&amp;b", "a&b", "大安",
             "x" * 256, "x" * 257],
    "time": ["2027-01-02T03:04:05Z", "2027-01-02T03:04:05", "2027-01-02T03:04:05.123456789Z", "2027-02-30T00:00:00Z",
             "2027-01-02T24:00:00Z", "2027-01-02T24:30:00Z", "2027-01-02T23:59:60Z", "0000-01-01T00:00:00Z",
             "9999-12-31T23:59:59Z", "2027-01-02T03:04:05+08:00", "2027-01-02 03:04:05Z", "12"],
    "number": ["0", "-0", "37", "-1.250", "007.5", "9" * 20, "9" * 400, "1e3", "NaN", "inf", "1.", ".5",
               "1_0", "１", "x"],
}  # fmt: skip
KINDS = {"ID": "name", "text": "name", "ime": "time", "value": "number"}
BLANK = re.compile(r"(ID|text|ime|value)>([^<\s]+)</")


def outcome(decode, data):
    try:
        return repr(decode(data))
    except wire.WireError as error:
        return str(error)


def stencilled_share(monkeypatch, bodies, strict, rounds):
    """Tries the bodies with other texts in their blanks."""
    dice, parsed, quick = random.Random(2031), [], 0
    monkeypatch.setattr(stencil, "decode", lambda data, **how: parsed.append(data) or wire.decode(data, **how))
    stencils = wire.Stencils(strict=strict, limits=wire.MessageLimits())

    def refilled(found):
        texts = TEXTS[KINDS[found[1]]]
        return f"{found[1]}>{dice.choice(texts if dice.random() < 0.15 else texts[:3])}</"

    for _ in range(rounds):
        data = BLANK.sub(refilled, dice.choice(bodies).decode()).encode()
        parsed.clear()
        assert outcome(stencils.decode, data) == outcome(lambda each: wire.decode(each, strict=strict), data), data
        quick += not parsed
    return quick / rounds


@pytest.mark.parametrize("strict", [False, True])
def test_stencil_reads_what_the_plain_way_reads(monkeypatch, strict):
    assert 0.2 < stencilled_share(monkeypatch, OWN, strict, 3000) < 0.8


def test_stencil_reads_other_implementations_as_the_plain_way_does(monkeypatch):
    files = sorted(path for folder in ("payloads", "taipower") for path in (reference_dir() / folder).rglob("*.xml"))
    bodies = [body for body in map(Path.read_bytes, files) if re.search(b"UpdateReport|CreatedEvent", body)]
    assert stencilled_share(monkeypatch, [body for body in bodies if body.isascii()], False, 1000) > 0.1


def test_stencil_keeps_to_a_lowered_limit_on_ids():
    stencils = wire.Stencils(strict=False, limits=wire.MessageLimits(id_length=12))
    for _ in range(3):
        assert stencils.decode(wire.encode(update())).message == update()
    with pytest.raises(wire.WireError, match="venID is over 12 characters"):
        stencils.decode(wire.encode(replace(update(), ven_id="V" * 13)))
