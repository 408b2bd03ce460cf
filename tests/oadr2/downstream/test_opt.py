"""EiOpt at the VTN: schedules, and opts for one event."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest

from broker.oadr2 import wire
from broker.simulator.events import shed_event, temperature_event
from tests.support.rig import eventually, site
from tests.support.vtn import (
    ALONE,
    HOUR,
    IN,
    MINUTE,
    OUT,
    asked_for,
    cancelled,
    code,
    event_opt,
    is_idle,
    modified,
    opt,
    relayed,
    rule,
)

DAY = timedelta(days=1)


class Calendar:
    """One school that opts, and an event at ten on each of four days."""

    def __init__(self, rig, school):
        self.rig, self.school = rig, school

    async def say(self, *days, **fields):
        message = opt(self.school, *((self.rig.at("00:00", day), DAY) for day in days), **fields)
        assert await code(self.school, message) == 200

    async def cancel(self, opt_id):
        return await code(self.school, wire.CancelOpt("asked", opt_id, self.school.ven_id))

    async def days_dispatched(self):
        events = [self.rig.utility.issue(temperature_event(self.rig.at("10:00", day))) for day in range(4)]
        await eventually(lambda: all(map(self.rig.utility.answer_to, events)))
        return [(event.start - self.rig.at("10:00")).days for event in await self.school.request_events()]


@pytest.fixture
async def calendar(make_rig):
    rig = await make_rig(sites=relayed(1))
    return Calendar(rig, await rig.school())


def resources(*names):
    return wire.Target(resource_ids=names)


@rule(203)
async def test_schedule_replaces_the_last_and_all_its_windows_are_honoured(calendar):
    await calendar.say(0, 1, opt_id="first", target=resources("hall"))
    await calendar.say(1, 3, opt_id="second", target=wire.Target(ven_ids=("VEN_S001",)))
    assert await calendar.days_dispatched() == [0, 2]


@rule(203, 209)
async def test_schedule_for_a_resource_or_device_class_leaves_the_others_alone(calendar):
    thermostats = wire.Target(end_device_assets=("Thermostat",))
    await calendar.say(0, target=resources("hall"))
    await calendar.say(1, target=resources("gym"))
    await calendar.say(2, target=resources("gym"))
    await calendar.say(3, target=resources("hall"), device_class=thermostats)
    assert await calendar.days_dispatched() == [1]


@rule(201, 203)
async def test_later_opt_in_wins_where_it_overlaps_and_replaces_no_opt_out(calendar):
    await calendar.say(0, 1)
    await calendar.say(1, opt_type=IN)
    assert await calendar.days_dispatched() == [1, 2, 3]


@rule(205, 512)
async def test_schedule_binds_only_its_market_context_however_that_is_spelt(calendar):
    await calendar.say(0, market_context="HTTP://Utility.Example:80/schools")
    await calendar.say(1, market_context="http://utility.example/Schools")
    assert await calendar.days_dispatched() == [1, 2, 3]


@rule(200, 210)
async def test_window_of_zero_duration_has_no_end_and_no_ramp_up(calendar):
    start = calendar.rig.at("00:00", days=2)
    window = wire.TimeSpan(start, timedelta(0), ramp_up=DAY, notification=DAY)
    await calendar.school.opt_out(start, windows=(window,))
    assert await calendar.days_dispatched() == [0, 1]


@rule(208, 211)
async def test_cancellation_ends_every_schedule_with_its_id(calendar):
    await calendar.say(0, opt_id="superseded", target=resources("hall"))
    await calendar.say(1, opt_id="both", target=resources("hall"))
    await calendar.say(2, opt_id="both", target=resources("gym"))
    await calendar.say(3, opt_id="kept", target=resources("library"))
    assert [await calendar.cancel(opt_id) for opt_id in ("both", "superseded", "unknown")] == [200, 200, 452]
    assert await calendar.days_dispatched() == [0, 1, 2]


@rule(207, 208)
async def test_replies_echo_the_ids_and_bad_opts_change_nothing(make_rig):
    rig = await make_rig(settings=ALONE, tls=True)
    school, start = await rig.school(), rig.at("10:00")
    good = opt(school, (start, HOUR))
    assert await school.send(good) == wire.CreatedOpt(wire.ok("asked"), "opt")
    stored = await rig.store.opts.of_sites.get("S001")
    refused = [
        (452, replace(good, ven_id="VEN_NOBODY")),
        (452, wire.CancelOpt("asked", "opt", "VEN_NOBODY")),
        (459, opt(school)),
        (459, replace(good, event=wire.QualifiedEventId("event", 0))),
        (452, opt(school, event=wire.QualifiedEventId("event", 0))),
        (454, opt(school, (start + DAY, HOUR), (start, -HOUR))),
        (454, opt(school, (datetime(1, 1, 1, tzinfo=UTC), HOUR))),
        (454, opt(school, (datetime(9999, 12, 31, 23, tzinfo=UTC), DAY))),
    ]
    for wanted, message in refused:
        response = (await school.send(message)).response
        assert (response.code, response.request_id) == (wanted, "asked")
    assert await rig.store.opts.of_sites.get("S001") == stored
    assert await school.send(wire.CancelOpt("", "opt", school.ven_id)) == wire.CanceledOpt(wire.ok(""), "opt")


async def test_windows_at_the_edges_of_time_are_honoured(calendar):
    ages = 999 * 365 * DAY
    windows = [(datetime(1970, 1, 1, tzinfo=UTC), MINUTE), (datetime(8999, 12, 31, tzinfo=UTC), ages)]
    message = opt(calendar.school, *windows, (calendar.rig.at("00:00", 3), ages))
    assert await code(calendar.school, replace(message, created_at=datetime(1, 1, 1, tzinfo=UTC))) == 200
    assert await calendar.days_dispatched() == [0, 1, 2]
    assert await calendar.rig.metric("jobs_total", outcome="failed") == 0


@rule(1)
async def test_time_with_nine_digits_of_a_second_is_the_same_instant(calendar):
    body = wire.encode(opt(calendar.school, (calendar.rig.at("12:00"), 22 * HOUR)))  # between two events
    assert b"T04:00:00Z" in body
    assert await code(calendar.school, body.replace(b"T04:00:00Z", b"T04:00:00.000000000Z")) == 200
    assert await calendar.days_dispatched() == [0, 1, 2, 3]


async def test_day_off_cancels_a_dispatch_and_taking_it_back_brings_a_new_one(calendar):
    rig, school = calendar.rig, calendar.school
    rig.utility.issue(temperature_event(rig.at("10:00")))
    first = await rig.dispatch(school)
    await calendar.say(0)
    await cancelled(rig, school)
    await calendar.cancel("opt")
    again = await rig.dispatch(school, lambda event: event.event_id != first.event_id)
    assert (again.modification_number, again.status) == (0, "far")


@rule(206, 211)
async def test_opt_for_an_event_is_changed_only_by_another_even_after_a_modification(make_rig):
    rig = await make_rig(sites=[site(1, 1000), site(2, 1000)])
    school, other = await rig.schools()
    issued = rig.utility.issue(shed_event(rig.at("10:00"), 500))
    event = await rig.dispatch(school)
    assert await code(school, event_opt(school, event, target=resources("hall"))) == 462
    assert await code(school, event_opt(school, replace(event, modification_number=3))) == 450
    assert await code(school, event_opt(school, event, OUT)) == 200
    await asked_for(rig, other, 500)
    assert await code(school, wire.CancelOpt("asked", "opt", school.ven_id)) == 452

    rig.utility.modify(shed_event(rig.at("10:00"), 600, event_id=issued.event_id))
    event = await modified(rig, school, 1)  # which the school answers with optIn
    assert await is_idle(school)
    assert not (await rig.store.dispatches.of_site("S001"))[0].answer.opt_in
    await asked_for(rig, other, 600)

    assert await code(school, event_opt(school, event, IN)) == 200
    assert (await rig.store.dispatches.of_site("S001"))[0].answer.opt_in
