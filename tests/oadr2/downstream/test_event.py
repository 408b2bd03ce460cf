"""An event's life at a school: its numbers, its status, its place in the list, and the school's answers."""

from dataclasses import replace

import pytest

from broker.oadr2 import wire
from broker.simulator.events import cycle_event, shed_event, temperature_event
from tests.support.rig import PROGRAMS, eventually, site, values_of
from tests.support.vtn import (
    HOUR,
    MINUTE,
    OUT,
    answer,
    asked_for,
    cancelled,
    code,
    is_idle,
    listed,
    modified,
    relayed,
    rule,
)

ZERO = 0 * HOUR


@pytest.fixture
async def relay(make_rig):
    """A school that is asked for no faster readings during an event, so that its polls bring only events."""
    rig = await make_rig(settings={"telemetry": {"event_interval": "PT15M"}}, sites=relayed(1))
    return rig, await rig.school()


def steps(event):
    return [(each.duration, each.value) for each in event.signals[0].intervals]


@rule(4, 5, 10, 57)
@pytest.mark.parametrize("now", ["09:30", "10:20"], ids=["before", "during"])
async def test_modification_and_cancellation_keep_the_id_and_add_one(relay, now):
    rig, school = relay
    issued = rig.utility.issue(temperature_event(rig.at("10:00"), 26, modification_number=7))
    first = await rig.dispatch(school)
    assert (first.modification_number, first.status) == (0, "far")

    rig.advance_to(now)
    assert (await school.request_events())[0].modification_number == 0
    rig.utility.modify(temperature_event(rig.at("10:00"), 28, event_id=issued.event_id))
    second = await modified(rig, school, 1)
    assert (second.status, values_of(second)[-1]) == ("far" if now < "10" else "active", 28)

    rig.utility.cancel(issued)
    assert (await cancelled(rig, school)).modification_number == 2
    assert list(school.events) == [first.event_id]


@rule(20, 8)
async def test_modification_leaves_the_past_alone(relay):
    rig, school = relay
    issued = rig.utility.issue(temperature_event(rig.at("10:00"), 26))
    await rig.dispatch(school)
    rig.advance_to("10:20")
    rig.utility.modify(temperature_event(rig.at("10:00"), 28, event_id=issued.event_id))
    event = await modified(rig, school, 1)
    (past, before), (future, after) = steps(event)
    assert (event.start, before, after, past + future) == (rig.at("10:00"), 26, 28, 2 * HOUR)
    assert past >= 20 * MINUTE


async def test_school_hears_once_that_its_running_event_was_cut_short(relay):
    rig, school = relay
    issued = rig.utility.issue(temperature_event(rig.at("10:00")))
    await rig.dispatch(school)
    rig.advance_to("10:20")
    shorter = rig.utility.modify(temperature_event(rig.at("10:00"), duration=30 * MINUTE, event_id=issued.event_id))
    await eventually(lambda: rig.utility.answer_to(shorter))
    rig.advance_to("10:31")
    (event,) = (await school.poll()).events
    assert (event.modification_number, event.status, event.duration) == (1, "completed", 30 * MINUTE)
    assert await is_idle(school)
    assert await school.request_events() == ()


@rule(50, 52)
async def test_vanished_event_is_cancelled_until_the_school_confirms(relay):
    rig, school = relay
    kept, gone = (rig.utility.issue(temperature_event(rig.at(start))) for start in ("10:00", "13:00"))
    await listed(school, 2)
    await school.sync()
    rig.utility.drop(gone)

    async def news():
        return not await is_idle(school)

    await eventually(news)
    for _ in range(5):
        rig.clock.advance(MINUTE)
        events = (await school.poll()).events
        assert [(each.status, each.modification_number) for each in events] == [("far", 0), ("cancelled", 1)]
    await school.answer(events[1])
    rig.clock.advance(MINUTE)
    assert await is_idle(school)
    assert await school.request_events() == events[:1]

    rig.utility.drop(kept)
    await rig.dispatch(school, lambda _: all(each.status == "cancelled" for each in school.events.values()))
    assert await school.request_events() == ()


@rule(13, 14, 29, 110, 115)
async def test_status_and_current_value_follow_the_clock(relay):
    rig, school = relay
    issued = cycle_event(rig.at("10:00"), (1, 3), HOUR, name="SIMPLE", type=wire.SignalType.LEVEL, ramp_up=10 * MINUTE)
    rig.utility.issue(replace(issued, target=wire.Target(end_device_assets=("x-TPC-03",))))
    rig.utility.issue(temperature_event(rig.at("12:00")))
    await listed(school, 2)
    seen = []
    for now in ("09:49", "09:50", "10:00", "10:30"):
        rig.advance_to(now)
        seen.append((await school.request_events())[0])
    states = [(each.status, each.signals[0].current_value, each.modification_number) for each in seen]
    assert states == [("far", 0, 0), ("near", 0, 0), ("active", 1, 0), ("active", 3, 0)]
    assert [each.created_at for each in seen[1:]] == [rig.at("09:50"), rig.at("10:00"), rig.at("10:30")]
    for now, status in (("11:59", "far"), ("12:00", "active")):
        rig.advance_to(now)
        assert [each.status for each in await school.request_events()] == [status]


@rule(3, 15, 27, 70)
async def test_events_are_ordered_by_activity_priority_and_start(relay):
    rig, school = relay
    wanted = [("10:20", 1), ("10:05", 2), ("10:10", 2), ("10:00", 0), ("11:00", 5), ("11:30", 1), ("11:30", 1)]
    for number in (4, 3, 6, 2, 0, 5, 1):
        start, priority = wanted[number]
        rig.utility.issue(temperature_event(rig.at(start), priority=priority, market_context=f"urn:context:{number}"))
    await listed(school, 7)
    rig.advance_to("10:30")
    events = await school.request_events()
    assert [(each.start, each.priority) for each in events] == [(rig.at(start), rank) for start, rank in wanted]
    assert len({each.event_id for each in events}) == 7
    for limit in (0, 1, 6, 6, 2**32 - 1):
        assert await school.request_events(limit) == events[:limit]


@rule(18)
async def test_school_gets_no_overlapping_events_in_one_market_context(relay):
    rig, school = relay
    rig.utility.issue(temperature_event(rig.at("10:00"), duration=HOUR, start_after=10 * MINUTE))
    await rig.dispatch(school)
    overlapping = rig.utility.issue(temperature_event(rig.at("11:05"), duration=5 * MINUTE))
    adjacent = rig.utility.issue(temperature_event(rig.at("11:10")))
    await eventually(lambda: rig.utility.answer_to(overlapping) and rig.utility.answer_to(adjacent))
    assert [each.start for each in await school.request_events()] == [rig.at("10:00"), rig.at("11:10")]


@rule(18)
async def test_kilowatts_go_to_the_event_of_higher_priority(make_rig):
    rig = await make_rig(sites=[site(1)])
    school = await rig.school()
    rig.utility.issue(shed_event(rig.at("10:00"), 100, priority=2))
    await rig.dispatch(school)
    rig.utility.issue(shed_event(rig.at("10:30"), 150, priority=1, market_context="urn:emergency"))

    def live():
        return [values_of(each) for each in school.events.values() if each.status != "cancelled"]

    await rig.dispatch(school, lambda _: live() == [[150]])


@rule(47)
async def test_open_ended_event_runs_until_it_is_cancelled(relay):
    rig, school = relay
    issued = rig.utility.issue(temperature_event(rig.at("10:00"), duration=ZERO))
    await rig.dispatch(school)
    rig.advance_to(rig.at("10:00", days=3))
    (event,) = await school.request_events()
    assert (event.status, event.duration, steps(event)) == ("active", ZERO, [(ZERO, 26)])
    rig.utility.cancel(issued)
    await cancelled(rig, school)


@rule(66)
async def test_randomised_event_is_listed_until_the_latest_school_can_have_ended_it(relay):
    rig, school = relay
    rig.utility.issue(temperature_event(rig.at("10:00"), duration=HOUR, start_after=10 * MINUTE))
    rig.utility.issue(temperature_event(rig.at("11:00"), market_context="urn:other"))
    await listed(school, 2)
    rig.advance_to("11:09")
    active, completed = await school.request_events()
    assert (active.status, completed.status, completed.start_after) == ("active", "completed", 10 * MINUTE)
    rig.advance_to("11:10")
    assert await school.request_events() == (active,)


@rule(21, 25, 42, 48)
async def test_each_answer_is_judged_by_itself(make_rig):
    rig = await make_rig(sites=[site(1, 1000), site(2, 1000)])
    school, other = await rig.schools()
    rig.utility.issue(shed_event(rig.at("10:00"), 500))
    event = await rig.dispatch(school)
    reply = await school.send(answer(school, event, request_id="distribution"))
    assert reply.response == wire.ok("distribution")
    assert await code(school, answer(school, event, OUT, event_id="unknown")) == 452
    assert await code(school, answer(school, event, OUT, modification_number=2**32 - 1)) == 450
    assert await code(school, replace(answer(school, event, OUT), response=wire.EiResponse(459))) == 200
    assert (await rig.store.dispatches.of_site("S001"))[0].answer.opt_in

    # An optIn beside an error code is no promise.
    (bad,), (failed,) = (answer(school, event, **each).event_responses for each in ({"event_id": "x"}, {"code": 460}))
    assert await code(school, wire.CreatedEvent(wire.ok(), school.ven_id, (bad, failed))) == 452
    await asked_for(rig, other, 500)


@rule(23, 33)
async def test_missing_or_misdirected_payload_gets_459(relay):
    _, school = relay
    assert await code(school, wire.CreatedEvent(wire.ok(), school.ven_id)) == 459
    assert await code(school, wire.RequestEvent("asked", school.ven_id), "EiOpt") == 459
    assert await code(school, wire.DistributeEvent("asked", "AGGREGATOR")) == 459
    assert await code(school, wire.RequestEvent("asked", school.ven_id)) == 200


async def test_restart_keeps_registrations_events_and_answers(rig):
    small, middle, large = await rig.schools()
    large.decide = lambda _: OUT
    issued = rig.utility.issue(shed_event(rig.at("10:00"), 400))
    await rig.dispatch(large)
    before = [await asked_for(rig, small, 100), await asked_for(rig, middle, 300)]
    await rig.restart()
    assert [await is_idle(school) for school in (small, middle, large)] == [True] * 3
    assert [*await small.request_events(), *await middle.request_events()] == before
    rig.utility.modify(shed_event(rig.at("10:00"), 800, event_id=issued.event_id))
    assert (await asked_for(rig, middle, 600)).event_id == before[1].event_id


async def test_polling_survives_a_policy_that_no_longer_fits_an_open_event(relay):
    rig, school = relay
    rig.utility.issue(temperature_event(rig.at("10:00")))
    await rig.dispatch(school)
    rig.policy = [PROGRAMS[0] | {"id": "temperature", "match": {"mrid": "x-TPC-03"}}]
    await rig.restart()
    rig.clock.advance(MINUTE)
    await cancelled(rig, school)
