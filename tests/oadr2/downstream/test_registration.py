"""EiRegisterParty at the VTN."""

from dataclasses import replace

from broker.oadr2 import wire
from broker.simulator.events import shed_event, temperature_event
from tests.support.rig import QUARTER, values_of
from tests.support.vtn import (
    ALONE,
    HOUR,
    MINUTE,
    answer,
    asked_for,
    code,
    is_idle,
    link_of,
    operate,
    opt,
    relayed,
    rule,
)

HTTP = (wire.TransportName.SIMPLE_HTTP,)


@rule(403, 404)
async def test_ids_are_given_on_registering_and_not_before(make_rig):
    rig = await make_rig(settings=ALONE, tls=True)
    school = await rig.school(join=False)
    before = await school.send(wire.QueryRegistration("asked"))
    assert (before.response.code, before.response.request_id, before.vtn_id) == (200, "asked", "AGGREGATOR")
    assert (before.registration_id, before.ven_id) == (None, None)

    granted = await school.register(ven_id=None, ven_name="whatever the vendor chose")
    assert granted.registration_id
    assert (granted.ven_id, granted.poll_every) == ("VEN_S001", MINUTE)
    assert granted.profiles == before.profiles == (wire.Profile("2.0b", HTTP), wire.Profile("2.0a", HTTP))
    assert (await school.send(wire.QueryRegistration("again"))).registration_id == granted.registration_id


@rule(405, 517)
async def test_unregistered_school_gets_463_in_the_reply_that_fits_its_request(make_rig):
    rig = await make_rig(settings=ALONE)
    school = await rig.school(join=False)
    assert isinstance(await school.poll(), wire.RequestReregistration)
    replies = {
        wire.Poll(school.ven_id): wire.Response,
        wire.RequestEvent("asked", school.ven_id): wire.DistributeEvent,
        opt(school, (rig.at("10:00"), HOUR)): wire.CreatedOpt,
        wire.CancelOpt("asked", "opt", school.ven_id): wire.CanceledOpt,
        wire.RegisterReport("asked", (), school.ven_id): wire.RegisteredReport,
        wire.CancelPartyRegistration("asked", "reg", school.ven_id): wire.CanceledPartyRegistration,
    }
    for request, kind in replies.items():
        reply = await school.send(request)
        assert (type(reply), reply.response.code) == (kind, 463)

    await school.register()
    assert isinstance(await school.poll(), wire.RegisterReport)


async def test_ven_that_is_not_on_the_roster_is_refused_and_never_asked_to_register_again(make_rig):
    rig = await make_rig(settings=ALONE)
    stranger = await rig.school("S999", join=False)
    refusal = await stranger.send(wire.CreatePartyRegistration("asked", ven_name="VEN_S999", http_pull_model=True))
    assert (refusal.response.code, refusal.registration_id) == (463, None)
    assert "VEN_S999 is not on the roster" in refusal.response.description
    reply = await stranger.poll()
    assert (type(reply), reply.response.code) == (wire.Response, 452)


@rule(400, 402, 46)
async def test_registration_is_checked_and_a_bad_one_leaves_the_last_in_force(make_rig):
    rig = await make_rig(settings=ALONE, tls=True)
    school = await rig.school()
    request = wire.CreatePartyRegistration("asked", ven_id=school.ven_id, http_pull_model=True)
    assert await code(school, replace(request, registration_id="reg-other")) == 452
    assert await code(school, replace(request, ven_id="VEN_NOBODY")) == 452
    assert await code(school, replace(request, http_pull_model=False)) == 459
    assert await code(school, wire.CancelPartyRegistration("asked", "reg-other", school.ven_id)) == 452
    assert await code(school, wire.CanceledPartyRegistration(wire.ok(), school.registration_id, school.ven_id)) == 450
    assert (await school.send(wire.QueryRegistration("asked"))).registration_id == school.registration_id

    blank = wire.encode(replace(request, registration_id="BLANK", ven_id="BLANK")).replace(b"BLANK", b"")
    assert await code(school, blank) == 200


async def test_registering_again_keeps_identity_events_and_reports(rig):
    school = await rig.school()
    rig.utility.issue(shed_event(rig.at("10:00"), kw=100))
    event, first = await rig.dispatch(school), school.registration_id
    assert (await school.register()).registration_id == first
    assert await school.request_events() == (event,)
    rig.advance_to("09:15")
    await school.report(rig.at("09:00"), QUARTER, 10)


@rule(406)
async def test_new_registration_wipes_out_the_last_and_its_reports_but_no_day_off(make_rig):
    rig = await make_rig(sites=relayed(2))
    school, other = await rig.schools()
    await school.opt_out(rig.at("00:00"))
    old_id, old_request = school.registration_id, school.metering.usage_request
    await school.register(registration_id=None, ven_id=None)
    assert await code(school, wire.CancelPartyRegistration("asked", old_id, school.ven_id)) == 452
    rig.advance_to("09:15")
    report = school.metering.report(old_request, [(rig.at("09:00"), QUARTER, 10)])
    assert await code(school, wire.UpdateReport("asked", (report,), school.ven_id)) == 452

    rig.utility.issue(temperature_event(rig.at("10:00")))
    await rig.dispatch(other)
    assert await school.request_events() == ()


@rule(401, 407)
async def test_school_that_cancels_its_registration_is_forgotten_and_its_share_moves(rig):
    small, middle, large = await rig.schools()
    rig.utility.issue(shed_event(rig.at("10:00"), kw=400))
    event = await rig.dispatch(large)
    reply = await large.send(wire.CancelPartyRegistration("asked", large.registration_id, large.ven_id))
    assert reply == wire.CanceledPartyRegistration(wire.ok("asked"), large.registration_id, large.ven_id)
    assert isinstance(await large.poll(), wire.RequestReregistration)
    assert await code(large, wire.Poll(large.ven_id)) == await code(large, answer(large, event)) == 463
    assert await rig.store.reports.offers.get("S003") is None
    await asked_for(rig, small, 100)
    await asked_for(rig, middle, 300)


@rule(401, 407)
async def test_vtn_can_ask_for_a_new_registration_and_can_cancel_one(make_rig):
    rig = await make_rig(settings=ALONE)
    school = await rig.school()
    assert await code(school, wire.RequestReregistration(school.ven_id)) == 459

    await operate(rig, "re-register")
    await school.sync()
    assert school.received_of(wire.RequestReregistration) == [wire.RequestReregistration(school.ven_id)]
    assert await is_idle(school)

    await operate(rig, "unregister")
    registration_id = school.registration_id
    await school.sync()
    assert [each.registration_id for each in school.received_of(wire.CancelPartyRegistration)] == [registration_id]
    assert await link_of(rig) == "unregistered"
    await school.step()
    assert await link_of(rig) == "online"


async def test_report_only_school_gets_no_events_and_no_share(rig):
    small, middle, large = await rig.schools()
    await large.register(report_only=True)
    rig.utility.issue(shed_event(rig.at("10:00"), kw=400))
    assert [values_of(await rig.dispatch(school)) for school in (small, middle)] == [[100], [300]]
    assert await large.request_events() == ()
    assert await is_idle(large)
