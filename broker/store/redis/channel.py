"""An open connection to Redis as bytes out and replies in, at a fraction of the CPU of redis-py's own reading."""

import asyncio
import logging
from collections.abc import Callable
from typing import Any

import hiredis

log = logging.getLogger(__name__)


class Channel(asyncio.Protocol):
    """Takes over a transport that redis-py has connected and logged in. An error reply is a `hiredis.ReplyError`."""

    def __init__(self, transport: asyncio.Transport, timeout_s: float, on_failure: Callable[[Exception], None]) -> None:
        """`on_failure` is called in place of a reader whose replies will not come."""
        transport.set_protocol(self)
        self.write = transport.write
        self.is_closing = transport.is_closing
        self.abort = transport.abort
        self._timeout_s = timeout_s
        self._on_failure = on_failure
        self._loop = asyncio.get_running_loop()
        self._parser = hiredis.Reader()
        self._replies: list[Any] = []
        self._wanted = 0
        self._reader: Callable[[list[Any]], None] | None = None
        self._due_s = 0.0
        self._watch: asyncio.TimerHandle | None = None

    def read(self, count: int, reader: Callable[[list[Any]], None]) -> None:
        """Gives `reader` the next `count` replies once they are here. A task would cost a turn of the loop more."""
        self._wanted, self._reader, self._due_s = count, reader, self._loop.time() + self._timeout_s
        self._watch = self._watch or self._loop.call_at(self._due_s, self._check_time)
        if self._replies:
            self._hand_over()

    def data_received(self, data: bytes) -> None:
        self._parser.feed(data)
        while (reply := self._parser.gets()) is not False:
            self._replies.append(reply)
        self._hand_over()

    def connection_lost(self, error: Exception | None) -> None:
        if self._watch:
            self._watch.cancel()
        self._fail(ConnectionError(error or "it closed the connection"))

    def _hand_over(self) -> None:
        if (reader := self._reader) and len(self._replies) >= self._wanted:
            self._reader, replies, self._replies = None, self._replies[: self._wanted], self._replies[self._wanted :]
            try:
                reader(replies)
            except Exception as error:  # It may not have asked for more, and nothing else would wake its callers.
                log.exception("replies from Redis could not be handed over")
                self._on_failure(error)

    def _fail(self, error: Exception) -> None:
        if self._reader:
            self._reader = None
            self._on_failure(error)

    def _check_time(self) -> None:
        """One timer that is moved on when it fires costs less than one for each read."""
        self._watch = None
        if self._loop.time() >= self._due_s:
            self._fail(TimeoutError())
        elif self._reader:
            self._watch = self._loop.call_at(self._due_s, self._check_time)
