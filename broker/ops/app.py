"""The operator's port."""

from collections.abc import Callable
from pathlib import Path

from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import BaseRoute, Mount, Route

from broker.context import Context
from broker.ops import exposition
from broker.ops.host import Host
from broker.store import Unavailable


def ops_app(
    context: Context, host: Host, *, why_not_ready: Callable[[], str | None], children_metrics: Path | None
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

    routes: list[BaseRoute] = [Route("/healthz", healthz), Route("/readyz", readyz), Route("/metrics", metrics)]
    if context.settings.ops.token or context.settings.ops.read_only_token:
        from broker.ops.web import web_app  # Only here: without a token, a process need not load it.

        routes.append(Mount("", web_app(context)))
    return Starlette(routes=routes)
