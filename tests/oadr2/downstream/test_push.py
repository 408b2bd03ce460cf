"""HTTP push to schools."""

import asyncio
from http import HTTPStatus
from itertools import pairwise

import pytest
from aiohttp import web
from aiohttp.test_utils import RawTestServer

from broker.oadr2 import wire
from broker.simulator.events import shed_event, temperature_event
from broker.store.records.outbox_messages import EventList, OutboxMessage
from broker.transport.exchange import HttpError
from tests.support.rig import eventually, free_address, site
from tests.support.vtn import ALONE, MINUTE, asked_for, becomes, cancelled, code, link_of, modified, relayed, rule


def pushing_to(address):
    return wire.CreatePartyRegistration("asked", ven_id="VEN_S001", transport_address=address, http_pull_model=False)


async def behind(rig, gate, site_id="S001", certificate=None):
    """A push school whose server first awaits `gate`."""
    school = await rig.school(site_id, join=False)

    async def handle(request):
        await gate()
        return await school.handle(request)

    school.address = await rig.serve(handle, certificate or site_id)
    await school.register()  # No more than that, so that the first push has something to carry.
    return school


@rule(38)
@pytest.mark.parametrize("tls", [False, True], ids=["plain", "tls"])
async def test_events_and_their_changes_are_pushed(make_rig, tls):
    rig = await make_rig(sites=relayed(1), tls=tls)
    school = await rig.school(via="push")
    issued = rig.utility.issue(temperature_event(rig.at("10:00")))
    await rig.dispatch(school)
    assert school.received_of(wire.DistributeEvent)[-1].response is None
    rig.utility.modify(issued, priority=1)
    await modified(rig, school, 1)
    rig.advance_to("10:00")
    await rig.dispatch(school, lambda event: event.status == "active")
    rig.utility.cancel(issued)
    await cancelled(rig, school)


async def test_failing_school_is_retried_ever_more_slowly_and_is_online_once_it_answers(make_rig):
    rig = await make_rig(settings=ALONE)
    tries = []

    async def fail_three_times():
        tries.append(rig.clock.now())
        if len(tries) <= 3:
            raise HttpError(HTTPStatus.SERVICE_UNAVAILABLE, "starting")

    school = await behind(rig, fail_three_times)
    await becomes(rig, "offline")

    def hurry():
        rig.clock.advance(MINUTE / 600)
        return school.received_of(wire.RegisterReport)

    await eventually(hurry)
    waits_s = [(later - earlier).total_seconds() for earlier, later in pairwise(tries)]
    assert all(wait_s >= 0.85 * least_s for wait_s, least_s in zip(waits_s, (1, 2, 4), strict=False))
    await becomes(rig, "online")
    assert await rig.metric("pushes_total", outcome="failed") == 3


async def test_new_letter_waits_out_the_back_off_until_the_school_registers_again(make_rig):
    rig, tries = await make_rig(settings=ALONE | {"downstream": {"poll_every": "PT1H"}}), []

    async def fail_once():
        tries.append(rig.clock.now())
        if len(tries) == 1:
            raise HttpError(HTTPStatus.SERVICE_UNAVAILABLE, "starting", retry_after_s=1800)

    async def postponed():
        due_ms = float(await rig.store.db.call("ZSCORE", "oadr:courier:push", "S001"))
        return due_ms / 1000 > (rig.clock.now() + 20 * MINUTE).timestamp()

    school = await behind(rig, fail_once)
    await eventually(postponed)
    async with rig.store.transaction() as tx:
        rig.store.outbox.post(tx, ["S001"], OutboxMessage(EventList()))
    await eventually(postponed)
    assert len(tries) == 1
    await school.register()
    await eventually(lambda: school.received_of(wire.RegisterReport))


async def test_stalled_and_dead_schools_delay_no_other_and_the_dead_ones_share_moves(make_rig):
    rig = await make_rig(sites=[site(n, 1000) for n in (1, 2, 3)], settings={"downstream": {"timeout": "PT10M"}})
    released = asyncio.Event()
    try:
        stalled = await behind(rig, released.wait)
        dead, sound = await rig.school("S002"), await rig.school("S003", via="push")
        rig.utility.issue(shed_event(rig.at("10:00"), 600))
        await asked_for(rig, sound, 200)
        await dead.register(transport_address=f"http://{free_address()}", http_pull_model=False)
        await asked_for(rig, sound, 300)
        assert not stalled.events
    finally:
        released.set()
    await asked_for(rig, stalled, 300)


async def test_unanswered_event_is_pushed_again_even_after_a_restart(make_rig):
    rig = await make_rig(sites=relayed(1))
    school = await rig.school(via="push")
    rig.utility.issue(temperature_event(rig.at("10:00")))
    await eventually(lambda: school.event)
    await rig.restart()
    school.events.clear()
    rig.clock.advance(MINUTE)
    await eventually(lambda: school.event)


async def test_address_must_be_allowed_when_it_is_given_and_whenever_it_is_used(make_rig):
    rig = await make_rig(sites=relayed(1), settings={"downstream": {"push_allow": []}}, start=False)
    heard = []

    async def record(request):
        heard.append(request)

    own, other = await rig.serve(record, "S001"), await rig.serve(record, "S002")
    rig.sites = relayed(1, push_url=own)
    await rig.start()
    school = await rig.school(join=False)
    assert await code(school, pushing_to(other)) == 463
    for malformed in (f"{own}/../x", f"{own}?to=x", own.replace("//", "//user@"), own.replace("http", "ftp")):
        assert await code(school, pushing_to(malformed)) == 454
    assert (await link_of(rig), heard) == ("unregistered", [])

    assert await code(school, pushing_to(own)) == 200
    await eventually(lambda: heard)
    rig.sites = relayed(1, push_url=other)
    await rig.restart()
    heard.clear()
    rig.clock.advance(MINUTE)
    rig.utility.issue(temperature_event(rig.at("10:00")))
    await becomes(rig, "offline")
    assert heard == []


async def test_redirect_is_not_followed(make_rig):
    rig = await make_rig(settings=ALONE)
    school = await rig.school(via="push", join=False)

    async def redirect(_):
        return web.Response(status=307, headers={"Location": f"{school.address}/EiReport"})

    async with RawTestServer(redirect) as server:
        await school.register(transport_address=str(server.make_url("")))
        await becomes(rig, "offline")
    assert not school.received_of(wire.RegisterReport)


async def test_nothing_is_pushed_to_a_server_with_another_schools_certificate(make_rig):
    rig = await make_rig(settings=ALONE, tls=True)
    school = await behind(rig, lambda: asyncio.sleep(0), certificate="S002")
    await becomes(rig, "offline")
    assert not school.received_of(wire.RegisterReport)


async def test_reply_to_a_push_cannot_speak_for_another_school(make_rig):
    rig = await make_rig(settings=ALONE)
    school, other = await rig.school("S001", join=False), await rig.school("S002")

    async def reply(_):
        return wire.encode(wire.CancelPartyRegistration("asked", other.registration_id, other.ven_id))

    await school.register(transport_address=await rig.serve(reply, "S001"), http_pull_model=False)
    await eventually(lambda: rig.metric("errors_total", face="downstream", code=463))
    assert await link_of(rig, "S002") == "online"
