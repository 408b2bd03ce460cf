"""The independent OpenADR 3 clients, set up to stay on loopback."""

import asyncio
from contextlib import asynccontextmanager

import aiohttp
import toadr3
from openadr3_client import VenClient


@asynccontextmanager
async def toadr3_client(url, client_id, client_secret, ssl_context=True):
    """A 3.0.1 client. It insists on sending a scope."""
    oauth = toadr3.OAuthScopeConfig(f"{url}/auth/token", "client_credentials", "read_all", client_id, client_secret)
    connector = aiohttp.TCPConnector(ssl=ssl_context, resolver=aiohttp.ThreadedResolver())
    async with aiohttp.ClientSession(connector=connector) as session:
        yield toadr3.ToadrClient(url, oauth, session)


@asynccontextmanager
async def oa3_client(url, client_id, client_secret, monkeypatch):
    """A 3.1 client. It blocks, so call it through asyncio.to_thread. Give any webhook host="127.0.0.1"."""
    monkeypatch.setenv("no_proxy", "*")  # httpx would otherwise follow the environment's proxy
    client = VenClient(url=url, client_id=client_id, client_secret=client_secret, discovery="never")
    await asyncio.to_thread(client.start)
    try:
        yield client
    finally:
        client.stop()
