"""The utility pushes, over HTTP with mutual TLS or over XMPP."""

import asyncio

import pytest

from broker.oadr2 import wire
from broker.settings import Limits
from broker.simulator.events import shed_event
from broker.transport.exchange import TransportError
from broker.transport.tls import client_context
from broker.transport.xmpp.client import XmppClient
from tests.support.rig import eventually, values_of
from tests.support.upstream import IN, answered, declining, distribution, is_cancelled, troubled, untroubled


async def carries_an_event(rig):
    utility, school = rig.utility, await rig.school()
    await eventually(lambda: utility.received_of(wire.RequestEvent))
    event = utility.issue(shed_event(rig.at("10:00"), kw=100))
    assert values_of(await rig.dispatch(school)) == [100]
    assert await answered(rig, event) == (200, IN)
    assert await answered(rig, utility.cancel(event)) == (200, IN)
    await rig.dispatch(school, is_cancelled)
    await rig.request_report()
    assert not utility.received_of(wire.Poll)


async def turns_away(rig, link, caplog):
    held = await rig.store.utility.registration()
    for message in (distribution(rig, shed_event(rig.at("14:00"))), wire.CancelPartyRegistration("r", held.id)):
        reply = wire.decode(await link.send(wire.service_of(message), wire.encode(message))).message
        assert (reply.response.code, reply.ven_id) == (463, None)
    assert await rig.metric("errors_total", face="upstream", code=463) == 2
    assert sum("which is not the utility" in getattr(record, "error", "") for record in caplog.records) == 2
    assert await rig.store.utility.registration() == held
    assert not await rig.store.events.starting(rig.at("14:00"))
    assert not await rig.store.utility.failures.all()


@pytest.mark.rule(37, 51, 68, 402, 511, face="upstream")
@pytest.mark.parametrize("key_type", ["ecc", "rsa"])
async def test_http_push_carries_an_event_and_only_from_the_utilitys_certificate(make_rig, key_type, caplog):
    rig = await make_rig(upstream="push", tls=True, key_type=key_type)
    await carries_an_event(rig)
    [registration], address = rig.utility.registrations, rig.settings["upstream"]["push"]["address"]
    assert (registration.http_pull_model, registration.transport_address) == (False, address)
    await turns_away(rig, await rig.link(address, "S001"), caplog)


@pytest.mark.parametrize("overtaken", [1, 2])
async def test_a_list_of_events_that_a_push_has_overtaken_is_asked_for_once_more(make_rig, overtaken):
    rig = await make_rig(upstream="push", start=False)
    utility, starts = rig.utility, [rig.at("10:00"), rig.at("14:00")]
    utility.repeat_after_s = None

    async def slow(request):
        """Each request finds a new event: pushed ahead of a stale answer, or else in the answer alone."""
        stale, asked = utility.answer(request), len(utility.received_of(wire.RequestEvent))
        utility.issue(shed_event(starts[asked - 1], kw=100))
        if asked > overtaken:
            return utility.answer(request)
        await utility.push(rig.utility_link, utility.distribution())
        return stale

    utility.overrides[wire.RequestEvent] = slow
    await rig.start()
    await eventually(lambda: len(utility.answers) == 2)
    held = sorted((each.event.start, each.event.revision) for each in await rig.store.events.open())
    assert held == [(start, 0) for start in starts]
    assert len(utility.received_of(wire.RequestEvent)) == 2


@pytest.mark.rule(405, 407, face="upstream")
async def test_pushes_are_not_taken_without_a_registration(make_rig):
    rig = await make_rig(upstream="push")
    utility = rig.utility
    await rig.registered()
    assert (await utility.push(rig.utility_link, wire.RequestReregistration("AGG_1"))).response.ok
    await eventually(
        lambda: len(utility.received_of(wire.RequestEvent)) and len(utility.received_of(wire.RegisterReport)) == 2
    )

    utility.overrides[wire.CreatePartyRegistration] = declining(451)
    reply = await utility.push(rig.utility_link, wire.CancelPartyRegistration("r", utility.registration_id))
    assert (reply.response, reply.ven_id) == (wire.ok("r"), "AGG_1")
    with pytest.raises(TransportError, match="503"):
        await utility.push(rig.utility_link, distribution(rig, shed_event(rig.at("10:00"))))
    assert not await rig.store.events.open()
    await troubled(rig, "link", "451")
    utility.overrides.clear()
    await untroubled(rig)


@pytest.mark.rule(51, 507, 515, face="upstream")
async def test_xmpp_carries_an_event_and_outlasts_a_restart_of_the_server(make_rig, prosody):
    rig = await make_rig(upstream="xmpp", prosody=prosody)
    await carries_an_event(rig)
    [registration] = rig.utility.registrations
    assert (registration.transport_name, registration.transport_address) == ("xmpp", "aggregator@localhost/client")

    prosody.stop()
    await asyncio.to_thread(prosody.start)
    assert await answered(rig, rig.utility.issue(shed_event(rig.at("14:00"), kw=100))) == (200, IN)
    assert len(rig.utility.registrations) == 1


async def test_over_xmpp_only_the_utilitys_address_is_obeyed(make_rig, prosody, caplog):
    # The utility's server may not keep VENs apart as the shipped one does.
    prosody.stop()
    (prosody.log.parent / "modules" / "mod_openadr.lua").write_text("")
    await asyncio.to_thread(prosody.start)
    rig = await make_rig(upstream="xmpp", prosody=prosody)
    await eventually(lambda: rig.utility.received_of(wire.RequestEvent))
    await untroubled(rig)
    account = prosody.ven("neighbour")
    tls = client_context(account.tls)
    async with XmppClient(account, tls, rig.utility.handle, timeout_s=10, limits=Limits()) as neighbour:
        await neighbour.wait_connected()
        await turns_away(rig, neighbour.link("aggregator@localhost/client"), caplog)
