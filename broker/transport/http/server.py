"""Runs an ASGI application on a listening socket, inside the current event loop."""

import asyncio
import errno
import logging
import socket
import ssl
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from email.utils import formatdate

from starlette.types import ASGIApp
from uvicorn.config import Config
from uvicorn.server import ServerState

from broker.errors import BrokerError
from broker.heap import trim_heap
from broker.i18n import Text
from broker.settings import Address, Limits
from broker.transport.exchange import OnRefusal, Peer, RefusalCause, ignore_refusal
from broker.transport.http.connection import HttpConnection, SharedBufferReader
from broker.transport.http.head_cache import HeadCachingConnection, new_head_cache

log = logging.getLogger(__name__)

_BACKLOG = 4096
_READ_BYTES = 64 * 1024
_SURGE_HANDSHAKES = 200
_SURGE_PAUSE_S = 0.004
_PACED_LOAD = 0.5
_LONGEST_PACE_S = 0.015
"""So a paced listener accepts about 66 connections a second, 3,500 within a minute, however busy its process is."""
_DRAIN_S = 10
_TLS_SHUTDOWN_S = 2
_X509_EXPIRED = 10
_NO_CERTIFICATE = {
    "PEER_DID_NOT_RETURN_A_CERTIFICATE": "no certificate was presented",
    "HTTP_REQUEST": "it spoke plain HTTP, so no certificate was presented; a proxy must pass TLS through",
}


def listening_socket(address: Address) -> socket.socket:
    """A bound, listening socket. Port 0 picks a free one. Several processes may serve the same socket."""
    try:
        family, _, _, _, resolved = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM)[0]
        both_families = address.host == "::" and socket.has_dualstack_ipv6()
        return socket.create_server(resolved, family=family, backlog=_BACKLOG, dualstack_ipv6=both_families)
    except (OSError, UnicodeError) as error:
        if isinstance(error, OSError) and error.errno == errno.EADDRINUSE:
            raise BrokerError(Text("transport.port_in_use", address=str(address))) from None
        raise BrokerError(Text("transport.cannot_listen", address=str(address), reason=str(error))) from None


@asynccontextmanager
async def serving(
    app: ASGIApp,
    sock: socket.socket,
    *,
    tls: ssl.SSLContext | None,
    limits: Limits,
    keep_alive_s: float | None = None,
    on_refusal: OnRefusal = ignore_refusal,
    pace_handshakes: bool = False,
) -> AsyncIterator[None]:
    """Serves `app` during the block. On exit, closes the socket and finishes the requests under way.

    The application's lifespan is not run.
    An idle connection is kept for `keep_alive_s`, or without it for `limits.idle_connection`.
    With `pace_handshakes`, a burst of TLS connections is accepted only as fast as leaves the event loop half idle.
    """
    server = _HttpServer(app, tls, limits, keep_alive_s or limits.idle_connection.total_seconds(), on_refusal)
    sock.setblocking(False)
    accepting = asyncio.create_task(server.accept(sock, paced=pace_handshakes and tls is not None))
    sweeping = asyncio.create_task(server.sweep())
    try:
        yield
    finally:
        accepting.cancel()
        sweeping.cancel()
        await asyncio.wait([accepting, sweeping])
        sock.close()
        await server.drain()


class AcceptPace:
    """Spaces connections by the CPU time that the event loop has used since the one before."""

    def __init__(self, cpu_s: float) -> None:
        self._cpu_s = cpu_s

    def pause_s(self, cpu_s: float) -> float:
        used_s, self._cpu_s = cpu_s - self._cpu_s, cpu_s
        return min(used_s / _PACED_LOAD, _LONGEST_PACE_S)


class _HttpServer:
    # uvicorn's own Server takes over the signals, and can neither limit a handshake nor say why one failed.

    def __init__(
        self, app: ASGIApp, tls: ssl.SSLContext | None, limits: Limits, idle_s: float, on_refusal: OnRefusal
    ) -> None:
        self._on_refusal = on_refusal
        self._config = Config(
            app, interface="asgi3", ws="none", lifespan="off", proxy_headers=False, access_log=False, log_config=None
        )
        self._config.load()
        self._state = ServerState()
        self._heads = new_head_cache()
        self._buffer = memoryview(bytearray(_READ_BYTES))
        self._tls = tls
        self._slow_s = limits.slow_request.total_seconds()
        self._idle_s = idle_s
        self._handshakes: set[asyncio.Task[None]] = set()
        self._most_handshakes = 0

    async def accept(self, sock: socket.socket, *, paced: bool) -> None:
        loop = asyncio.get_running_loop()
        readable = asyncio.Event()
        pace = AcceptPace(time.thread_time())
        while True:
            try:
                client, address = sock.accept()
            except BlockingIOError:
                readable.clear()
                loop.add_reader(sock.fileno(), readable.set)
                try:
                    await readable.wait()
                finally:
                    loop.remove_reader(sock.fileno())
            except ConnectionError:
                continue
            except OSError as error:
                log.error("cannot accept a connection; check ulimit -n", extra={"error": str(error)})
                await asyncio.sleep(1)
            else:
                handshake = asyncio.create_task(self._handshake(client, address[0]))
                self._handshakes.add(handshake)
                self._most_handshakes = max(self._most_handshakes, len(self._handshakes))
                handshake.add_done_callback(self._handshakes.discard)
                # New connections take turns with the requests on open ones. In a surge, most wait in the backlog,
                # where they take no memory; but they are only slowed, or silent ones could shut the others out.
                pause_s = _SURGE_PAUSE_S if len(self._handshakes) >= _SURGE_HANDSHAKES else 0
                await asyncio.sleep(max(pause_s, pace.pause_s(time.thread_time())) if paced else pause_s)

    async def _handshake(self, client: socket.socket, host: str) -> None:
        try:
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            await asyncio.get_running_loop().connect_accepted_socket(
                self._connection,
                client,
                ssl=self._tls,
                ssl_handshake_timeout=self._slow_s if self._tls else None,
                ssl_shutdown_timeout=_TLS_SHUTDOWN_S if self._tls else None,
            )
        except ssl.SSLError as error:
            cause, reason = _why_refused(error)
            log.warning("a connection was refused", extra={"peer": host, "error": reason})
            self._on_refusal(cause, Peer(address=host), reason)
        except OSError as error:  # a TCP health check ends this way too
            log.debug("a handshake was not finished", extra={"peer": host, "error": repr(error)})

    async def sweep(self) -> None:
        loop = asyncio.get_running_loop()
        every_s = min(self._slow_s, self._idle_s) / 4
        due_s = 0.0
        while True:
            self._state.default_headers = [(b"date", formatdate(usegmt=True).encode())]
            if (now_s := loop.time()) >= due_s:
                due_s = now_s + every_s
                self._close_overdue(now_s)
            if self._most_handshakes >= _SURGE_HANDSHAKES and len(self._handshakes) < _SURGE_HANDSHAKES // 10:
                self._most_handshakes = 0
                trim_heap()
            await asyncio.sleep(min(0.5, every_s))

    async def drain(self) -> None:
        for handshake in self._handshakes:
            handshake.cancel()
        await asyncio.gather(*self._handshakes, return_exceptions=True)
        for connection in self._connections():
            if not connection.transport.is_closing():
                connection.shutdown()
        with suppress(TimeoutError):
            async with asyncio.timeout(_DRAIN_S):
                while self._state.tasks or self._state.connections:
                    await asyncio.sleep(0.01)
        for request in self._state.tasks:
            request.cancel()
        for connection in self._connections():
            connection.transport.abort()
        await asyncio.gather(*self._state.tasks, asyncio.sleep(0), return_exceptions=True)

    def _close_overdue(self, now_s: float) -> None:
        for connection in self._connections():
            connection.close_if_overdue(now_s)

    def _connection(self) -> asyncio.BaseProtocol:
        connection = HeadCachingConnection(
            self._heads, self._config, self._state, slow_s=self._slow_s, idle_s=self._idle_s
        )
        return SharedBufferReader(self._buffer, connection) if self._tls else connection

    def _connections(self) -> list[HttpConnection]:
        return [each for each in self._state.connections if isinstance(each, HttpConnection)]


def _why_refused(error: ssl.SSLError) -> tuple[RefusalCause, str]:
    if isinstance(error, ssl.SSLCertVerificationError):
        cause = RefusalCause.EXPIRED if error.verify_code == _X509_EXPIRED else RefusalCause.UNTRUSTED
        return cause, f"its certificate was not accepted: {error.verify_message}"
    reason = getattr(error, "reason", None) or str(error)
    if reason in _NO_CERTIFICATE:
        return RefusalCause.NO_CERTIFICATE, _NO_CERTIFICATE[reason]
    return RefusalCause.HANDSHAKE, f"the TLS handshake failed: {reason}"
