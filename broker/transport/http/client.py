"""Sends payloads over HTTP: a VEN's requests, and a VTN's pushes."""

import ssl
import time
from collections.abc import Collection, Mapping
from contextvars import ContextVar
from dataclasses import dataclass
from email.utils import mktime_tz, parsedate_tz
from http import HTTPStatus
from typing import Any, Self
from weakref import WeakKeyDictionary

import aiohttp
from aiohttp.connector import Connection

from broker.i18n import Text
from broker.settings import Limits
from broker.transport.exchange import HttpError, TransportError
from broker.transport.failures import certificate_cause, network_cause
from broker.transport.http.compression import inflate
from broker.transport.tls import PeerCertificate

_HEADERS = {
    "Content-Type": "application/xml",
    "Accept": "application/xml",
    "Accept-Encoding": "gzip, deflate",
    "User-Agent": "oadr-broker",
}
_LONGEST_RETRY_AFTER_S = 3600


class HttpClient:
    """A pool of connections, with no cap on their number so that a slow host delays no other."""

    def __init__(self, tls: ssl.SSLContext | None, *, timeout_s: float, limits: Limits) -> None:
        self._tls = tls
        self._timeout_s = timeout_s
        self._limits = limits

    async def __aenter__(self) -> Self:
        idle_s = self._limits.idle_connection.total_seconds()
        self._session = aiohttp.ClientSession(
            connector=_CheckingConnector(ssl=self._tls or True, limit=0, keepalive_timeout=idle_s),
            timeout=aiohttp.ClientTimeout(total=self._timeout_s),
            cookie_jar=aiohttp.DummyCookieJar(),
            headers=_HEADERS,
            auto_decompress=False,
            trust_env=False,
        )
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._session.close()

    def link(self, base_url: str, expect_fingerprint: Collection[str] = ()) -> "HttpLink":
        """The link to one server.

        With `expect_fingerprint`, nothing is sent to a server whose certificate is not one of those.
        """
        return HttpLink(self, base_url.rstrip("/"), frozenset(expect_fingerprint))

    async def request(self, method: str, url: str, body: bytes | None, headers: Mapping[str, str]) -> bytes:
        """Returns the body of a 2xx answer. Raises TransportError for any other; redirects are not followed."""
        return await self._send(url, body, _Attempt(frozenset(), method, headers)) or b""

    async def _send(self, url: str, body: bytes | None, attempt: "_Attempt") -> bytes | None:
        if self._tls and not url.lower().startswith("https://"):
            raise TransportError(Text("transport.tls_required", url=url))
        if self._tls and not self._tls.check_hostname and not attempt.expected:
            raise TransportError(Text("transport.no_fingerprint", url=url))
        token = _attempt.set(attempt)
        try:
            try:
                return await self._send_once(url, body)
            except (aiohttp.ServerDisconnectedError, aiohttp.ClientOSError, aiohttp.ClientConnectionResetError):
                # The server may have dropped an idle connection. Every operation is safe to repeat (section 9.1.4).
                if not attempt.reused_connection:
                    raise
                return await self._send_once(url, body)
        except TimeoutError:
            raise TransportError(Text("transport.timeout", peer=url, seconds=self._timeout_s)) from None
        except aiohttp.ClientConnectorCertificateError as error:
            raise TransportError(
                Text("transport.certificate_refused", url=url, reason=certificate_cause(error.certificate_error))
            ) from None
        except (aiohttp.ClientError, OSError, ValueError) as error:
            raise TransportError(Text("transport.failed", url=url, reason=_cause(error))) from None
        finally:
            _attempt.reset(token)

    async def _send_once(self, url: str, body: bytes | None) -> bytes | None:
        try:
            return await self._exchange(url, body)
        except TransportError as error:
            if not (self._tls and error.status == HTTPStatus.REQUEST_ENTITY_TOO_LARGE):
                raise
        # Apache buffers only 128 KB while it asks for the certificate, so the body now waits until it has done so.
        return await self._exchange(url, body, expect_continue=True)

    async def _exchange(self, url: str, body: bytes | None, *, expect_continue: bool = False) -> bytes | None:
        attempt = _attempt.get()
        async with self._session.request(
            attempt.method, url, data=body, headers=attempt.headers, allow_redirects=False, expect100=expect_continue
        ) as response:
            retry_after_s = _seconds_until(response.headers.get("Retry-After", ""))
            try:
                answer = await self._read(response)
            except HttpError as fault:
                reason = f"{url}: HTTP {response.status}, but {fault}"
                raise TransportError(reason, response.status, b"", retry_after_s) from None
        if not HTTPStatus.OK <= response.status < HTTPStatus.MULTIPLE_CHOICES:
            raise TransportError(f"{url}: HTTP {response.status}", response.status, answer, retry_after_s)
        return answer if answer.strip() else None

    async def _read(self, response: aiohttp.ClientResponse) -> bytes:
        most_bytes = self._limits.body_bytes
        too_large = HttpError(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, f"the body is over {most_bytes} bytes")
        if (response.content_length or 0) > most_bytes:
            raise too_large
        body = bytearray()
        async for part in response.content.iter_any():
            body += part
            if len(body) > most_bytes:
                raise too_large
        return inflate(bytes(body), response.headers.get("Content-Encoding", ""), self._limits.inflated_bytes)


class HttpLink:
    """The Link to one server."""

    def __init__(self, client: HttpClient, base_url: str, expected: frozenset[str]) -> None:
        self._client = client
        self._base_url = base_url
        self._expected = expected

    async def send(self, service: str, body: bytes) -> bytes | None:
        return await self._client._send(f"{self._base_url}/{service}", body, _Attempt(self._expected))


@dataclass(slots=True)
class _Attempt:
    """What passes between a request and the connector, for which aiohttp has no argument."""

    expected: frozenset[str]
    method: str = "POST"
    headers: Mapping[str, str] | None = None
    reused_connection: bool = False


_attempt: ContextVar[_Attempt] = ContextVar("attempt")


class _CheckingConnector(aiohttp.TCPConnector):
    """Checks the server's certificate each time that a connection is taken from the pool, before a byte is sent.

    aiohttp's own pinning takes one whole digest and skips the authority's check. `connect` is its documented hook.
    """

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._certificates: WeakKeyDictionary[object, PeerCertificate | None] = WeakKeyDictionary()

    async def connect(self, req: aiohttp.ClientRequest, *args: Any, **kwargs: Any) -> Connection:
        attempt = _attempt.get()
        connection = await super().connect(req, *args, **kwargs)
        if connection.transport is None:
            connection.close()
            raise aiohttp.ServerDisconnectedError
        attempt.reused_connection = connection.protocol in self._certificates
        if not attempt.reused_connection:
            self._certificates[connection.protocol] = PeerCertificate.of(connection.transport)
        certificate = self._certificates[connection.protocol]
        fingerprint = certificate.fingerprint if certificate else None
        if certificate and certificate.expired:
            fault = Text("transport.certificate_expired", fingerprint=certificate.fingerprint)
        elif attempt.expected and fingerprint not in attempt.expected:
            presented = fingerprint or Text("transport.no_certificate")
            fault = Text("transport.wrong_certificate", presented=presented, expected=sorted(attempt.expected))
        else:
            return connection
        connection.close()
        raise TransportError(Text("transport.at", peer=str(req.url), problem=fault))


def _cause(error: Exception) -> Text:
    if cause := network_cause(error):
        return cause
    if isinstance(error, aiohttp.ClientResponseError | aiohttp.ClientPayloadError):
        return Text("transport.not_http")
    if isinstance(error, aiohttp.ServerDisconnectedError):
        return Text("transport.closed")
    return Text("transport.bad_address") if isinstance(error, aiohttp.InvalidURL | UnicodeError) else Text.of(error)


def _seconds_until(retry_after: str) -> float | None:
    """The wait that a Retry-After header asks for, capped so that one wrong header cannot silence a link."""
    try:
        if retry_after.strip().isdecimal():
            wait_s = float(retry_after)
        elif date := parsedate_tz(retry_after):
            wait_s = mktime_tz(date) - time.time()
        else:
            return None
    except (ValueError, OverflowError):
        return None
    return min(max(wait_s, 0), _LONGEST_RETRY_AFTER_S)
