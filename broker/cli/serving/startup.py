"""Starts a broker whose Redis may not be there yet."""

import asyncio
import contextlib
import logging
import ssl
import time
from collections.abc import AsyncIterator, Collection

from starlette.responses import PlainTextResponse
from starlette.types import Receive, Scope, Send

from broker import store
from broker.cli.serving.assembly import Running, running, school_addresses
from broker.cli.serving.roles import ProcessRole
from broker.files.configuration import Configuration
from broker.i18n import Text
from broker.settings import Address, Settings
from broker.transport.http.server import listening_socket, serving
from broker.transport.tls import server_context, web_server_context

log = logging.getLogger(__name__)

REDIS_WAIT_S = 5
"""How long a person waits to be told that the address is wrong."""


@contextlib.asynccontextmanager
async def started(
    configuration: Configuration, roles: Collection[ProcessRole], stop: asyncio.Event, wait_s: float
) -> AsyncIterator[Running | None]:
    """The running broker, or None if it was told to stop while waiting for Redis."""
    deadline_s, broker = time.monotonic() + wait_s, None
    async with contextlib.AsyncExitStack() as stack:
        while not (broker or stop.is_set()):
            try:
                broker = await stack.enter_async_context(running(configuration, roles=roles, children=True))
            except store.Denied:
                raise
            except store.Unavailable:
                if configuration.settings.redis.embedded:
                    raise
                async with _serving_503(configuration.settings, roles):
                    await _wait_for_redis(configuration.settings, stop, deadline_s)
        yield broker


async def _wait_for_redis(settings: Settings, stop: asyncio.Event, deadline_s: float) -> None:
    async with store.opened(settings.redis) as db:
        while not stop.is_set():
            try:
                async with db.transaction():
                    return
            except store.Unavailable as error:
                if isinstance(error, store.Denied):
                    raise
                if time.monotonic() >= deadline_s:
                    problem = str(error).rstrip(".") if str(error).endswith(".") else error.text
                    raise store.Unavailable(Text("redis.check_settings", problem=problem)) from None
                log.error("waiting for Redis", extra={"error": str(error)})
            await asyncio.sleep(1)


@contextlib.asynccontextmanager
async def _serving_503(settings: Settings, roles: Collection[ProcessRole]) -> AsyncIterator[None]:
    """Answers 503 during the block, so that schools retry and the process is alive but not ready."""
    ports: dict[Address, ssl.SSLContext | None] = {settings.ops.listen: web_server_context(settings.ops.listen_tls)}
    if ProcessRole.DOWNSTREAM in roles:
        tls = settings.downstream.tls
        for name, address in school_addresses(settings).items():
            ports[address] = server_context(tls, client_certificates=name == "openadr2") if tls else None
    async with contextlib.AsyncExitStack() as stack:
        for address, security in ports.items():
            sock = listening_socket(address)
            await stack.enter_async_context(serving(_not_ready, sock, tls=security, limits=settings.limits))
        yield


async def _not_ready(scope: Scope, receive: Receive, send: Send) -> None:
    alive = PlainTextResponse("alive\n")
    waiting = PlainTextResponse("waiting for Redis\n", 503, {"retry-after": "5"})
    await (alive if scope["path"] == "/healthz" else waiting)(scope, receive, send)
