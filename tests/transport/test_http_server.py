import asyncio
import gzip
import zlib
from contextlib import suppress
from http import HTTPStatus

import pytest

from broker.errors import BrokerError
from broker.oadr2.http_app import openadr_app
from broker.settings import Address, Limits
from broker.transport.exchange import HttpError, Peer, Request
from broker.transport.http.server import AcceptPace, listening_socket, serving
from tests.support.raw_http import POLL, ask, read_reply, refusals, request


@pytest.mark.rule(53, face="downstream")
async def test_answer_has_its_type_and_length_and_is_not_chunked(start, seen):
    body = b"<a>" + b"x" * 300_000 + b"</a>"
    reply = await ask(await start(), request(body))
    assert (reply.status, reply.body) == (200, body)
    assert reply.headers["content-type"] == "application/xml; charset=utf-8"
    assert "transfer-encoding" not in reply.headers
    assert seen == [Request(body, Peer(), "OadrPoll")]


async def test_empty_acknowledgement_is_200_with_no_body(start):
    reply = await ask(await start(), request(b"", accept_encoding="gzip"))
    assert (reply.status, reply.body) == (200, b"")


@pytest.mark.rule(511, face="downstream")
@pytest.mark.parametrize(
    ("path", "service"),
    [
        ("/OpenADR2/Simple/2.0b/EiEvent", "EiEvent"),
        ("/OpenADR2/Simple/EiEvent", "EiEvent"),
        ("/OpenADR2/Simple/2%2e0b/%4fadrPoll", "OadrPoll"),
        ("/OpenADR2/./x/../Simple/2.0b/OadrPoll", "OadrPoll"),
        ("//OpenADR2/Simple/2.0b//oadrPoll/?a=1", "OadrPoll"),
        ("/OpenADR2/Simple/2.0b/OpenADR2/Simple/2.0b/OadrPoll", "OadrPoll"),
        ("/OpenADR2/Simple/2.0b//OpenADR2/Simple/EiEvent", "EiEvent"),
        ("/OpenADR2/Simple/OpenADR2/Simple/EiEvent", "EiEvent"),
        ("/OpenADR2/Simple/2.0b/2.0b/OadrPoll", "OadrPoll"),
        ("http://HOST:80/OpenADR2/Simple/2.0b/OadrPoll", "OadrPoll"),
    ],
)
async def test_equivalent_uris_reach_the_service(start, seen, path, service):
    await ask(await start(), request(path=path))
    assert [each.service for each in seen] == [service]


async def test_services_move_under_a_prefix(start):
    port = await start(prefix="/myVEN/")
    assert (await ask(port, request(path="/myVEN" + POLL))).status == 200
    assert (await ask(port, request())).status == 404


@pytest.mark.parametrize(
    ("details", "status"),
    [
        ({"path": "/OpenADR2/Simple/2.0b/EiQuote"}, 404),
        ({"path": "/OpenADR2/Simple/OadrPoll"}, 404),
        ({"path": "/favicon.ico", "method": "GET"}, 404),
        ({"method": "GET"}, 501),
        ({"method": "PUT"}, 501),
        ({"content_type": "application/json"}, 406),
        ({"content_encoding": "br"}, 406),
        ({"content_encoding": "gzip"}, 406),
        ({"content_encoding": "gzip", "body": gzip.compress(b"<a/>")[:-3]}, 406),
        ({"content_length": "many"}, 400),
    ],
)
async def test_bad_request_gets_its_status_and_reaches_no_handler(start, seen, details, status):
    assert (await ask(await start(), request(**details))).status == status
    assert not seen


@pytest.mark.parametrize("content_type", [None, "text/xml", "Application/XML; charset=UTF-8"])
async def test_other_spellings_of_xml_are_tolerated(start, content_type):
    assert (await ask(await start(), request(content_type=content_type))).status == 200


@pytest.mark.parametrize("path", ["/", "/OpenADR2/Simple/2.0b", "/OpenADR2/Simple/2.0b/"])
async def test_browser_is_told_what_is_served(start, path):
    reply = await ask(await start(), request(b"", path=path, method="GET"))
    assert reply.status == 200
    assert POLL.encode() in reply.body


@pytest.mark.parametrize(
    ("coding", "body"),
    [
        ("gzip", gzip.compress(b"<a/>")),
        ("GZIP", gzip.compress(b"<a") + gzip.compress(b"/>")),
        ("deflate", zlib.compress(b"<a/>")),
        ("deflate", zlib.compress(b"<a/>", wbits=-15)),
    ],
    ids=["gzip", "two members", "zlib", "bare"],
)
async def test_compressed_request_is_inflated(start, coding, body):
    assert (await ask(await start(), request(body, content_encoding=coding))).body == b"<a/>"


@pytest.mark.parametrize("size", [1, 700, 200_000])
@pytest.mark.parametrize(
    ("accepted", "coding", "undo"),
    [
        ("deflate, gzip", "gzip", gzip.decompress),
        ("*", "gzip", gzip.decompress),
        ("gzip; q=0, deflate", "deflate", zlib.decompress),
        ("br, gzip;q=x", None, bytes),
    ],
)
async def test_answer_is_compressed_as_asked(start, accepted, coding, undo, size):
    reply = await ask(await start(), request(b"x" * size, accept_encoding=accepted))
    assert reply.headers.get("content-encoding") == coding
    assert undo(reply.body) == b"x" * size


@pytest.mark.parametrize(
    "data",
    [
        request(b"", content_length=1001),
        request(b"", content_length=1001, expect="100-continue"),
        request(b"3e9\r\n" + b"x" * 1001 + b"\r\n", content_length=None, transfer_encoding="chunked"),
        request(gzip.compress(b"x" * 2001), content_encoding="gzip"),
    ],
    ids=["declared", "announced", "chunked", "inflated"],
)
async def test_oversize_body_is_refused_without_waiting_for_the_rest(start, seen, data):
    port = await start(body_bytes=1000, inflated_bytes=2000)
    assert (await ask(port, data)).status == 413
    assert not seen
    assert (await ask(port, request(b"x" * 1000))).status == 200
    assert (await ask(port, request(gzip.compress(b"x" * 2000), content_encoding="gzip"))).status == 200


async def test_endless_header_is_refused(start):
    assert (await ask(await start(), b"POST / HTTP/1.1\r\nx: " + b"x" * 66_000)).status == 400


async def test_refusal_gives_its_status_reason_and_retry_after(start):
    async def busy(_):
        raise HttpError(HTTPStatus.SERVICE_UNAVAILABLE, "too busy", 7)

    reply = await ask(await start(busy), request())
    assert (reply.status, reply.headers["retry-after"], reply.body) == (503, "7", b"too busy\n")


async def test_fault_in_a_handler_is_logged_and_answered_503(start, caplog):
    async def broken(_):
        raise KeyError("private detail")

    reply = await ask(await start(broken), request())
    assert reply.status == 503
    assert b"private detail" not in reply.body
    assert "private detail" in caplog.text


async def test_proxy_that_ends_tls_is_never_believed(start, seen, caplog):
    claims = {"x_forwarded_proto": "https", "x_forwarded_for": "192.0.2.1", "x_ssl_client_cert": "AA:BB"}
    assert (await ask(await start(insecure=False), request(**claims))).status == 403
    assert not seen
    assert "127.0.0.1: no certificate was presented" in refusals(caplog)


async def test_client_that_expects_100_continue_gets_it(start):
    reader, writer = await asyncio.open_connection("127.0.0.1", await start())
    writer.write(request(b"", content_length=4, expect="100-continue"))
    assert await reader.readuntil(b"\r\n\r\n") == b"HTTP/1.1 100 Continue\r\n\r\n"
    writer.write(b"<a/>")
    assert (await read_reply(reader)).body == b"<a/>"
    writer.close()


async def test_pipelined_requests_are_answered_in_order(start):
    reader, writer = await asyncio.open_connection("127.0.0.1", await start())
    writer.write(request(b"1") + request(b"", path="/no") + request(b"") + request(b"3"))
    replies = [await read_reply(reader) for _ in range(4)]
    assert [reply.status for reply in replies] == [200, 404, 200, 200]
    assert (replies[0].body, replies[3].body) == (b"1", b"3")
    writer.close()


@pytest.mark.parametrize("opening", [b"", b"POST / HTTP/1.1\r\nx: ", request(b"", content_length=10**6)])
async def test_request_that_trickles_in_is_cut_off(start, seen, opening):
    reader, writer = await asyncio.open_connection("127.0.0.1", await start(slow_request=0.2))
    writer.write(opening)
    closed = asyncio.ensure_future(reader.read())
    async with asyncio.timeout(10):
        while not (await asyncio.wait([closed], timeout=0.02))[0]:
            writer.write(b"x" if opening else b"\r\n")
    with suppress(ConnectionError):
        assert await closed == b""
    assert not seen
    writer.close()


async def test_silent_handshake_is_cut_off(start, pki):
    reader, writer = await asyncio.open_connection("127.0.0.1", await start(tls=pki.issue("vtn").tls, slow_request=0.2))
    assert await asyncio.wait_for(reader.read(), 10) == b""
    writer.close()


async def test_idle_connection_is_closed_but_not_one_awaiting_its_answer(start):
    async def leisurely(_):
        other, other_writer = await asyncio.open_connection("127.0.0.1", port)
        await other.read()  # until the limits have closed a younger connection
        other_writer.close()
        return b"done"

    port = await start(leisurely, slow_request=2, idle_connection=0.1)
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    writer.write(request())
    assert (await read_reply(reader)).body == b"done"
    assert await asyncio.wait_for(reader.read(), 10) == b""
    writer.close()


async def test_leaving_finishes_the_request_under_way_and_frees_the_port():
    began = asyncio.Event()

    async def until_idle_is_closed(_):
        began.set()
        await idle.read()
        return b"done"

    sock = listening_socket(Address("127.0.0.1", 0))
    address = Address(*sock.getsockname())
    app = openadr_app(until_idle_is_closed, services=["OadrPoll"], limits=Limits(), insecure=True)
    async with serving(app, sock, tls=None, keep_alive_s=60, limits=Limits()):
        idle, idle_writer = await asyncio.open_connection(*address)
        asking = asyncio.create_task(ask(address.port, request()))
        await began.wait()
    assert (await asking).body == b"done"
    idle_writer.close()
    listening_socket(address).close()


def test_port_in_use_is_named():
    with listening_socket(Address("127.0.0.1", 0)) as first:
        address = Address(*first.getsockname())
        with pytest.raises(BrokerError, match=f"{address}: the port is in use"):
            listening_socket(address)


def test_paced_connections_leave_the_loop_half_idle_but_are_never_shut_out():
    pace = AcceptPace(1.0)
    assert [pace.pause_s(cpu_s) for cpu_s in (1.002, 1.002, 9.0)] == pytest.approx([0.004, 0, 0.015])
