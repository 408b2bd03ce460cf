"""Middleware for the API and the console: identifies the caller, bounds the body, and sets security headers."""

from starlette.datastructures import MutableHeaders
from starlette.requests import Request
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from broker.context import Context
from broker.i18n import Text, negotiate
from broker.ops.access import Access
from broker.ops.language import caller_language
from broker.ops.problems import ApiError, error_response

API = "/api/v1"
LOG_IN = ("POST", f"{API}/session")
"""The one operation that a stranger may call."""

_JSON_BYTES = 256 * 1024
_ROSTER_UPLOADS = (f"{API}/roster", f"{API}/roster/preview")
_METER_UPLOADS = (f"{API}/readings", f"{API}/readings/preview")
_CONTENT_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
)
"""The Content-Security-Policy of a response that has none of its own."""
_HEADERS = {
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-store",
}


class SecurityMiddleware:
    """Here rather than in each route, so that no route can forget it and no stranger's body is read."""

    def __init__(self, app: ASGIApp, context: Context, access: Access) -> None:
        self._app = app
        self._context = context
        self._access = access

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                headers.update(_HEADERS | {"Broker-Time": self._context.clock.now().isoformat()})
                headers.setdefault("Content-Security-Policy", _CONTENT_POLICY)
            await send(message)

        request = Request(scope)
        caller_language.set(negotiate(request.headers.get("Accept-Language", "")))
        try:
            await self._authenticate(request)
            await self._app(scope, self._bounded(request, receive), send_with_headers)
        except Exception as error:
            await error_response(error)(scope, receive, send_with_headers)

    async def _authenticate(self, request: Request) -> None:
        path, method = request.scope["path"], request.method
        if not path.startswith(API) or (method, path) == LOG_IN:
            return
        request.state.caller = await self._access.identify(request)

    def _bounded(self, request: Request, receive: Receive) -> Receive:
        limits, path = self._context.settings.limits, request.scope["path"]
        if path in _ROSTER_UPLOADS:
            most_bytes = limits.upload_bytes
            cause = Text("api.upload_too_large", most_bytes=most_bytes)
        elif path in _METER_UPLOADS:
            most_bytes = limits.meter_upload_bytes
            cause = Text("import.too_large", most_bytes=most_bytes)
        else:
            most_bytes = _JSON_BYTES
            cause = Text("api.body_too_large", most_bytes=most_bytes)
        too_large = ApiError(413, "body", cause)
        if int(request.headers.get("Content-Length", 0)) > most_bytes:
            raise too_large
        read_bytes = 0

        async def counting() -> Message:
            nonlocal read_bytes
            message = await receive()
            read_bytes += len(message.get("body", b""))
            if read_bytes > most_bytes:
                raise too_large
            return message

        return counting
