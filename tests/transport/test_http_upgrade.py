"""An offer to change protocol, which Java's default client makes in every request, is ignored."""

import asyncio

import pytest

from tests.support.raw_http import ask, read_reply, request
from tests.support.rig import TOKEN

OFFER = {"connection": "Upgrade, HTTP2-Settings", "upgrade": "h2c", "http2_settings": "AAEAAEAAAAIAAAAB"}
PLAIN = request(b"<a>body</a>", **OFFER)
CHUNKED = request(b"3\r\n<a>\r\n8\r\nbody</a>\r\n0\r\n\r\n", content_length=None, transfer_encoding="chunked", **OFFER)


@pytest.mark.parametrize("sent", [PLAIN, CHUNKED], ids=["plain", "chunked"])
@pytest.mark.parametrize("piece_bytes", [1, 7, 1000])
async def test_the_body_is_served_however_it_is_split_and_the_connection_goes_on(start, sent, piece_bytes):
    reader, writer = await asyncio.open_connection("127.0.0.1", await start())
    stream = sent * 2 + request(b"<last/>")
    for at in range(0, len(stream), piece_bytes):
        writer.write(stream[at : at + piece_bytes])
        await asyncio.sleep(0)
    replies = [await read_reply(reader) for _ in range(3)]
    writer.close()
    assert [reply.body for reply in replies] == [b"<a>body</a>", b"<a>body</a>", b"<last/>"]


@pytest.mark.parametrize("offer", [{"connection": "close, upgrade"}, {"upgrade": "websocket"}])
async def test_other_offers_are_ignored_too(start, offer):
    assert (await ask(await start(), request(b"<a/>", **OFFER | offer))).body == b"<a/>"


async def test_a_tunnel_is_refused(start):
    assert (await ask(await start(), request(b"", method="CONNECT", path="x:443", **OFFER))).status == 400


async def test_the_api_reads_the_body(make_rig):
    rig = await make_rig(settings={"upstream": None})
    body = f'{{"token": "{TOKEN}"}}'.encode()
    sent = request(body, path="/api/v1/session", content_type="application/json", **OFFER)
    reader, writer = await asyncio.open_connection("127.0.0.1", rig.ops_address.port)
    writer.write(sent)
    assert (await reader.readline()).split()[1] in (b"200", b"204")
    writer.close()
