"""Answers a request that is byte for byte an earlier one, from the same peer, without parsing it again.

Nearly every request is a school's usual poll. The handler is still asked whether its answer holds; if not, or if
anything else happens on the connection meanwhile, the request takes the plain way.
"""

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from functools import partial
from http import HTTPStatus
from typing import Any

from broker.transport.http_connection import CERTIFICATE, Connection

Rendered = tuple[bytes, bytes]
"""A response's status line, and all that follows the server's own headers."""
Again = Callable[[], Awaitable[Rendered | None]]
"""The response to the same request now, or None if the request must be read afresh."""
_Key = tuple[str | None, bytes]

KEEP = "keep_answer"
"""The key, in `scope["state"]`, of a function that takes the sender's name and an `Again`. It may be absent."""

_LONGEST_BYTES = 4096


def rendered(status: int, headers: Iterable[tuple[bytes, bytes]], body: bytes) -> Rendered:
    lines = b"".join(b"%s: %s\r\n" % header for header in headers)
    return f"HTTP/1.1 {status:d} {HTTPStatus(status).phrase}\r\n".encode(), b"%s\r\n%s" % (lines, body)


class Repeats:
    """One request for each sender, so that no peer can make it grow."""

    def __init__(self) -> None:
        self.known: dict[_Key, Again] = {}
        self._keys: dict[str, _Key] = {}

    def keep(self, key: _Key, sender: str, again: Again) -> None:
        if earlier := self._keys.get(sender):
            self.known.pop(earlier, None)
        self._keys[sender], self.known[key] = key, again


class RepeatingConnection(Connection):
    def __init__(self, repeats: Repeats, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._repeats = repeats
        self._repeating: tuple[bytes, asyncio.Task[None]] | None = None

    def data_received(self, data: bytes) -> None:
        self._fall_back()
        if len(data) > _LONGEST_BYTES or not self.between_requests:
            super().data_received(data)
            return
        certificate = self.app_state[CERTIFICATE]
        key = certificate and certificate.fingerprint, data
        if not (again := self._repeats.known.get(key)):
            self._read_afresh(key)
            return
        self.note_activity()
        self._repeating = data, self.loop.create_task(self._repeat(key, again))

    def shutdown(self) -> None:
        self._fall_back()
        super().shutdown()

    async def _repeat(self, key: _Key, again: Again) -> None:
        response = await again()
        self._repeating = None
        if self.transport.is_closing():
            return
        if not response:
            self._repeats.known.pop(key, None)
            self._read_afresh(key)
            return
        ((name, value),) = self.server_state.default_headers
        self.transport.write(b"%s%s: %s\r\n%s" % (response[0], name, value, response[1]))

    def _read_afresh(self, key: _Key) -> None:
        earlier = self.cycle
        super().data_received(key[1])
        cycle = self.cycle
        exactly_one = cycle is not earlier and not self._receiving and not self.pipeline
        if exactly_one and cycle.keep_alive and not self.expect_100_continue and not self.transport.is_closing():
            cycle.scope["state"][KEEP] = partial(self._repeats.keep, key)

    def _fall_back(self) -> None:
        if self._repeating:
            (data, task), self._repeating = self._repeating, None
            task.cancel()
            super().data_received(data)
