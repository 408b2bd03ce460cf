"""`plan` reads OpenADR 3, and it and `check` say what translation loses."""

import json
from datetime import timedelta

import pytest
from typer.testing import CliRunner

from broker.cli.main import app
from broker.oadr2 import wire
from broker.simulator.events import shed_event
from tests.support.installation import Installation, site
from tests.support.rig import MORNING

EVENT = {
    "id": "E1",
    "programID": "7",
    "intervalPeriod": {"start": MORNING.isoformat(), "duration": "PT30M"},
    "intervals": [
        {"id": 0, "payloads": [{"type": "DISPATCH_SETPOINT_RELATIVE", "values": [-400, -200]}]},
        {"id": 1, "payloads": [{"type": "ALERT_OTHER", "values": ["hot"]}]},
    ],
}


@pytest.fixture
def files(tmp_path):
    files = Installation(tmp_path, "ecc")
    files.write({"downstream": {"insecure": True}}, "taipower-schools", [site(1, 200), site(2, 600, profile="3.1")])
    return files


def plan(files, content, *options):
    path = files.config.with_name("event")
    path.write_bytes(content if isinstance(content, bytes) else json.dumps(content).encode())
    result = CliRunner().invoke(app, ["plan", str(path), "--config", str(files.config), "--json", *options])
    return json.loads(result.stdout)["events"]


def test_an_event_is_planned_under_its_program_with_its_losses(files):
    [named] = plan(files, EVENT, "--program", "shed")
    assert [each["values"] for each in named["dispatches"]] == [[100, 50], [300, 150]]
    assert named["losses"] == ["ALERT_OTHER is left out: ALERT_OTHER does not hold one number for each interval"]
    listed, bad = plan(files, [{"id": "7", "programName": "x-TPC-01"}, EVENT, EVENT | {"id": "E2", "priority": -1}])
    assert (listed, bad["event_id"], bad["opt"]) == (named, "E2", "optOut")
    assert "set match.program_name" in plan(files, EVENT)[0]["reason"]


def test_a_2_event_names_what_3_schools_are_not_told(files):
    message = wire.DistributeEvent("r", "UTILITY", (shed_event(MORNING, 400, ramp_up=timedelta(minutes=5)),))
    assert plan(files, wire.encode(message))[0]["losses"] == [
        "OpenADR 3.1 schools: ramp-up and recovery times are not sent"
    ]


def test_check_warns_of_a_signal_that_schools_cannot_be_told(files):
    signal = {"name": "LOAD_CONTROL", "type": "x-loadControlCapacity"}
    policy = [{"id": "shed", "strategy": "relay", "signal": signal}]
    files.write({"downstream": {"insecure": True}}, policy, [site(1, 200, profile="3.0.1")])
    result = CliRunner().invoke(app, ["check", "--config", str(files.config)])
    assert 'programme "shed": OpenADR 3.0.1 cannot express LOAD_CONTROL x-loadControlCapacity' in result.stderr


def test_a_2a_school_is_shown_the_levels_that_it_is_sent(files):
    files.write({"downstream": {"insecure": True}}, "taipower-schools", [site(1, 200, profile="2.0a"), site(2, 600)])
    [planned] = plan(files, EVENT, "--program", "shed")
    assert [each["values"] for each in planned["dispatches"]] == [[2, 1], [300, 150]]


def test_a_main_signal_that_2b_cannot_write_is_refused(files):
    files.write(
        {"downstream": {"insecure": True}}, [{"id": "prices", "strategy": "relay"}], [site(1, program="prices")]
    )
    prices = EVENT | {"intervals": [{"id": 0, "payloads": [{"type": "PRICE", "values": [5]}]}]}
    events = [prices | {"payloadDescriptors": [{"payloadType": "PRICE", "currency": each}]} for each in ("TWD", "NT$")]
    good, bad = plan(files, events, "--program", "prices")
    assert (good["opt"], bad["opt"]) == ("optIn", "optOut")
    assert "NT$" in bad["reason"]
