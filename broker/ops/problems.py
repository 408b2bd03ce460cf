"""Every error of the API, as JSON that names the field and the cause."""

import logging
import math
from collections.abc import Mapping, Sequence
from typing import Any

from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel
from starlette.exceptions import HTTPException
from starlette.responses import Response

from broker.errors import BrokerError
from broker.files.sites.roster import RosterError
from broker.i18n import Text
from broker.ops.input_errors import input_error_text
from broker.ops.language import LocalizedText
from broker.services.users import InvalidUser, TooManyAttempts
from broker.store import Conflict, Unavailable
from broker.store.records.roster import RosterConflict

log = logging.getLogger(__name__)

_HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 503: {"Retry-After": "5"}}


class Problem(BaseModel):
    field: str | None = None
    row: int | None = None
    cause: str
    """What is wrong, in English."""
    cause_text: LocalizedText


class Problems(BaseModel):
    errors: Sequence[Problem]


class ApiError(HTTPException):
    def __init__(self, status: int, field: str | None, *causes: str) -> None:
        super().__init__(status, causes[0])
        self.field, self.causes = field, causes


def error_response(error: Exception) -> Response:
    if isinstance(error, TooManyAttempts):
        seconds = math.ceil(error.wait_s)
        error = ApiError(429, None, Text("access.too_many_attempts", seconds=seconds))
        error.headers = {"Retry-After": str(seconds)}
    status, problems = _explain(error)
    headers = getattr(error, "headers", None) or _HEADERS.get(status)
    return Response(Problems(errors=problems).model_dump_json(), status, headers, "application/json")


def _explain(error: Exception) -> tuple[int, list[Problem]]:
    match error:
        case ApiError():
            return error.status_code, [_problem(error.field, cause) for cause in error.causes]
        case HTTPException():
            return error.status_code, [_problem(None, _http_error_text(error))]
        case RequestValidationError():
            return 422, [_invalid(each) for each in error.errors()]
        case RosterError():
            return 422, [_problem(each.column, each.cause, each.row) for each in error.problems]
        case InvalidUser():
            return 422, [_problem(error.field, error.text)]
        case RosterConflict():
            return 409, [_problem(None, cause) for cause in error.problems]
        case Conflict():
            return 409, [_problem(None, Text("api.changed_meanwhile"))]
        case Unavailable():
            return 503, [_problem(None, error.text)]
        case BrokerError():
            return 422, [_problem(None, error.text)]
    log.error("a request to the API failed", exc_info=error)
    return 500, [_problem(None, Text("api.failed"))]


def _http_error_text(error: HTTPException) -> Text:
    if error.status_code == 404:
        return Text("api.not_found")
    return Text("api.method_not_allowed") if error.status_code == 405 else Text.of(error.detail)


def _invalid(error: Mapping[str, Any]) -> Problem:
    if error["type"] == "json_invalid" or tuple(error["loc"]) == ("body",):
        return _problem(None, Text("api.not_json"))
    problem = _problem(".".join(map(str, error["loc"][1:])), input_error_text(error))
    problem.cause = Text.of(error["msg"].removeprefix("Value error, "))  # The released field has pydantic's words.
    return problem


def _problem(field: str | None, cause: str, row: int | None = None) -> Problem:
    # It may quote the request, and JSON can spell half of a surrogate pair, which UTF-8 cannot.
    field = field and field.encode(errors="replace").decode()
    return Problem(field=field, row=row, cause=Text.of(cause), cause_text=LocalizedText.of(cause))
