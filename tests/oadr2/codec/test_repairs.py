"""Each repair restores the meaning, is named, and is off in strict mode."""

from dataclasses import replace

import pytest

from broker.oadr2 import wire
from broker.oadr2.codec.repairs import REPAIRS
from tests.oadr2.codec.samples import distribution, edited, update

EVENT = distribution()
REGISTRATION = wire.CreatePartyRegistration("R", ven_name="school", http_pull_model=True)
NAME = "<oadr:oadrVenName>school</oadr:oadrVenName>"
SCALE = "<scale:siScaleCode>k</scale:siScaleCode>"
HOUR = "<xcal:duration>PT1H</xcal:duration>"
TIME = "2026-06-01T05:00:00Z"
CASES = [
    ("xml-declaration", EVENT, [("<?xml", "\n <?xml")]),
    ("xml-declaration", EVENT, [("UTF-8", "utf-16")]),
    ("attribute", EVENT, [("ei:schemaVersion", "schemaVersion")]),
    ("attribute", EVENT, [("<oadr:oadrSignedObject", '<oadr:oadrSignedObject id="a"')]),
    ("element-case", EVENT, [("ei:vtnID>VTN</ei:vtnID", "ei:vtnId>VTN</ei:vtnId")]),
    (
        "type-name",
        EVENT,
        [("<power:powerReal>", "<oadr:PowerRealType>"), ("</power:powerReal>", "</oadr:PowerRealType>")],
    ),
    ("namespace", EVENT, [("ei:vtnID>VTN</ei:vtnID", "oadr:vtnID>VTN</oadr:vtnID")]),
    ("namespace", EVENT, [("oadr-2.0b/2012/07", "oadr-2.0b/2012/07/")]),
    ("foreign-element", EVENT, [("<ei:vtnID>", '<note xmlns="urn:vendor">1</note><ei:vtnID>')]),
    ("plain-text", EVENT, [(HOUR, "PT1H")]),
    ("plain-text", update(), [("<ei:value>12.5</ei:value>", "12.5")]),
    ("nested-duration", EVENT, [(HOUR, f"<xcal:duration>{HOUR}</xcal:duration>")]),
    ("empty-element", EVENT, [("<ei:eiMarketContext>", "<ei:priority/><ei:eiMarketContext>")]),
    ("empty-element", update(), [("<strm:intervals>", "<xcal:dtstart> </xcal:dtstart><strm:intervals>")]),
    ("order", REGISTRATION, [(NAME, ""), ("<pyld:requestID>", f"{NAME}<pyld:requestID>")]),
    ("missing-filler", EVENT, [("<xcal:components></xcal:components>", "")]),
    ("unit-description", EVENT, [("RealPower", "powerReal")]),
    ("unit-prefix", EVENT, [(">W<", ">kW<"), (">k<", ">none<")]),
    ("unit-prefix", EVENT, [(">W<", ">KW<")]),
    ("whitespace", EVENT, [("PT1H", "\n PT1H ")]),
    ("spelling", EVENT, [("far", "FAR"), ("LOAD_DISPATCH", "load dispatch"), (">k<", ">Kilo<"), ("true", "True")]),
    ("spelling", EVENT, [(">W<", ">w<")]),
    ("whole-number", EVENT, [("</ei:modificationNumber>", ".0</ei:modificationNumber>")]),
    (
        "time-format",
        EVENT,
        [(TIME, "2026-06-01T13:00:00+08:00"), (TIME, "2026-06-01 05:00:00")],
    ),
    ("time-format", EVENT, [(TIME, "20260601T050000Z")]),
    ("duration-format", EVENT, [("PT1H", "pt1h"), ("PT1H", "PT3600.000S")]),
]


@pytest.mark.parametrize(("name", "message", "changes"), CASES)
def test_a_deviation_is_repaired_by_name_unless_strict(name, message, changes):
    data = edited(message, *changes)
    assert wire.decode(data) == wire.Decoded(message, repairs=(name,))
    with pytest.raises(wire.WireError):
        wire.decode(data, strict=True)


def test_every_repair_has_a_case():
    assert {name for name, *_ in REPAIRS} <= {name for name, *_ in CASES}


def test_the_word_none_is_no_address():
    data = wire.encode(replace(REGISTRATION, transport_address="None"))
    assert wire.decode(data) == wire.Decoded(REGISTRATION, repairs=("none-address",))


@pytest.mark.parametrize(("units", "factor"), [("MW", 1e6), ("mW", 1e-3), ("kW", 1e3), ("W", 1)])
def test_a_prefix_on_the_unit_becomes_its_scale(units, factor):
    (event,) = wire.decode(edited(EVENT, (">W<", f">{units}<"), (SCALE, ""))).message.events
    assert (event.signals[0].unit.units, 10.0 ** event.signals[0].unit.scale.exponent) == ("W", factor)


@pytest.mark.parametrize(
    "changes",
    [
        [(">W<", ">MW<")],
        [(">W<", ">mw<"), (">k<", ">none<")],
        [(">W<", ">kWh<")],
        [("RealPower", "RealEnergy"), (">W<", ">Wh<")],
        [(TIME, "2026-06-01")],
        [("PT1H", "PT1")],
        [("1000.0", "1,000")],
    ],
)
def test_what_is_in_doubt_is_not_guessed(changes):
    decoded = wire.decode(edited(EVENT, *changes))
    assert (decoded.message.events, len(decoded.unreadable_events)) == ((), 1)
