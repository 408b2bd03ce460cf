"""An open connection to Redis as bytes out and replies in, at a fraction of the CPU of redis-py's own reading."""

import asyncio
from typing import Any

import hiredis


class Channel(asyncio.Protocol):
    """Takes over a transport that redis-py has connected and logged in. An error reply is a `hiredis.ReplyError`."""

    def __init__(self, transport: asyncio.Transport, timeout_s: float) -> None:
        transport.set_protocol(self)
        self.write = transport.write
        self.is_closing = transport.is_closing
        self._timeout_s = timeout_s
        self._loop = asyncio.get_running_loop()
        self._reader = hiredis.Reader()
        self._replies: list[Any] = []
        self._wanted = 0
        self._arrived: asyncio.Future[None] | None = None
        self._due_s = 0.0
        self._watch: asyncio.TimerHandle | None = None

    async def read(self, count: int) -> list[Any]:
        """The next `count` replies. Raises TimeoutError or ConnectionError, after which the channel is of no use."""
        if len(self._replies) < count:
            if self.is_closing():
                raise ConnectionError("it closed the connection")
            self._wanted, self._arrived = count, self._loop.create_future()
            self._due_s = self._loop.time() + self._timeout_s
            self._watch = self._watch or self._loop.call_at(self._due_s, self._check_time)
            await self._arrived
        replies, self._replies = self._replies[:count], self._replies[count:]
        return replies

    def data_received(self, data: bytes) -> None:
        self._reader.feed(data)
        while (reply := self._reader.gets()) is not False:
            self._replies.append(reply)
        if len(self._replies) >= self._wanted and self._arrived and not self._arrived.done():
            self._arrived.set_result(None)

    def connection_lost(self, error: Exception | None) -> None:
        if self._watch:
            self._watch.cancel()
        if self._arrived and not self._arrived.done():
            self._arrived.set_exception(ConnectionError(error or "it closed the connection"))

    def _check_time(self) -> None:
        """One timer that is moved on when it fires costs less than one for each read."""
        self._watch = None
        if self._arrived and not self._arrived.done():
            if self._loop.time() < self._due_s:
                self._watch = self._loop.call_at(self._due_s, self._check_time)
            else:
                self._arrived.set_exception(TimeoutError())
