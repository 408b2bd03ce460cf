"""Joining the utility, staying joined, and leaving."""

import re
from datetime import timedelta
from http import HTTPStatus

import pytest

from broker.oadr2 import wire
from broker.simulator.events import shed_event
from tests.support.rig import eventually
from tests.support.upstream import IN, answered, declining, failing, is_cancelled, polled, troubled, untroubled


@pytest.mark.rule(1, 37, 45, 401, 402, 403, 404, 405, 501, 508, 509, face="upstream")
async def test_it_registers_offers_and_requests_events_before_anything_else(make_rig):
    rig = await make_rig(start=False, settings={"upstream": {"ven_name": "county"}})
    utility = rig.utility
    # IDs in the answer to a query are no registration.
    utility.overrides[wire.QueryRegistration] = lambda query: wire.CreatedPartyRegistration(
        wire.ok(query.request_id), utility.vtn_id, "stale-registration", "stale-ven"
    )
    event = utility.issue(shed_event(rig.at("10:00")))
    await rig.start()
    await answered(rig, event)
    await polled(rig)

    query, create, *later = utility.received
    assert isinstance(query, wire.QueryRegistration)
    assert create == wire.CreatePartyRegistration(create.request_id, ven_name="county", http_pull_model=True)
    assert [type(message) for message in later[:2]] == [wire.RegisterReport, wire.RequestEvent]
    assert {message.ven_id for message in later} == {"AGG_1"}
    assert all(b'schemaVersion="2.0b"' in body and b"schemaLocation" not in body for body in utility.bodies)
    times = re.findall(rb">(\d{4}-\d\d-\d\dT[^<]*)<", b"".join(utility.bodies))
    assert times and all(time.endswith(b"Z") for time in times)


@pytest.mark.rule(403, face="upstream")
async def test_a_refused_registration_is_shown_in_the_utilitys_words_until_one_is_granted(make_rig):
    rig = await make_rig(start=False)
    overrides = rig.utility.overrides
    overrides[wire.QueryRegistration] = failing(HTTPStatus.INTERNAL_SERVER_ERROR)
    overrides[wire.CreatePartyRegistration] = lambda _: wire.CreatedPartyRegistration(
        wire.EiResponse(200, "awaiting approval"), "UTILITY"
    )
    await rig.start()
    await troubled(rig, "link", "no registrationID", "200", "awaiting approval")
    overrides[wire.CreatePartyRegistration] = declining(451, "unknown aggregator")
    await troubled(rig, "link", "451", "unknown aggregator")
    assert not await rig.store.utility.registration()
    assert {type(message) for message in rig.utility.received} == {wire.QueryRegistration, wire.CreatePartyRegistration}

    del overrides[wire.CreatePartyRegistration]
    await rig.registered()
    await untroubled(rig)


@pytest.mark.rule(400, 512, face="upstream")
async def test_an_unexpected_vtn_id_is_named_beside_the_expected_one(make_rig):
    rig = await make_rig(settings={"upstream": {"vtn_id": "utility"}})
    await troubled(rig, "link", "vtnID is UTILITY", "upstream.vtn_id is utility")
    assert not await rig.store.utility.registration()


@pytest.mark.rule(401, 402, face="upstream")
async def test_it_registers_again_under_its_ids_when_the_very_first_poll_asks(make_rig):
    rig = await make_rig(start=False, settings={"upstream": {"ven_id": "PRESET"}})
    utility = rig.utility
    utility.queue(wire.RequestReregistration("PRESET"))
    await rig.start()
    await eventually(lambda: len(utility.registrations) == 2)
    await polled(rig)
    first, second = utility.registrations
    assert (first.registration_id, first.ven_id) == (None, "PRESET")
    assert (second.registration_id, second.ven_id) == (utility.registration_id, "PRESET")
    assert utility.received[utility.received.index(second) - 1] == wire.Response(wire.ok(), "PRESET")


@pytest.mark.rule(400, 401, 407, face="upstream")
async def test_only_its_own_cancellation_is_obeyed_and_then_it_registers_anew(rig):
    utility = rig.utility
    await rig.request_report()
    first = utility.registration_id
    utility.queue(wire.CancelPartyRegistration("wrong", "another", "AGG_1"))
    [refusal] = await eventually(lambda: utility.received_of(wire.CanceledPartyRegistration))
    assert refusal.response.code == 452
    assert (await rig.store.utility.registration()).id == first

    utility.queue(wire.CancelPartyRegistration("right", first))
    await eventually(lambda: len(utility.registrations) == 2)
    await polled(rig)
    assert utility.received_of(wire.CanceledPartyRegistration)[1] == wire.CanceledPartyRegistration(
        wire.ok("right"), first, "AGG_1"
    )
    assert (utility.registrations[1].registration_id, utility.registrations[1].ven_id) == (None, None)
    assert (await rig.store.utility.registration()).id == utility.registration_id != first
    assert not await rig.store.reports.requests.all()
    await untroubled(rig)


@pytest.mark.rule(406, face="upstream")
async def test_it_registers_anew_with_a_utility_that_has_forgotten_it(rig):
    await polled(rig)
    rig.utility.registration_id = None
    await eventually(lambda: len(rig.utility.received_of(wire.RegisterReport)) == 2)
    assert rig.utility.registrations[1].registration_id is None
    await untroubled(rig)


async def test_a_restart_keeps_the_registration_unless_its_terms_have_changed(rig):
    utility, school = rig.utility, await rig.school()
    event = utility.issue(shed_event(rig.at("10:00"), kw=100))
    dispatch = await rig.dispatch(school)
    await answered(rig, event)
    await rig.restart()
    await eventually(lambda: len(utility.received_of(wire.RequestEvent)) == 2)
    await polled(rig)
    assert len(utility.registrations) == 1
    assert [(each.event_id, each.modification_number) for each in await school.request_events()] == [
        (dispatch.event_id, 0)
    ]

    await rig.restart({"upstream": {"ven_name": "renamed"}})
    await eventually(lambda: len(utility.registrations) == 2)
    assert (utility.registrations[1].registration_id, utility.registrations[1].ven_name) == (
        utility.registration_id,
        "renamed",
    )


@pytest.mark.rule(401, face="upstream")
async def test_leaving_releases_the_schools_and_cancels_the_registration_until_the_operator_rejoins(rig):
    utility, store, school = rig.utility, rig.store, await rig.school()
    event = utility.issue(shed_event(rig.at("10:00"), kw=100, duration=timedelta(0)))
    await rig.dispatch(school)
    registration_id, utility.overrides[wire.CancelPartyRegistration] = utility.registration_id, failing()
    async with store.transaction() as tx:
        store.utility.leave(tx, rig.clock.now())
    await rig.dispatch(school, is_cancelled)
    await troubled(rig, "link", "oadrCancelPartyRegistration", "503")

    utility.overrides.clear()
    await untroubled(rig)
    last = utility.received[-1]
    assert last == wire.CancelPartyRegistration(last.request_id, registration_id, "AGG_1")
    assert not await store.utility.registration()
    assert len(utility.registrations) == 1

    utility.answers.clear()
    async with store.transaction() as tx:
        store.utility.rejoin(tx)
    assert await answered(rig, event) == (200, IN)
    await rig.dispatch(school, lambda each: not is_cancelled(each))
