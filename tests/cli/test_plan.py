import json
from dataclasses import replace
from datetime import timedelta

import pytest

from broker.oadr2 import wire
from broker.simulator.events import cycle_event, plain_event, shed_event
from tests.support.command import oadr_broker
from tests.support.installation import Installation, site
from tests.support.rig import MORNING

MEGAWATTS = wire.Unit(wire.UnitKind.POWER_REAL, "RealPower", "W", wire.Scale.MEGA, wire.PowerAttributes())
DAY = timedelta(days=1)


@pytest.fixture
def plan(tmp_path):
    files = Installation(tmp_path, "ecc")
    sites = [
        site(3, 1200),
        site(1, 200),
        site(2, 600),
        site(4, 50, "cycle"),
        site(5, 50, "cycle", excluded_dates="116/6/15"),
    ]
    files.write({"downstream": {"insecure": True}}, "taipower-schools", sites)

    async def plan(message, *options, status=0):
        (tmp_path / "event.xml").write_bytes(wire.encode(message))
        return await oadr_broker("plan", "--config", files.config, tmp_path / "event.xml", *options, status=status)

    return plan


async def test_plan_shows_what_each_site_would_get_in_roster_order(plan):
    events = {
        "shed": shed_event(MORNING, 1000),
        "same day": shed_event(MORNING + timedelta(hours=3), 1000),
        "in megawatts": shed_event(MORNING + DAY, 1, unit=MEGAWATTS),
        "too much": shed_event(MORNING + 2 * DAY, 9000),
        "saturday": shed_event(MORNING + 4 * DAY, 1000),
        "cycle": cycle_event(MORNING),
        "stranger": plain_event(MORNING),
    }
    result = await plan(wire.DistributeEvent("r", "UTILITY", tuple(events.values())), "--json")
    planned = dict(zip(events, json.loads(result.out)["events"], strict=True))

    assert {
        name: (each["program"], each["opt"], [d["values"] for d in each["dispatches"]])
        for name, each in planned.items()
    } == {
        "shed": ("shed", "optIn", [[600], [100], [300]]),
        "same day": ("shed", "optOut", []),
        "in megawatts": ("shed", "optIn", [[0.6], [0.1], [0.3]]),
        "too much": ("shed", "optIn", [[1200], [200], [600]]),
        "saturday": ("shed", "optOut", []),
        "cycle": ("cycle", "optIn", [[0, 1, 0, 1]]),
        "stranger": (None, "optOut", []),
    }
    assert planned["shed"]["dispatches"][0] == {"site_id": "S003", "name": "第3國小", "values": [600]}
    assert [each["site_id"] for each in planned["cycle"]["excluded"]] == ["S005"]
    assert planned["too much"]["warnings"] == ["7000 kW short of the 9000 kW target"]


async def test_plan_prints_a_table_for_people(plan):
    result = await plan(wire.DistributeEvent("r", "UTILITY", (cycle_event(MORNING),)))
    assert "0, 1, 0, 1" in result.out
    assert "excluded dates" in result.out
    assert "第5國小" in result.out


async def test_the_table_keeps_every_digit_of_a_share_in_watts(plan):
    watts = replace(MEGAWATTS, scale=wire.Scale.NONE)
    result = await plan(wire.DistributeEvent("r", "UTILITY", (shed_event(MORNING, 1_900_010, unit=watts),)))
    assert "1140006" in result.out


async def test_plan_refuses_a_message_that_is_no_event(plan):
    assert "expected an oadrDistributeEvent" in (await plan(wire.Poll("VEN"), status=1)).err


@pytest.mark.parametrize("options", [(), ("--json",)])
async def test_chinese_names_are_written_in_utf8_under_any_locale(plan, monkeypatch, options):
    monkeypatch.setenv("PYTHONIOENCODING", "ascii")
    assert "第4國小" in (await plan(wire.DistributeEvent("r", "UTILITY", (cycle_event(MORNING),)), *options)).out
