"""The service endpoints of the simple HTTP transport, as an ASGI application (section 9.1)."""

import logging
import posixpath
import re
from collections.abc import Collection
from functools import partial
from http import HTTPStatus

from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Receive, Scope, Send

from broker import metrics
from broker.settings import Limits
from broker.transport.exchange import Handler, HttpError, OnRefusal, Peer, RefusalCause, Request, ignore_refusal
from broker.transport.http.bodies import BodyReader
from broker.transport.http.compression import chosen_coding, compress
from broker.transport.http.connection import CERTIFICATE, PEER
from broker.transport.http.head_cache import HttpResponse, cache_head
from broker.transport.tls import PeerCertificate

log = logging.getLogger(__name__)

_OK = HTTPStatus.OK.value
_XML_TYPES = (b"application/xml", b"text/xml", b"")
_XML = (b"content-type", b"application/xml; charset=utf-8")
_TEXT = (b"content-type", b"text/plain; charset=utf-8")
_RETRY_AFTER_FAULT_S = 5
_UNREADABLE = (HTTPStatus.NOT_ACCEPTABLE, HTTPStatus.REQUEST_ENTITY_TOO_LARGE)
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

    The errors that do not come from the handler are counted under the metrics label `face`, if one is given.
    """
    return _Endpoints(handler, services, limits, insecure, prefix, face, on_refusal)


class _Endpoints:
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
        self._insecure = insecure
        self._bodies = BodyReader(limits)
        root = posixpath.join("/", prefix.strip("/"), "OpenADR2/Simple")
        paths = {f"{root}/2.0b/{service}": service for service in services}
        if "EiEvent" in services:
            paths[f"{root}/EiEvent"] = "EiEvent"
        self._services = paths | {_normalised(path): service for path, service in paths.items()}
        self._bases = {_normalised(path) for path in ("/", prefix, root, f"{root}/2.0b")}
        self._explanation = "This is an OpenADR 2.0 endpoint. Programs POST XML to:\n" + "\n".join(paths)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers: dict[bytes, bytes] = dict(scope["headers"])
        peer: Peer = scope["state"][PEER]
        try:
            response = await self._route(scope, receive, headers, peer)
        except ClientDisconnect:
            return
        except Exception as error:
            if isinstance(error, HttpError):
                self._count(error.status)
            # A client that waits for "100 Continue" will never send the rest of its body.
            response = self._refuse(error, peer, scope["path"], close=b"expect" in headers)
        await send({"type": "http.response.start", "status": response.status, "headers": response.headers})
        await send({"type": "http.response.body", "body": response.body})

    async def _route(self, scope: Scope, receive: Receive, headers: dict[bytes, bytes], peer: Peer) -> HttpResponse:
        self._check_certificate(scope["state"][CERTIFICATE], peer)
        service = self._services.get(scope["path"]) or self._services.get(_normalised(scope["path"]))
        if service is None or scope["method"] != "POST":
            return self._explain(scope, peer)
        if headers.get(b"content-type", b"").partition(b";")[0].strip().lower() not in _XML_TYPES:
            raise HttpError(HTTPStatus.NOT_ACCEPTABLE, "the Content-Type must be application/xml")
        respond = partial(self._respond, service, chosen_coding(headers.get(b"accept-encoding", b"")))
        async with self._bodies.read(headers, receive, peer.fingerprint or peer.address) as body:
            response = await respond(peer, body)
        if response.status == HTTPStatus.OK:
            cache_head(scope, headers, body, respond)
        return response

    async def _respond(self, service: str, coding: bytes | None, peer: Peer, body: bytes) -> HttpResponse:
        """The handler's answer, or its error, which it has counted itself."""
        try:
            answer = await self._handler(Request(body, peer, service)) or b""
        except Exception as error:
            return self._refuse(error, peer, service)
        if answer and coding:
            return _response(_OK, compress(answer, coding), _XML, (b"content-encoding", coding))
        return _response(_OK, answer, _XML)

    def _refuse(self, error: Exception, peer: Peer, place: str, *, close: bool = False) -> HttpResponse:
        if not isinstance(error, HttpError):
            log.error("a request failed", exc_info=error, extra={"place": place})
            error = HttpError(HTTPStatus.SERVICE_UNAVAILABLE, "try again shortly", _RETRY_AFTER_FAULT_S)
            self._count(error.status)
        if error.status in _UNREADABLE:
            self._on_refusal(RefusalCause.UNREADABLE, peer, str(error))
        headers = [_TEXT]
        if error.retry_after_s is not None:
            headers.append((b"retry-after", b"%d" % error.retry_after_s))
        # Otherwise the rest of a refused body is read and dropped, since closing on it could wipe out this answer.
        if close or error.status == HTTPStatus.FORBIDDEN:
            headers.append((b"connection", b"close"))
        return _response(error.status, f"{error}\n".encode(errors="replace"), *headers)

    def _count(self, status: int) -> None:
        if self._face and status != HTTPStatus.OK:
            metrics.ERRORS.labels(self._face, f"{status:d}").inc()

    def _check_certificate(self, certificate: PeerCertificate | None, peer: Peer) -> None:
        if certificate and certificate.expired:
            cause = RefusalCause.EXPIRED
            reason = f"the certificate {certificate.fingerprint} has expired"
        elif not certificate and not self._insecure:
            cause = RefusalCause.NO_CERTIFICATE
            reason = "no certificate was presented; a proxy must pass TLS through, not end it"
        else:
            return
        log.warning("a connection was refused", extra={"peer": peer.address, "error": reason})
        self._on_refusal(cause, peer, reason)
        raise HttpError(HTTPStatus.FORBIDDEN, reason)  # rule 517

    def _explain(self, scope: Scope, peer: Peer) -> HttpResponse:
        """The list of endpoints, for a request that is no POST to one of them."""
        if scope["method"] == "POST":
            status = HTTPStatus.NOT_FOUND
            self._on_refusal(RefusalCause.PATH, peer, f"POST {scope['path']}")
        elif scope["method"] not in ("GET", "HEAD") or _normalised(scope["path"]) in self._services:
            status = HTTPStatus.NOT_IMPLEMENTED
        else:
            status = HTTPStatus.OK if _normalised(scope["path"]) in self._bases else HTTPStatus.NOT_FOUND
        self._count(status)
        return _response(status, f"{self._explanation}\n".encode(), _TEXT)


def _response(status: int, body: bytes, *headers: tuple[bytes, bytes]) -> HttpResponse:
    return HttpResponse(status, (*headers, (b"content-length", b"%d" % len(body))), body)


def _normalised(path: str) -> str:
    """Rule 511 asks for RFC 3986's normal form. Case, spare slashes and a doubled path are forgiven as well."""
    normal = posixpath.normpath("/" + path.lstrip("/")).lower()
    return _DOUBLED.sub("", normal)
