"""Whole stories through the real jobs and store: from the days before an event to what each school is owed."""

import csv
import io
import json
from datetime import timedelta

import pytest

from broker.oadr2 import wire
from broker.ops.settlement import export
from broker.simulator.events import cycle_event, shed_event
from tests.support.admin import Admin
from tests.support.rig import PROGRAMS, QUARTER, eventually, site, values_of
from tests.support.settled import accepted, flat_week, quiet, write_load

HOUR = timedelta(hours=1)
SHED = PROGRAMS[0] | {"school_days": {}, "opt_out_notice": "P1D", "rate_per_kwh": 10}
PAIR = [site(1, 1000), site(2, 1000)]


async def settles_to(rig, figures, *columns, by="event"):
    """Waits until the latest settlement is final, with these figures for each school and then the portfolio."""

    async def settled():
        written = json.loads(await export(rig.context, by=by, format="json"))["settlements"]
        assert written and written[-1]["final"]
        lines = (*written[-1]["schools"], written[-1]["portfolio"])
        assert [tuple(line.get(name) for name in columns) for line in lines] == figures
        return True

    await eventually(settled)


async def shares(rig, schools, start, kw, **fields):
    event = await accepted(rig, schools, start, kw, **fields)
    assert rig.utility.answer_to(event).opt_type is wire.OptType.OPT_IN
    return [values_of(school.event)[0] for school in schools]


async def asked_for(rig, schools, *values):
    for school, expected in zip(schools, values, strict=True):
        await rig.dispatch(school, lambda event, expected=expected: values_of(event) == expected)


async def test_under_delivery_is_made_up_for_then_settled_and_settled_again_when_readings_come_late(make_rig):
    rig = await make_rig(policy=[SHED], sites=PAIR)
    sound, weak = schools = await rig.schools()
    # Monday back to Tuesday: the school days average 500 kWh a quarter, and the weekend must not count.
    for days, kwh in zip(range(-1, -8, -1), (520, 5, 5, 480, 510, 490, 500), strict=True):
        await write_load(rig, rig.at("09:00", days), 8, {"S001": 4 * kwh, "S002": 4 * kwh})
    await rig.request_report()
    assert await shares(rig, schools, rig.at("10:00"), 600) == [300, 300]

    rig.advance_to("10:15:30")
    await sound.report(rig.at("09:00"), QUARTER, *[500] * 4, 425)
    await weak.report(rig.at("09:00"), QUARTER, *[500] * 4, 462.5)
    rig.advance_to("10:18")
    await rig.dispatch(sound, lambda event: len(values_of(event)) == 2)
    await weak.sync()
    (past_kw, sound_kw), weak_kw = values_of(sound.event), values_of(weak.event)[-1]
    assert past_kw == 300
    assert 570 < sound_kw + weak_kw / 2 < 630

    rig.advance_to("11:05")
    await sound.report(rig.at("10:15"), QUARTER, 400, 400, 400)
    columns = "delivered_kwh", "coverage", "payment"
    await settles_to(rig, [(375, 1, 3750), ("unknown", 0.25, "unknown"), (375, 0.625, 3750)], *columns)

    await weak.report(rig.at("10:15"), QUARTER, 460, 460, 460)
    await sound.report(rig.at("10:45"), QUARTER, 410)
    await settles_to(rig, [(365, 1, 3650), (157.5, 1, 1575), (522.5, 1, 5225)], *columns)
    lines = csv.DictReader(io.StringIO((await export(rig.context)).decode("utf-8-sig")))
    assert [line["delivered_kw"] for line in lines] == ["365.0", "157.5", "522.5"]
    await eventually(lambda: rig.utility.values().get(rig.at("10:45")) == 870)


async def test_opt_outs_are_settled_as_timely_or_late_and_one_made_halfway_is_paid_for_its_half(make_rig):
    rig = await make_rig(policy=[SHED], sites=[site(number, 1000) for number in range(1, 5)])
    timely, late, halfway, _ = schools = await rig.schools()
    start = rig.at("10:00", 2)
    await timely.opt_out(rig.at("00:00", 2))
    rig.advance_to(start - HOUR)
    await flat_week(rig, start - HOUR)
    await late.opt_out(start, HOUR)
    assert await shares(rig, schools[2:], start, 400) == [200, 200]
    rig.advance_to(start + HOUR / 2)
    await halfway.answer(halfway.event, wire.OptType.OPT_OUT)
    await asked_for(rig, schools[3:], [200, 400])
    rig.advance_to(start + HOUR)
    await write_load(rig, start, 2, {"S003": 1800, "S004": 1800})
    await write_load(rig, start + HOUR / 2, 2, {"S003": 2000, "S004": 1600})

    outcomes = ["opted_out", "opted_out_late", "opted_out_late", "took_part", None]
    figures = zip(outcomes, (0, 1, 1, 0, 2), (0, 0, 1000, 3000, 4000), strict=True)
    await settles_to(rig, list(figures), "outcome", "late_opt_outs", "payment")


async def test_a_rate_given_after_the_event_is_paid_on_it(make_rig):
    rig = await make_rig(policy=[SHED | {"rate_per_kwh": None}], sites=PAIR)
    await flat_week(rig, rig.at("09:00"))
    await accepted(rig, await rig.schools(), rig.at("10:00"), 600)
    rig.advance_to("11:05")
    await write_load(rig, rig.at("10:00"), 4, {"S001": 1700, "S002": 1800})
    await settles_to(rig, [(300, None), (200, None), (500, None)], "delivered_kwh", "payment")
    await quiet(rig)
    rig.policy = [SHED]
    await rig.restart()
    await settles_to(rig, [(300, 3000), (200, 2000), (500, 5000)], "delivered_kwh", "payment")


async def second_split(make_rig, **first):
    """The shares of a day's event, after one on the day before in which S002 delivered a quarter of its 300 kW."""
    rig = await make_rig(policy=[SHED], sites=PAIR)
    await flat_week(rig, rig.at("09:00"))
    schools = await rig.schools()
    await accepted(rig, schools, rig.at("10:00"), 600, **first)
    rig.advance_to(rig.at("09:00", 1))
    await write_load(rig, rig.at("10:00"), 4, {"S001": 1700, "S002": 1925})
    await settles_to(rig, [(300,), (75,), (375,)], "delivered_kwh")
    await rig.restart()
    return await shares(rig, schools, rig.at("10:00", 1), 600)


async def test_a_school_that_fell_short_is_asked_for_less_and_counted_on_for_less_next_time(make_rig):
    sound_kw, weak_kw = await second_split(make_rig)
    assert sound_kw > weak_kw
    assert 650 < sound_kw + weak_kw < 800  # They delivered 62%, and one event of two schools is believed in part.


async def test_what_a_school_does_in_a_test_is_not_held_against_it(make_rig):
    assert await second_split(make_rig, test_event="true") == pytest.approx([300, 300], rel=0.01)


async def test_schools_take_turns_until_their_hours_run_out_and_the_next_period_starts_afresh(make_rig):
    periods = [{"name": "june", "months": [6]}, {"name": "autumn", "months": [9, 10]}]
    rules = {"min_dispatch_kw": 400, "hours_per_period": 2, "periods": periods}
    rig = await make_rig(policy=[SHED | rules], sites=PAIR)
    schools = await rig.schools()

    async def called(days):
        rig.advance_to(rig.at("09:30", days))
        event = rig.utility.issue(shed_event(rig.at("10:00", days), 500))
        await eventually(lambda: rig.utility.answer_to(event))
        for school in schools:
            await school.sync()
        return [number for number, each in enumerate(schools) if each.event and each.event.start == event.start]

    assert [await called(days) for days in (0, 1, 2)] == [[0], [1], [0]]
    await rig.restart()
    assert [await called(days) for days in (3, 6, 84)] == [[1], [], [0]]


async def test_only_the_utilitys_real_events_count_as_activations(make_rig):
    rig = await make_rig(policy=[SHED | {"required_activations": 2}], sites=PAIR)
    schools, api = await rig.schools(), Admin(rig)
    await accepted(rig, schools, rig.at("10:00"))
    await accepted(rig, schools, rig.at("11:00"), test_event="true")
    for start, drill in ((rig.at("12:00"), True), (rig.at("13:00"), False)):
        own = {"program": "shed", "drill": drill, "start": start.isoformat()}
        await api("POST", "events", own | {"intervals": [{"duration": "PT1H", "value": 100}]})
        await rig.dispatch(schools[0], lambda event, start=start: event.start == start)
    rig.utility.cancel(await accepted(rig, schools, rig.at("14:00")))
    await rig.dispatch(schools[0], lambda event: event.status == "cancelled")
    assert await api.items("programs", "progress") == [{"period": "2027", "activations": 0, "required": 2}]
    rig.advance_to("16:00")
    assert await api.items("programs", "progress") == [{"period": "2027", "activations": 1, "required": 2}]


async def test_a_ceiling_is_shared_from_each_schools_own_load(make_rig):
    rig = await make_rig(policy=[SHED | {"value_means": "ceiling"}], sites=[site(1, 200), site(2, 600)])
    await write_load(rig, rig.at("09:00", -7), 7 * 96, {"S001": 1000, "S002": 3000})
    assert await shares(rig, await rig.schools(), rig.at("10:00"), 3600) == [900, 2700]
    rig.advance_to("11:05")
    await write_load(rig, rig.at("10:00"), 4, {"S001": 900, "S002": 2800})
    await settles_to(rig, [(100, 100), (300, 200), (400, 300)], "asked_kwh", "delivered_kwh")


async def test_a_negative_delta_is_delivered_by_a_school_that_exports_more(make_rig):
    rig = await make_rig(policy=[SHED | {"value_means": None}], sites=[site(1, 200), site(2, 200)])
    solar, _ = schools = await rig.schools()
    await write_load(rig, rig.at("09:00", -7), 7 * 96, {"S001": -40, "S002": 60})
    assert await shares(rig, schools, rig.at("10:00"), -200, type=wire.SignalType.DELTA) == [-140, -60]
    rig.advance_to("11:05")
    await solar.report(rig.at("10:00"), QUARTER, *[-45] * 4)
    await write_load(rig, rig.at("10:00"), 4, {"S002": 0})
    await settles_to(rig, [(140, 140), (60, 60), (200, 200)], "asked_kwh", "delivered_kwh")


async def test_rotating_groups_keep_half_the_load_off_throughout(make_rig):
    sites = [site(number, 100, "cycle") for number in (1, 2, 3)]
    rig = await make_rig(policy=[PROGRAMS[1] | {"rotate": {"off_value": 0}}], sites=sites)
    await write_load(rig, rig.at("09:00", -7), 7 * 96, {"S001": 100, "S002": 300, "S003": 200})
    schools = await rig.schools()
    rig.utility.issue(cycle_event(rig.at("10:00")))
    await asked_for(rig, schools, [1, 0, 1, 0], [0, 1, 0, 1], [1, 0, 1, 0])
