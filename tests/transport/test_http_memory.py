"""The broker collects garbage seldom, and a TLS connection holds up to a megabyte: it must go as soon as it closes."""

import asyncio
import gc
import weakref

import pytest
import uvloop

from broker.oadr2.http_app import openadr_app
from broker.settings import Address, Limits
from broker.transport.http.connection import HttpConnection
from broker.transport.http.server import listening_socket, serving
from broker.transport.tls import client_context, server_context
from tests.support.raw_http import request
from tests.support.waiting import eventually

SENT = {
    "nothing": b"",
    "one": request(),
    "pipelined": request() * 3,
    "refused": request(path="/nowhere"),
    "cut short": request(b" " * 100_000)[:-1],
    "too large": request(b" " * 5_000_000)[:100_000],
}


@pytest.fixture
def alive(monkeypatch):
    """The server's connections, with the collector off."""
    connections, made = weakref.WeakSet(), HttpConnection.connection_made

    def note(connection, transport):
        connections.add(connection)
        made(connection, transport)

    monkeypatch.setattr(HttpConnection, "connection_made", note)
    gc.disable()
    yield connections
    gc.enable()


@pytest.mark.parametrize("kind", SENT)
def test_a_closed_connection_is_freed_without_the_collector(pki, echo, alive, kind):
    """On uvloop, as `serve` runs. Of three large bodies from one sender, two wait for their turn in vain."""
    limits, sock = Limits(slow_request=4), listening_socket(Address("127.0.0.1", 0))
    app = openadr_app(echo, services=["OadrPoll"], limits=limits, insecure=False)
    tls = client_context(pki.issue("ven").tls)

    async def come_and_go():
        async with serving(app, sock, tls=server_context(pki.issue("vtn").tls), limits=limits):
            streams = [await asyncio.open_connection(*sock.getsockname(), ssl=tls) for _ in range(3)]
            for _, writer in streams:
                writer.write(SENT[kind])
            await eventually(lambda: alive)
            if SENT[kind]:
                await streams[-1][0].read(1)
            for _, writer in streams:
                writer.transport.abort()
            await eventually(lambda: not alive)

    uvloop.run(come_and_go())
