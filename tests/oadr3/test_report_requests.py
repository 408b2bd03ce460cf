"""An event's report descriptors become subscriptions, and sums become reports."""

import json

import numpy as np
import pytest

from broker.oadr3 import messages as m
from broker.oadr3.codec import decode, to_json
from broker.oadr3.mapping.report_requests import read_requests
from broker.oadr3.mapping.utility_event import UtilityEvent
from broker.oadr3.mapping.utility_report import write_report
from broker.policy.metering.report_content import ReportContent
from broker.policy.metering.rollup import Energy
from broker.settings import Settings
from tests.oadr3.support.openapi import request_faults
from tests.support.policy import NOTICE, START, program

SETTINGS = Settings(policies=["taipower-schools"], downstream={"insecure": True})
HOUR_S = 3600


def requests(hours=(1,) * 6, event=None, **descriptor):
    """For an event with intervals of so many hours, whose IDs count from 10."""
    body = {"id": "E1", "programID": "1", "intervalPeriod": {"start": START.isoformat(), "duration": "PT1H"}}
    body["intervals"] = [
        {"id": 10 + n, "intervalPeriod": {"duration": f"PT{each}H"}, "payloads": [{"type": "SIMPLE", "values": [1]}]}
        for n, each in enumerate(hours)
    ]
    body["reportDescriptors"] = [{"payloadType": "USAGE"} | descriptor]
    value = decode(json.dumps(body | (event or {})).encode(), m.EventObject, m.ApiVersion.V3_1).value
    source = UtilityEvent(value, m.ProgramObject(program_name="shed"), m.ApiVersion.V3_1, NOTICE)
    return read_requests(source, program(), ["shed", "cycle"], {"aggregator", "portfolio", "cycle"}, SETTINGS)


def reports(found, most=4):
    """The hours from START between which each report runs."""
    spans = []
    for subscription in (request.subscription for request in found.requests):
        for number in filter(subscription.has_report, range(most)):
            edges = (subscription.edges(subscription.intervals(number, number + 1)) - START.timestamp()) / HOUR_S
            spans.append((edges[0], edges[-1]))
    return spans


@pytest.mark.parametrize(
    ("descriptor", "expected"),
    [
        ({}, [(0, 6)]),
        ({"numIntervals": 2}, [(4, 6)]),
        ({"startInterval": 1, "numIntervals": 3}, [(1, 4)]),
        ({"startInterval": 1, "numIntervals": 2, "frequency": 2, "repeat": 3}, [(0, 2), (2, 4), (4, 6)]),
        ({"startInterval": 2, "numIntervals": 3, "frequency": 1, "repeat": 3}, [(0, 3), (1, 4), (2, 5)]),
        ({"frequency": 4}, [(0, 4), (4, 6)]),
        ({"frequency": 0}, [(0, 0.25), (0.25, 0.5), (0.5, 0.75), (0.75, 1)]),
        ({"repeat": 0}, []),
        ({"targets": ["someone-else"]}, []),
    ],
)
def test_reports_cover_the_intervals_that_a_descriptor_names(descriptor, expected):
    found = requests(**descriptor)
    assert (reports(found), found.losses) == (expected, [])


def test_loops_and_implied_intervals_go_on():
    assert reports(requests((1, 1), {"duration": "P9999Y"}, repeat=-1)) == [(0, 2), (2, 4), (4, 6), (6, 8)]
    assert reports(requests((), numIntervals=1, repeat=-1)) == [(0, 1), (1, 2), (2, 3), (3, 4)]


def test_no_length_is_a_standing_request_only_if_the_broker_chooses_the_times():
    no_length = {"intervalPeriod": {"start": "0001-01-01", "duration": "PT0S"}}
    assert reports(requests((), no_length, frequency=0), most=1) == [(-0.5, -0.25)]
    assert reports(requests((), no_length)) == reports(requests((1,), no_length, frequency=0)) == []


@pytest.mark.parametrize(
    ("descriptor", "reason"),
    [
        ({"payloadType": "STORAGE_CHARGE_LEVEL"}, "reports only USAGE, DEMAND, OPERATING_STATE"),
        ({"historical": False}, "not forecasts"),
        ({"units": "THERMS"}, "only in KWH"),
    ],
)
def test_what_cannot_be_reported_is_a_named_loss(descriptor, reason):
    found = requests(**descriptor)
    assert not found.requests
    assert reason in found.losses[0]


def test_the_load_is_the_programmes_unless_a_target_names_another():
    points = [
        requests(**each).requests[0].subscription.points
        for each in ({}, {"aggregate": True}, {"targets": ["portfolio", "cycle"]})
    ]
    assert points == [{"shed": "shed"}, {"AGGREGATED_REPORT": "shed"}, {"portfolio": None, "cycle": "cycle"}]


@pytest.mark.parametrize(("payload_type", "expected"), [("USAGE", [10, 50]), ("DEMAND", [10, 25])])
@pytest.mark.parametrize("version", m.ApiVersion)
def test_a_report_has_the_events_own_intervals_and_no_zero_for_what_is_missing(version, payload_type, expected):
    [request] = requests((1, 2, 1), payloadType=payload_type).requests
    edges = request.subscription.edges(request.subscription.intervals(0, 1))
    energy = Energy(np.array([[10.0, 20, 30, 0]]), np.array([[1, 1, 0.5, 0]]))
    body = to_json(
        write_report(request, ReportContent(request.subscription, edges, energy), "me"), version, request=True
    )
    assert request_faults(version, "POST", "/reports", body) == []
    assert [
        (each["id"], each["intervalPeriod"]["duration"], [payload["values"][0] for payload in each["payloads"]])
        for each in body["resources"][0]["intervals"]
    ] == [(10, "PT1H", [expected[0], "OK"]), (11, "PT2H", [expected[1], "ESTIMATED"]), (12, "PT1H", ["MISSING"])]
