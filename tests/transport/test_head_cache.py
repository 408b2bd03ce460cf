"""A request under a head that has been seen before is answered as one under a new head is."""

import asyncio
import gzip
import random
from http import HTTPStatus
from itertools import count

import pytest

from broker.transport.exchange import HttpError
from broker.transport.http.connection import HttpConnection
from tests.support.raw_http import ask, read_reply, request

ZIPPED = gzip.compress(b"<a/>")
KINDS = [
    {"body": b"<a/>"},
    {"body": b"<b/>"},
    {"body": b"busy"},
    {"body": b"bug!"},
    {"body": b"<a>\r\n\r\n</a>"},
    {"body": b""},
    {"body": b"<a/>", "accept_encoding": "gzip"},
    {"body": b"<a/>", "path": "/OpenADR2/Simple/EiEvent"},
    {"body": b"<a/>", "path": "/nowhere"},
    {"body": b"<a/>", "content_type": "text/plain"},
    {"body": ZIPPED, "content_encoding": "gzip"},
    {"body": b"4\r\n<a/>\r\n0\r\n\r\n", "content_length": None, "transfer_encoding": "chunked"},
]


async def unreliable(asked):
    await asyncio.sleep(0)
    if asked.body == b"busy":
        raise HttpError(HTTPStatus.SERVICE_UNAVAILABLE, "later", 7)
    assert asked.body != b"bug!"
    return asked.service.encode() + asked.body


async def converse(port, turns, rng):
    """Each turn's requests go out together, cut in up to three pieces."""
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    replies = []
    for requests in turns:
        data = b"".join(requests)
        places = [0, 0, 0, 0, data.index(b"\r\n\r\n") + 4, rng.randrange(len(data))]
        cuts = sorted(rng.choice(places) for _ in range(2))
        for start, end in zip([0, *cuts], [*cuts, len(data)], strict=True):
            writer.write(data[start:end])
            for _ in range(3):  # The server, on this same loop, reads each piece by itself.
                await asyncio.sleep(0)
        replies += [await read_reply(reader) for _ in requests]
    writer.close()
    return [(status, {**headers, "date": ""}, body) for status, headers, body in replies]


async def test_known_heads_change_no_answer_however_the_bytes_arrive(start, monkeypatch):
    parsed, begin = [], HttpConnection.on_message_begin
    monkeypatch.setattr(HttpConnection, "on_message_begin", lambda self: parsed.append(self) or begin(self))
    port, rng, hosts = await start(unreliable), random.Random(2032), count()
    turns = [rng.choices(KINDS, k=rng.choice([1, 1, 1, 2, 3])) for _ in range(600)]

    plain = await converse(port, [[request(**kind, host=next(hosts)) for kind in turn] for turn in turns], rng)
    assert len(parsed) == len(plain)
    assert await converse(port, [[request(**kind) for kind in turn] for turn in turns], rng) == plain
    assert len(parsed) < 2 * len(plain) - 60


async def test_known_head_whose_body_never_comes_is_cut_off(start):
    port = await start(slow_request=2)
    await ask(port, request())
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    writer.write(request())
    await read_reply(reader)
    writer.write(request().removesuffix(b"<a/>"))
    assert await asyncio.wait_for(reader.read(), 30) == b""
    writer.close()


@pytest.mark.parametrize("header", [{"connection": "close"}, {"expect": "100-continue"}])
async def test_head_that_asks_for_more_than_an_answer_gets_it_every_time(start, header):
    port = await start()
    for _ in range(2):
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        writer.write(request(**header).removesuffix(b"<a/>"))
        if "expect" in header:
            assert b" 100 " in await reader.readuntil(b"\r\n\r\n")
        writer.write(b"<a/>")
        assert (await read_reply(reader)).headers.get("connection") == header.get("connection")
        writer.close()
