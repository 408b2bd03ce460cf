"""An event that came by phone is started locally, and the utility then sends it."""

from datetime import timedelta

import pytest

from broker.simulator.events import shed_event
from tests.support.admin import PAID, Admin
from tests.support.rig import QUARTER, eventually, site, values_of
from tests.support.upstream import HOUR, IN, OUT, answered, distribution, is_cancelled

ONCE_A_DAY = [PAID[0] | {"events_per_day": 1}]


@pytest.fixture
async def rig(make_rig):
    return await make_rig(policy=ONCE_A_DAY, sites=[site(1)])


async def phoned(rig, school, **fields):
    """Starts a local shed of 100 kW from 10:00 to 11:00. Returns its key, and the school's event."""
    body = {"program": "shed", "drill": False, "start": rig.at("10:00").isoformat()}
    started = await Admin(rig)("POST", "events", body | {"intervals": [{"duration": "PT1H", "value": 100}]} | fields)
    return started["event_key"], await rig.dispatch(school)


async def listed(rig):
    return [(each["event_key"], each["source"]) for each in (await Admin(rig).get("events"))["items"]]


async def settled(rig, school, key, shed_quarters):
    """The school's row, once it has shed 100 kW for so many quarters of an hour from 10:00."""
    rig.advance_to("12:01")
    await school.report(rig.at("08:00", -1), QUARTER, *[50] * 16)
    await school.report(rig.at("08:00"), QUARTER, *[50] * 8, *[25] * shed_quarters, *[50] * (8 - shed_quarters))

    async def final():
        rig.clock.advance(timedelta(seconds=1))
        row = await rig.store.settlements.rows(key).get("S001")
        return row if row and row.coverage == 1 else None

    return await eventually(final)


@pytest.mark.parametrize("arrives", ["09:30", "10:05", "11:30"])
async def test_the_utilitys_event_takes_over_and_is_settled_and_counted_once(rig, arrives):
    school = await rig.school()
    key, before = await phoned(rig, school)
    rig.advance_to(arrives)
    event = rig.utility.issue(shed_event(rig.at("10:00"), kw=100))
    if arrives == "11:30":  # The simulator lists nothing that is over.
        rig.utility.queue(distribution(rig, event))
    assert await answered(rig, event) == (200, IN)
    assert await listed(rig) == [(key, "utility")]
    await school.sync()
    after = school.event
    assert (after.event_id, after.start, after.duration, values_of(after)) == (
        before.event_id,
        before.start,
        HOUR,
        [100],
    )
    assert not is_cancelled(after)

    row = await settled(rig, school, key, shed_quarters=4)
    assert (row.hours, row.delivered_kwh, row.payment) == (1, 100, 1000)
    assert [(line.event_key, line.hours) for line in await rig.store.dispatches.histories.get("S001")] == [(key, 1)]
    assert "event.take_over" in await Admin(rig).items("audit", "action")


async def test_from_then_on_it_follows_the_utilitys_amount_times_and_cancellation(rig):
    utility, school = rig.utility, await rig.school()
    key, before = await phoned(rig, school)
    event = utility.issue(shed_event(rig.at("10:30"), kw=150))
    moved = await rig.dispatch(school, lambda each: values_of(each) == [150])
    assert (moved.event_id, moved.start) == (before.event_id, rig.at("10:30"))
    await Admin(rig).refusal(409, "POST", f"events/{key}/cancel")

    assert await answered(rig, utility.modify(shed_event(event.start, kw=60, event_id=event.event_id))) == (200, IN)
    await rig.dispatch(school, lambda each: values_of(each) == [60])
    utility.cancel(event)
    assert (await rig.dispatch(school, is_cancelled)).event_id == before.event_id


async def test_what_the_schools_did_before_the_utilitys_start_is_kept_and_paid(rig):
    utility, school = rig.utility, await rig.school()
    key, _ = await phoned(rig, school)
    rig.advance_to("10:05")
    event = utility.issue(shed_event(rig.at("10:45"), kw=100, duration=2 * QUARTER))
    assert await answered(rig, event) == (200, IN)
    assert await answered(rig, utility.modify(shed_event(event.start, 100, 3 * QUARTER, event_id=event.event_id)))
    longer = await rig.dispatch(school, lambda each: each.duration == 6 * QUARTER)
    assert (longer.start, set(values_of(longer))) == (rig.at("10:00"), {100})
    row = await settled(rig, school, key, shed_quarters=6)
    assert (row.hours, row.delivered_kwh) == (1.5, 150)


async def test_a_local_event_that_was_stopped_to_make_way_does_not_use_up_the_day(rig):
    school = await rig.school()
    key, _ = await phoned(rig, school)
    rig.advance_to("10:05")
    await Admin(rig)("POST", f"events/{key}/cancel")
    await rig.dispatch(school, is_cancelled)
    assert await answered(rig, rig.utility.issue(shed_event(rig.at("10:00"), kw=100))) == (200, IN)
    assert await listed(rig) == [(key, "utility")]


async def test_an_event_that_is_moved_onto_a_local_one_takes_it_over(rig):
    utility, school = rig.utility, await rig.school()
    key, _ = await phoned(rig, school)
    event = utility.issue(shed_event(rig.at("14:00"), kw=100))
    assert await answered(rig, event) == (200, OUT)
    assert await answered(rig, utility.modify(event, start=rig.at("10:00"))) == (200, IN)
    assert (key, "utility") in await listed(rig)


@pytest.mark.parametrize(
    ("local", "start", "sent"),
    [({"drill": True}, "10:00", {}), ({}, "10:00", {"test_event": "true"}), ({}, "11:00", {})],
    ids=["a drill", "by a test event", "at another time"],
)
async def test_what_is_not_the_same_event_is_not_taken_over(rig, local, start, sent):
    key, _ = await phoned(rig, await rig.school(), **local)
    await answered(rig, rig.utility.issue(shed_event(rig.at(start), kw=100, **sent)))
    events = await listed(rig)
    assert len(events) == 2
    assert (key, "local") in events


async def test_an_event_that_the_programme_declines_leaves_the_local_one_running(make_rig):
    rig = await make_rig(policy=[ONCE_A_DAY[0] | {"longest_event": "PT2H", "on_breach": "opt_out"}], sites=[site(1)])
    school = await rig.school()
    key, before = await phoned(rig, school)
    assert await answered(rig, rig.utility.issue(shed_event(rig.at("10:00"), 100, 3 * HOUR))) == (200, OUT)
    assert (key, "local") in await listed(rig)
    assert [(each.event_id, is_cancelled(each)) for each in await school.request_events()] == [(before.event_id, False)]
