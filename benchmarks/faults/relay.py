"""TCP relays in front of servers on loopback, in which a link can be cut, or a fault aimed at one moment."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Iterator
from typing import Self

from benchmarks.faults.servers import Replicated
from benchmarks.ports import free_port

_OVERLAP_BYTES = 256


class Direction:
    """One way of a link. What is sent while it is cut arrives afterwards, even if its sender has given up."""

    def __init__(self) -> None:
        self._open = asyncio.Event()
        self._open.set()

    async def carry(self, data: bytes) -> bytes:
        await self._open.wait()
        return data

    @contextlib.contextmanager
    def cut(self) -> Iterator[None]:
        self._open.clear()
        try:
            yield
        finally:
            self._open.set()


Carry = Callable[[bytes], Awaitable[bytes]]


class Relay:
    def __init__(self, server_port: int, requests: Carry | None = None, replies: Carry | None = None) -> None:
        self.port, self._server_port = free_port(), server_port
        self.passes: Callable[[bytes], bool] = lambda data: True
        """Sees what clients send. Once it says no, that connection stays open but carries no more of it."""
        self._requests, self._replies = requests or Direction().carry, replies or Direction().carry
        self._writers: set[asyncio.StreamWriter] = set()

    @property
    def url(self) -> str:
        return f"redis://127.0.0.1:{self.port}"

    async def __aenter__(self) -> Self:
        self._listener = await asyncio.start_server(self._connect, "127.0.0.1", self.port)
        return self

    async def __aexit__(self, *_: object) -> None:
        self._listener.close()
        for writer in self._writers:
            writer.close()

    async def _connect(self, from_client: asyncio.StreamReader, to_client: asyncio.StreamWriter) -> None:
        try:
            from_server, to_server = await asyncio.open_connection("127.0.0.1", self._server_port)
        except ConnectionError:
            to_client.close()
            return
        self._writers |= {to_client, to_server}
        await asyncio.gather(
            _copy(from_client, to_server, self._requests, lambda data: self.passes(data)),
            _copy(from_server, to_client, self._replies, bool),
        )
        self._writers -= {to_client, to_server}


class RedisLink(contextlib.AsyncExitStack):
    """One broker's way to every server and Sentinel. The Sentinels' answers are rewritten to name its relays."""

    def __init__(self, redis: Replicated) -> None:
        super().__init__()
        self.requests, self.replies = Direction(), Direction()
        self._servers = {each.port: Relay(each.port, self.requests.carry, self.replies.carry) for each in redis.servers}
        self._sentinels = [Relay(each.port, self.requests.carry, self._redirect) for each in redis.sentinels]
        self.sentinel_addresses = [f"127.0.0.1:{relay.port}" for relay in self._sentinels]

    async def __aenter__(self) -> Self:
        for relay in (*self._servers.values(), *self._sentinels):
            await self.enter_async_context(relay)
        return self

    async def _redirect(self, reply: bytes) -> bytes:
        for port, relay in self._servers.items():
            reply = reply.replace(b"\n%d\r" % port, b"\n%d\r" % relay.port)  # Every free port has five digits.
        return await self.replies.carry(reply)


async def _copy(
    reader: asyncio.StreamReader, writer: asyncio.StreamWriter, carry: Carry, passes: Callable[[bytes], bool]
) -> None:
    tail, passing = b"", True
    with contextlib.closing(writer), contextlib.suppress(ConnectionError):
        while data := await reader.read(1 << 20):
            data = await carry(data)
            if (passing := passing and passes(tail + data)) and not writer.is_closing():
                writer.write(data)
            tail = data[-_OVERLAP_BYTES:]
