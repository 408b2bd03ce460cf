"""A kept-alive HTTP connection that costs the load generator little, since it shares the machine with the servers."""

import asyncio
import ssl

import httptools

from broker.transport.exchange import TransportError

_TIMEOUT_S = 60


class Client:
    """A `Link` to a port on loopback. It connects when it has to."""

    def __init__(self, port: int, tls: ssl.SSLContext | None = None) -> None:
        self.port = port
        self._tls = tls
        self._connection: _Connection | None = None
        self._turn = asyncio.Lock()

    async def send(self, service: str, body: bytes) -> bytes:
        return await self._ask(f"POST /OpenADR2/Simple/2.0b/{service}", "Content-Type: application/xml", body)

    async def get(self, path: str, token: str) -> bytes:
        return await self._ask(f"GET {path}", f"Authorization: Bearer {token}", b"")

    async def post_form(self, path: str, form: str) -> bytes:
        return await self._ask(f"POST {path}", "Content-Type: application/x-www-form-urlencoded", form.encode())

    def close(self) -> None:
        if self._connection:
            self._connection.transport.abort()
            self._connection = None

    async def _ask(self, line: str, header: str, body: bytes) -> bytes:
        head = f"{line} HTTP/1.1\r\nHost: 127.0.0.1\r\n{header}\r\nContent-Length: {len(body)}\r\n\r\n"
        try:
            async with self._turn, asyncio.timeout(_TIMEOUT_S):
                if not self._connection or self._connection.transport.is_closing():
                    loop = asyncio.get_running_loop()
                    _, self._connection = await loop.create_connection(
                        _Connection, "127.0.0.1", self.port, ssl=self._tls
                    )
                return await self._connection.exchange(head.encode() + body)
        except OSError as error:
            self.close()
            raise TransportError(f"{line} failed: {error!r}") from None


class _Connection(asyncio.Protocol):
    def connection_made(self, transport: asyncio.Transport) -> None:
        self.transport = transport
        self._parser = httptools.HttpResponseParser(self)
        self._reply: asyncio.Future[bytes] | None = None

    def exchange(self, request: bytes) -> asyncio.Future[bytes]:
        self._body, self._retry_after_s = b"", None
        self._reply = asyncio.get_running_loop().create_future()
        self.transport.write(request)
        return self._reply

    def data_received(self, data: bytes) -> None:
        self._parser.feed_data(data)

    def connection_lost(self, error: Exception | None) -> None:
        if self._reply and not self._reply.done():
            self._reply.set_exception(error or ConnectionResetError())

    def on_header(self, name: bytes, value: bytes) -> None:
        if name.lower() == b"retry-after":
            self._retry_after_s = float(value)

    def on_body(self, body: bytes) -> None:
        self._body += body

    def on_message_complete(self) -> None:
        if self._reply.done():
            return
        if (status := self._parser.get_status_code()) == 200:
            self._reply.set_result(self._body)
        else:
            reason = f"HTTP {status}: {self._body[:200].decode(errors='replace')}"
            self._reply.set_exception(TransportError(reason, status, self._body, self._retry_after_s))
