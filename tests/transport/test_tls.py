import asyncio
import ssl
from datetime import timedelta

import pytest

from broker.errors import BrokerError
from broker.settings import Limits
from broker.transport.exchange import Peer, TransportError
from broker.transport.http.client import HttpClient
from broker.transport.tls import client_context, server_context
from tests.support.pki import Pki
from tests.support.raw_http import refusals

SUITES = {"rsa": "AES128-SHA256", "ecc": "ECDHE-ECDSA-AES128-SHA256"}


def changed(tls, **changes):
    return tls.model_copy(update=changes)


def of_both_kinds(pki, **details):
    ecc = pki.issue("vtn").tls
    return changed(pki.issue("vtn", key_type="rsa", **details).tls, second_cert=ecc.cert, second_key=ecc.key)


def offering(context, suites):
    context.maximum_version = ssl.TLSVersion.TLSv1_2
    context.set_ciphers(suites)
    return context


async def negotiated(port, context):
    _, writer = await asyncio.open_connection("127.0.0.1", port, ssl=context)
    session = writer.get_extra_info("ssl_object")
    outcome = session.version(), session.cipher()[0]
    writer.close()
    return outcome


async def post(port, context):
    async with HttpClient(context, timeout_s=20, limits=Limits()) as http:
        return await http.link(f"https://127.0.0.1:{port}/OpenADR2/Simple/2.0b").send("EiEvent", b"<a/>")


@pytest.mark.rule(67, 68, face="downstream")
@pytest.mark.parametrize("ciphers", ["modern", "rule-67"])
async def test_one_server_takes_both_required_suites_and_both_kinds_of_certificate(start, pki, seen, ciphers):
    port = await start(tls=of_both_kinds(pki, ciphers=ciphers))
    for key_type, suite in SUITES.items():
        school = pki.issue("school", key_type=key_type, hosts=())
        context = offering(client_context(school.tls), suite)
        assert await negotiated(port, context) == ("TLSv1.2", suite)
        await post(port, context)
        assert seen[-1].peer == Peer(school.fingerprint)


@pytest.mark.rule(67, 68, face="upstream")
@pytest.mark.parametrize("ciphers", ["modern", "rule-67"])
@pytest.mark.parametrize("key_type", SUITES)
async def test_client_reaches_a_server_that_has_only_a_required_suite(start, pki, key_type, ciphers):
    port = await start(tls=pki.issue("vtn", key_type=key_type, ciphers="rule-67").tls)
    context = client_context(pki.issue("ven", key_type=key_type, ciphers=ciphers).tls)
    assert await negotiated(port, context) == ("TLSv1.2", SUITES[key_type])
    assert await post(port, context) == b"<a/>"


async def test_default_prefers_tls_13_and_then_forward_secrecy(start, pki):
    port, ven = await start(tls=of_both_kinds(pki)), pki.issue("ven").tls
    assert (await negotiated(port, client_context(ven)))[0] == "TLSv1.3"
    context = offering(client_context(ven), "AES128-SHA256:ECDHE-RSA-AES128-GCM-SHA256")
    assert (await negotiated(port, context))[1] == "ECDHE-RSA-AES128-GCM-SHA256"


@pytest.mark.rule(67, face="downstream")
async def test_rule_67_allows_nothing_else(start, pki):
    port = await start(tls=of_both_kinds(pki, ciphers="rule-67"))
    with pytest.raises(OSError):
        await negotiated(port, offering(client_context(pki.issue("ven").tls), "ECDHE+AESGCM"))


async def test_client_without_a_certificate_is_refused_and_logged(start, pki, seen, caplog):
    with pytest.raises(TransportError):
        await post(await start(tls=pki.issue("vtn").tls), ssl.create_default_context(cafile=pki.ca))
    assert not seen
    assert "127.0.0.1: no certificate was presented" in refusals(caplog)


@pytest.mark.rule(516, face="downstream")
async def test_expired_client_certificate_is_refused_and_logged(start, pki, seen, caplog):
    expired = pki.issue("ven", valid_for=timedelta(days=-1)).tls
    context = ssl.create_default_context(cafile=pki.ca)
    context.load_cert_chain(expired.cert, expired.key)
    with pytest.raises(TransportError):
        await post(await start(tls=pki.issue("vtn").tls), context)
    assert not seen
    assert "certificate has expired" in refusals(caplog)


async def test_strangers_and_wrong_hosts_are_refused_by_either_end(start, pki, seen, tmp_path):
    stranger = changed(Pki(tmp_path / "other", "Other CA").issue("stranger").tls, ca=pki.ca)
    ours, elsewhere = pki.issue("ours").tls, pki.issue("ours", hosts=["elsewhere.example"]).tls
    for server, client in [(ours, stranger), (stranger, ours), (elsewhere, ours)]:
        with pytest.raises(TransportError):
            await post(await start(tls=server), client_context(client))
    assert not seen


@pytest.mark.parametrize("make", [server_context, client_context])
def test_unusable_file_is_named_with_its_cause(pki, tmp_path, make):
    good, other, locked = pki.issue("a").tls, pki.issue("b").tls, pki.issue("c", passphrase="sesame").tls
    expired = pki.issue("d", valid_for=timedelta(days=-1)).tls
    missing, garbled = tmp_path / "missing.pem", tmp_path / "garbled.pem"
    garbled.write_bytes(b"-----BEGIN CERTIFICATE-----\n\xff\n-----END CERTIFICATE-----\n")
    make(locked)
    make(changed(good, passphrase=locked.passphrase))
    for tls, path, cause in [
        *[(changed(good, **{field: missing}), missing, "cannot be read") for field in ("cert", "key", "ca")],
        *[(changed(good, **{field: garbled}), garbled, "no readable") for field in ("cert", "key", "ca")],
        (changed(good, key=other.key), other.key, "is not the key"),
        (changed(good, second_cert=other.cert, second_key=other.key), other.cert, "same kind"),
        (changed(locked, passphrase=None), locked.key, "protected by a passphrase"),
        (changed(locked, passphrase=type(locked.passphrase)("wrong")), locked.key, "does not open"),
        (expired, expired.cert, "expired on"),
    ]:
        with pytest.raises(BrokerError, match=cause) as caught:
            make(tls)
        assert str(path) in str(caught.value)
