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
        self._timer: asyncio.TimerHandle | None = None

    def read(self, count: int, reader: Callable[[list[Any]], None]) -> None:
        """Gives `reader` the next `count` replies once they are here. A task would cost a turn of the loop more."""
        self._wanted = count
        self._reader = reader
        self._due_s = self._loop.time() + self._timeout_s
        self._timer = self._timer or self._loop.call_at(self._due_s, self._check_deadline)
        if self._replies:
            self._deliver()

    def data_received(self, data: bytes) -> None:
        self._parser.feed(data)
        while (reply := self._parser.gets()) is not False:
            self._replies.append(reply)
        self._deliver()

    def connection_lost(self, error: Exception | None) -> None:
        if self._timer:
            self._timer.cancel()
        self._fail(ConnectionError(error or "it closed the connection"))

    def _deliver(self) -> None:
        if (reader := self._reader) and len(self._replies) >= self._wanted:
            self._reader = None
            replies = self._replies[: self._wanted]
            del self._replies[: self._wanted]
            try:
                reader(replies)
            except Exception as error:  # It may not have asked for more, and nothing else would wake its callers.
                log.exception("replies from Redis could not be handed over")
                self._on_failure(error)

    def _fail(self, error: Exception) -> None:
        if self._reader:
            self._reader = None
            self._on_failure(error)

    def _check_deadline(self) -> None:
        """Fails an overdue read, or else sets the timer again: one timer costs less than one for each read."""
        self._timer = None
        if self._loop.time() >= self._due_s:
            self._fail(TimeoutError())
        elif self._reader:
            self._timer = self._loop.call_at(self._due_s, self._check_deadline)
