"""What the utility is told, and when."""

from contextlib import asynccontextmanager
from datetime import timedelta

import pytest

from broker.clock import SteppedClock
from broker.oadr2 import wire
from broker.policy.metering.event_load import Grid
from broker.store.metering.pages import Page
from broker.transport.exchange import HttpError
from tests.oadr2.support.subscribing import ZERO, created, quiet, report_all, reports, reports_for, rolled_up, values
from tests.support.rig import MORNING, QUARTER, eventually, site
from tests.support.upstream import failing, polled

HOUR = timedelta(hours=1)
PATIENT = {"telemetry": {"grace": "PT6H"}}
"""For a test that leaps hours ahead: no report may go before the schools have had their turn."""


def rule(*numbers):
    return pytest.mark.rule(*numbers, face="upstream")


def qualities(report):
    return [(r.quality.split(" - ")[0], r.confidence) for interval in report.intervals for r in interval.readings]


@asynccontextmanager
async def stalled_roll_up(rig):
    lease = rig.store.work.lease(next(Page.between(900, MORNING.timestamp(), MORNING.timestamp() + 1)).roll_up)
    await lease.wait(0.02)
    async with lease.kept():
        yield


async def waits_from(rig, request, time):
    async def waiting():
        progress = await rig.store.reports.requests.get(request.report_request_id)
        return progress.waiting_since == rig.at(time).timestamp()

    await eventually(waiting)


@rule(300, 302, 313, 314, 315, 316, 319, 330, 339, 342, 510)
async def test_each_programme_and_the_portfolio_are_reported_once_everyone_has(make_rig):
    rig = await make_rig(sites=[site(1), site(2), site(3, program="cycle")], settings=PATIENT)
    schools = await rig.schools()
    energy = await rig.request_report(["portfolio", "shed", "cycle", "temperature"])
    power = await rig.request_report(specifier="powerReal")
    await report_all(rig, schools, "09:00", 10)
    (report,) = await reports(rig, energy, 1)
    assert values(report) == [30, 20, 10, 0]
    assert qualities(report) == [("Quality Good", 100)] * 3 + [("Quality Bad", 0)]
    assert (report.name, report.descriptions, report.report_id) == ("TELEMETRY_USAGE", (), None)
    assert {(each.start, each.duration) for each in (report, *report.intervals)} == {(rig.at("09:00"), QUARTER)}
    assert {reading.accuracy for each in report.intervals for reading in each.readings} == {None}
    assert values((await reports(rig, power, 1))[0]) == [120]
    shed = await rig.store.telemetry.portfolio("shed", Grid(rig.at("09:00"), QUARTER, 2))
    assert (shed.kwh.tolist(), shed.coverage.tolist()) == ([20, 0], [1, 0])


@rule(318, 346)
async def test_a_missing_reading_is_waited_for_then_flagged_then_sent_when_it_comes(rig):
    *prompt, late = await rig.schools()
    request = await rig.request_report()
    await report_all(rig, prompt, "09:00", 10)
    await quiet(rig)
    assert not rig.utility.reports
    rig.advance_to("09:32")
    partial, missing = await reports(rig, request, 2)
    assert (values(partial), qualities(partial)) == ([20], [("Quality Uncertain", 67)])
    assert qualities(missing) == [("Quality Bad", 0)]
    for count, kwh in ((3, 5), (4, 6)):
        await report_all(rig, [late], "09:00", kwh)
        resent = (await reports(rig, request, count))[-1]
        assert (resent.start, values(resent), qualities(resent)) == (partial.start, [20 + kwh], [("Quality Good", 100)])
    await report_all(rig, [late], "09:00", 6)
    await quiet(rig)
    assert len(rig.utility.reports) == 4


@pytest.mark.parametrize(("gives_up", "first"), [(False, [20]), (True, [0])])
async def test_a_report_waits_ten_seconds_for_the_sum_of_readings_that_came_in_time(make_rig, gives_up, first):
    rig = await make_rig(clock=SteppedClock(MORNING))
    *prompt, _ = await rig.schools()
    request = await rig.request_report()
    async with stalled_roll_up(rig):
        await report_all(rig, prompt, "09:00", 10)
        rig.advance_to("09:17")
        await waits_from(rig, request, "09:17")
        rig.advance_to("09:17:10" if gives_up else "09:17:09")
        await (reports(rig, request, 1) if gives_up else polled(rig, 10))
    assert values((await reports(rig, request, 1))[0]) == first
    await eventually(lambda: rig.utility.values() == {rig.at("09:00"): 20})


async def test_a_report_that_was_held_up_does_not_use_up_the_next_ones_wait(make_rig):
    rig = await make_rig(clock=SteppedClock(MORNING))
    *prompt, _ = await rig.schools()
    request = await rig.request_report()
    rig.utility.overrides[wire.UpdateReport] = failing()
    async with stalled_roll_up(rig):
        await report_all(rig, prompt, "09:00", 10)
        rig.advance_to("09:17")
        await waits_from(rig, request, "09:17")
    await rolled_up(rig)
    async with stalled_roll_up(rig):
        await report_all(rig, prompt, "09:15", 5)
        rig.advance_to("09:32")
        rig.utility.overrides.clear()
        await waits_from(rig, request, "09:32")
    await eventually(lambda: rig.at("09:15") in rig.utility.values())
    assert [values(each) for each in rig.utility.reports if each.start == rig.at("09:15")] == [[10]]


@rule(317, 324, 325, 341, 346)
async def test_granularity_report_back_and_window_are_each_honoured(make_rig):
    rig = await make_rig(settings=PATIENT)
    schools = await rig.schools()
    request = await rig.request_report(
        granularity=2 * QUARTER, back=HOUR, window=wire.TimeSpan(rig.at("09:30"), 1.5 * HOUR)
    )
    await report_all(rig, schools, "09:00", *range(12))
    rig.advance_to("13:00")
    await quiet(rig)
    first, second = reports_for(rig, request)
    assert [(each.start, each.duration) for each in first.intervals] == [
        (rig.at(t), HOUR / 2) for t in ("09:30", "10:00")
    ]
    assert (values(first), values(second)) == ([15, 27], [39])
    await report_all(rig, schools[:1], "09:30", 3)
    assert values((await reports(rig, request, 3))[-1]) == [16, 27]


@rule(341)
async def test_an_unaligned_request_for_an_unknown_name_gets_its_share_of_the_portfolio(rig):
    schools = await rig.schools()
    start = rig.at("09:00") + timedelta(seconds=45)
    request = await rig.request_report(["power"], window=wire.TimeSpan(start, 2 * HOUR))
    await report_all(rig, schools, "09:00", 10, 30)
    await reports(rig, request, 1)
    assert rig.utility.values("power") == {start: 33}
    assert await rig.metric("repairs_total", face="upstream", repair="r_id") == 1


@rule(317)
async def test_on_change_reports_hold_only_what_changed(make_rig):
    rig = await make_rig(settings=PATIENT)
    schools = await rig.schools()
    request = await rig.request_report(granularity=ZERO, back=3 * QUARTER)
    await report_all(rig, schools, "09:00", 1, 1, 2, 2, 2, 2)
    changed, unchanged = await reports(rig, request, 2)
    assert ([each.start for each in changed.intervals], values(changed)) == ([rig.at("09:00"), rig.at("09:30")], [3, 6])
    assert (values(unchanged), qualities(unchanged)) == ([6], [("No New Value", 100)])
    await report_all(rig, schools[:1], "09:30", 5)
    assert [values(report) for report in (await reports(rig, request, 4))[2:]] == [[3, 9], [6]]


@rule(324, 337)
async def test_a_one_shot_is_the_latest_interval_sent_once(rig):
    await report_all(rig, await rig.schools(), "08:30", 1, 2)
    await rolled_up(rig)
    request = await rig.request_report(granularity=HOUR, back=ZERO, window=wire.TimeSpan(rig.at("20:00"), HOUR))
    await reports(rig, request, 1)
    rig.advance_to("21:00")
    await quiet(rig)
    (report,) = rig.utility.reports
    assert ([(each.start, each.duration) for each in report.intervals], values(report)) == (
        [(rig.at("08:45"), QUARTER)],
        [6],
    )


@rule(337)
async def test_a_one_shot_after_the_schools_fell_silent_is_their_last_sample_under_its_own_time(rig):
    await report_all(rig, await rig.schools(), "07:00", 1, 2)
    await rolled_up(rig)
    (report,) = await reports(rig, await rig.request_report(back=ZERO), 1)
    assert (report.start, values(report)) == (rig.at("07:15"), [6])


async def test_a_one_shot_is_not_the_sliver_that_an_unaligned_reading_spills(rig):
    await report_all(rig, await rig.schools(), "07:01", 15, 15)
    await rolled_up(rig)
    (report,) = await reports(rig, await rig.request_report(back=ZERO), 1)
    assert (report.start, values(report)) == (rig.at("07:15"), [45])


@rule(317, 325, 340)
async def test_history_is_sent_as_recorded_and_only_as_far_back_as_it_is_kept(rig):
    await report_all(rig, await rig.schools(), "08:00", 1, 2, 3, 4)
    await rolled_up(rig)

    async def history(start, duration):
        return await rig.request_report(
            granularity=ZERO, window=wire.TimeSpan(start, duration), specifier="energyRealHistory"
        )

    (part,) = await reports(rig, await history(rig.at("08:15"), 2 * QUARTER), 1)
    assert (part.name, values(part)) == ("HISTORY_USAGE", [6, 9])
    long = await history(rig.at("09:00", days=-21), ZERO)
    older, newer = await reports(rig, long, 2)
    assert (len(older.intervals) + len(newer.intervals), values(newer)[-4:]) == (21 * 96, [3, 6, 9, 12])
    await history(rig.at("09:00", days=-121), ZERO)
    assert created(rig).response.code == 454


@rule(334, 342, 510)
async def test_status_says_which_programmes_have_a_school_online(rig):
    await rig.school()
    once = await rig.request_report(["portfolio", "cycle"], back=ZERO, specifier="resourceStatus")
    (report,) = await reports(rig, once, 1)
    assert report.name == "TELEMETRY_STATUS"
    assert [(each.duration, each.readings[0].status) for each in report.intervals] == [
        (None, wire.ResourceStatus(online, manual_override=False)) for online in (True, False)
    ]
    periodic = await rig.request_report(
        back=3 * QUARTER, window=wire.TimeSpan(rig.at("09:00"), ZERO), specifier="resourceStatus"
    )
    for time in ("09:01", "09:16", "09:46"):
        rig.advance_to(time)
        await quiet(rig)
    (report,) = reports_for(rig, periodic)
    assert [quality for quality, _ in qualities(report)] == ["Quality Good", "Quality Good", "Quality Bad"]


async def test_gaps_are_filled_after_an_outage_of_the_utility_and_a_restart(rig):
    schools = await rig.schools()
    await rig.request_report()
    offers = rig.utility.offers

    def down(_):
        raise HttpError(503, "down")

    rig.utility.overrides[wire.UpdateReport] = down
    await report_all(rig, schools, "09:00", 1, 2)
    await eventually(rig.store.utility.failures.all)
    await rig.restart()
    await report_all(rig, schools, "09:30", 3)
    rig.utility.overrides.clear()
    await eventually(lambda: list(rig.utility.values().values()) == [3, 6, 9])
    await quiet(rig)
    assert rig.utility.offers is offers
    assert not await rig.store.utility.failures.all()


async def test_a_request_that_fails_holds_up_no_other(rig):
    schools = await rig.schools()
    failing, _ = await rig.request_report(["shed"]), await rig.request_report()

    def choosy(message):
        if message.reports[0].report_request_id == failing.report_request_id:
            raise HttpError(500, "broken")
        return rig.utility.answer(message)

    rig.utility.overrides[wire.UpdateReport] = choosy
    await report_all(rig, schools, "09:00", 1, 2)
    await eventually(lambda: list(rig.utility.values().values()) == [3, 6])
    assert reports_for(rig, failing)


async def test_a_window_that_began_long_ago_brings_what_is_known_and_no_flood(make_rig):
    rig = await make_rig(settings={"retention": {"corrections": "P1D"}})
    await report_all(rig, await rig.schools(), "08:30", 1)
    await rolled_up(rig)
    await rig.request_report(window=wire.TimeSpan(rig.at("09:00", days=-4000), ZERO))
    await quiet(rig)
    assert rig.utility.values() == {rig.at("08:30"): 3}
