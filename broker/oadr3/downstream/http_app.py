"""The REST API of both versions, as an ASGI application: paths, bodies, and errors as problems (RFC 7807)."""

import logging
import re
from collections.abc import Mapping
from functools import lru_cache, partial
from http import HTTPStatus
from typing import NamedTuple
from urllib.parse import parse_qs

from starlette.requests import ClientDisconnect
from starlette.types import Receive, Scope, Send

from broker import metrics
from broker.context import Context
from broker.oadr3 import codec
from broker.oadr3 import messages as m
from broker.oadr3.downstream.request import RestReply, RestRequest, Routes
from broker.oadr3.downstream.tokens import TokenRefused, read_token_request
from broker.oadr3.downstream.vtn import RestVtn
from broker.peer import Peer, RefusalCause
from broker.store import Conflict, Unavailable
from broker.transport.exchange import HttpError
from broker.transport.http.bodies import BodyReader
from broker.transport.http.connection import PEER
from broker.transport.http.head_cache import HttpResponse, cache_bearer_head

log = logging.getLogger(__name__)

BASE_PATHS = {m.ApiVersion.V3_0: "/openadr3/3.0.1", m.ApiVersion.V3_1: "/openadr3/3.1.0"}

_TOKEN_PATH = "/auth/token"
_SERVER_PATH = "/auth/server"
_POLLED_PATH = "/events"
_RETRY_AFTER_S = 5
_JSON = ((b"content-type", b"application/json"), (b"cache-control", b"no-store"))
_HOST = re.compile(rb"([\w.-]{1,253}|\[[0-9a-fA-F:.]{2,45}\])(:\d{1,5})?")


class _Route(NamedTuple):
    version: m.ApiVersion
    template: str
    ids: Mapping[str, str]


class _WrongMethod(HttpError):
    def __init__(self, *allowed: str) -> None:
        super().__init__(HTTPStatus.METHOD_NOT_ALLOWED, f"this path takes {', '.join(allowed)}")
        self.allowed = allowed


class RestApi:
    def __init__(self, context: Context, vtn: RestVtn, routes: Mapping[m.ApiVersion, Routes], public_url: str) -> None:
        self._context = context
        self._vtn = vtn
        self._routes = routes
        self._public_url = public_url
        self._bodies = BodyReader(context.settings.limits)
        self._patterns = [
            (re.compile(re.escape(base) + re.sub(r"\{(\w+)\}", r"(?P<\1>[^/]+)", template)), version, template)
            for version, base in BASE_PATHS.items()
            for template in (*routes[version], _TOKEN_PATH, _SERVER_PATH)
        ]
        self._fixed = {
            BASE_PATHS[version] + template: _Route(version, template, {})
            for _, version, template in self._patterns
            if "{" not in template
        }

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers: dict[bytes, bytes] = dict(scope["headers"])
        try:
            reply = await self._serve(scope, receive, headers, scope["state"][PEER])
            response = _response(reply.status, reply.body)
        except ClientDisconnect:
            return
        except Exception as error:
            # A client that waits for "100 Continue" will never send the rest of its body.
            response = _problem(error, close=b"expect" in headers)
        await send({"type": "http.response.start", "status": response.status, "headers": response.headers})
        await send({"type": "http.response.body", "body": response.body})

    async def _serve(self, scope: Scope, receive: Receive, headers: dict[bytes, bytes], peer: Peer) -> RestReply:
        method = scope["method"]
        route = self._fixed.get(scope["path"]) or self._match(scope, peer)
        version, template = route.version, route.template
        authorization = headers.get(b"authorization", b"").decode("latin-1")
        if template == _SERVER_PATH:
            if method != "GET":
                raise _WrongMethod("GET")
            token_url = self._origin(scope, headers) + BASE_PATHS[version] + _TOKEN_PATH
            return RestReply(codec.encode(m.AuthServerReply(token_url), version))
        if template == _TOKEN_PATH:
            if method != "POST":
                raise _WrongMethod("POST")
            async with self._bodies.read(headers, receive, peer.address) as body:
                return await self._vtn.grant_token(read_token_request(authorization, body), version, peer)
        handlers = self._routes[version][template]
        if method not in handlers:
            raise _WrongMethod(*handlers)
        query = _query(scope["query_string"])
        request = await self._authenticated(route, query, authorization, peer)
        if method in ("GET", "DELETE"):
            if method == "GET" and template == _POLLED_PATH:
                cache_bearer_head(scope, headers, partial(self._poll, route, query))
            return await self._vtn.handle(f"{method} {template}", handlers[method], request)
        async with self._bodies.read(headers, receive, request.site.id) as request.body:
            return await self._vtn.handle(f"{method} {template}", handlers[method], request)

    async def _poll(self, route: _Route, query: Mapping[str, list[str]], peer: Peer, token: bytes) -> HttpResponse:
        """Answers a poll whose head has been seen before, which then costs little more than a 2.0b one."""
        try:
            request = await self._authenticated(route, query, f"Bearer {token.decode()}", peer)
            handler = self._routes[route.version][_POLLED_PATH]["GET"]
            reply = await self._vtn.handle(f"GET {_POLLED_PATH}", handler, request)
        except Exception as error:
            return _problem(error, close=False)
        return _response(reply.status, reply.body)

    async def _authenticated(
        self, route: _Route, query: Mapping[str, list[str]], authorization: str, peer: Peer
    ) -> RestRequest:
        snapshot = await self._vtn.authenticate(authorization, peer)
        return RestRequest(self._context, snapshot, route.version, route.ids, query)

    def _match(self, scope: Scope, peer: Peer) -> _Route:
        path = re.sub("/+", "/", scope["path"]).removesuffix("/")
        for pattern, version, template in self._patterns:
            if match := pattern.fullmatch(path):
                return _Route(version, template, match.groupdict())
        if not path.startswith(tuple(f"{base}/" for base in BASE_PATHS.values())):
            self._context.store.refusals.note("downstream", RefusalCause.PATH, peer, f"{scope['method']} {path}")
        raise HttpError(HTTPStatus.NOT_FOUND, f"no such path; this VTN serves {' and '.join(BASE_PATHS.values())}")

    def _origin(self, scope: Scope, headers: Mapping[bytes, bytes]) -> str:
        """Returns the address by which the school reached the listener."""
        if self._public_url:
            return self._public_url
        if not _HOST.fullmatch(host := headers.get(b"host", b"")):
            raise HttpError(HTTPStatus.BAD_REQUEST, "the Host header is missing or malformed")
        return f"{scope['scheme']}://{host.decode()}"


@lru_cache(maxsize=256)
def _query(query_string: bytes) -> Mapping[str, list[str]]:
    return parse_qs(query_string.decode(errors="replace"))


def _problem(error: Exception, *, close: bool) -> HttpResponse:
    if not isinstance(error, HttpError):
        if isinstance(error, Unavailable | Conflict):
            log.warning("a school was asked to retry", extra={"error": str(error) or "its requests collide"})
            error = HttpError(HTTPStatus.SERVICE_UNAVAILABLE, "the store is unavailable; try again", _RETRY_AFTER_S)
        else:
            log.error("a request failed", exc_info=error)
            error = HttpError(HTTPStatus.INTERNAL_SERVER_ERROR, "the VTN failed; try again", _RETRY_AFTER_S)
    status = error.status
    if status is not HTTPStatus.TOO_MANY_REQUESTS:  # The rate limit counts its own.
        metrics.ERRORS.labels("downstream", f"{status:d}").inc()
    detail = str(error).encode(errors="replace").decode()
    headers = [(b"connection", b"close")] if close else []
    if error.retry_after_s is not None:
        headers.append((b"retry-after", b"%d" % error.retry_after_s))
    if isinstance(error, _WrongMethod):
        headers.append((b"allow", ", ".join(error.allowed).encode()))
    if status is HTTPStatus.UNAUTHORIZED:
        scheme = b"Basic" if isinstance(error, TokenRefused) else b"Bearer"
        headers.append((b"www-authenticate", b'%s realm="openadr3"' % scheme))
    reply: m.JsonValue = m.ProblemReply(status.phrase, int(status), detail)
    if isinstance(error, TokenRefused):
        reply = m.TokenErrorReply(error.code, detail)
    return _response(status, codec.encode(reply, m.ApiVersion.V3_1), *headers)


def _response(status: int, body: bytes, *headers: tuple[bytes, bytes]) -> HttpResponse:
    return HttpResponse(status, (*_JSON, *headers, (b"content-length", b"%d" % len(body))), body)
