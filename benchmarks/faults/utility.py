"""A simulated utility that can go down, stall, or answer garbage."""

import asyncio
import contextlib
import random
import ssl
from http import HTTPStatus

from benchmarks.ports import free_port
from broker.clock import Clock
from broker.oadr2 import wire
from broker.oadr2.http_app import openadr_app
from broker.settings import Address, Limits
from broker.simulator.utility import Utility
from broker.transport.exchange import HttpError, Request
from broker.transport.http.server import listening_socket, serving


class FaultyUtility(Utility):
    def __init__(self, clock: Clock, chance: random.Random) -> None:
        super().__init__(clock)
        self.address = Address("127.0.0.1", free_port())
        self.tls: ssl.SSLContext | None = None
        self.garbling = False
        self.awake = asyncio.Event()
        """While it is clear, requests are held. They are acted on later, though their senders have given up."""
        self.awake.set()
        self._chance = chance
        self._server = contextlib.AsyncExitStack()

    async def come_up(self) -> None:
        app = openadr_app(self.handle, services=list(wire.Service), limits=Limits(), insecure=not self.tls)
        listener = listening_socket(self.address)
        await self._server.enter_async_context(serving(app, listener, tls=self.tls, limits=Limits()))

    async def go_down(self) -> None:
        self.awake.set()
        await self._server.aclose()

    async def handle(self, request: Request) -> bytes | None:
        await self.awake.wait()
        if not self.garbling:
            return await super().handle(request)
        # Half the time it has acted on the request, and the answer that is spoiled may have held an event.
        answer = await super().handle(request) if self._chance.random() < 0.5 else request.body
        garbage = [answer[: len(answer) // 2], b"<html><h1>It works!</h1></html>", self._chance.randbytes(300), None]
        if spoiled := self._chance.choice(garbage):
            return spoiled
        raise HttpError(HTTPStatus.INTERNAL_SERVER_ERROR, "java.lang.NullPointerException")
