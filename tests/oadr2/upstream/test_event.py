"""The life of a utility's event, as the utility and the schools see it."""

import re
from dataclasses import replace
from datetime import timedelta

import pytest

from broker.oadr2 import wire
from broker.simulator.events import cycle_event, shed_event, temperature_event
from tests.support.rig import QUARTER, eventually, site, values_of
from tests.support.upstream import (
    HOUR,
    IN,
    OUT,
    answered,
    answers_to,
    distribution,
    failing,
    is_cancelled,
    polled,
    troubled,
    untroubled,
)
from tests.support.vtn import listed

NEVER = wire.ResponseRequired.NEVER


async def nth_answer(rig, event, count):
    """Also waits until the broker owes no more: an answer still on its way would serve the next distribution too."""

    async def said():
        heard = len(answers_to(rig, event)) >= count
        return heard and all(each.sent for each in (await rig.store.utility.responses.all()).values())

    await eventually(said)
    answer = answers_to(rig, event)[count - 1]
    return answer.modification_number, answer.code, answer.opt_type


@pytest.mark.rule(12, 36, 56, 57, 59, face="upstream")
@pytest.mark.parametrize("now", ["09:30", "10:10"])
async def test_a_modification_and_a_cancellation_reach_the_school_under_one_id(rig, now):
    utility, school = rig.utility, await rig.school("S003")
    event = utility.issue(shed_event(rig.at("10:00"), kw=1000))
    first = await rig.dispatch(school)
    assert (values_of(first), await answered(rig, event)) == ([1000], (200, IN))

    rig.advance_to(now)
    modified = utility.modify(shed_event(event.start, kw=500, event_id=event.event_id))
    second = await rig.dispatch(school, lambda each: values_of(each)[-1] == 500)
    assert await answered(rig, modified) == (200, IN)
    cancelled = utility.cancel(event)
    third = await rig.dispatch(school, is_cancelled)
    assert await answered(rig, cancelled) == (200, IN)
    assert [(each.event_id, each.modification_number) for each in (first, second, third)] == [
        (first.event_id, number) for number in range(3)
    ]

    await answered(rig, utility.issue(shed_event(rig.at("14:00"))))
    assert event.event_id not in {each.event_id for each in utility.received_of(wire.CreatedEvent)[-1].event_responses}


@pytest.mark.rule(12, 35, 42, 43, 62, 502, face="upstream")
async def test_each_distribution_is_answered_under_its_request_id_but_never_means_never(rig):
    school, always = await rig.school(), shed_event(rig.at("10:00"), kw=100)
    never = shed_event(rig.at("14:00"), kw=50, response_required=NEVER)
    bad = shed_event(rig.at("12:00"), kw=-1, response_required=NEVER)
    await polled(rig)
    for count, request_id in enumerate(["same", "same", "other"], 1):
        rig.utility.queue(distribution(rig, always, never, bad, request_id=request_id))
        await nth_answer(rig, always, count)
    assert sorted((values_of(each), each.modification_number) for each in await listed(school, 2)) == [
        ([50], 0),
        ([100], 0),
    ]

    await school.opt_out(rig.at("00:00"))
    assert await nth_answer(rig, always, 4) == (0, 200, OUT)
    created = rig.utility.received_of(wire.CreatedEvent)
    assert [[each.request_id for each in message.event_responses] for message in created] == [
        ["same"],
        ["same"],
        ["other"],
        ["other"],
    ]
    assert {message.response.request_id for message in created} == {""}


@pytest.mark.rule(21, 58, 60, 62, face="upstream")
async def test_an_older_revision_gets_450_and_an_unknown_cancellation_is_only_confirmed(rig):
    utility, school = rig.utility, await rig.school()
    event = shed_event(rig.at("10:00"), kw=100, modification_number=3)
    older = shed_event(event.start, kw=50, event_id=event.event_id, modification_number=2)
    await polled(rig)
    sent = [event, older, replace(older, status=wire.EventStatus.CANCELLED)]
    for count, (each, expected) in enumerate(zip(sent, [(3, 200, IN), (2, 450, OUT), (2, 450, OUT)], strict=True), 1):
        utility.queue(distribution(rig, each))
        assert await nth_answer(rig, event, count) == expected
    assert [(values_of(each), each.modification_number) for each in await school.request_events()] == [([100], 0)]
    assert await rig.metric("errors_total", face="upstream", code=450) == 2

    unknown = shed_event(rig.at("14:00"), status=wire.EventStatus.CANCELLED)
    utility.queue(distribution(rig, event, unknown))
    utility.queue(distribution(rig, event))
    assert await nth_answer(rig, unknown, 1) == (0, 200, IN)
    assert len(await rig.store.events.open()) == 1


@pytest.mark.rule(61, face="upstream")
async def test_an_event_left_out_is_cancelled_at_the_school_and_may_come_back(rig):
    utility, school = rig.utility, await rig.school()
    events = [utility.issue(shed_event(rig.at(time), kw=100)) for time in ("10:00", "14:00")]

    async def school_holds(*starts):
        await school.sync()
        return sorted(each.start for each in school.events.values() if not is_cancelled(each)) == list(starts)

    await eventually(lambda: school_holds(rig.at("10:00"), rig.at("14:00")))
    utility.drop(events[0])
    await eventually(lambda: school_holds(rig.at("14:00")))
    utility.drop(events[1])
    await eventually(school_holds)
    utility.issue(events[0])
    await eventually(lambda: school_holds(rig.at("10:00")))


async def test_a_schools_opt_out_stands_through_a_modification(rig):
    first, second = await rig.school("S001"), await rig.school("S002")
    event = rig.utility.issue(shed_event(rig.at("10:00"), kw=400))
    first.decide = lambda _: OUT
    await rig.dispatch(first)
    await rig.dispatch(second, lambda each: values_of(each) == [400])
    modified = rig.utility.modify(shed_event(event.start, kw=200, event_id=event.event_id))
    assert await answered(rig, modified) == (200, IN)
    await rig.dispatch(second, lambda each: values_of(each) == [200])


@pytest.mark.rule(1, 6, 30, 31, 32, 46, 65, 114, face="upstream")
async def test_timing_values_and_marks_reach_the_school_which_does_the_randomising(make_rig):
    rig = await make_rig(sites=[site(1, program="cycle")])
    school = await rig.school()
    marks = {"start_after": QUARTER, "ramp_up": QUARTER, "recovery": -QUARTER, "priority": 2, "test_event": "drill"}
    event = cycle_event(rig.at("10:00"), status=wire.EventStatus.ACTIVE, vtn_comment="hot day", **marks)
    await polled(rig)
    body = wire.encode(distribution(rig, event)).replace(b"T02:00:00Z", b"T02:00:00.000000000Z")
    assert b".000000000Z" in body
    rig.utility.queue(body)
    dispatch = await rig.dispatch(school)
    assert {name: getattr(dispatch, name) for name in marks} == marks
    assert (dispatch.start, dispatch.duration, dispatch.vtn_comment) == (event.start, 2 * HOUR, "hot day")
    assert dispatch.signals[0].intervals == event.signals[0].intervals
    assert dispatch.status is wire.EventStatus.FAR
    assert (await rig.store.events.open())[0].event.test

    # The event has ended, but a school that started late is still running.
    rig.advance_to("12:05")
    rig.utility.queue(distribution(rig, replace(event, modification_number=1, status=wire.EventStatus.CANCELLED)))
    assert (await rig.dispatch(school, is_cancelled)).start_after == QUARTER


@pytest.mark.rule(47, 66, face="upstream")
async def test_an_open_ended_event_runs_until_it_is_cancelled_whatever_its_status_says(rig):
    school = await rig.school()
    event = shed_event(rig.at("10:00"), kw=100, duration=timedelta(0))
    await polled(rig)
    rig.utility.queue(distribution(rig, event))
    assert (await rig.dispatch(school)).duration == timedelta(0)
    await nth_answer(rig, event, 1)
    rig.advance_to("15:00")
    rig.utility.queue(distribution(rig, replace(event, status=wire.EventStatus.COMPLETED)))
    assert await nth_answer(rig, event, 2) == (0, 200, IN)
    assert [each.status for each in await school.request_events()] == [wire.EventStatus.ACTIVE]
    rig.utility.queue(distribution(rig, replace(event, modification_number=1, status=wire.EventStatus.CANCELLED)))
    await rig.dispatch(school, is_cancelled)

    reused = shed_event(rig.at("16:00"), kw=50, event_id=event.event_id)
    rig.utility.queue(distribution(rig, reused))
    await rig.dispatch(school, lambda each: (each.start, values_of(each)) == (reused.start, [50]))


@pytest.mark.rule(18, face="upstream")
async def test_adjacent_events_do_not_overlap_and_of_overlapping_ones_the_higher_priority_wins(rig):
    school = await rig.school()
    low = rig.utility.issue(shed_event(rig.at("10:00"), kw=200, priority=2))
    adjacent = rig.utility.issue(shed_event(rig.at("11:00"), kw=150, priority=2))
    assert [await answered(rig, each) for each in (low, adjacent)] == [(200, IN)] * 2
    high = rig.utility.issue(shed_event(low.start, kw=180, priority=1, market_context="http://utility.example/other"))
    assert await answered(rig, high) == (200, IN)

    async def superseded():
        live = [each for each in await school.request_events() if not is_cancelled(each)]
        return sorted(map(values_of, live)) == [[150], [180]]

    await eventually(superseded, within_s=15)  # Sooner than the periodic review.


async def test_an_event_that_replaces_another_is_accepted_at_its_first_answer(rig):
    utility, school = rig.utility, await rig.school()
    event = utility.issue(shed_event(rig.at("10:00"), kw=100))
    await answered(rig, event)
    for end, start in [(utility.drop, "09:45"), (utility.cancel, "09:30")]:
        end(event)
        event = utility.issue(shed_event(rig.at(start), kw=100))
        assert await nth_answer(rig, event, 1) == (0, 200, IN)
    assert [each.start for each in await school.request_events() if not is_cancelled(each)] == [event.start]


async def test_a_modification_into_another_programme_moves_the_event_to_its_schools(make_rig):
    rig = await make_rig(sites=[site(1), site(2, program="temperature")])
    shedding, cooling = await rig.schools()
    event = rig.utility.issue(shed_event(rig.at("10:00"), kw=100))
    await rig.dispatch(shedding)
    moved = rig.utility.modify(temperature_event(event.start, event_id=event.event_id))
    assert await answered(rig, moved) == (200, IN)
    await rig.dispatch(shedding, is_cancelled)
    assert values_of(await rig.dispatch(cooling)) == [26]
    rig.utility.cancel(moved)
    await rig.dispatch(cooling, is_cancelled)


async def test_a_modification_that_is_refused_or_unreadable_releases_the_school_until_it_is_mended(rig):
    utility, school = rig.utility, await rig.school()
    event = shed_event(rig.at("10:00"), kw=100)
    await polled(rig)

    def body(number, kw=100):
        revised = shed_event(event.start, kw, event_id=event.event_id, modification_number=number)
        return wire.encode(distribution(rig, revised))

    unreadable = re.sub(rb"(signalType>)setpoint", rb"\1sideways", body(3))
    for number, (each, code) in enumerate([(body(0), 200), (body(1, -5), 454), (body(2), 200), (unreadable, 459)]):
        utility.queue(each)
        assert await nth_answer(rig, event, number + 1) == (number, code, IN if code == 200 else OUT)
        await rig.dispatch(school, lambda dispatch, refused=code != 200: is_cancelled(dispatch) == refused)


async def test_answers_are_kept_while_the_utility_fails_and_the_trouble_ends_with_the_need(rig):
    utility, utility.repeat_after_s = rig.utility, None
    utility.overrides[wire.CreatedEvent] = failing()
    event = utility.issue(shed_event(rig.at("10:00")))
    await troubled(rig, "answers", "503")
    utility.overrides.clear()
    await answered(rig, event)
    await untroubled(rig)

    utility.overrides[wire.CreatedEvent] = failing()
    utility.modify(event)
    await troubled(rig, "answers", "503")
    utility.drop(event)
    await untroubled(rig)


@pytest.mark.rule(48, face="upstream")
async def test_answers_that_are_declined_together_are_sent_one_by_one(rig):
    utility = rig.utility
    unwanted, wanted = (shed_event(rig.at(time)) for time in ("10:00", "14:00"))

    def choosy(message):
        objects = any(each.event_id == unwanted.event_id for each in message.event_responses)
        return wire.Response(wire.EiResponse(452, "unknown event")) if objects else utility.answer(message)

    await polled(rig)
    utility.overrides[wire.CreatedEvent] = choosy
    utility.queue(distribution(rig, unwanted, wanted))
    await answered(rig, wanted)
    await troubled(rig, "answers", "452 unknown event")
