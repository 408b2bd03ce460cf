"""The service endpoints of the simple HTTP transport, as an ASGI application (section 9.1)."""

import logging
import posixpath
import re
from collections.abc import Collection
from functools import partial
from http import HTTPStatus

from starlette.requests import ClientDisconnect
from starlette.responses import PlainTextResponse, Response
from starlette.types import ASGIApp, Receive, Scope, Send

from broker import metrics
from broker.settings import Limits
from broker.transport.exchange import Handler, HttpError, OnRefusal, Peer, RefusalCause, Request, ignore_refusal
from broker.transport.http.compression import chosen_coding, compress, inflate
from broker.transport.http.connection import CERTIFICATE
from broker.transport.http.head_cache import KEEP, Rendered, rendered
from broker.transport.http.large_bodies import LARGE_BYTES, LargeBodies
from broker.transport.tls import PeerCertificate

log = logging.getLogger(__name__)

_XML_TYPES = (b"application/xml", b"text/xml", b"")
_CONTENT_TYPE = (b"content-type", b"application/xml; charset=utf-8")
_RETRY_AFTER_FAULT_S = 5
_UNREAD = (HTTPStatus.NOT_ACCEPTABLE, HTTPStatus.REQUEST_ENTITY_TOO_LARGE)
_DOUBLED = re.compile(r"/openadr2/simple(/2\.0b)?(?=/openadr2/simple)|/2\.0b(?=/2\.0b)")
"""Many VENs append the standard path to the address that they are given, even if it has that path already."""


def openadr_app(
    handler: Handler,
    *,
    services: Collection[str],
    limits: Limits,
    insecure: bool,
    prefix: str = "",
    face: str = "",
    on_refusal: OnRefusal = ignore_refusal,
) -> ASGIApp:
    """Serves each service under `prefix`/OpenADR2/Simple/2.0b, and EiEvent also where 2.0a has it.

    With `face`, the errors that do not come from the handler are counted under that name.
    """
    return _Endpoints(handler, services, limits, insecure, prefix, face, on_refusal)


class _Endpoints:
    # Nearly every request is a poll, so this looks its path up directly instead of using a router and middleware.

    def __init__(
        self,
        handler: Handler,
        services: Collection[str],
        limits: Limits,
        insecure: bool,
        prefix: str,
        face: str,
        on_refusal: OnRefusal,
    ):
        self._on_refusal = on_refusal
        self._face = face
        self._handler = handler
        self._limits = limits
        self._insecure = insecure
        self._large = LargeBodies(limits.request_burst, limits.slow_request.total_seconds() / 2)
        root = posixpath.join("/", prefix.strip("/"), "OpenADR2/Simple")
        paths = {f"{root}/2.0b/{service}": service for service in services}
        if "EiEvent" in services:
            paths[f"{root}/EiEvent"] = "EiEvent"
        self._services = paths | {_normalised(path): service for path, service in paths.items()}
        self._bases = {_normalised(path) for path in ("/", prefix, root, f"{root}/2.0b")}
        self._explanation = "This is an OpenADR 2.0 endpoint. Programs POST XML to:\n" + "\n".join(paths)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers: dict[bytes, bytes] = dict(scope["headers"])
        body = None
        certificate: PeerCertificate | None = scope.get("state", {}).get(CERTIFICATE)
        peer = _peer(certificate, _host(scope))
        try:
            self._check_certificate(certificate, peer)
            service = self._services.get(scope["path"]) or self._services.get(_normalised(scope["path"]))
            if service is None or scope["method"] != "POST":
                explanation = self._explain(scope)
                self._count(explanation.status_code)
                if scope["method"] == "POST":
                    self._on_refusal(RefusalCause.PATH, peer, f"POST {scope['path']}")
                await explanation(scope, receive, send)
                return
            declared_bytes, sent_as = self._check(headers)
            sent, whole = b"", False
            if declared_bytes <= LARGE_BYTES:
                sent, whole = await _read(receive, min(LARGE_BYTES, self._limits.body_bytes))
            if len(sent) > self._limits.body_bytes:
                raise self._too_large()
            if whole and (body := self._if_small(sent, sent_as)) is not None:
                answer = await self._handler(Request(body, peer, service)) or b""
            else:
                async with self._large.turn(peer.fingerprint or _host(scope)):
                    sent = sent if whole else await self._read_rest(receive, sent)
                    async with self._large.handling:
                        body = inflate(sent, sent_as, self._limits.inflated_bytes)
                        answer = await self._handler(Request(body, peer, service)) or b""
        except ClientDisconnect:
            return
        except HttpError as refusal:
            if body is None:  # The handler counts its own.
                self._count(refusal.status)
            self._note_unread(refusal, peer)
            await _refusing(refusal, headers)(scope, receive, send)
            return
        except Exception:
            await _refusing(self._fault(scope["path"]), headers)(scope, receive, send)
            return

        coding = chosen_coding(headers.get(b"accept-encoding", b""))
        reply_headers, reply = _encoded(answer, coding)
        if not sent_as and len(body) == declared_bytes and (keep := scope["state"].get(KEEP)):
            keep(declared_bytes, partial(self._again, service, coding))
        await send({"type": "http.response.start", "status": 200, "headers": reply_headers})
        await send({"type": "http.response.body", "body": reply})

    async def _again(
        self, service: str, coding: bytes | None, certificate: PeerCertificate | None, host: str, body: bytes
    ) -> Rendered:
        peer = _peer(certificate, host)
        try:
            answer = await self._handler(Request(body, peer, service)) or b""
        except Exception as error:
            self._note_unread(error, peer)
            refusing = _refusing(error if isinstance(error, HttpError) else self._fault(service), {})
            return rendered(refusing.status_code, refusing.raw_headers, bytes(refusing.body))
        return _response(answer, coding)

    def _fault(self, place: str) -> HttpError:
        log.exception("a request failed", extra={"place": place})
        self._count(HTTPStatus.SERVICE_UNAVAILABLE)
        return HttpError(HTTPStatus.SERVICE_UNAVAILABLE, "try again shortly", _RETRY_AFTER_FAULT_S)

    def _count(self, status: int) -> None:
        if self._face and status != HTTPStatus.OK:
            metrics.ERRORS.labels(self._face, f"{status:d}").inc()

    def _note_unread(self, error: Exception, peer: Peer) -> None:
        if isinstance(error, HttpError) and error.status in _UNREAD:
            self._on_refusal(RefusalCause.UNREADABLE, peer, str(error))

    def _check_certificate(self, certificate: PeerCertificate | None, peer: Peer) -> None:
        if certificate and certificate.expired:
            cause, reason = RefusalCause.EXPIRED, f"the certificate {certificate.fingerprint} has expired"
        elif not certificate and not self._insecure:
            cause = RefusalCause.NO_CERTIFICATE
            reason = "no certificate was presented; a proxy must pass TLS through, not end it"
        else:
            return
        log.warning("a connection was refused", extra={"peer": peer.address, "error": reason})
        self._on_refusal(cause, peer, reason)
        raise HttpError(HTTPStatus.FORBIDDEN, reason)  # rule 517

    def _explain(self, scope: Scope) -> Response:
        if scope["method"] == "POST":
            status = HTTPStatus.NOT_FOUND
        elif scope["method"] not in ("GET", "HEAD") or _normalised(scope["path"]) in self._services:
            status = HTTPStatus.NOT_IMPLEMENTED
        else:
            status = HTTPStatus.OK if _normalised(scope["path"]) in self._bases else HTTPStatus.NOT_FOUND
        return PlainTextResponse(f"{self._explanation}\n", status)

    def _check(self, headers: dict[bytes, bytes]) -> tuple[int, str]:
        """Refuses what the headers alone condemn, and gives the declared size and the content coding."""
        if headers.get(b"content-type", b"").partition(b";")[0].strip().lower() not in _XML_TYPES:
            raise HttpError(HTTPStatus.NOT_ACCEPTABLE, "the Content-Type must be application/xml")
        if (size_bytes := int(headers.get(b"content-length", b"").lstrip(b"0") or 0)) > self._limits.body_bytes:
            raise self._too_large()
        return size_bytes, headers.get(b"content-encoding", b"").decode("latin-1")

    def _if_small(self, sent: bytes, coding: str) -> bytes | None:
        if len(sent) > LARGE_BYTES:
            return None
        try:
            return inflate(sent, coding, min(LARGE_BYTES, self._limits.inflated_bytes)) if coding else sent
        except HttpError as refusal:
            if refusal.status != HTTPStatus.REQUEST_ENTITY_TOO_LARGE:
                raise
            return None

    async def _read_rest(self, receive: Receive, first: bytes) -> bytes:
        room_bytes = self._limits.body_bytes - len(first)
        rest, _ = await _read(receive, room_bytes)
        if len(rest) > room_bytes:
            raise self._too_large()
        return first + rest

    def _too_large(self) -> HttpError:
        return HttpError(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, f"the body is over {self._limits.body_bytes} bytes")


async def _read(receive: Receive, enough_bytes: int) -> tuple[bytes, bool]:
    """Reads to the end of the body or past `enough_bytes`, and says whether that was the end."""
    parts: list[bytes] = []
    received_bytes, more = 0, True
    while more and received_bytes <= enough_bytes:
        message = await receive()
        if message["type"] == "http.disconnect":
            raise ClientDisconnect
        parts.append(message.get("body", b""))
        received_bytes, more = received_bytes + len(parts[-1]), message.get("more_body", False)
    return b"".join(parts), not more


def _encoded(answer: bytes, coding: bytes | None) -> tuple[list[tuple[bytes, bytes]], bytes]:
    """The headers and the body of a good response."""
    headers = [_CONTENT_TYPE]
    if answer and coding:
        answer = compress(answer, coding)
        headers.append((b"content-encoding", coding))
    return [*headers, (b"content-length", b"%d" % len(answer))], answer


def _response(answer: bytes, coding: bytes | None) -> Rendered:
    return rendered(HTTPStatus.OK, *_encoded(answer, coding))


def _peer(certificate: PeerCertificate | None, host: str) -> Peer:
    if not certificate:
        return Peer(address=host)
    return Peer(certificate.fingerprint, address=host, expires_at_s=certificate.expires_at_s)


def _host(scope: Scope) -> str:
    return str((scope.get("client") or [""])[0])


def _normalised(path: str) -> str:
    """Rule 511 asks for RFC 3986's normal form. Case, spare slashes and a doubled path are forgiven as well."""
    normal = posixpath.normpath("/" + path.lstrip("/")).lower()
    return _DOUBLED.sub("", normal)


def _refusing(refusal: HttpError, request_headers: dict[bytes, bytes]) -> Response:
    headers = {}
    if refusal.retry_after_s is not None:
        headers["retry-after"] = str(refusal.retry_after_s)
    # Otherwise the rest of a refused body is read and dropped, since closing on it could wipe out this answer.
    # A client that waits for "100 Continue" will never send that rest.
    if refusal.status == HTTPStatus.FORBIDDEN or b"expect" in request_headers:
        headers["connection"] = "close"
    return PlainTextResponse(f"{refusal}\n".encode(errors="replace"), refusal.status, headers)
