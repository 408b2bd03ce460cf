"""A failing school's share moves to the others, and no school is asked past its limits."""

import pytest

from broker.simulator.events import shed_event
from tests.support.rig import PROGRAMS, QUARTER, eventually, site, values_of
from tests.support.vtn import HOUR, MINUTE, OUT, asked_for, cancelled, modified, rule

PAIR = [site(1, 1000), site(2, 1000)]


@rule(16, 17)
@pytest.mark.parametrize("now", ["09:30", "10:20"], ids=["before", "during"])
async def test_share_of_a_school_that_opts_out_after_accepting_moves(rig, now):
    small, middle, large = schools = await rig.schools()
    rig.utility.issue(shed_event(rig.at("10:00"), 400))
    first = [await rig.dispatch(school) for school in schools]
    assert [values_of(each) for each in first] == [[40], [120], [240]]
    rig.advance_to(now)
    await large.answer(first[2], OUT)
    raised = [await asked_for(rig, small, 100), await asked_for(rig, middle, 300)]
    assert [values_of(each) for each in raised] == ([[100], [300]] if now < "10" else [[40, 100], [120, 300]])
    assert [(each.event_id, each.modification_number) for each in raised] == [(each.event_id, 1) for each in first[:2]]


async def test_opt_out_stands_when_the_event_is_modified(make_rig):
    rig = await make_rig(sites=PAIR)
    school, other = await rig.schools()
    school.decide = lambda event: None if event.modification_number else OUT
    issued = rig.utility.issue(shed_event(rig.at("10:00"), 500))
    await rig.dispatch(school)
    await asked_for(rig, other, 500)
    rig.utility.modify(shed_event(rig.at("10:00"), 600, event_id=issued.event_id))
    await modified(rig, school, 1)
    await asked_for(rig, other, 600)


async def test_share_of_a_silent_school_moves_at_the_deadline(make_rig):
    rig = await make_rig(sites=PAIR)
    silent, other = await rig.schools()
    silent.decide = lambda _: None
    rig.utility.issue(shed_event(rig.at("10:00"), 500))
    await asked_for(rig, other, 250)
    rig.clock.advance(3 * MINUTE)
    await asked_for(rig, other, 500)
    await cancelled(rig, silent)


async def test_share_of_a_school_that_stops_polling_moves(make_rig):
    rig = await make_rig(sites=PAIR, settings={"downstream": {"offline_after": "PT5M"}})
    gone, other = await rig.schools()
    rig.utility.issue(shed_event(rig.at("10:00"), 500))
    await rig.dispatch(gone)
    await rig.dispatch(other)
    for _ in range(3):
        rig.clock.advance(2 * MINUTE)
        await other.sync()
    await asked_for(rig, other, 500)
    await gone.sync()
    assert next(iter(gone.events.values())).status == "cancelled"


async def test_what_a_school_fails_to_deliver_is_asked_of_another(make_rig):
    rig = await make_rig(sites=PAIR)
    weak, strong = schools = await rig.schools()
    for days in range(3):
        rig.advance_to(rig.at("12:00", days))
        for school in schools:
            await school.report(rig.at("09:00", days), QUARTER, *[250] * 12)
    start = rig.at("10:00", days=3)
    rig.advance_to(start - HOUR)
    rig.utility.issue(shed_event(start, 800))
    for school in schools:
        await asked_for(rig, school, 400)
    rig.advance_to(start + QUARTER)
    await weak.report(start - HOUR, QUARTER, 250, 250, 250, 250, 225)  # 100 kW shed
    await strong.report(start - HOUR, QUARTER, 250, 250, 250, 250, 150)  # 400 kW shed
    rig.clock.advance(3 * MINUTE)
    past, *_, future = values_of(await rig.dispatch(strong, lambda event: event.modification_number))
    assert past == 400 < future <= 1000


async def test_limits_hold_for_events_that_arrive_together_and_after_a_restart(make_rig):
    rig = await make_rig(sites=[site(1)], policy=[PROGRAMS[0] | {"events_per_day": 2, "hours_per_period": 3}])
    school = await rig.school()

    async def accepted(*starts):
        events = [rig.utility.issue(shed_event(start, 100)) for start in starts]
        await eventually(lambda: all(map(rig.utility.answer_to, events)))
        return sum(rig.utility.answer_to(event).opt_type == "optIn" for event in events)

    assert await accepted(*(rig.at(f"{hour}:00") for hour in range(10, 15))) == 2
    await school.sync()
    await rig.restart()
    assert await accepted(rig.at("16:00")) == 0
    assert await accepted(rig.at("10:00", days=1), rig.at("10:00", days=2)) == 1
    assert len(await school.request_events()) == 3
