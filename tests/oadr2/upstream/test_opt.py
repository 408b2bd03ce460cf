"""The broker's own opts: programmes that are unavailable, and events that the operator declines."""

from dataclasses import replace
from datetime import timedelta
from http import HTTPStatus

import pytest

from broker.oadr2 import wire
from broker.policy.dispatching.opts import OptSchedule
from broker.policy.timeline import OPEN_END, Window
from broker.simulator.events import shed_event
from tests.support.rig import PROGRAMS, eventually, site
from tests.support.upstream import IN, OUT, answered, failing, is_cancelled, polled, troubled, untroubled

DAY = timedelta(days=1)


async def operator_says(rig, program, *windows):
    store, now = rig.store, rig.clock.now()
    schedules = tuple(OptSchedule(f"opt-{n}", False, (window,), now) for n, window in enumerate(windows))
    async with store.transaction() as tx:
        store.opts.for_programs.put(tx, program, schedules)
        store.opts.changed(tx, program, now)


async def operator_declines(rig, event):
    store, now = rig.store, rig.clock.now()
    async with store.transaction() as tx:
        record = await store.events.table.get(await store.events.keys_by_id.get(event.event_id), tx)
        store.events.save(tx, replace(record.cancelled(now), withdrawn=True), None, now)


def windows_told(rig):
    return [opt.windows for opt in rig.utility.opts.values()]


@pytest.mark.rule(200, 202, 204, 207, 208, face="upstream")
async def test_a_date_on_which_every_school_is_out_is_told_and_then_withdrawn(make_rig):
    rig = await make_rig(sites=[site(1), site(2)])
    first, second = await rig.schools()
    day, next_day = rig.at("00:00", days=2), rig.at("00:00", days=3)
    await first.opt_out(day, 2 * DAY)
    opt_id = await second.opt_out(next_day)
    await eventually(lambda: windows_told(rig) == [(wire.TimeSpan(next_day, DAY),)])
    [opt] = rig.utility.received_of(wire.CreateOpt)
    assert (opt.opt_type, opt.event, opt.ven_id) == (OUT, None, "AGG_1")
    assert opt.target == wire.Target(ven_ids=("AGG_1",), end_device_assets=("x-TPC-01",))

    await second.cancel_opt(opt_id)
    [cancellation] = await eventually(lambda: rig.utility.received_of(wire.CancelOpt))
    assert (cancellation.opt_id, cancellation.ven_id) == (opt.opt_id, "AGG_1")
    assert opt.opt_id and opt.request_id and cancellation.request_id not in ("", opt.request_id)


@pytest.mark.rule(201, 204, 209, 210, face="upstream")
async def test_each_programme_has_a_schedule_of_its_own_that_never_overlaps_itself(rig):
    day = rig.at("00:00", days=2)
    await operator_says(rig, "shed", Window(day, day + 2 * DAY), Window(day + DAY, day + 3 * DAY))
    await eventually(lambda: windows_told(rig) == [(wire.TimeSpan(day, 3 * DAY),)])
    await operator_says(rig, "cycle", Window(day, OPEN_END))
    await operator_says(rig, "shed", Window(day, day + DAY))
    await eventually(lambda: windows_told(rig) == [(wire.TimeSpan(day, DAY),), (wire.TimeSpan(day, timedelta(0)),)])
    assert {opt.device_class for opt in rig.utility.opts.values()} == {None}

    rig.policy = PROGRAMS[:1]
    await rig.restart()
    await eventually(lambda: windows_told(rig) == [(wire.TimeSpan(day, DAY),)])
    assert len(rig.utility.received_of(wire.CreateOpt)) == 3


async def test_a_schedule_is_retried_after_a_failure_and_told_again_to_a_new_registration(rig):
    utility, day = rig.utility, rig.at("00:00", days=2)
    utility.overrides[wire.CreateOpt] = failing()
    await operator_says(rig, "shed", Window(day, day + DAY))
    await troubled(rig, "opts", "503")
    utility.overrides.clear()
    await eventually(lambda: utility.opts)
    await untroubled(rig)

    utility.registration_id, utility.opts = None, {}
    await eventually(lambda: utility.opts)
    since = utility.received[utility.received.index(utility.registrations[-1]) + 1 :]
    assert [type(message) for message in since[:2]] == [wire.RegisterReport, wire.RequestEvent]


async def test_a_utility_without_eiopt_is_told_once_and_the_operator_sees_it(rig):
    rig.utility.overrides[wire.CreateOpt] = failing(HTTPStatus.NOT_FOUND)
    await operator_says(rig, "shed", Window(rig.at("12:00"), rig.at("13:00")))
    await troubled(rig, "opts", "404")
    await polled(rig, 5)
    assert await rig.store.utility.failures.get("opts")
    assert len(rig.utility.received_of(wire.CreateOpt)) == 1


@pytest.mark.rule(206, 211, 510, face="upstream")
async def test_a_declined_event_is_qualified_once_and_stays_declined(rig):
    utility, school = rig.utility, await rig.school()
    event = utility.issue(shed_event(rig.at("10:00"), kw=100))
    assert await answered(rig, event) == (200, IN)
    await rig.dispatch(school)
    await operator_declines(rig, event)
    await rig.dispatch(school, is_cancelled)
    [opt] = await eventually(lambda: utility.received_of(wire.CreateOpt))
    assert (opt.opt_type, opt.event) == (OUT, wire.QualifiedEventId(event.event_id, 0))
    assert (opt.windows, opt.market_context, opt.target) == ((), None, wire.Target(ven_ids=("AGG_1",)))
    assert utility.answer_to(event).opt_type is OUT

    assert await answered(rig, utility.modify(event)) == (200, OUT)
    assert await answered(rig, utility.cancel(event)) == (200, IN)

    silent = utility.issue(shed_event(rig.at("14:00"), kw=100, response_required=wire.ResponseRequired.NEVER))
    await rig.dispatch(school, lambda each: each.start == silent.start)
    await operator_declines(rig, silent)
    await rig.dispatch(school, is_cancelled)
    await polled(rig)
    assert (utility.received_of(wire.CreateOpt), utility.received_of(wire.CancelOpt)) == ([opt], [])
    assert not utility.answer_to(silent)
    assert not await rig.store.opts.sent.all()
