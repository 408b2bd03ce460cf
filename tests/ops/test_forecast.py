"""The forecast of a served broker: its route, gauges, command, console and warnings."""

import json

import pytest

from broker.simulator.events import shed_event
from tests.ops.console.browsing import shows
from tests.ops.test_calendar import COUNTIES, until
from tests.ops.test_metrics import becomes
from tests.support.admin import PAID, Admin, as_user, played_shed
from tests.support.command import oadr_broker
from tests.support.rig import eventually

IN_HOURS = [PAID[0] | {"school_days": {}, "hours": "08:00-12:30"}]


async def days_of(api):
    (program,) = (await api.get("forecast"))["programs"]
    return program["days"]


def schools_by_day(api):
    async def read():
        return [[hour["schools"] for hour in day["hours"]] for day in await days_of(api)]

    return read


async def test_a_declared_typhoon_day_empties_the_forecast_and_a_county_sees_its_own(make_rig, open_console):
    rig = await make_rig(policy=IN_HOURS, sites=COUNTIES)
    api, north, _ = Admin(rig), await as_user(rig, "viewer", "north"), await rig.schools()
    await until(schools_by_day(api), [[3] * 4, [3] * 5])
    whole, own = [(await days_of(each))[1]["hours"][0] for each in (api, north)]
    assert 0 < whole["firm_kw"] < whole["expected_kw"] < 2000
    assert (own["schools"], own["expected_kw"]) == (2, pytest.approx(0.4 * whole["expected_kw"], abs=0.01))
    await becomes(rig, [1000 * whole["firm_kw"]], "forecast_firm_watts", program="shed", when="tomorrow")

    typhoon = {"kind": "closed", "first_day": "2027-06-16"}
    await api("POST", "calendar", typhoon | {"groups": ["north"]})
    await until(schools_by_day(api), [[3] * 4, [1] * 5])
    assert await schools_by_day(north)() == [[2] * 4, [0] * 5]
    await api("POST", "calendar", typhoon)
    await until(schools_by_day(api), [[3] * 4, [0] * 5])
    tomorrow = (await days_of(api))[1]
    assert {(hour["expected_kw"], hour["firm_kw"]) for hour in tomorrow["hours"]} == {(0, 0)}
    await becomes(rig, [0], "forecast_expected_watts", program="shed", when="tomorrow")
    await shows(await open_console(rig, ""), "Firm this hour", "Flying blind", tomorrow["closed"]["text"])


async def test_a_target_that_capacity_covers_and_the_forecast_does_not_is_flagged_once(make_rig, webhook, open_console):
    rig = await make_rig(policy=IN_HOURS, settings={"notify": {"operators": [webhook.url]}})
    api, _ = Admin(rig), await rig.schools()
    rig.utility.issue(shed_event(rig.at("10:00"), kw=1900))
    await eventually(lambda: len(webhook.titles) == 2)
    (key,) = await api.items("events", "event_key")
    event = await api.get(f"events/{key}")
    assert (event["plan"]["shortfall_kw"], event["forecast"]["schools"]) == (0, 3)
    await shows(await open_console(rig, f"events/{key}"), "a shortfall is likely: 1900 kW is asked")
    assert webhook.titles == [f"{what}: shed, 2027-06-15 10:00–11:00" for what in ("New event", "Target at risk")]


async def test_the_forecast_learns_from_a_settled_event(make_rig):
    rig = await make_rig(policy=PAID)
    api, key = Admin(rig), await played_shed(rig)
    performance = (await rig.store.settlements.table.get(key)).performance
    assert (performance.turnout.mean, performance.ratio.mean) == pytest.approx((0.9, 400 / 900))

    async def has_learned():
        days = await days_of(api)
        return days and 0 < days[1]["hours"][10]["expected_kw"] < 1200  # It assumes about 1,500 before any event.

    await eventually(has_learned)


async def test_the_command_needs_no_broker_and_follows_the_calendar(make_rig):
    rig = await make_rig(policy=IN_HOURS)
    await rig.registered()  # Stopped while it takes the leader's lease, it would seem to run until that lapses.
    await rig.stop()
    arguments = "forecast", "--config", rig.files.config, "--day"
    result = await oadr_broker(*arguments, "2030-06-12", "--json")
    (day,) = json.loads(result.out)["programs"][0]["days"]
    assert [hour["end"][11:] for hour in day["hours"][-2:]] == ["12:00:00+08:00", "12:30:00+08:00"]
    assert all(0 < hour["firm_kw"] < hour["expected_kw"] < 2000 and hour["flying_blind"] for hour in day["hours"])
    assert "0 kW: 2030-06-15" in (await oadr_broker(*arguments, "2030-06-15")).out
    assert "not a date" in (await oadr_broker(*arguments, "soon", status=1)).err
