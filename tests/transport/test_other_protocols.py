"""The server, its TLS and its limits serve any ASGI application: here, JSON for clients with no certificate."""

import gzip
import json
import ssl

import aiohttp
from starlette.responses import JSONResponse

from broker.settings import Address, Limits
from broker.transport.exchange import HttpError
from broker.transport.http.bodies import BodyReader
from broker.transport.http.connection import PEER
from broker.transport.http.server import listening_socket, serving
from broker.transport.tls import server_context


async def test_json_application_is_served_over_tls_within_the_limits(pki):
    limits = Limits(body_bytes=1000)
    bodies = BodyReader(limits)

    async def app(scope, receive, send):
        peer = scope["state"][PEER]
        try:
            async with bodies.read(dict(scope["headers"]), receive, peer.address) as body:
                response = JSONResponse([scope["method"], json.loads(body), peer.address, peer.fingerprint], 201)
        except HttpError as error:
            response = JSONResponse(str(error), error.status)
        await response(scope, receive, send)

    files = pki.issue("vtn").tls
    listener = listening_socket(Address("127.0.0.1", 0))
    url = f"https://127.0.0.1:{listener.getsockname()[1]}/events"
    trust = ssl.create_default_context(cafile=files.ca)
    async with (
        serving(app, listener, tls=server_context(files, client_certificates=False), limits=limits),
        aiohttp.ClientSession(connector=aiohttp.TCPConnector(ssl=trust)) as client,
    ):
        async with client.put(url, data=gzip.compress(b'{"id": 1}'), headers={"Content-Encoding": "gzip"}) as reply:
            assert (reply.status, await reply.json()) == (201, ["PUT", {"id": 1}, "127.0.0.1", None])
        async with client.post(url, json="x" * 1000) as reply:
            assert (reply.status, await reply.json()) == (413, "the body is over 1000 bytes")
