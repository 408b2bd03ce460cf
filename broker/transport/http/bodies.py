"""Reads the bodies of an ASGI application's requests, within the limits on size and memory."""

import contextlib
from collections.abc import AsyncIterator, Mapping
from http import HTTPStatus
from typing import NamedTuple

from starlette.requests import ClientDisconnect
from starlette.types import Receive

from broker.settings import Limits
from broker.transport.exchange import HttpError
from broker.transport.http.compression import inflate
from broker.transport.http.large_bodies import LARGE_BYTES, LargeBodies


class _Received(NamedTuple):
    data: bytes
    is_complete: bool


class BodyReader:
    """Reads request bodies. There is one for each application, since its large requests share a queue."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._large = LargeBodies(limits.request_burst, limits.slow_request.total_seconds() / 2)

    @contextlib.asynccontextmanager
    async def read(self, headers: Mapping[bytes, bytes], receive: Receive, sender: str) -> AsyncIterator[bytes]:
        """The inflated body. Handle it inside the block, which only a few large bodies are in at once.

        Raises HttpError, or ClientDisconnect.
        """
        declared_bytes = int(headers.get(b"content-length", b"").lstrip(b"0") or 0)
        coding = headers.get(b"content-encoding", b"").decode("latin-1")
        self._check_size(declared_bytes)
        first = _Received(b"", is_complete=False)
        if declared_bytes <= LARGE_BYTES:
            first = await _receive(receive, min(LARGE_BYTES, self._limits.body_bytes))
        self._check_size(len(first.data))
        if first.is_complete and (body := self._inflate_if_small(first.data, coding)) is not None:
            yield body
            return
        async with self._large.turn(sender):
            data = first.data
            if not first.is_complete:
                data += (await _receive(receive, self._limits.body_bytes - len(data))).data
                self._check_size(len(data))
            async with self._large.handling:
                yield inflate(data, coding, self._limits.inflated_bytes)

    def _inflate_if_small(self, data: bytes, coding: str) -> bytes | None:
        if len(data) > LARGE_BYTES:
            return None
        try:
            return inflate(data, coding, min(LARGE_BYTES, self._limits.inflated_bytes))
        except HttpError as error:
            if error.status != HTTPStatus.REQUEST_ENTITY_TOO_LARGE:
                raise
            return None

    def _check_size(self, size_bytes: int) -> None:
        if size_bytes > self._limits.body_bytes:
            raise HttpError(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, f"the body is over {self._limits.body_bytes} bytes")


async def _receive(receive: Receive, enough_bytes: int) -> _Received:
    """Reads to the end of the body, or until it has more than `enough_bytes`."""
    parts: list[bytes] = []
    received_bytes = 0
    more = True
    while more and received_bytes <= enough_bytes:
        message = await receive()
        if message["type"] == "http.disconnect":
            raise ClientDisconnect
        parts.append(message.get("body", b""))
        received_bytes += len(parts[-1])
        more = message.get("more_body", False)
    return _Received(b"".join(parts), is_complete=not more)
