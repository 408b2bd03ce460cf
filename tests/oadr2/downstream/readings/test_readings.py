import asyncio
import math
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest

from broker.oadr2 import wire
from tests.oadr2.support.reports import interval, offer, offering, point, stored_kwh, update
from tests.support.rig import QUARTER

ALONE = {"upstream": None}
SECOND = timedelta(seconds=1)


def rule(*numbers):
    return pytest.mark.rule(*numbers, face="downstream")


@pytest.fixture
async def rig(make_rig):
    return await make_rig(settings=ALONE)


@rule(300, 319, 339, 346)
async def test_meters_of_every_kind_and_scale_add_up_and_can_be_corrected(rig):
    wh, mw = replace(wire.KWH, scale=wire.Scale.NONE), replace(wire.KW, scale=wire.Scale.MEGA)
    volts = point("volts", wire.Unit(wire.UnitKind.VOLTAGE, "Voltage", "V"))
    points = point("wh", wh, source="a"), point("mw", mw, source="b"), point("total", wire.KWH, "reading", "c")
    school, (request,) = await offering(rig, offer(*points, point("twice", wire.KW, source="a"), volts))
    eight = rig.at("08:00")
    vague = wire.Reading("wh", 2000, confidence=80, accuracy=500)
    await update(rig, school, request, interval(eight, wh=vague, mw=0.04, twice=8, volts=220), report_id="same")
    assert await stored_kwh(rig, "08:00", 1) == [None]
    registers = interval(eight, None, total=500), interval(eight + QUARTER, None, total=600)
    await update(rig, school, request, *registers, report_id="same")
    assert await stored_kwh(rig, "08:00", 1) == [112]
    for _ in range(2):
        await update(rig, school, request, interval(eight, wh=-3000), report_id="same")
        assert await stored_kwh(rig, "08:00", 1) == [107]
    assert await rig.metric("readings_total", outcome="unused") == 2


@rule(313, 314, 315, 316, 342)
async def test_an_interval_takes_its_times_from_itself_or_its_report(rig):
    school, (request,) = await offering(rig, offer(point()))
    following = [replace(interval(None, energy=n + 1), uid=str(n)) for n in range(2)]
    await update(rig, school, request, *following, start=rig.at("07:00"))
    await update(rig, school, request, interval(rig.at("07:30"), energy=3))
    await update(rig, school, request, interval(None, None, energy=8), start=rig.at("07:45"), duration=2 * QUARTER)
    await update(rig, school, request, interval(rig.at("08:15"), None, energy=5))
    assert await stored_kwh(rig, "07:00", 7) == [1, 2, 3, 4, 4, 5, None]
    assert (await update(rig, school, request, interval(None, energy=1))).code == 454
    assert (await update(rig, school, request, interval(rig.at("07:00"), -QUARTER, energy=1))).code == 454


@rule(303, 304)
async def test_wrong_ids_are_repaired_only_when_there_is_no_doubt(rig):
    school, (request,) = await offering(rig, offer(point("energy real")))
    reading = interval(rig.at("08:00"), kWh=37)
    assert await update(rig, school, request, reading, report_request_id="other") == wire.ok("update-1")
    assert await stored_kwh(rig, "08:00", 1) == [37]
    assert [await rig.metric("repairs_total", repair=name) for name in ("r_id", "report_request_id")] == [1, 1]
    assert (await update(rig, school, request, reading, report_specifier_id="other")).code == 452
    assert (await update(rig, school, request, interval(rig.at("08:00"), kWh=1, volts=220))).code == 452
    (request,) = (await school.offer_reports([offer(point("a", source="a"), point("b", source="b"))])).requests
    assert (await update(rig, school, request, reading)).code == 452


@rule(304)
async def test_a_strict_broker_repairs_no_id(make_rig):
    rig = await make_rig(settings=ALONE | {"strict": True})
    school, (request,) = await offering(rig, offer(point()))
    assert (await update(rig, school, request, interval(rig.at("08:00"), kWh=1))).code == 452
    assert (await update(rig, school, request, interval(rig.at("08:00"), energy=1), report_request_id="x")).code == 452
    assert (await update(rig, school, request, interval(rig.at("08:00"), energy=1))).ok


@rule(318)
async def test_a_placeholder_is_no_zero_and_erases_nothing(rig):
    school, (request,) = await offering(rig, offer(point()))
    await update(rig, school, request, interval(rig.at("08:00"), energy=7))
    bad = wire.Reading("energy", 0, quality="Quality Bad - Comm Failure")
    assert (await update(rig, school, request, *(interval(rig.at(t), energy=bad) for t in ("08:00", "08:15")))).ok
    assert await stored_kwh(rig, "08:00", 2) == [7, None]
    assert await rig.metric("readings_total", outcome="bad_quality") == 2


async def test_an_impossible_reading_is_refused_and_spoils_no_other(rig):
    school, (request,) = await offering(rig, offer(point()))
    good, later = interval(rig.at("08:00"), energy=7), rig.at("08:15")
    impossible = [
        *(interval(later, energy=value) for value in (math.nan, math.inf, -math.inf, 1e9, -1e9)),
        interval(rig.at("17:00"), energy=1),
        interval(datetime(9999, 12, 31, 23, 59, tzinfo=UTC), energy=1),
        interval(later, timedelta(days=300_000), energy=1),
    ]
    for bad in impossible:
        assert (await update(rig, school, request, good, bad)).code == 454
    assert await stored_kwh(rig, "08:00", 2) == [7, None]
    assert await rig.metric("readings_total", outcome="refused") == len(impossible)
    assert (await update(rig, school, request, interval(datetime(1, 1, 1, tzinfo=UTC), energy=1))).ok
    assert await rig.metric("readings_total", outcome="expired") == 1


async def test_schools_with_the_same_ids_never_collide_and_are_still_known_after_a_restart(rig):
    first, second, _ = await rig.schools()
    await first.report(rig.at("08:00"), QUARTER, 1)
    await rig.restart({"telemetry": {"interval": "PT5M"}})
    await first.report(rig.at("08:00"), QUARTER, 1, 3)
    await second.report(rig.at("08:00"), QUARTER, 2)
    assert [await stored_kwh(rig, "08:00", 2, site) for site in ("S001", "S002")] == [[1, 3], [2, None]]


async def test_concurrent_and_long_reports_all_count(rig):
    school = await rig.school()
    await asyncio.gather(*(school.report(rig.at("08:00") + n * QUARTER, QUARTER, n) for n in range(4)))
    await school.report(rig.at("08:00", days=-10), QUARTER, *[2] * 960)
    assert (await stored_kwh(rig, "00:00", 36)) == [2] * 32 + [0, 1, 2, 3]


async def test_usage_stamped_as_it_is_sent_belongs_to_the_interval_just_ended(make_rig):
    rig = await make_rig(settings=ALONE | {"telemetry": {"interval": "PT2S"}})
    school, (request,) = await offering(rig, offer(point()))
    stamps = [rig.at("09:01") + SECOND * seconds for seconds in (2.003, 4.3, 6.001)]
    for kwh, stamp in enumerate(stamps, 1):
        await update(rig, school, request, interval(stamp, None, energy=kwh), created_at=stamp)
    rig.advance_to("09:02")
    await update(rig, school, request, interval(stamps[1], None, energy=2.5))
    assert await stored_kwh(rig, "09:01", 4, step=2 * SECOND) == [1, 2.5, 3, None]


async def test_a_register_far_slower_than_the_interval_still_yields_load(make_rig):
    rig = await make_rig(settings=ALONE | {"telemetry": {"interval": "PT1S"}})
    school, (request,) = await offering(rig, offer(point(report_type="reading", rate=(900, 900))))
    for time, kwh in (("08:00", 100), ("08:15", 109)):
        await update(rig, school, request, interval(rig.at(time), None, energy=kwh))
    assert await stored_kwh(rig, "08:00", 1) == [9]
