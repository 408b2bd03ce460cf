"""Hands on a request whose head is byte for byte that of an earlier, good one, without parsing its HTTP again.

Schools with the same software send the same few heads. Who is speaking still comes from each connection.
"""

import asyncio
import math
from collections.abc import Awaitable, Callable, Iterable
from functools import partial
from typing import Any

from uvicorn.protocols.http.httptools_impl import STATUS_LINE

from broker.transport.http.connection import CERTIFICATE, HttpConnection
from broker.transport.tls import PeerCertificate

Rendered = tuple[bytes, bytes]
"""A response's status line, and all that follows the server's own headers."""
Again = Callable[[PeerCertificate | None, str, bytes], Awaitable[Rendered]]
"""Answers another body that came under the same head."""
_Key = tuple[bool, bytes]
Repeats = dict[_Key, tuple[int, Again]]
"""By whether there was a certificate, and the head: the length of the body, and what answers it."""

KEEP = "keep_head"
"""The key, in `scope["state"]`, of a function that takes the body's length and an `Again`. It may be absent."""

_LONGEST_HEAD_BYTES = 1024
_LONGEST_BODY_BYTES = 16 * 1024
_MOST_HEADS = 8192


def rendered(status: int, headers: Iterable[tuple[bytes, bytes]], body: bytes) -> Rendered:
    lines = b"".join([b"%s: %s\r\n" % header for header in headers])
    return STATUS_LINE[status], b"%s\r\n%s" % (lines, body)


class RepeatingConnection(HttpConnection):
    def __init__(self, repeats: Repeats, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._repeats = repeats
        self._begun = b""
        """A known head whose body is still to come."""
        self._behind: list[bytes] | None = None
        """While a repeat is being answered, what has arrived since."""
        self._stopping = False

    def data_received(self, data: bytes) -> None:
        if self._behind is not None:
            self._behind.append(data)
            self.flow.pause_reading()
            return
        begun, self._begun, data = self._begun, b"", self._begun + data
        head, blank_line, body = data.partition(b"\r\n\r\n")
        certificate = self.app_state[CERTIFICATE]
        if not blank_line or not self.between_requests or (certificate and certificate.expired):
            super().data_received(data)
        elif not (known := self._repeats.get(key := (certificate is None, head))):
            self._read_afresh(key, data, body)
        elif len(body) == known[0]:
            self._behind, self._read_by_s = [], math.inf
            host = self.client[0] if self.client else ""
            self.tasks.add(self.loop.create_task(self._repeat(known[1](certificate, host, body))))
        elif body or begun:
            super().data_received(data)
        else:
            self._begun = data
            self.note_request_begun()

    def shutdown(self) -> None:
        self._stopping = True
        if begun := self._begun:
            self._begun = b""
            super().data_received(begun)
        if self._behind is None:
            super().shutdown()

    async def _repeat(self, answer: Awaitable[Rendered]) -> None:
        try:
            status_line, rest = await answer
        finally:
            self.tasks.discard(asyncio.current_task())
        behind, self._behind = self._behind, None
        if self.transport.is_closing():
            return
        ((name, value),) = self.server_state.default_headers
        self.transport.write(b"%s%s: %s\r\n%s" % (status_line, name, value, rest))
        self.note_activity()
        if self._stopping:
            self.transport.close()
        elif behind:
            self.flow.resume_reading()
            super().data_received(b"".join(behind))

    def _read_afresh(self, key: _Key, data: bytes, body: bytes) -> None:
        earlier = self.cycle
        super().data_received(data)
        cycle = self.cycle
        # The parser must have found one request, and its body just where it was thought to begin.
        alone = cycle is not earlier and not self.pipeline and not self.transport.is_closing() and cycle.body == body
        if alone and cycle.keep_alive and not self.expect_100_continue and len(key[1]) <= _LONGEST_HEAD_BYTES:
            cycle.scope["state"][KEEP] = partial(_keep, self._repeats, key)


def _keep(repeats: Repeats, key: _Key, body_bytes: int, again: Again) -> None:
    if len(repeats) >= _MOST_HEADS:
        repeats.clear()
    if 0 < body_bytes <= _LONGEST_BODY_BYTES:
        repeats[key] = body_bytes, again
