"""What is written is valid, and reads back the same."""

import json
import random
from dataclasses import replace
from datetime import datetime, timedelta

import pytest
from openleadr.messaging import parse_message

from broker.oadr2 import wire
from tests.oadr2.codec.samples import HOUR, MESSAGE_TYPES, NOW, distribution, event, random_value, update
from tests.oadr2.support.official import assert_valid


def test_all_23_messages_are_there():
    assert len(MESSAGE_TYPES) == 23


@pytest.mark.parametrize("cls", MESSAGE_TYPES)
def test_any_message_is_officially_valid_and_reads_back_unchanged(cls):
    rng = random.Random(cls.__name__)
    for _ in range(60):
        message = random_value(rng, cls)
        data = wire.encode(message)
        assert_valid(data)
        assert wire.decode(data, strict=True) == wire.decode(data) == wire.Decoded(message)
        assert json.loads(json.dumps(wire.as_json(message), allow_nan=False))["type"] == f"oadr{cls.__name__}"


def test_a_stored_event_reads_back_unchanged():
    rng = random.Random(1)
    for _ in range(50):
        stored = random_value(rng, wire.EiEvent)
        assert wire.decode_event(wire.encode_event(stored)) == stored


@pytest.mark.parametrize("cls", [wire.DistributeEvent, wire.CreatedEvent, wire.RequestEvent, wire.Response])
def test_profile_a_is_valid_whatever_2_0b_parts_the_message_has(cls):
    rng = random.Random(2)
    for _ in range(30):
        message = random_value(rng, cls)
        if cls is wire.DistributeEvent:
            message = distribution(*map(_with_levels, message.events))
        data = wire.encode(message, profile="2.0a")
        assert_valid(data)
        decoded = wire.decode(data, strict=True)
        assert decoded.profile == "2.0a"
        assert wire.encode(decoded.message, profile="2.0a") == data


def _with_levels(rich):
    return replace(rich, signals=tuple(replace(signal, type=wire.SignalType.LEVEL) for signal in rich.signals))


def test_profile_a_keeps_its_own_signal_names_and_types():
    signal = wire.Signal("own name", wire.SignalType.PRODUCT, "S", (wire.EiInterval(HOUR, 1.0),), current_value=0.0)
    message = distribution(event(signals=(signal,), notification=HOUR))
    assert wire.decode(wire.encode(message, profile="2.0a"), strict=True).message == message


def test_openleadr_reads_an_event_and_a_report():
    _, payload = parse_message(wire.encode(distribution()))
    assert payload["events"][0]["event_signals"][0]["intervals"][0]["signal_payload"] == 1000
    assert payload["events"][0]["active_period"]["duration"] == HOUR
    _, payload = parse_message(wire.encode(update()))
    assert payload["reports"][0]["intervals"][0]["report_payload"] == {"r_id": "meter", "value": 12.5}


def test_text_that_xml_cannot_carry_is_replaced():
    data = wire.encode(wire.Poll("a\x00b\ud800c\uffff"))
    assert wire.decode(data).message == wire.Poll("a\ufffdb\ufffdc\ufffd")


def test_an_unknown_name_is_sent_as_an_extension_and_a_bad_uri_is_escaped():
    signal = replace(event().signals[0], name="FAN")
    data = wire.encode(distribution(event(signals=(signal,), market_context="100%")))
    assert_valid(data)
    (sent,) = wire.decode(data).message.events
    assert (sent.signals[0].name, sent.market_context) == ("x-FAN", "100%25")


def _signal(**changes):
    return distribution(event(signals=(replace(event().signals[0], **changes),)))


def _reading(*readings):
    report = replace(update().reports[0], intervals=(wire.ReportInterval(readings=readings),))
    return wire.UpdateReport("R", (report,))


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        (distribution(event(signals=())), "Event.signals is empty"),
        (distribution(event(modification_number=-1)), "modificationNumber is -1"),
        (distribution(event(start=datetime.fromisoformat("2026-06-01"))), "no zone"),
        (distribution(event(status="soon")), "eventStatus is 'soon'"),
        (distribution(event(target=wire.Target(service_areas=(wire.Area((), "same"),) * 2))), "same"),
        (_signal(unit=replace(wire.KW, units="kW")), "itemUnits is 'kW'"),
        (_signal(type=wire.SignalType.PRODUCT), "product"),
        (_reading(), "needs one of"),
        (_reading(wire.Reading("r")), "needs one of value, status"),
        (_reading(wire.Reading("r", 1.0, confidence=101)), "confidence is 101"),
    ],
)
def test_a_value_that_the_schema_forbids_is_refused(message, cause):
    with pytest.raises(wire.WireError, match=cause):
        wire.encode(message)


def test_profile_a_has_no_poll():
    with pytest.raises(wire.WireError, match="has no oadrPoll"):
        wire.encode(wire.Poll("V"), profile="2.0a")


def test_json_spells_times_as_iso_8601():
    (plain,) = wire.as_json(distribution(event(start=NOW, ramp_up=timedelta(minutes=-5))))["events"]
    assert (plain["start"], plain["ramp_up"], plain["status"]) == ("2026-06-01T05:00:00Z", "-PT5M", "far")
