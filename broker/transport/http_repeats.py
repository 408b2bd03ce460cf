"""Hands on a request that is byte for byte an earlier one, from the same peer, without parsing its HTTP again.

Nearly every request is a school's usual poll. The handler still answers each.
"""

import math
from collections.abc import Awaitable, Callable, Iterable
from functools import partial
from typing import Any

from uvicorn.protocols.http.httptools_impl import STATUS_LINE

from broker.transport.http_connection import CERTIFICATE, Connection

Rendered = tuple[bytes, bytes]
"""A response's status line, and all that follows the server's own headers."""
Again = Callable[[], Awaitable[Rendered]]
"""Answers the same request once more."""
_Key = tuple[str | None, bytes]

KEEP = "keep_answer"
"""The key, in `scope["state"]`, of a function that takes the sender's name and an `Again`. It may be absent."""

_LONGEST_BYTES = 4096


def rendered(status: int, headers: Iterable[tuple[bytes, bytes]], body: bytes) -> Rendered:
    lines = b"".join(b"%s: %s\r\n" % header for header in headers)
    return STATUS_LINE[status], b"%s\r\n%s" % (lines, body)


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
        self._behind: list[bytes] | None = None
        """While a repeat is being answered, what has arrived since."""
        self._stopping = False

    def data_received(self, data: bytes) -> None:
        if self._behind is not None:
            self._behind.append(data)
            self.flow.pause_reading()
        elif len(data) > _LONGEST_BYTES or not self.between_requests:
            super().data_received(data)
        else:
            certificate = self.app_state[CERTIFICATE]
            key = certificate and certificate.fingerprint, data
            if (again := self._repeats.known.get(key)) and not (certificate and certificate.expired):
                self._behind, self._read_by_s = [], math.inf
                self.tasks.add(task := self.loop.create_task(self._repeat(again)))
                task.add_done_callback(self.tasks.discard)
            else:
                self._read_afresh(key)

    def shutdown(self) -> None:
        self._stopping = True
        if self._behind is None:
            super().shutdown()

    async def _repeat(self, again: Again) -> None:
        status_line, rest = await again()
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

    def _read_afresh(self, key: _Key) -> None:
        earlier = self.cycle
        super().data_received(key[1])
        cycle = self.cycle
        exactly_one = cycle is not earlier and not self._receiving and not self.pipeline
        if exactly_one and cycle.keep_alive and not self.expect_100_continue and not self.transport.is_closing():
            cycle.scope["state"][KEEP] = partial(self._repeats.keep, key)
