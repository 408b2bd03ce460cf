"""One accepted HTTP connection: who is at its other end, and how long its requests may take."""

import asyncio
import math
from typing import Any, cast

import httptools
from uvicorn.config import Config
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol
from uvicorn.server import ServerState

from broker.transport.exchange import NOBODY, Peer
from broker.transport.tls import PeerCertificate

PEER = "peer"
"""The key, in a request's `scope["state"]`, of its Peer."""
CERTIFICATE = "peer_certificate"
"""The key, in a request's `scope["state"]`, of its PeerCertificate or None."""

_MOST_HEAD_BYTES = 64 * 1024
_READ_AHEAD_BYTES = 32 * 1024
"""The TLS data read ahead while a request waits its turn. The default of 256 KB lets a flood hold far more memory."""


class HttpConnection(HttpToolsProtocol):
    """uvicorn's HTTP protocol, with the client's certificate and a deadline for slow requests, which it lacks.

    That class is not public, so pyproject.toml caps uvicorn's version and tests/transport covers each override.
    """

    def __init__(self, config: Config, server_state: ServerState, *, slow_s: float, idle_s: float) -> None:
        super().__init__(config, server_state, {})
        self.peer = NOBODY
        self._slow_s = slow_s
        self._idle_s = idle_s
        self._receiving = False
        self._head_bytes: int | None = None
        self._head_without_upgrade = b""
        self._read_by_s = math.inf
        self._written_by_s = math.inf

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        certificate = PeerCertificate.of(transport)
        host = self.client[0] if self.client else ""
        if certificate:
            self.peer = Peer(certificate.fingerprint, address=host, expires_at_s=certificate.expires_at_s)
        else:
            self.peer = Peer(address=host)
        self.app_state.update({PEER: self.peer, CERTIFICATE: certificate})
        self.note_request_begun()

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        # A request refers back to its connection, whose buffers would then stay until a full garbage collection.
        self.cycle = cast(Any, None)
        self.pipeline.clear()

    @property
    def between_requests(self) -> bool:
        """Whether every request so far has been read and answered, and the peer is taking the answers."""
        return not self._receiving and (not self.cycle or self.cycle.response_complete) and not self.flow.write_paused

    def note_request_begun(self) -> None:
        self._read_by_s = self.loop.time() + self._slow_s

    def note_activity(self) -> None:
        self._read_by_s = self.loop.time() + self._idle_s

    def close_if_overdue(self, now_s: float) -> None:
        """Closes the connection if a deadline has passed. One sweep costs less than a timer for each request."""
        if now_s < self._read_by_s and now_s < self._written_by_s:
            return
        if self.transport.is_closing():
            self.transport.abort()
        else:
            self.transport.close()

    def data_received(self, data: bytes) -> None:
        while data:
            data = self._parse(data)

    def _parse(self, data: bytes) -> bytes:
        """Parses up to the next offer of another protocol, and returns what is left to parse.

        The parser skips the body of a request with `Upgrade`, so that request is parsed again without the header.
        """
        try:
            self.parser.feed_data(data)
        except httptools.HttpParserError:
            self.send_400_response("the request is not valid HTTP/1.1")
        except httptools.HttpParserUpgrade as upgrade:
            head = self._head_without_upgrade
            self._head_without_upgrade = b""
            if not head:  # CONNECT
                return b""
            self.parser = httptools.HttpRequestParser(self)
            self.parser.set_dangerous_leniencies(lenient_data_after_close=True)  # As uvicorn does.
            rest: bytes = data[upgrade.args[0] :]
            return head + rest
        if self._head_bytes is not None:
            self._head_bytes += len(data)
            if self._head_bytes > _MOST_HEAD_BYTES and not self.transport.is_closing():
                self.send_400_response(f"the request's headers are over {_MOST_HEAD_BYTES} bytes")
        return b""

    def on_message_begin(self) -> None:
        super().on_message_begin()
        self._receiving = True
        self._head_bytes = 0
        self.note_request_begun()

    def on_headers_complete(self) -> None:
        self._head_bytes = None
        if self.parser.should_upgrade() and (method := self.parser.get_method()) != b"CONNECT":
            request_line = b"%s %s HTTP/%s" % (method, self.url, self.parser.get_http_version().encode())
            headers = (b"%s: %s" % header for header in self.headers if header[0] != b"upgrade")
            self._head_without_upgrade = b"\r\n".join([request_line, *headers, b"", b""])
            return
        super().on_headers_complete()
        if self.scope["method"] in ("GET", "POST"):
            self.cycle.transport = cast(asyncio.Transport, _CoalescingWriter(self.transport))

    def on_header(self, name: bytes, value: bytes) -> None:
        if self._head_bytes is not None:  # a chunked body's trailers would pile up without bound
            super().on_header(name, value)

    def on_message_complete(self) -> None:
        if self._head_without_upgrade:
            return
        super().on_message_complete()
        self._receiving = False
        self._read_by_s = self.loop.time() + self._idle_s if self.cycle.response_complete else math.inf

    def on_response_complete(self) -> None:
        if self.pipeline:
            super().on_response_complete()
            return
        if not self.transport.is_closing():
            self.flow.resume_reading()
        if not self._receiving:
            self.note_activity()

    def pause_writing(self) -> None:
        super().pause_writing()
        self._written_by_s = self.loop.time() + self._idle_s

    def resume_writing(self) -> None:
        super().resume_writing()
        self._written_by_s = math.inf


class _CoalescingWriter:
    """Delays a response's head until its body follows, which saves a system call, a TLS record and a packet."""

    __slots__ = ("_head", "_transport")

    def __init__(self, transport: asyncio.Transport) -> None:
        self._transport = transport
        self._head: bytes | None = None

    def write(self, data: bytes) -> None:
        if self._head is None and data.startswith(b"HTTP/1.1 200"):
            self._head = data
        elif self._head:
            self._transport.write(self._head + data)
            self._head = b""
        else:
            self._transport.write(data)

    def is_closing(self) -> bool:
        return self._transport.is_closing()

    def close(self) -> None:
        self._transport.close()


class SharedBufferReader(asyncio.BufferedProtocol):
    """Feeds a connection from a read buffer that all share. uvloop would allocate 256 KB for each TLS read."""

    def __init__(self, buffer: memoryview, connection: HttpConnection) -> None:
        self._buffer = buffer
        self._connection: asyncio.Protocol = connection

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        self._connection.data_received(bytes(self._buffer[:nbytes]))

    def connection_made(self, transport: Any) -> None:
        transport.set_read_buffer_limits(_READ_AHEAD_BYTES)
        self._connection.connection_made(transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self._connection.connection_lost(exc)
        self._connection = asyncio.Protocol()  # uvloop holds on to this object, which would close a cycle.

    def pause_writing(self) -> None:
        self._connection.pause_writing()

    def resume_writing(self) -> None:
        self._connection.resume_writing()
