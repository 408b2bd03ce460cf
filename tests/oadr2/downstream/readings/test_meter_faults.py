"""Faulty meters, from the school's report to the utility's. The school draws 40 kW, and agreed to shed 20 kW."""

import json
import math
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from broker.oadr2 import wire
from broker.ops.settlement import export
from broker.policy.metering.imports import LoadSeries
from broker.policy.metering.validation.corrections import NO_CORRECTIONS, Corrections, MeterCorrection, Ruling
from broker.services.metering.reading_history import import_history
from tests.oadr2.support.meters import REGISTER, Meters, told
from tests.oadr2.support.reports import point, stored_kwh
from tests.oadr2.support.subscribing import reports_for
from tests.support.rig import PROGRAMS, QUARTER, eventually, site
from tests.support.settled import accepted

PAID = [PROGRAMS[0] | {"rate_per_kwh": 10, "school_days": {}}]


@pytest.fixture
async def rig(make_rig):
    return await make_rig(settings={"upstream": None}, sites=[site(number, 20) for number in range(1, 13)])


async def test_each_fault_is_mended_or_flagged(rig):
    tariffs = [point(name, report_type="reading", source="main") for name in ("t1", "t2")]
    phases = [point(name, wire.KW, source="main") for name in ("l1", "l2", "l3", "total")]
    nano = point(unit=replace(wire.KWH, scale=wire.Scale.NANO))
    cases = [
        ([REGISTER], [3010, 3020, 0, 3040, 3050], [10, "stray_reading", "stray_reading", 10]),
        ([REGISTER], [90_010, 90_020, 89_910, 89_920], [10, "fell", 10]),
        ([point(unit=wire.KW)], [40, 40, 3000, 40], [10, 10, "spike", 10]),
        ([point("a", source="a"), point("b", source="b")], [(4, 6), (4, math.nan), (4, 6)], [10, "incomplete", 10]),
        ([nano], [10_000, 10_000], [10, 10]),
        (tariffs, [(2000, 500), (2010, 500), (2020, 500), (2020, 510), (2020, 520)], [10] * 4),
        (tariffs, [2000, 2010, 2010], ["unclear_points"] * 2),
        (phases, [(24, 10, 6, 40)] * 2, [10, 10]),
        (phases, [6, 6], ["unclear_points"] * 2),
        ([point()], [3000, 3010, 3020], ["running_total"] * 3),
    ]
    for number, (points, rows, expected) in enumerate(cases, 1):
        meters = await Meters.of(rig, *points, site_id=f"S{number:03}")
        await meters.send(rig.at("07:00"), *rows)
        assert await meters.load() == expected
        causes = [each for each in expected if isinstance(each, str) and each != "incomplete"]
        assert await meters.doubt() == next(iter(causes), None)
    assert await rig.metric("repairs_total", repair="nano_scale") == 1


async def test_a_wrong_clock_is_flagged_and_an_interval_stamped_at_its_end_is_moved(rig):
    epoch, lost = datetime(1970, 1, 1, tzinfo=UTC), await Meters.of(rig, point())
    await lost.send(epoch, 10, created_at=epoch + QUARTER)
    assert (await lost.load(), await lost.doubt()) == ([], "wrong_clock")
    late = await Meters.of(rig, point(), site_id="S002")
    for kwh, time in ((10, "09:15"), (11, "09:30")):
        rig.advance_to(time)
        await late.send(rig.at(time), kwh)
    assert await stored_kwh(rig, "09:00", 3, "S002") == [10, 11, None]


async def test_the_operators_corrections_apply_to_what_is_stored_and_can_be_undone(rig):
    meters, seven = await Meters.of(rig, point()), rig.at("07:00")
    await meters.send(seven, 3_000_000, 3_010_000, 3_020_000, 3_030_000)
    before = await meters.load()
    assert before == ["running_total"] * 4
    as_register = MeterCorrection(factor=0.001, kind="register")
    await meters.correct(Corrections(meters=(as_register,)))
    assert (await meters.load(), await meters.doubt()) == ([10] * 3, None)
    await meters.correct(NO_CORRECTIONS)
    assert (await meters.load(), await meters.doubt()) == (before, "running_total")

    meters = await Meters.of(rig, point(), site_id="S002")
    await meters.send(seven, 10, 0, 10)
    at = seven.timestamp()
    await meters.correct(Corrections(rulings=(Ruling("accept", at, at + 2700), Ruling("void", at + 1800, at + 3600))))
    await meters.send(seven + 3 * QUARTER, 10, 10)
    assert await stored_kwh(rig, "07:00", 5, "S002") == [10, 0, None, None, 10]
    await meters.correct(NO_CORRECTIONS)
    assert await meters.load() == [10, "zero", 10, 10, 10]


async def test_imported_load_is_validated_repeats_harmlessly_and_yields_only_to_a_better_source(rig):
    meters, seven = await Meters.of(rig, point()), rig.at("07:00")
    its_site = await meters.site()

    async def take(*kwh, **options):
        starts_s = int(seven.timestamp()) + 900 * np.arange(len(kwh))
        series = LoadSeries(starts_s, np.full(len(kwh), 900), np.array(kwh, float), np.zeros(len(kwh), bool))
        return (await import_history(rig.context, {its_site: series}, **options))["S001"]

    assert (await take(10, 900, 10, dry_run=True)).added == 3
    assert await meters.load() == []
    assert (await take(10, 900, 10)).doubted == 1
    assert (await take(10, 900, 10)).unchanged == 3
    await meters.send(seven + 2 * QUARTER, 11, 12)
    assert await meters.load() == [10, "spike", 11, 12]
    assert (await take(9, 0, authoritative=True)).replaced == 2
    await meters.send(seven, 10)
    assert (await take(10, 10)).kept == 2
    assert await meters.load() == [9, 0, 11, 12]


async def test_a_frozen_register_is_never_good_and_the_utility_is_corrected_when_it_catches_up(make_rig):
    rig = await make_rig(sites=[site(1, 20)])
    meters, request = await Meters.of(rig, REGISTER), rig.utility.request_report()
    await eventually(lambda: rig.utility.received_of(wire.CreatedReport))

    rig.advance_to("09:55")
    await meters.send(rig.at("09:00"), 90_000, 90_010, 90_010, 90_010)
    await eventually(lambda: told(rig, request) == [(10, "Good"), (0, "Bad"), (0, "Bad")])
    rig.advance_to("10:25")
    await meters.send(rig.at("10:00"), 90_040, 90_050)
    await eventually(lambda: told(rig, request) == [(10, "Good"), *[(10, "Uncertain")] * 3, (10, "Good")])
    sent = (each for report in reports_for(rig, request) for each in report.intervals)
    assert {each.start for each in sent if "Good" in each.readings[0].quality} == {rig.at("09:00"), rig.at("10:00")}


async def test_no_school_is_paid_on_a_faulty_meter_and_dead_days_are_no_baseline(make_rig):
    rig = await make_rig(policy=PAID, sites=[site(number, 20) for number in (1, 2, 3)])
    week = np.full(7 * 96, 10.0)
    dead_for_two_days = np.where((np.arange(len(week)) // 96 // 2) == 2, 0, week)
    during = {"S001": [0, 0, 0, 0, 50, 10], "S002": [10, -110, 10, 10, 10, 10], "S003": [7.5] * 4 + [10, 10]}
    schools = {}
    for site_id, past in zip(during, (week, week, dead_for_two_days), strict=True):
        schools[site_id] = meters = await Meters.of(rig, REGISTER, site_id=site_id)
        await meters.send(rig.at("09:00") - timedelta(days=7), *(90_000 - past.sum() + np.cumsum([0, *past])))
    await accepted(rig, [each.school for each in schools.values()], rig.at("10:00"), kw=30)
    rig.advance_to("11:35")
    for site_id, kwh in during.items():
        await schools[site_id].send(rig.at("09:15"), *(90_000 + np.cumsum([10] * 4 + kwh)))

    async def settled():
        written = json.loads(await export(rig.context, by="event", format="json"))["settlements"]
        rows = written[-1]["schools"] if written and written[-1]["final"] else []
        return rows if rows and rows[2]["delivered_kwh"] == pytest.approx(10) else None

    frozen, fell, dead_before = await eventually(settled)
    assert (frozen["delivered_kwh"], frozen["payment"]) == ("unknown", "unknown")
    assert fell["payment"] in (0, "unknown")
    assert dead_before["payment"] == pytest.approx(100)


@pytest.mark.parametrize(("baseline", "missing_pay"), [({}, 200), ({"method": "day_matching"}, 150)], ids=str)
async def test_a_short_doubted_gap_is_not_paid_under_any_policy(make_rig, baseline, missing_pay):
    rig = await make_rig(policy=[PAID[0] | {"baseline": baseline}], sites=[site(number, 20) for number in (1, 2, 3)])
    schools = [await Meters.of(rig, point("main"), site_id=site_id) for site_id in ("S001", "S002", "S003")]
    for meters in schools:
        await meters.send(rig.at("09:00") - timedelta(days=5), *[10] * 5 * 96)
    await accepted(rig, [each.school for each in schools], rig.at("10:00"), kw=60)
    rig.advance_to("11:35")
    spiked, missing, sound = schools
    await spiked.send(rig.at("09:00"), *[10] * 4, 5, 750, 5, 5, 10, 10)
    await missing.send(rig.at("09:00"), *[10] * 4, 5)
    await missing.send(rig.at("10:30"), 5, 5, 10, 10)
    await sound.send(rig.at("09:00"), *[10] * 4, *[5] * 4, 10, 10)

    async def payments():
        written = json.loads(await export(rig.context, by="event", format="json"))["settlements"]
        rows = written[-1]["schools"] if written and written[-1]["final"] else []
        return [row["coverage"] for row in rows] == [0.75, 0.75, 1] and [row["payment"] for row in rows]

    assert await eventually(payments) == [150, missing_pay, 200]
