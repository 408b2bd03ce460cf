"""A school or a broker that has lost its state comes back with no operator."""

from dataclasses import replace

import pytest

from broker.oadr2 import wire
from broker.simulator.codec import UnexpectedReply
from broker.simulator.events import temperature_event
from broker.simulator.school import School
from tests.support.rig import QUARTER, TOKEN, eventually, site
from tests.support.vtn import ALONE, HOUR, MINUTE, becomes, code, is_idle, link_of, operate, relayed, rule

WATCHED = {"telemetry": {"silent_periods": None}}
"""Undoes the rig's patience with silent schools."""


async def site_page(rig, site_id="S001"):
    url = f"http://{rig.ops_address}/api/v1/sites/{site_id}"
    async with rig.http.get(url, headers={"Authorization": f"Bearer {TOKEN}"}, auto_decompress=True) as response:
        return await response.json()


async def polled_until(school, condition):
    async def reached():
        await school.sync()
        return condition()

    return await eventually(reached, within_s=10)


async def test_school_that_restarts_and_only_polls_is_asked_again_and_shown(make_rig):
    rig = await make_rig(settings=WATCHED, sites=relayed(1))
    school = await rig.school()
    rig.utility.issue(temperature_event(rig.at("09:30"), duration=4 * HOUR))
    await rig.dispatch(school)
    rig.advance_to("09:31")
    await school.report(rig.at("09:15"), QUARTER, 10)
    event = await rig.dispatch(school, lambda event: event.status == "active")
    await eventually(lambda: is_idle(school))

    restarted = School(school.ven_id, school.link, rig.clock)
    rig.advance_to("10:31")
    await polled_until(restarted, lambda: restarted.metering.usage_request and restarted.event)
    assert restarted.event.event_id == event.event_id
    assert restarted.metering.usage_request.report_request_id == school.metering.usage_request.report_request_id
    assert (await site_page(rig))["silence"]["times_asked"] == 1

    await restarted.report(rig.at("10:15"), QUARTER, 10)
    assert (await site_page(rig))["silence"] is None


async def test_school_whose_reports_have_new_names_is_asked_for_its_metadata_next(make_rig):
    rig = await make_rig(settings=ALONE | WATCHED)
    school = await rig.school()
    restarted = School(school.ven_id, school.link, rig.clock)
    restarted.metering.offers = (replace(restarted.metering.offers[0], report_specifier_id="renamed"),)
    rig.advance_to("10:01")
    await polled_until(restarted, lambda: restarted.received_of(wire.CreateReport))
    assert not restarted.metering.usage_request
    rig.advance_to("11:02")
    await polled_until(restarted, lambda: restarted.metering.usage_request)
    await restarted.report(rig.at("10:45"), QUARTER, 10)


async def test_only_a_school_that_owes_reports_and_sends_none_is_asked_again(make_rig):
    rig = await make_rig(settings=ALONE | WATCHED, sites=relayed(5))
    reporting, meterless, empty, silent = [await rig.school(f"S00{number}") for number in (1, 2, 3, 4)]
    await rig.school("S005", profile="2.0a")
    await meterless.offer_reports([])
    rig.advance_to("09:40")
    await reporting.report(rig.at("09:15"), QUARTER, 10)
    await empty.report(rig.at("09:15"), QUARTER)
    rig.advance_to("10:01")
    await polled_until(silent, lambda: silent.received_of(wire.CreateReport))
    asked = [bool((await site_page(rig, row["site_id"]))["silence"]) for row in rig.sites]
    assert asked == [False, False, False, True, False]


@rule(406)
async def test_re_registration_by_ven_id_alone_keeps_the_offer(make_rig):
    rig = await make_rig(settings=ALONE)
    school = await rig.school()
    registration_id, requests = school.registration_id, dict(school.metering.requests)
    await operate(rig, "re-register")
    await school.sync()
    assert (await school.register(registration_id=None)).registration_id == registration_id
    school.metering.requests = requests
    rig.advance_to("09:15")
    await school.report(rig.at("09:00"), QUARTER, 10)


async def test_readings_of_an_unknown_report_bring_one_request_for_metadata(make_rig):
    rig = await make_rig(settings=ALONE)
    school = await rig.school()
    school.metering.accept([replace(school.metering.usage_request, report_specifier_id="renamed")])
    school.metering.offers = (replace(school.metering.offers[0], report_specifier_id="renamed"),)
    rig.advance_to("09:15")
    for _ in range(3):
        with pytest.raises(UnexpectedReply, match="452"):
            await school.report(rig.at("09:00"), QUARTER, 10)
    await school.sync()
    assert [each.requests[0].report_specifier_id for each in school.received_of(wire.CreateReport)] == ["METADATA"]
    await school.report(rig.at("09:00"), QUARTER, 10)


async def test_unregistered_school_that_polls_is_asked_to_register_ever_more_seldom(make_rig):
    rig = await make_rig(settings=ALONE)
    school = await rig.school(join=False)
    assert await school.poll() == wire.RequestReregistration(school.ven_id)
    assert await code(school, wire.Response(wire.ok(), school.ven_id)) == 200
    assert [await code(school, wire.Poll(school.ven_id)) for _ in range(5)] == [463] * 5
    for _ in range(30):
        rig.clock.advance(MINUTE)
        await school.poll()
    assert 3 <= len(school.received_of(wire.RequestReregistration)) <= 8
    assert await link_of(rig) == "unregistered"

    await school.step()
    assert await is_idle(school)


async def test_registration_that_the_broker_has_lost_is_taken_up_and_metadata_is_asked_for(make_rig):
    rig = await make_rig(settings=ALONE)
    school = await rig.school(join=False)
    assert (await school.register(registration_id="reg-before")).registration_id == "reg-before"
    rig.clock.advance(MINUTE)
    await school.sync()
    assert school.metering.usage_request


async def test_school_that_cannot_re_register_is_registered_from_the_roster(make_rig):
    rig = await make_rig(settings=ALONE)
    school = await rig.school(join=False)
    refusal = wire.Response(wire.EiResponse(453, "payload not recognised", "0"), school.ven_id)
    assert await code(school, refusal) == 463
    assert isinstance(await school.poll(), wire.RequestReregistration)
    assert await code(school, refusal) == 200
    assert await link_of(rig) == "online"
    await school.offer_reports()


async def test_unregistered_push_school_is_asked_at_its_roster_address(make_rig):
    rig = await make_rig(settings=ALONE, start=False)
    school = await rig.school(via="push", join=False)
    rig.sites = [site(1, push_url=school.address)]
    await rig.start()
    assert await code(school, wire.UpdateReport("asked", (), school.ven_id)) == 463
    await eventually(lambda: school.received_of(wire.RequestReregistration), within_s=10)
    await school.step()
    await becomes(rig, "online")
