"""A failed connection is explained in plain words, in either language."""

import asyncio

import pytest

from benchmarks.ports import free_port
from broker.settings import Limits
from broker.transport.exchange import TransportError
from broker.transport.http.client import HttpClient


async def cause_of(url):
    async with HttpClient(None, timeout_s=30, limits=Limits()) as client:
        with pytest.raises(TransportError) as raised:
            await client.request("GET", url, None, {})
    return raised.value.text.params["reason"].code


async def test_closed_port_and_bad_address():
    assert await cause_of(f"http://127.0.0.1:{free_port()}/") == "transport.refused"
    assert await cause_of("http://127.0.0.1:port/") == "transport.bad_address"


@pytest.mark.parametrize(
    ("scheme", "answer", "code"),
    [
        ("http", b"", "transport.closed"),
        ("http", b"220 mail ready\r\n\r\n", "transport.not_http"),
        ("https", b"HTTP/1.1 400 Bad Request\r\n\r\n", "transport.tls_failed"),
    ],
)
async def test_server_that_speaks_something_else(scheme, answer, code):
    async def serve(reader, writer):
        await reader.read(65536)
        writer.write(answer)
        writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        assert await cause_of(f"{scheme}://127.0.0.1:{server.sockets[0].getsockname()[1]}/") == code
