"""Skips HTTP parsing for a request whose head (its request line and headers) equals that of an earlier, good one.

Clients with the same software send the same few heads. An application opts in with `cache_head`; the peer's identity
still comes from each connection. A GET's bearer token is no part of its head here, and is checked each time.
docs/performance.md has what this saves.
"""

import asyncio
import math
import re
from collections.abc import Awaitable, Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import msgspec
from cachetools import FIFOCache
from starlette.types import Scope
from uvicorn.protocols.http.httptools_impl import STATUS_LINE

from broker.transport.exchange import Peer
from broker.transport.http.connection import CERTIFICATE, HttpConnection

_CACHE_HEAD = "cache_head"
"""The key, in `scope["state"]`, of the function that caches the request's head. It is absent if that is unsafe."""
_CACHE_BEARER_HEAD = "cache_bearer_head"
_LONGEST_HEAD_BYTES = 1024
_LONGEST_BODY_BYTES = 16 * 1024
_MOST_HEADS = 8192
_BEARER = re.compile(rb"\r\n[Aa]uthorization: Bearer ([\w.-]+)(?=\r\n|\Z)")


class HttpResponse(msgspec.Struct, frozen=True):
    status: int
    headers: Sequence[tuple[bytes, bytes]]
    body: bytes


Responder = Callable[[Peer, bytes], Awaitable[HttpResponse]]
"""Answers a request from its peer and its body, or for a GET its bearer token. It does not raise."""


class _CachedHead(NamedTuple):
    body_bytes: int
    respond: Responder


HeadCache = FIFOCache[bytes, _CachedHead]


def new_head_cache() -> HeadCache:
    """Returns an empty cache for one listener, whose connections either all have a certificate or all have none."""
    return FIFOCache(_MOST_HEADS)


def cache_head(scope: Scope, headers: Mapping[bytes, bytes], body: bytes, respond: Responder) -> None:
    """Has `respond` answer later requests with this head, in place of the application.

    Call it once the request has passed every check that depends on its head alone.
    """
    is_plain = b"content-length" in headers and b"content-encoding" not in headers
    if is_plain and 0 < len(body) <= _LONGEST_BODY_BYTES and (store := scope["state"].get(_CACHE_HEAD)):
        store(_CachedHead(len(body), respond))


def cache_bearer_head(scope: Scope, headers: Mapping[bytes, bytes], respond: Responder) -> None:
    """As `cache_head`, for a GET with no body. Later requests may differ in their bearer token."""
    is_empty = headers.get(b"content-length", b"0") == b"0" and b"transfer-encoding" not in headers
    if is_empty and len(headers) == len(scope["headers"]) and (store := scope["state"].get(_CACHE_BEARER_HEAD)):
        store(_CachedHead(0, respond))


class HeadCachingConnection(HttpConnection):
    def __init__(self, heads: HeadCache, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._heads = heads
        self._awaiting_body = b""
        """A cached head whose body is still to come."""
        self._backlog: list[bytes] | None = None
        """What has arrived while a request with a cached head is being answered. None at other times."""
        self._stopping = False

    def data_received(self, data: bytes) -> None:
        if self._backlog is not None:
            self._backlog.append(data)
            self.flow.pause_reading()
            return
        data = self._awaiting_body + data
        self._awaiting_body = b""
        head, blank_line, body = data.partition(b"\r\n\r\n")
        token = b""
        if head.startswith(b"GET ") and (bearer := _BEARER.search(head)):
            token = bearer[1]
            head = head[: bearer.start(1)] + head[bearer.end(1) :]
        certificate = self.app_state[CERTIFICATE]
        if not blank_line or not self.between_requests or (certificate and certificate.expired):
            super().data_received(data)
            return
        try:
            cached = self._heads[head]
        except KeyError:
            self._parse_new_head(head, data, body, _CACHE_BEARER_HEAD if token else _CACHE_HEAD)
            return
        if len(body) == cached.body_bytes:
            self._backlog = []
            self._read_by_s = math.inf
            self.tasks.add(self.loop.create_task(self._answer(cached.respond, body or token)))
        elif body:
            super().data_received(data)
        else:
            self._awaiting_body = data
            self.note_request_begun()

    def shutdown(self) -> None:
        self._stopping = True
        if head := self._awaiting_body:
            self._awaiting_body = b""
            super().data_received(head)
        if self._backlog is None:
            super().shutdown()

    async def _answer(self, respond: Responder, body: bytes) -> None:
        try:
            response = await respond(self.peer, body)
        finally:
            self.tasks.discard(asyncio.current_task(self.loop))
        backlog = self._backlog
        self._backlog = None
        if self.transport.is_closing():
            return
        headers = b"".join([b"%s: %s\r\n" % each for each in (*self.server_state.default_headers, *response.headers)])
        self.transport.write(b"%s%s\r\n%s" % (STATUS_LINE[response.status], headers, response.body))
        self.note_activity()
        if self._stopping:
            self.transport.close()
        elif backlog:
            self.flow.resume_reading()
            super().data_received(b"".join(backlog))

    def _parse_new_head(self, head: bytes, data: bytes, body: bytes, state_key: str) -> None:
        earlier = self.cycle
        super().data_received(data)
        cycle = self.cycle
        # The parser must have found one request, and its body just where it was thought to begin.
        alone = cycle is not earlier and not self.pipeline and not self.transport.is_closing() and cycle.body == body
        if alone and cycle.keep_alive and not self.expect_100_continue and len(head) <= _LONGEST_HEAD_BYTES:
            cycle.scope["state"][state_key] = partial(self._heads.__setitem__, head)
