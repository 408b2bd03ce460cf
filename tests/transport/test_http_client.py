import asyncio
import gzip
from datetime import timedelta

import pytest
from starlette.responses import Response, StreamingResponse

from broker.certificates import read_certificates
from broker.settings import Address, Limits
from broker.transport.exchange import Peer, TransportError
from broker.transport.http.client import HttpClient
from broker.transport.http.server import listening_socket
from broker.transport.tls import PeerCertificate, client_context


def base(port, scheme="http"):
    return f"{scheme}://127.0.0.1:{port}/OpenADR2/Simple/2.0b"


def client(tls=None, timeout_s=20, **limits):
    return HttpClient(tls, timeout_s=timeout_s, limits=Limits(**limits))


async def failure(link):
    with pytest.raises(TransportError) as caught:
        await link.send("EiEvent", b"<a/>")
    return caught.value


@pytest.mark.rule(53, 511, face="upstream")
async def test_request_has_the_standard_path_and_headers(start, monkeypatch):
    scopes = []

    async def app(scope, receive, send):
        scopes.append(scope)
        await Response()(scope, receive, send)

    monkeypatch.setenv("http_proxy", f"http://127.0.0.1:{await start(app=Response(status_code=502))}")
    monkeypatch.setenv("no_proxy", "")
    port = await start(app=app)
    async with client() as http:
        assert await http.link(base(port) + "/").send("EiEvent", b"<a/>") is None
    headers = dict(scopes[0]["headers"])
    assert (scopes[0]["method"], scopes[0]["path"]) == ("POST", "/OpenADR2/Simple/2.0b/EiEvent")
    assert headers[b"host"] == f"127.0.0.1:{port}".encode()
    assert (headers[b"content-type"], headers[b"content-length"]) == (b"application/xml", b"4")
    assert not {b"transfer-encoding", b"content-encoding"} & headers.keys()


@pytest.mark.parametrize(
    ("retry_after", "wait_s"), [("7", 7), ("Wed, 21 Oct 2015 07:28:00 GMT", 0), ("9" * 400, 3600), ("soon", None)]
)
async def test_error_carries_status_body_and_retry_after(start, retry_after, wait_s):
    port = await start(app=Response(b"<why/>", 503, {"retry-after": retry_after}))
    async with client() as http:
        error = await failure(http.link(base(port)))
    assert (error.status, error.body, error.retry_after_s) == (503, b"<why/>", wait_s)


async def test_redirect_is_not_followed(start, seen):
    port = await start(app=Response(status_code=307, headers={"location": base(await start()) + "/EiEvent"}))
    async with client() as http:
        assert (await failure(http.link(base(port)))).status == 307
    assert not seen


@pytest.mark.parametrize(
    "app",
    [
        Response(b"x" * 1001),
        StreamingResponse([b"x" * 600] * 2),
        Response(gzip.compress(b"x" * 2001), headers={"content-encoding": "gzip"}),
    ],
)
async def test_oversize_answer_is_refused(start, app):
    async with client(body_bytes=1000, inflated_bytes=2000) as http:
        assert "over" in str(await failure(http.link(base(await start(app=app)))))


@pytest.mark.parametrize("answer", [b"", b"garbage\r\n\r\n", b"HTTP/1.1 200 OK\r\ncontent-length: 9\r\n\r\nshort"])
async def test_broken_answer_is_a_transport_error(answer):
    async def talk(reader, writer):
        await reader.readuntil(b"<a/>")
        writer.write(answer)
        writer.close()

    async with await asyncio.start_server(talk, "127.0.0.1") as server, client() as http:
        url = base(server.sockets[0].getsockname()[1])
        assert url in str(await failure(http.link(url)))


async def test_connection_dropped_while_idle_costs_no_failure():
    async def answer_once(reader, writer):
        await reader.readuntil(b"<a/>")
        writer.write(b"HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nok")
        await reader.read(1)
        writer.close()

    async with await asyncio.start_server(answer_once, "127.0.0.1") as server, client() as http:
        link = http.link(base(server.sockets[0].getsockname()[1]))
        assert [await link.send("EiEvent", b"<a/>") for _ in range(3)] == [b"ok"] * 3


async def test_silent_server_times_out():
    with listening_socket(Address("127.0.0.1", 0)) as silent:
        async with client(timeout_s=0.1) as http:
            assert "no answer within 0.1 s" in str(await failure(http.link(base(silent.getsockname()[1]))))


async def test_stalled_host_delays_no_other(start):
    with listening_socket(Address("127.0.0.1", 0)) as silent:
        async with client() as http:
            link = http.link(base(silent.getsockname()[1]))
            stalled = [asyncio.create_task(link.send("EiEvent", b"<a/>")) for _ in range(150)]
            await asyncio.sleep(0)
            assert await http.link(base(await start())).send("EiEvent", b"<a/>") == b"<a/>"
            assert not any(task.done() for task in stalled)
            for task in stalled:
                task.cancel()
            await asyncio.wait(stalled)


async def test_nothing_is_sent_to_the_wrong_certificate_even_on_an_open_connection(start, pki, seen):
    school, other, broker = pki.issue("school", hosts=["elsewhere.example"]), pki.issue("other"), pki.issue("broker")
    url = base(await start(tls=school.tls), "https")
    async with client(client_context(broker.tls, check_hostname=False)) as http:
        link = http.link(url, [other.fingerprint, school.fingerprint])
        await link.send("EiEvent", b"<a/>")
        assert school.fingerprint in str(await failure(http.link(url, [other.fingerprint])))
        assert "no fingerprint is known" in str(await failure(http.link(url)))
    assert [request.peer for request in seen] == [Peer(broker.fingerprint)]


async def test_plain_http_is_never_used_where_identity_is_expected(start, pki, seen):
    url, broker = base(await start()), pki.issue("broker")
    async with client(client_context(broker.tls)) as secure, client() as plain:
        assert "TLS is required" in str(await failure(secure.link(url)))
        assert "no certificate" in str(await failure(plain.link(url, [broker.fingerprint])))
    assert not seen


@pytest.mark.parametrize(
    ("short_lived", "status"),
    [
        pytest.param("ven", 403, marks=pytest.mark.rule(516, 517, face="downstream")),
        pytest.param("vtn", None, marks=pytest.mark.rule(516, face="upstream")),
    ],
)
async def test_certificate_that_expires_on_an_open_connection_is_refused(start, pki, seen, short_lived, status):
    issued = {"ven": pki.issue("ven"), "vtn": pki.issue("vtn")}
    issued[short_lived] = pki.issue(short_lived, valid_for=timedelta(seconds=8))
    end = PeerCertificate("", read_certificates(issued[short_lived].tls.cert)[0].not_valid_after_utc.timestamp())
    async with client(client_context(issued["ven"].tls)) as http:
        link = http.link(base(await start(tls=issued["vtn"].tls), "https"))
        await link.send("EiEvent", b"<a/>")
        async with asyncio.timeout(30):
            while not end.expired:
                await asyncio.sleep(0.05)
        error = await failure(link)
    assert error.status == status
    assert f"{issued[short_lived].fingerprint} has expired" in f"{error} {error.body}"
    assert len(seen) == 1
