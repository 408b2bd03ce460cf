"""Meter health and corrections, in the API and the console. Each school draws 40 kW, and agreed to shed 20 kW."""

from datetime import timedelta

import pytest

from broker.policy.metering.health import EXPLANATIONS
from broker.policy.metering.validation.causes import Cause
from tests.oadr2.support.meters import REGISTER, Meters, told
from tests.oadr2.support.reports import point
from tests.ops.console.browsing import confirm, fill, press, shows
from tests.ops.test_metrics import becomes
from tests.support.admin import Admin, as_user
from tests.support.rig import PROGRAMS, eventually, site
from tests.support.settled import accepted, write_load

PAID = [PROGRAMS[0] | {"rate_per_kwh": 10, "school_days": {}}]
CORRECTIONS = "sites/S001/meter/corrections"
MORNING = {"since": "2027-06-15T07:00", "until": "2027-06-15T08:00"}


@pytest.fixture
async def rig(make_rig):
    """S001's two points are unclear, S002 read zero once, and S003 sends running totals as usage."""
    sites = [site(number, 20, group=group) for number, group in enumerate(("北縣", "北縣", "南縣"), 1)]
    rig = await make_rig(settings={"upstream": None}, sites=sites)
    for site_id, points, rows in (
        ("S001", [point(name, source="main") for name in ("grid", "kitchen")], [(14, 4), (15, 4)]),
        ("S002", [REGISTER], [3010, 3020, 0, 3040, 3050]),
        ("S003", [point()], [3000, 3010, 3020, 3030]),
    ):
        await (await Meters.of(rig, *points, site_id=site_id)).send(rig.at("07:00"), *rows)
    return rig


def from_seven(load, name, slots):
    return load[name][28 : 28 + slots]


def test_every_cause_is_explained():
    assert EXPLANATIONS.keys() == set(Cause)


async def test_meters_in_doubt_are_listed_counted_and_charted(rig, api):
    listed = (await api("GET", "meters", headers={"Accept-Language": "zh-TW"}))["items"]
    assert [(each["site_id"], each["doubt"]["cause"], each["doubt"]["ongoing"]) for each in listed] == [
        ("S001", "unclear_points", True),
        ("S003", "running_total", True),
        ("S002", "stray_reading", False),
    ]
    assert "請更正類型" in listed[1]["doubt"]["advice"]["text"]
    await becomes(rig, [1], "meters_in_doubt", cause="running_total")
    await becomes(rig, [0], "meters_in_doubt", cause="stray_reading")

    meter = await api.get("sites/S002/meter")
    assert from_seven(meter["load"], "raw_kw", 5) == [40, -12_080, 12_160, 40, None]
    assert from_seven(meter["load"], "measured_kw", 4) == [40, None, None, 40]
    assert from_seven(meter["load"], "estimated_kw", 4) == [None, 40, 40, None]
    assert [(each["day_kwh"], each["latest"]) for each in meter["points"]] == [(40, 3050)]
    assert [(each["since"], each["until"]) for each in meter["stretches"]] == [
        ("2027-06-14T23:15:00Z", "2027-06-14T23:45:00Z")
    ]

    county = await as_user(rig, "operator", "北縣")
    assert await county.items("meters", "site_id") == ["S001", "S002"]
    await county("POST", CORRECTIONS, {"action": "accept"} | MORNING, status=403)
    await api("DELETE", "sites/S003")
    rig.clock.advance(timedelta(days=1))
    assert await api.items("meters", "site_id") == ["S001"]
    await becomes(rig, [0], "meters_in_doubt", cause="running_total")


async def test_a_correction_that_makes_no_sense_is_refused_by_field(rig, api):
    for field, body in (
        ("until", {"action": "void", "since": MORNING["since"]}),
        ("until", {"action": "void", "since": MORNING["until"], "until": MORNING["since"]}),
        ("since", {"action": "void", "since": "0001-01-01T00:00", "until": MORNING["until"]}),
        ("point", {"action": "accept", "point": "grid"} | MORNING),
        *(("factor", {"action": "scale", "factor": factor}) for factor in (0, 1, "NaN", 1e300)),
        ("until", {"action": "scale", "factor": 2, "until": "2027-05-01T00:00"}),
        ("point", {"action": "kind", "kind": "usage", "point": "none"}),
        ("weights", {"action": "combine", "weights": {}}),
        ("weights", {"action": "combine", "weights": {"none": 1}}),
    ):
        assert (await api.refusal(422, "POST", CORRECTIONS, body))[0] == field, body
    await api("DELETE", f"{CORRECTIONS}/none", status=404)
    assert await api.items("meters", "site_id", show="corrected") == []

    grid, kitchen = (each["point"] for each in (await api.get("sites/S001/meter"))["points"])
    await api("POST", CORRECTIONS, {"action": "combine", "weights": {grid: 1, kitchen: -1}})
    await api("POST", CORRECTIONS, {"action": "combine", "weights": {grid: 1}}, status=409)
    assert from_seven((await api.get("sites/S001/meter"))["load"], "measured_kw", 2) == [40, 44]
    assert await api.items("meters", "site_id", show="corrected") == ["S001"]


async def test_the_utilitys_sums_and_the_settlement_follow_each_correction_and_its_undoing(make_rig):
    rig = await make_rig(policy=PAID, sites=[site(1, 20)])
    api, meters = Admin(rig), await Meters.of(rig, point())
    await write_load(rig, rig.at("09:00", -7), 7 * 96, {"S001": 40})
    request = await rig.request_report()
    await accepted(rig, [meters.school], rig.at("10:00"), kw=10)
    rig.advance_to("11:05")
    await meters.send(rig.at("09:00"), *[10] * 4, *[7500] * 4)  # In the event it sends Wh as kWh.
    event = {"since": "2027-06-15T10:00", "until": "2027-06-15T11:00"}

    async def follow(kwh, quality, payment):
        async def followed():
            rig.clock.advance(timedelta(seconds=1))
            paid = await api.items("sites/S001/events", "payment")
            return told(rig, request)[4:8] == [(pytest.approx(kwh), quality)] * 4 and paid == [pytest.approx(payment)]

        await eventually(followed)

    await follow(0, "Bad", None)
    scale = await api("POST", CORRECTIONS, {"action": "scale", "factor": 0.001, "note": "Wh"} | event)
    await follow(7.5, "Good", 100)
    void = await api("POST", CORRECTIONS, {"action": "void"} | event)
    await follow(0, "Bad", None)
    await api("DELETE", f"{CORRECTIONS}/{void['correction_id']}")
    await follow(7.5, "Good", 100)
    await api("DELETE", f"{CORRECTIONS}/{scale['correction_id']}")
    await follow(0, "Bad", None)

    trail = [(each["action"], each["detail"]) for each in (await api.get("audit"))["items"]]
    times = "from 2027-06-15 10:00 to 2027-06-15 11:00"
    assert trail[:4] == [
        ("meter.undo", f"every point is multiplied by 0.001, {times}"),
        ("meter.undo", f"voided {times}"),
        ("meter.correct", f"voided {times}"),
        ("meter.correct", f"every point is multiplied by 0.001, {times}; Wh"),
    ]


async def test_correcting_meters_in_the_console(rig, api, open_console):
    page = await open_console(rig)
    await page.get_by_role("link", name="Meters in doubt: 3").click()
    await page.get_by_role("link", name="第3國小").click()
    await shows(page, "reads like a register")
    await confirm(page, "Save", "Correct the kind")
    await shows(page, "Every point: Register", "Every reading was believed.")
    await press(page, "Correct the scale")
    await fill(page, factor="0.5", since="2027-06-15T07:00")
    await confirm(page, "Save")
    await shows(page, "Every point × 0.5 · from Tue 15 Jun 07:00 on")
    assert from_seven((await api.get("sites/S003/meter"))["load"], "measured_kw", 4) == [None, 20, 20, 20]

    await page.evaluate("location.hash = '#/meters/S001'")
    await press(page, "Combine the points")
    await page.get_by_label("kitchen").select_option("")
    await confirm(page, "Save")
    await shows(page, "+ grid · main", "Every reading was believed.")
    await confirm(page, "Undo", "Undo")
    await confirm(page, "Save", "Void")
    await shows(page, "Voided", "Tue 15 Jun 07:00–07:30")
