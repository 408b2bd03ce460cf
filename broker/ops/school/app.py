"""Routes the schools' page. A route of a school is given that school only if the contact's address serves it."""

import logging
import math
from collections.abc import Awaitable, Callable
from pathlib import Path

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Mount, Route, Router
from starlette.staticfiles import StaticFiles

from broker.context import Context
from broker.errors import BrokerError
from broker.i18n import Text
from broker.ops.problems import ApiError
from broker.ops.school import changes, log_in, pages
from broker.ops.school.page_request import PageRequest
from broker.policy.site import Site
from broker.services.school_page.log_in import LogIns
from broker.services.users import TooManyAttempts
from broker.store import Conflict, Unavailable

log = logging.getLogger(__name__)

PageHandler = Callable[[PageRequest], Awaitable[Response]]
SchoolHandler = Callable[[PageRequest, Site], Awaitable[Response]]

_CONTENT_POLICY = (
    "default-src 'none'; style-src 'self'; img-src 'self'; base-uri 'none'; form-action 'self'; frame-ancestors 'none'"
)


def school_app(context: Context) -> Router:
    log_ins = LogIns(context)

    def route(method: str, path: str, handler: PageHandler) -> Route:
        async def endpoint(raw: Request) -> Response:
            request = PageRequest(raw, context, log_ins)
            try:
                await request.read()
                response = await handler(request)
            except Exception as error:
                response = _error_page(request, error)
            response.headers.setdefault("Content-Security-Policy", _CONTENT_POLICY)
            return response

        return Route(path, endpoint, methods=[method])

    routes = [
        route("POST", "/link", log_in.send_link),
        route("GET", "/log-in", log_in.open_link),
        route("POST", "/log-in", log_in.spend_link),
        route("POST", "/log-out", log_in.log_out),
        route("GET", "/", _of_school(pages.home)),
        route("GET", "/results", _of_school(pages.all_results)),
        route("GET", "/result", _of_school(pages.one_result)),
        route("GET", "/statement", _of_school(pages.statement)),
        route("POST", "/leave", _change(changes.leave)),
        route("POST", "/accept", _change(changes.accept)),
        route("POST", "/book", _change(changes.book_days_off)),
        route("POST", "/withdraw", _change(changes.withdraw_days_off)),
        Mount("/static", StaticFiles(directory=Path(__file__).with_name("static"))),
        route("GET", "/{page}", _go_home),  # Such as a form's address, reloaded after an error.
    ]
    return Router(routes, redirect_slashes=False)


def _of_school(handler: SchoolHandler) -> PageHandler:
    async def checked(request: PageRequest) -> Response:
        if not request.contact:
            return log_in.ask_for_address(request, *((401, Text("school.logged_out")) if request.form else ()))
        if site := request.site:
            return await handler(request, site)
        if "school" in request.query or request.form:
            raise ApiError(404, None, Text("school.not_found"))
        return request.render("schools", sites=request.contact.sites)

    return checked


def _change(handler: SchoolHandler) -> PageHandler:
    """A refused change shows the home page as it now stands, with the reason."""

    async def checked(request: PageRequest, site: Site) -> Response:
        request.check_form()
        try:
            return await handler(request, site)
        except Conflict:
            return await pages.home(request, site, 409, Text("school.changed_meanwhile"))
        except Unavailable:
            raise
        except BrokerError as error:
            return await pages.home(request, site, 422, error.text)

    return _of_school(checked)


async def _go_home(request: PageRequest) -> Response:
    return request.redirect()


def _error_page(request: PageRequest, error: Exception) -> Response:
    match error:
        case TooManyAttempts():
            minutes = math.ceil(error.wait_s / 60)
            response = log_in.ask_for_address(request, 429, Text("school.too_many_requests", count=minutes))
            response.headers["Retry-After"] = str(math.ceil(error.wait_s))
            return response
        case HTTPException():
            return request.render("error", error.status_code, error=error.detail)
        case Unavailable():
            return request.render("error", 503, error=Text("school.unavailable"))
    log.error("a request to the schools' page failed", exc_info=error)
    return request.render("error", 500, error=Text("school.unavailable"))
