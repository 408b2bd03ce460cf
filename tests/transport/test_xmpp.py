import asyncio
import signal
from contextlib import AsyncExitStack
from datetime import timedelta
from http import HTTPStatus

import pytest
from lxml import etree
from slixmpp import JID

from broker.errors import BrokerError
from broker.settings import Address, Limits, Xmpp
from broker.transport.exchange import HttpError, Peer, TransportError
from broker.transport.tls import client_context
from broker.transport.xmpp.client import XmppClient
from broker.transport.xmpp.session import XmppSession
from tests.support.pki import Pki
from tests.support.prosody import VTN_JID

OADR = "http://openadr.org/oadr-2.0b/2012/07"
SERVICES = ["EiEvent", "EiReport"]


def payload(content=""):
    return f'<o:oadrPayload xmlns:o="{OADR}">{content}</o:oadrPayload>'.encode()


def client(settings, handler, *, presence=None, timeout_s=20, limits=None, **options):
    async def note(jid, up):
        presence[jid] = up

    options.setdefault("on_presence", None if presence is None else note)
    tls = client_context(settings.tls)
    return XmppClient(settings, tls, handler, timeout_s=timeout_s, limits=limits or Limits(), **options)


async def until(condition):
    async with asyncio.timeout(20):
        while not condition():
            await asyncio.sleep(0.01)


async def failure(link, body=None):
    with pytest.raises(TransportError) as caught:
        await link.send("EiEvent", body or payload())
    return caught.value


@pytest.fixture
async def join(prosody, echo):
    async with AsyncExitStack() as stack:

        async def join(settings, handler=echo, **options):
            joined = await stack.enter_async_context(client(settings, handler, **options))
            await asyncio.wait_for(joined.wait_connected(), 20)
            return joined

        yield join


@pytest.fixture
async def bare_session(prosody):
    """Logs in and broadcasts its presence, and then does only what the test says."""
    async with AsyncExitStack() as stack:

        async def log_in(settings):
            session = XmppSession(JID(settings.jid), client_context(settings.tls), 20, lambda *_: None)
            stack.push_async_callback(session.close)
            await session.open(settings.server, ())
            return session

        yield log_in


async def test_payload_crosses_both_ways_whole_and_from_its_proven_sender(prosody, join, seen):
    vtn, ven = await join(prosody.vtn()), await join(prosody.ven("School1", key_type="rsa", ciphers="rule-67"))
    text = "大安 &lt;&amp; " * 30_000
    body = b'<?xml version="1.0"?>\n' + payload(f'<!-- note --><o:signed o:Id="a&quot;">{text}</o:signed>')
    for link in (ven.link(VTN_JID), vtn.link("school1@localhost/client")):
        (signed,) = etree.fromstring(await link.send("EiEvent", body))
        assert (signed.get(f"{{{OADR}}}Id"), signed.text) == ('a"', "大安 <& " * 30_000)
    assert [each.peer for each in seen] == [Peer(None, "school1@localhost"), Peer(None, "vtn@localhost")]


async def test_handlers_outcome_becomes_the_right_stanza(prosody, join):
    async def handler(request):
        status = etree.fromstring(request.body).text
        if status:
            raise HttpError(HTTPStatus(int(status)), "a <reason>\x00")

    await join(prosody.vtn(), handler)
    link = (await join(prosody.ven("a"))).link(VTN_JID)
    for status, condition in [
        (403, "forbidden"),
        (404, "feature-not-implemented"),
        (406, "bad-request"),
        (413, "policy-violation"),
        (429, "resource-constraint"),
        (503, "service-unavailable"),
    ]:
        error = await failure(link, payload(status))
        assert (error.status, str(error)) == (status, f"{VTN_JID}: {condition}: a <reason>?")
    assert (await failure(link, payload("breaks the handler"))).status == 503
    assert await link.send("EiEvent", payload()) is None


async def test_bad_payload_is_refused_and_the_connection_survives(prosody, join, seen):
    await join(prosody.vtn(), limits=Limits(body_bytes=50_000))
    link = (await join(prosody.ven("a"))).link(VTN_JID)
    for body, status in [
        (b"<unclosed>", 406),
        (b'<!DOCTYPE a [<!ENTITY e "x">]>' + payload("&e;"), 406),
        (b'<other xmlns="urn:example"/>', 404),
        (payload("x" * 50_000), 413),
        (payload("x" * 5_000_000), 413),
    ]:
        assert (await failure(link, body)).status == status
    assert not seen
    assert await link.send("EiEvent", payload())


async def test_deep_nesting_and_iq_get_are_bad_requests(prosody, join, bare_session, seen):
    await join(prosody.vtn())
    ven = await bare_session(prosody.ven("a"))
    for kind, content in [("set", "<a>" * 3000 + "</a>" * 3000), ("get", "")]:
        with pytest.raises(TransportError, match="bad-request"):
            await ven.ask(kind, JID(VTN_JID), payload(content).decode())
    assert not seen


async def test_payload_in_a_message_is_handled_and_a_claimed_sender_is_ignored(prosody, join, bare_session, seen):
    await join(prosody.vtn())
    ven = await bare_session(prosody.ven("a"))
    ven.send(f'<message to="{VTN_JID}" from="b@localhost/client">{payload().decode()}</message>')
    await until(lambda: seen)
    assert seen[0].peer == Peer(xmpp_address="a@localhost")


async def test_services_are_discovered_from_the_vtn_or_its_domain(prosody, join):
    await join(prosody.vtn(), serves=SERVICES)
    ven = await join(prosody.ven("a", vtn_jid="localhost"))
    assert await ven.discover(VTN_JID) == dict.fromkeys(SERVICES, VTN_JID)
    assert (await ven.discover("localhost"))["EiOpt"] == VTN_JID
    assert await ven.link("localhost", discover=True).send("EiEvent", payload())


async def test_link_discovers_again_after_the_vtn_has_moved(prosody, join, echo):
    link = (await join(prosody.ven("a"))).link("localhost", discover=True)
    async with client(prosody.vtn(), echo) as first:
        await first.wait_connected()
        assert await link.send("EiEvent", payload())
    await join(prosody.vtn().model_copy(update={"jid": "vtn@localhost/second"}))
    assert (await failure(link)).status == 503
    assert await link.send("EiEvent", payload())


@pytest.mark.rule(515, face="downstream")
async def test_vens_cannot_reach_each_other(prosody, join, bare_session, seen):
    vtn = await join(prosody.vtn())
    await join(prosody.ven("b"))
    a = await bare_session(prosody.ven("a"))
    for to in ("b@localhost/client", "b@localhost"):
        a.send(f'<message to="{to}">{payload().decode()}</message>')
        with pytest.raises(TransportError, match="forbidden"):
            await a.ask("set", JID(to), payload().decode())
    await vtn.link("b@localhost/client").send("EiEvent", payload())
    assert [each.peer.xmpp_address for each in seen] == ["vtn@localhost"]


@pytest.mark.rule(515, face="downstream")
async def test_vtn_answers_pings_and_sees_a_ven_that_only_broadcasts(prosody, join, bare_session):
    early = await bare_session(prosody.ven("early"))
    presence = {}
    await join(prosody.vtn(), presence=presence)
    late = await bare_session(prosody.ven("late"))
    await until(lambda: presence == {"early@localhost": True, "late@localhost": True})
    assert (await late.ask("get", JID(VTN_JID), '<ping xmlns="urn:xmpp:ping"/>')).get("type") == "result"
    early.end("a power cut")
    await late.close()
    await until(lambda: presence == {"early@localhost": False, "late@localhost": False})


@pytest.mark.rule(515, face="upstream")
@pytest.mark.parametrize("server_helps", [True, False])
async def test_each_side_sees_the_other_come_go_and_return(prosody, join, echo, server_helps):
    if not server_helps:
        prosody.stop()
        (prosody.log.parent / "modules" / "mod_openadr.lua").write_text("")
        prosody.start()
    at_ven = {}
    async with client(prosody.ven("a"), echo, presence=at_ven):
        at_vtn = {}
        async with client(prosody.vtn(), echo, presence=at_vtn):
            await until(lambda: at_vtn == {"a@localhost": True} and at_ven == {"vtn@localhost": True})
        await until(lambda: at_ven == {"vtn@localhost": False})
        at_vtn = {}
        vtn = await join(prosody.vtn(), presence=at_vtn)
        await until(lambda: at_vtn == {"a@localhost": True} and at_ven == {"vtn@localhost": True})
        assert await vtn.link("a@localhost").send("EiEvent", payload())
    await until(lambda: at_vtn == {"a@localhost": False})


async def test_presence_is_told_again_until_it_is_recorded(prosody, join):
    told = []

    async def fails_once(jid, up):
        told.append((jid, up))
        if len(told) == 1:
            raise OSError("the store is away")

    await join(prosody.vtn(), on_presence=fails_once)
    await join(prosody.ven("a"))
    await until(lambda: told == [("a@localhost", True)] * 2)


async def test_both_sides_return_after_the_server_restarts(prosody, join):
    presence = {}
    await join(prosody.vtn(), presence=presence)
    ven = await join(prosody.ven("a"))
    await until(lambda: presence)
    prosody.stop()
    await failure(ven.link(VTN_JID))
    await until(lambda: not presence["a@localhost"] and not ven.connected)
    assert "not connected" in str(await failure(ven.link(VTN_JID)))
    await asyncio.to_thread(prosody.start)
    await until(lambda: presence["a@localhost"])
    assert await ven.link(VTN_JID).send("EiEvent", payload())


def logged_error(caplog, text):
    return any(text in str(getattr(record, "error", "")) for record in caplog.records)


@pytest.mark.rule(515, face="upstream")
async def test_ping_notices_a_silent_server(prosody, join, caplog):
    ven = await join(prosody.ven("a"), timeout_s=2)
    prosody.process.send_signal(signal.SIGSTOP)
    await until(lambda: logged_error(caplog, "did not answer a ping"))
    prosody.process.send_signal(signal.SIGCONT)
    await until(lambda: ven.connected)


@pytest.mark.rule(515, face="downstream")
async def test_login_needs_a_trusted_certificate_whose_common_name_is_the_user(prosody, bare_session, tmp_path):
    ours, stranger = prosody.ven("a"), Pki(tmp_path / "other", "Other CA").issue("a").tls
    for tls, fault in [
        (prosody.ven("b").tls, "logs in as b@localhost"),
        (stranger.model_copy(update={"ca": ours.tls.ca}), "did not accept the certificate"),
        (ours.tls.model_copy(update={"ca": stranger.ca}), "TLS failed"),
    ]:
        with pytest.raises(TransportError, match=fault):
            await bare_session(ours.model_copy(update={"tls": tls}))


@pytest.mark.rule(516, 517, face="downstream")
async def test_certificate_that_expires_during_a_session_is_forbidden(prosody, join):
    presence = {}
    await join(prosody.vtn(), presence=presence)
    link = (await join(prosody.ven("a", valid_for=timedelta(seconds=8)))).link(VTN_JID)
    with pytest.raises(TransportError, match="forbidden: the certificate has expired"):
        async with asyncio.timeout(30):
            while await link.send("EiEvent", payload()):
                await asyncio.sleep(0.05)
    await until(lambda: presence == {"a@localhost": False})


async def test_server_without_tls_is_never_used(pki, echo, caplog):
    async def in_the_clear(reader, writer):
        await reader.readuntil(b">")
        writer.write(
            b"<stream:stream xmlns='jabber:client' xmlns:stream='http://etherx.jabber.org/streams' version='1.0'>"
            b"<stream:features><bind xmlns='urn:ietf:params:xml:ns:xmpp-bind'/></stream:features>"
        )
        stanza_id = etree.fromstring(await reader.readuntil(b"</iq>")).get("id")
        bound = f"<bind xmlns='urn:ietf:params:xml:ns:xmpp-bind'><jid>{VTN_JID}</jid></bind>"
        writer.write(f"<iq type='result' id='{stanza_id}'>{bound}</iq>".encode())
        await reader.read()
        writer.close()

    async with await asyncio.start_server(in_the_clear, "127.0.0.1") as server:
        settings = Xmpp(jid=VTN_JID, server=Address(*server.sockets[0].getsockname()), tls=pki.issue("vtn").tls)
        async with client(settings, echo) as vtn:
            await until(lambda: logged_error(caplog, "offered no TLS"))
            assert not vtn.connected


@pytest.mark.parametrize("jid", ["localhost", "a b@localhost", "@localhost"])
def test_bad_address_in_the_settings_is_named(pki, echo, jid):
    with pytest.raises(BrokerError, match=jid):
        client(Xmpp(jid=jid, tls=pki.issue("vtn").tls), echo)
