"""The admin API, the console and the schools' page. `python -m broker.ops.web` prints the OpenAPI description."""

import contextlib
import copy
import functools
import json
from pathlib import Path
from typing import Any

from fastapi import Depends, FastAPI, Request, params
from fastapi.dependencies.utils import get_flat_params
from fastapi.exceptions import RequestValidationError
from fastapi.routing import APIRoute
from starlette.exceptions import HTTPException
from starlette.responses import FileResponse, RedirectResponse, Response
from starlette.staticfiles import StaticFiles
from uvicorn.middleware.proxy_headers import ProxyHeadersMiddleware

from broker.context import Context
from broker.i18n import Text
from broker.ops.access import Access
from broker.ops.api import ROUTERS
from broker.ops.api.context import ApiContext
from broker.ops.directory import RosterCache
from broker.ops.guard import API, LOG_IN, SecurityMiddleware
from broker.ops.permissions import Caller, permission_of
from broker.ops.problems import ApiError, Problems, error_response
from broker.ops.recent_results import RecentPages
from broker.ops.school.app import school_app
from broker.policy.event import EventKey
from broker.services.onboarding.checklist import Checklists
from broker.services.users import TooManyAttempts

_CONSOLE = Path(__file__).with_name("console")


def web_app(context: Context) -> FastAPI:
    app, access = _new_app(), Access(context)
    app.router.routes.extend(_api().routes)
    app.state.context, app.state.access, app.state.roster = context, access, RosterCache(context.store)
    app.state.recent_pages = RecentPages(context.store.sites)
    app.state.checklists = Checklists(context)
    app.add_middleware(SecurityMiddleware, context=context, access=access)
    if proxies := context.settings.ops.proxies:
        app.add_middleware(ProxyHeadersMiddleware, trusted_hosts=[str(network) for network in proxies])
    app.add_exception_handler(HTTPException, _error_response)
    app.add_exception_handler(RequestValidationError, _error_response)
    app.mount("/console", StaticFiles(directory=_CONSOLE))
    if context.settings.notify.has_school_page:
        app.mount("/school", school_app(context))
        app.add_route("/school", lambda _: RedirectResponse("school/"), include_in_schema=False)

    @app.get("/", include_in_schema=False)
    async def console(request: Request, token: str | None = None) -> Response:
        if token is None:
            return FileResponse(_CONSOLE / "index.html")
        response = RedirectResponse("./", 303)  # The token leaves the address bar and the history.
        with contextlib.suppress(ApiError, TooManyAttempts):  # The console then asks for it.
            await access.log_in(token, request, response)
        return response

    return app


def openapi() -> dict[str, Any]:
    description = copy.deepcopy(_api().openapi())
    routes = {route.name: route for router in ROUTERS for route in router.routes if isinstance(route, APIRoute)}
    for operations in description["paths"].values():
        for method, operation in operations.items():
            permission = permission_of(routes[operation["operationId"]].endpoint, method.upper())
            operation.update({"x-role": permission.role, "x-confined": permission.confined})
    description["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    return description | {"security": [{"token": []}]}


def _new_app() -> FastAPI:
    return FastAPI(
        title="oadr-broker admin API",
        version="1",
        openapi_url=None,  # With it go the documentation pages, which load scripts from other hosts.
        redirect_slashes=False,
        responses={"default": {"model": Problems, "description": "What was wrong, field by field."}},
        generate_unique_id_function=lambda route: route.name,
    )


@functools.cache
def _api() -> FastAPI:
    """The API's routes. They are slow to build and hold no state, so the apps of one process share them."""
    app = _new_app()
    for router in ROUTERS:
        app.include_router(router, prefix=API, dependencies=[Depends(_authorize), Depends(_refuse_unknown_query)])
    return app


async def _authorize(request: Request) -> None:
    """Runs before every route. It refuses a caller who lacks the role, or names another group's school or event."""
    if (request.method, request.scope["path"]) == LOG_IN:
        return
    caller: Caller = request.state.caller
    permission_of(request.scope["route"].endpoint, request.method).check(caller)
    if caller.groups:
        api = ApiContext(request)
        for name, value in (*request.path_params.items(), *request.query_params.multi_items()):
            if name == "site_id":
                await api.site(value)
            elif name == "event_key":
                await api.event(EventKey(value))


async def _refuse_unknown_query(request: Request) -> None:
    """A mistyped filter must not pass for no filter."""
    declared = get_flat_params(request.scope["route"].dependant)
    known = {each.alias for each in declared if not isinstance(each.field_info, params.Path | params.Header)}
    if unknown := request.query_params.keys() - known:
        expected = sorted(known) or Text("input.none")
        raise ApiError(422, min(unknown), Text("api.unknown_query", parameters=expected))


async def _error_response(_: Request, error: Exception) -> Response:
    return error_response(error)


if __name__ == "__main__":
    print(json.dumps(openapi(), indent=2))
