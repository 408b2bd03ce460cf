"""A school's report becomes readings."""

import json

import pytest

from broker.oadr3 import messages as m
from broker.oadr3.codec import decode
from broker.oadr3.mapping.school_report import answer_in, read_report
from tests.support.policy import START


def report(resources, **descriptors):
    """`resources` gives each one's intervals of a quarter of an hour, as {payload type: value}."""
    body = {"eventID": "1", "clientName": "school"}
    body["payloadDescriptors"] = [{"payloadType": name, **fields} for name, fields in descriptors.items()]
    body["resources"] = [
        {
            "resourceName": name,
            "intervalPeriod": {"start": START.isoformat(), "duration": "PT15M"},
            "intervals": [
                {"id": 0, "payloads": [{"type": t, "values": [v]} for t, v in each.items()]} for each in rows
            ],
        }
        for name, rows in resources.items()
    ]
    return decode(json.dumps(body).encode(), m.ReportObject, m.ApiVersion.V3_1).value


def read(sent, known=()):
    return read_report(sent, m.place_report(sent, None, first_seen=START), known, ["VEN1"], 900)


def values(result):
    return [(each.meter.measure, each.at - START.timestamp(), each.value) for each in result.batch.readings]


@pytest.mark.parametrize(
    ("payload_type", "descriptor", "expected"),
    [
        ("USAGE", {}, [("usage", 0, 2000)]),
        ("USAGE", {"units": "Wh"}, [("usage", 0, 2)]),
        ("DEMAND", {"readingType": "MEAN"}, [("power", 0, 2000)]),
        ("READING", {"units": "KWH"}, [("register", 0, 2000)]),
        ("READING", {"units": "KW"}, [("power", 0, 2000)]),
        ("READING", {"units": "VOLTS"}, []),
        ("DEMAND", {"readingType": "PEAK"}, []),
    ],
)
def test_a_payload_is_read_by_its_type_and_unit(payload_type, descriptor, expected):
    result = read(report({"a": [{payload_type: 2000}]}, **{payload_type: descriptor}))
    assert (values(result), bool(result.losses)) == (expected, not expected)


def test_a_placeholder_is_no_zero():
    result = read(report({"a": [{"USAGE": 0, "DATA_QUALITY": "MISSING"}, {"USAGE": 3, "DATA_QUALITY": "OK"}]}))
    assert (values(result), result.skipped) == ([("usage", 900, 3)], {"bad_quality": 1})


def test_no_load_is_counted_twice_and_an_absent_resource_is_still_expected():
    parts = read(report({"a": [{"USAGE": 1, "DEMAND": 4}], "b": [{"USAGE": 2}]}))
    assert values(parts) == [("usage", 0, 1), ("usage", 0, 2)]
    assert len(read(report({"a": [{"USAGE": 1}]}), parts.batch.meters).batch.meters) == 2
    assert values(read(report({"a": [{"USAGE": 1}], "VEN1": [{"USAGE": 9}]}), parts.batch.meters)) == [("usage", 0, 9)]


@pytest.mark.parametrize(
    ("payloads", "answer"),
    [
        ([{"USAGE": 1}], None),
        ([{"OPERATING_STATE": "IDLE_OPTED_OUT"}], False),
        ([{"OPERATING_STATE": "IDLE_OPTED_OUT"}, {"OPERATING_STATE": "NORMAL"}], None),
        ([{"ACK": True}], True),
        ([{"ACK": False}], False),
        ([{"ACK": "OPT_OUT"}], False),
        ([{"ACK": "Rejected"}], False),
        ([{"ACK": None}], False),
    ],
)
def test_an_answer_is_an_acknowledgement_or_an_opted_out_state(payloads, answer):
    assert answer_in(report({"a": payloads}), "ACK") is answer
