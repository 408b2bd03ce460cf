"""Schools on XMPP, through a real Prosody."""

import asyncio
from contextlib import asynccontextmanager

from broker.oadr2 import wire
from broker.settings import Limits
from broker.simulator.codec import PeerCodec
from broker.simulator.events import shed_event, temperature_event
from broker.simulator.school import School
from broker.transport.exchange import TransportError
from broker.transport.tls import client_context
from broker.transport.xmpp.client import XmppClient
from tests.support.rig import eventually, site
from tests.support.vtn import MINUTE, asked_for, becomes, code, modified, relayed, rule


@asynccontextmanager
async def logged_in(rig, school, user="s001", resource="client"):
    account = rig.prosody.ven(user).model_copy(update={"jid": f"{user}@localhost/{resource}"})

    async def handle(request):
        rig.check(request.body)
        assert b"Signature" not in request.body
        return await school.handle(request)

    async def answered():
        try:
            return await school.send(wire.QueryRegistration("probe"))
        except TransportError:
            return None

    async with XmppClient(account, client_context(account.tls), handle, timeout_s=10, limits=Limits()) as client:
        school.address, school.link = account.jid, client.link(account.vtn_jid)
        await eventually(answered)
        yield


@rule(38, 51, 403, 507)
async def test_events_are_pushed_and_polls_refused_and_service_outlasts_the_server(make_rig, prosody):
    rig = await make_rig(sites=relayed(1), prosody=prosody)
    school = await rig.school(via="xmpp")
    assert school.received_of(wire.CreatedPartyRegistration)[-1].profiles[0].transports == ("simpleHttp", "xmpp")
    assert await code(school, wire.Poll(school.ven_id)) == 459
    issued = rig.utility.issue(temperature_event(rig.at("10:00")))
    await rig.dispatch(school)

    prosody.stop()
    await becomes(rig, "offline")
    rig.utility.modify(issued, priority=1)
    await asyncio.to_thread(prosody.start)
    await eventually(lambda: school.event.modification_number)
    await modified(rig, school, 1)
    await becomes(rig, "online")


@rule(515)
async def test_share_of_a_school_that_logs_out_moves_and_it_hears_when_it_is_back(make_rig, prosody):
    rig = await make_rig(sites=[site(1, 1000), site(2, 1000)], prosody=prosody, signed=True)
    school, other = School("VEN_S001", None, rig.clock), await rig.school("S002")
    async with logged_in(rig, school):
        await school.register(transport_address=None)
        rig.utility.issue(shed_event(rig.at("10:00"), 500))
        first = await asked_for(rig, school, 250)
    await asked_for(rig, other, 500)
    async with logged_in(rig, school, resource="after-a-reboot"):
        await becomes(rig, "online")
        await eventually(lambda: school.events[first.event_id].status == "cancelled")


async def test_school_that_failed_a_delivery_but_stayed_logged_in_is_not_offline_for_good(make_rig, prosody):
    rig = await make_rig(sites=[site(1)], prosody=prosody)
    school = School("VEN_S001", None, rig.clock)
    async with logged_in(rig, school):
        await school.join()
        await eventually(lambda: school.received_of(wire.RegisterReport))
        school.handle = None
        rig.utility.issue(shed_event(rig.at("10:00"), 100))
        await becomes(rig, "offline")
        rig.advance_to("13:00")  # Nothing is left to deliver.
        del school.handle
        rig.clock.advance(MINUTE)
        await becomes(rig, "online")


async def test_sender_is_bound_to_its_site_and_to_its_own_address(make_rig, prosody):
    rig = await make_rig(settings={"upstream": None}, prosody=prosody)
    school = School("VEN_S001", None, rig.clock)

    def registration(address):
        xmpp = wire.TransportName.XMPP
        return wire.CreatePartyRegistration("asked", None, "VEN_S001", transport_name=xmpp, transport_address=address)

    async with logged_in(rig, school, "stranger"):
        assert await code(school, registration("stranger@localhost/client")) == 463
    async with logged_in(rig, school):
        assert await code(school, registration("s002@localhost/client")) == 463
    assert await code(await rig.school(join=False), registration("s001@localhost/client")) == 469
    assert await rig.store.registrations.table.all() == {}


async def test_2a_school_that_only_listens_is_registered_from_the_roster(make_rig, prosody):
    rig = await make_rig(sites=relayed(1, profile="2.0a"), prosody=prosody)
    await becomes(rig, "offline")
    school, account = School("VEN_S001", None, rig.clock, codec=PeerCodec("2.0a")), prosody.ven("s001")
    async with XmppClient(account, client_context(account.tls), school.handle, timeout_s=10, limits=Limits()) as client:
        school.address, school.link = account.jid, client.link(account.vtn_jid)
        await becomes(rig, "online")
        rig.utility.issue(temperature_event(rig.at("10:00")))
        assert (await rig.dispatch(school)).signals[0].name == "simple"
        assert school.acknowledged.answers


async def test_2a_school_with_an_xmpp_address_may_still_pull_over_http(make_rig, prosody):
    rig = await make_rig(sites=relayed(1, profile="2.0a"), prosody=prosody)
    await becomes(rig, "offline")
    await rig.school(profile="2.0a")
    await becomes(rig, "online")
