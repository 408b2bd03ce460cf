"""Logging the console in and out."""

from collections.abc import Mapping

from fastapi import APIRouter, Request, Response

from broker.ops.access import Caller, Role
from broker.ops.api.context import Api, ApiContext
from broker.ops.api.models import ApiModel
from broker.policy.programs.program import Language

router = APIRouter(tags=["session"])


class LogIn(ApiModel):
    token: str


class Session(ApiModel):
    role: Role
    csrf_token: str | None
    """The token that a caller with a cookie sends as X-CSRF-Token in every request but GET."""
    vtn_id: str
    timezone: str
    upload_bytes: int
    meter_upload_bytes: int
    program_names: Mapping[str, Mapping[Language, str]]
    """The programmes' names, by programme ID and then by language."""


@router.get("/session")
async def get_session(api: Api, request: Request) -> Session:
    return _session(api, request.state.caller)


@router.post("/session", openapi_extra={"security": []})
async def log_in(api: Api, body: LogIn, request: Request, response: Response) -> Session:
    """Exchanges a token for a cookie."""
    return _session(api, await request.app.state.access.log_in(body.token, request, response))


@router.delete("/session", status_code=204)
async def log_out(request: Request, response: Response) -> None:
    await request.app.state.access.log_out(request.state.caller, request, response)


def _session(api: ApiContext, caller: Caller) -> Session:
    return Session(
        role=caller.role,
        csrf_token=caller.csrf_token,
        vtn_id=api.settings.downstream.vtn_id,
        timezone=api.calendar_of().timezone,
        meter_upload_bytes=api.settings.limits.meter_upload_bytes,
        upload_bytes=api.settings.limits.upload_bytes,
        program_names={program.id: program.name for program in api.programs},
    )
