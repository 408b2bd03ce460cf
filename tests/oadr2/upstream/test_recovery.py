"""Whichever of broker and utility loses its state, events and reports resume with no operator."""

import random
import shutil
from dataclasses import replace
from datetime import timedelta

import pytest
from pydantic import ValidationError

from broker.oadr2 import wire
from broker.settings import Upstream
from broker.simulator.events import shed_event
from tests.support.rig import QUARTER, eventually, site, values_of
from tests.support.upstream import IN, answered, declining, failing, is_cancelled, polled, troubled, untroubled

PREREGISTERED = {"upstream": {"preregistered": True, "ven_id": "AGG_1"}}


def offers(rig):
    return len(rig.utility.received_of(wire.RegisterReport))


async def next_report(rig):
    """Lets one more report fall due, and returns the ID of the request that it answers."""
    before = len(rig.utility.reports)
    rig.clock.advance(QUARTER + rig.context.settings.telemetry.grace)
    return (await eventually(lambda: rig.utility.reports[before:]))[-1].report_request_id


def refuse_others(utility):
    """The utility names the registration that it holds, and grants no other."""

    def query(message):
        return replace(utility.answer(message), registration_id=utility.registration_id, ven_id=utility.ven_id)

    def register(message):
        if utility.registration_id in (None, message.registration_id):
            return utility.answer(message)
        return wire.CreatedPartyRegistration(wire.EiResponse(452, "already registered"), utility.vtn_id)

    utility.overrides |= {wire.QueryRegistration: query, wire.CreatePartyRegistration: register}


def ask_strangers_to_register(utility):
    """As openleadr does: whatever an unknown VEN sends is answered so, and it gets the same IDs every time."""

    def answer(message):
        return utility.answer(message) if utility.registration_id else wire.RequestReregistration(utility.ven_id)

    def register(message):
        utility.registration_id = "fixed"
        return utility.answer(replace(message, registration_id="fixed"))

    kinds = (wire.Poll, wire.RequestEvent, wire.CreatedEvent, wire.RegisterReport, wire.UpdateReport, wire.CreateOpt)
    utility.overrides |= dict.fromkeys(kinds, answer) | {wire.CreatePartyRegistration: register}


@pytest.mark.rule(405, face="upstream")
@pytest.mark.parametrize("upstream", ["pull", "push"])
async def test_running_reports_outlast_a_reregistration(make_rig, upstream):
    rig = await make_rig(upstream=upstream)
    request = await rig.request_report()
    rig.utility.queue(wire.RequestReregistration("AGG_1"))
    await eventually(lambda: len(rig.utility.registrations) == 2)
    await answered(rig, rig.utility.issue(shed_event(rig.at("14:00"))))
    assert await next_report(rig) == request.report_request_id
    assert offers(rig) == 1


async def test_a_utility_that_asks_for_reregistration_because_it_forgot_is_offered_the_reports_again(make_rig):
    rig = await make_rig(start=False)
    ask_strangers_to_register(rig.utility)
    await rig.start()
    await rig.request_report()
    rig.utility.forget()
    new = await rig.request_report()
    assert list(await rig.store.reports.requests.all()) == [new.report_request_id]
    assert await next_report(rig) == new.report_request_id


async def test_a_registration_that_the_utility_still_holds_is_taken_up(make_rig):
    rig = await make_rig(start=False)
    rig.utility.registration_id = "from-before"
    refuse_others(rig.utility)
    await rig.start()
    await polled(rig)
    asked = [(each.registration_id, each.ven_id) for each in rig.utility.registrations]
    assert asked == [(None, None), ("from-before", "AGG_1")]
    assert rig.utility.offers
    await untroubled(rig)


@pytest.mark.rule(405, face="upstream")
async def test_a_preregistered_broker_never_uses_the_registration_service(make_rig):
    rig = await make_rig(start=False, settings=PREREGISTERED)
    utility = rig.utility
    kinds = (wire.QueryRegistration, wire.CreatePartyRegistration, wire.CancelPartyRegistration)
    utility.overrides |= dict.fromkeys(kinds, failing(404))
    await rig.start()
    await troubled(rig, "link", "463")

    utility.registration_id = "out-of-band"
    await rig.school()
    assert await answered(rig, utility.issue(shed_event(rig.at("14:00"), kw=100))) == (200, IN)
    request = await rig.request_report()
    before = offers(rig)
    utility.queue(wire.RequestReregistration("AGG_1"))
    await eventually(lambda: utility.received_of(wire.Response))
    await polled(rig)
    assert await next_report(rig) == request.report_request_id
    assert offers(rig) == before

    async with rig.store.transaction() as tx:
        rig.store.utility.leave(tx, rig.clock.now())

    async def left():
        return not await rig.store.utility.registration()

    await eventually(left)
    assert not [message for message in utility.received if isinstance(message, kinds)]


def test_preregistered_needs_a_ven_id():
    with pytest.raises(ValidationError, match="preregistered needs ven_id"):
        Upstream(url="http://127.0.0.1/OpenADR2/Simple/2.0b", insecure=True, preregistered=True)


async def test_a_request_that_the_utility_has_forgotten_brings_a_new_offer_and_stops_no_other(rig):
    utility = rig.utility
    forgotten, kept = await rig.request_report(), await rig.request_report(specifier="powerReal")
    utility.forgotten_requests.add(forgotten.report_request_id)
    await next_report(rig)
    await eventually(lambda: offers(rig) == 2)
    await polled(rig)

    async def only_the_other_runs():
        await next_report(rig)
        return list(await rig.store.reports.requests.all()) == [kept.report_request_id]

    await eventually(only_the_other_runs)
    assert await next_report(rig) == kept.report_request_id
    assert offers(rig) == 2


async def test_polls_that_are_refused_with_any_other_code_lead_to_a_reregistration(rig):
    utility = rig.utility
    await polled(rig)
    refuse = declining(451, "unknown session")
    utility.overrides[wire.Poll] = lambda poll: (utility.answer if utility.registrations[1:] else refuse)(poll)
    await eventually(lambda: len(utility.registrations) == 2)
    await untroubled(rig)


async def test_a_utility_that_starts_afresh_may_number_its_events_afresh(rig):
    utility, school = rig.utility, await rig.school()
    same = utility.issue(shed_event(rig.at("10:00"), kw=50))
    changed = utility.issue(shed_event(rig.at("10:00", days=1), kw=50))
    lower = utility.issue(shed_event(rig.at("10:00", days=2), kw=50, modification_number=3))
    for event in (same, changed, lower):
        assert await answered(rig, event) == (200, IN)

    utility.forget()
    changed = shed_event(changed.start, kw=80, event_id=changed.event_id)
    for event in [utility.issue(each) for each in (same, changed, replace(lower, modification_number=0))]:
        assert await answered(rig, event) == (200, IN)
    held = [(values_of(each), each.modification_number) for each in await school.request_events()]
    assert held[:2] == [([50], 0), ([80], 1)]


@pytest.mark.parametrize(
    ("seed", "upstream", "habit"),
    [(1, "pull", None), (2, "pull", refuse_others), (3, "pull", ask_strangers_to_register), (4, "push", None)],
)
async def test_events_and_reports_resume_whichever_side_is_wiped_and_whenever(make_rig, seed, upstream, habit):
    chance = random.Random(seed)
    rig = await make_rig(start=False, upstream=upstream, sites=[site(1)], settings={"telemetry": {"grace": "PT1S"}})
    utility = rig.utility
    utility.requests_on_offer = True
    if habit:
        habit(utility)
    await rig.start()

    async def wipe_broker():
        await rig.stop()
        shutil.rmtree(rig.context.settings.data_dir)
        await rig.start()

    async def wipe_utility():
        utility.forget()

    async def wipe_requests():
        utility.forget_requests()

    async def hear(count):
        """Lets a few messages pass, so that the next wipe falls at any point of a recovery."""
        for _ in range(count):
            before, deadline = len(utility.received), rig.clock.now() + timedelta(seconds=0.3)
            await eventually(lambda n=before, end=deadline: len(utility.received) > n or rig.clock.now() > end)

    async def reported():
        """A quarter of an hour passes, and the utility takes its report."""
        utility.readings.clear()
        rig.clock.advance(QUARTER)
        await hear(3)
        return utility.readings["portfolio"]

    wipes = [wipe_broker, wipe_utility, wipe_requests]
    for day, first in enumerate(chance.sample(wipes, len(wipes)), start=1):
        for wipe in (first, chance.choice(wipes)):
            await hear(chance.randrange(5))
            await wipe()
        await eventually(reported)
        school = await rig.school()
        event = utility.issue(shed_event(rig.at("10:00", days=7 * day), kw=100))
        assert await answered(rig, event) == (200, IN)

        async def dispatched(school=school, start=event.start):
            return [each for each in await school.request_events() if each.start == start and not is_cancelled(each)]

        assert [values_of(each) for each in await eventually(dispatched)] == [[100]]
