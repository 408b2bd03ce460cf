"""Open events whose programme leaves the policy."""

import pytest

from broker.oadr2 import wire
from broker.simulator.events import shed_event
from tests.support.admin import Admin
from tests.support.rig import PROGRAMS, eventually, site, values_of
from tests.support.settled import accepted, quiet
from tests.support.upstream import IN, OUT, answered, declining, is_cancelled, polled

SHED, CYCLE = PROGRAMS[:2]


async def restart_with(rig, *policy):
    """The schools move to the first programme."""
    rig.policy, rig.sites = list(policy), [row | {"program": policy[0]["id"]} for row in rig.sites]
    await rig.restart()


async def told(rig, event, opt):
    await eventually(lambda: (answer := rig.utility.answer_to(event)) and answer.opt_type is opt)
    return rig.utility.answer_to(event)


@pytest.mark.parametrize(("profile", "removed_at"), [("2.0b", "09:30"), ("2.0b", "10:30"), ("2.0a", "09:30")])
async def test_schools_get_a_cancellation_and_the_utility_an_opt_out(make_rig, profile, removed_at):
    rig = await make_rig(sites=[site(1, profile=profile)])
    school = await rig.school(profile=profile)
    event = rig.utility.issue(shed_event(rig.at("10:00"), kw=100))
    dispatch = await rig.dispatch(school)
    assert await answered(rig, event) == (200, IN)
    rig.advance_to(removed_at)
    await restart_with(rig, CYCLE)
    cancellation = await rig.dispatch(school, is_cancelled)
    assert (cancellation.event_id, cancellation.modification_number) == (dispatch.event_id, 1)
    await told(rig, event, OUT)
    assert await Admin(rig).items("events", "state") == ["refused"]


async def test_a_utility_that_does_not_list_its_events_again_is_told_too(rig):
    await rig.schools()
    event = rig.utility.issue(shed_event(rig.at("10:00")))
    assert await answered(rig, event) == (200, IN)
    rig.utility.overrides[wire.RequestEvent] = declining(459)
    await restart_with(rig, CYCLE)
    assert (await told(rig, event, OUT)).description == 'programme "shed" is no longer in the policy'


async def test_the_utility_is_refused_without_waiting_for_a_worker(make_rig):
    rig = await make_rig(roles=["upstream"])
    event = rig.utility.issue(shed_event(rig.at("10:00")))
    await eventually(rig.store.events.open)
    await restart_with(rig, CYCLE)
    assert await answered(rig, event) == (462, OUT)


async def test_a_local_event_is_cancelled_and_the_audit_trail_says_so(rig):
    api, school = Admin(rig), await rig.school()
    drill = {"program": "shed", "start": "2027-06-15T10:00", "intervals": [{"duration": "PT1H", "value": 100}]}
    await api("POST", "events", drill)
    await rig.dispatch(school)
    await restart_with(rig, CYCLE)
    await rig.dispatch(school, is_cancelled)
    assert await api.items("events", "state") == ["cancelled"]
    assert "event.call_off" in await api.items("audit", "action")


@pytest.mark.parametrize("policies", [[SHED | {"id": "renamed"}], [CYCLE, SHED]], ids=["renamed", "put back"])
async def test_a_programme_that_matches_the_event_takes_it_up_afresh(make_rig, policies):
    rig = await make_rig(sites=[site(1)])
    school = await rig.school()
    event = rig.utility.issue(shed_event(rig.at("10:00"), kw=100))
    first = await rig.dispatch(school)
    for program in policies:
        await restart_with(rig, program)
        await rig.dispatch(school, lambda _: is_cancelled(school.events[first.event_id]))
    second = await rig.dispatch(school, lambda each: not is_cancelled(each))
    assert values_of(second) == [100]
    await told(rig, event, IN)


async def test_an_event_that_is_over_keeps_its_record(rig):
    api, school = Admin(rig), await rig.school()
    rig.utility.issue(shed_event(rig.at("10:00"), kw=100))
    await rig.dispatch(school)
    rig.advance_to("11:10")
    await restart_with(rig, CYCLE)
    await polled(rig)
    assert await api.items("events", "state") == ["over"]


async def test_an_event_that_was_cut_short_is_settled_once_its_programme_is_back(make_rig):
    rig = await make_rig(sites=[site(1)])
    event = await accepted(rig, await rig.schools(), rig.at("10:00"), kw=100)
    (key,) = await eventually(rig.store.settlements.table.all)
    rig.advance_to("10:30")
    await restart_with(rig, CYCLE)
    await told(rig, event, OUT)
    rig.advance_to("13:00")
    await quiet(rig)
    await restart_with(rig, SHED)

    async def final():
        return (settled := await rig.store.settlements.table.get(key)).over and settled

    assert (await eventually(final)).totals.hours == pytest.approx(0.5, abs=0.05)
