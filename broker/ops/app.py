"""The operator's port."""

from collections.abc import Callable
from pathlib import Path

from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import Mount, Route
from starlette.types import ASGIApp, Receive, Scope, Send

from broker.context import Context
from broker.ops import exposition
from broker.ops.host import Host
from broker.store import Unavailable


class Pages:
    """The console and the API. They are served once anyone could log in: until then a process need not load them."""

    def __init__(self, context: Context) -> None:
        self._context = context
        ops = context.settings.ops
        is_needed = ops.token or ops.read_only_token or context.settings.notify.has_school_page
        self._app = self._load() if is_needed else None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            if not self._app and await self._context.store.users.count():
                self._app = self._load()
            app = self._app or PlainTextResponse("Not Found", 404)
        except Unavailable:
            app = PlainTextResponse("waiting for Redis\n", 503, {"Retry-After": "5"})
        await app(scope, receive, send)

    def _load(self) -> ASGIApp:
        from broker.ops.web import web_app

        return web_app(self._context)


def ops_app(
    context: Context,
    host: Host,
    pages: Pages,
    *,
    why_not_ready: Callable[[], str | None],
    children_metrics: Path | None,
) -> Starlette:
    async def healthz(_: Request) -> Response:
        return PlainTextResponse("alive\n")

    async def readyz(_: Request) -> Response:
        try:
            await context.store.check_writable()
        except Unavailable as error:
            return PlainTextResponse(f"{error}\n", 503)
        reason = why_not_ready()
        return PlainTextResponse(f"{reason or 'ready'}\n", 503 if reason else 200)

    async def metrics(_: Request) -> Response:
        return Response(await exposition.scrape(context, host, children_metrics), media_type=exposition.MEDIA_TYPE)

    own = [Route("/healthz", healthz), Route("/readyz", readyz), Route("/metrics", metrics)]
    return Starlette(routes=[*own, Mount("", pages)])
