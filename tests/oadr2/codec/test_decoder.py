"""Any bytes give a value or a clear refusal."""

import math
from concurrent.futures import ThreadPoolExecutor

import pytest

from benchmarks.fuzz_decoder import fuzz
from broker.oadr2 import wire
from tests.oadr2.codec.samples import NOW, distribution, edited, event, update

POLL = wire.Poll("VEN_1")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "big5", "gb18030"])
def test_a_declared_encoding_is_honoured(encoding):
    text = wire.encode(distribution()).decode().replace("UTF-8", encoding.removesuffix("-sig"))
    assert wire.decode(text.encode(encoding), strict=True).message == distribution()


def test_the_wrapper_is_optional():
    bare = edited(
        POLL,
        ("oadr:oadrPayload", "oadr:oadrPoll"),
        ("><oadr:oadrSignedObject><oadr:oadrPoll", ""),
        ("</oadr:oadrSignedObject></oadr:oadrPayload>", ""),
    )
    assert wire.decode(bare, strict=True).message == POLL


@pytest.mark.parametrize("text", ["\n 007 ", "0<!-- x -->07", "<![CDATA[00]]>7", "0<?pi?>0&#55;"])
def test_an_id_is_the_whole_trimmed_text(text):
    assert wire.decode(edited(POLL, ("VEN_1", text))).message.ven_id == "007"


def test_an_empty_optional_id_is_absent():
    assert wire.decode(wire.encode(wire.CreatePartyRegistration("R", "", ""))).message == wire.CreatePartyRegistration(
        "R"
    )


@pytest.mark.parametrize("text", ["2026-06-01T05:00:00.000000001Z", "2026-06-01T05:00:00", "2026-06-01T05:00:00.0Z"])
def test_valid_spellings_of_a_time_are_the_same_instant(text):
    data = edited(update(), ("2026-06-01T05:00:00Z", text))
    assert wire.decode(data, strict=True).message.reports[0].intervals[0].start == NOW


def test_not_a_number_is_left_to_the_policy():
    assert math.isnan(wire.decode(edited(update(), ("12.5", "NaN"))).message.reports[0].intervals[0].readings[0].value)


def test_a_type_attribute_from_generated_code_is_valid():
    typed = '<oadr:oadrPoll xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xsi:type="oadr:oadrPollType"'
    assert wire.decode(edited(POLL, ("<oadr:oadrPoll", typed)), strict=True).message == POLL


SECOND_VALUE = "<ei:signalPayload><ei:payloadFloat><ei:value>2</ei:value></ei:payloadFloat></ei:signalPayload>"


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (("setpoint", "guess"), "signalType"),
        (("1000.0", "much"), "much"),
        (("PT1H", "P99999999Y"), "1000 years"),
        (("</ei:signalPayload>", f"</ei:signalPayload>{SECOND_VALUE}"), "rule 100"),
        (("<ei:venID>VEN_1</ei:venID>", '<school xmlns="urn:x">1</school>'), "school"),
    ],
)
def test_one_bad_event_does_not_spoil_the_others(change, cause):
    data = edited(distribution(event("bad", modification_number=3), event("good")), change)
    decoded = wire.decode(data)
    (bad,) = decoded.unreadable_events
    assert decoded.message == distribution(event("good"))
    assert (bad.event_id, bad.modification_number, bad.response_required) == ("bad", 3, "always")
    assert cause in bad.reason
    with pytest.raises(wire.WireError, match=cause):
        wire.decode(data, strict=True)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "not well-formed"),
        (b"<html/>", "html is not a message"),
        (wire.encode(POLL)[:-9], "not well-formed.*line 2"),
        (edited(POLL, ("<ei:venID>VEN_1</ei:venID>", "")), "line 2.*oadrPoll.*venID"),
        (edited(POLL, ("\n", '<!DOCTYPE a [<!ENTITY e "x">]>'), ("VEN_1", "&e;")), "DOCTYPE"),
        (edited(POLL, ("\n", '<!DOCTYPE a SYSTEM "absent.dtd">')), "DOCTYPE"),
        (edited(POLL, ("VEN_1", "x" * 257)), "venID is over 256"),
        (edited(POLL, ("VEN_1", "<a>" * 50 + "</a>" * 50)), "nested more than 40"),
        (edited(POLL, ("VEN_1", "<a/>" * 600_000)), "more than 600000 tags"),
        (edited(POLL, ("<ei:venID", "<ei:venID" + "".join(f' a{n}=""' for n in range(33)))), "32 attributes"),
        (edited(POLL, ("VEN_1", "<a/>" * 20_001)), "20000 children"),
        (wire.encode(distribution(*[event()] * 201)), "201 oadrEvent"),
        (edited(update(500), ("<ei:venID>", "<ei:venID/><ei:venID>")), "venID"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_refused_with_its_cause(data, cause):
    with pytest.raises(wire.WireError, match=cause):
        wire.decode(data)


def test_the_interval_limit_is_inclusive():
    assert wire.decode(wire.encode(update(20_000))).message == update(20_000)
    with pytest.raises(wire.WireError, match="20001 interval"):
        wire.decode(wire.encode(update(20_001)))


def test_threads_each_get_their_own_fault():
    def fault(number):
        with pytest.raises(wire.WireError, match=f"'v{number}'"):
            wire.decode(edited(update(), ("12.5", f"v{number}")), strict=True)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(fault, range(300)))


def test_mutated_messages_give_a_value_or_a_refusal():
    outcomes = fuzz(seed=1, cases=1500)
    assert outcomes.keys() == {"read", "refused"}


def test_a_no_break_space_is_part_of_a_name():
    message = wire.decode(edited(distribution(), ("LOAD_DISPATCH", "x-\u00a0"))).message
    assert message.events[0].signals[0].name == "x-\u00a0"
    assert wire.decode(wire.encode(message), strict=True).message == message
