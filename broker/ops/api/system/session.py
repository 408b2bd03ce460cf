"""Logging the console in and out."""

from collections.abc import Mapping, Sequence

from fastapi import APIRouter, Request, Response

from broker.i18n import Language, Text
from broker.ops.access import Access, address_of
from broker.ops.api.context import Api, ApiContext
from broker.ops.api.models import ApiModel
from broker.ops.permissions import Caller, CallerRole, allow
from broker.ops.problems import ApiError
from broker.services import users

router = APIRouter(tags=["session"])


class LogIn(ApiModel):
    """A user's name and password, or else one of the settings' tokens."""

    name: str | None = None
    password: str | None = None
    token: str | None = None


class PasswordChange(ApiModel):
    old_password: str
    password: str


class Session(ApiModel):
    role: CallerRole
    name: str | None
    """Null for a token."""
    groups: Sequence[str]
    """The groups of schools that the user is confined to. Empty for the whole portfolio."""
    csrf_token: str | None
    """The token that a caller with a cookie sends as X-CSRF-Token in every request but GET."""
    vtn_id: str
    timezone: str
    upload_bytes: int
    meter_upload_bytes: int
    program_names: Mapping[str, Mapping[Language, str]]
    """The programmes' names, by programme ID and then by language."""
    period_months: Mapping[str, Mapping[str, Sequence[int]]]
    """The months of the programmes' periods, by programme ID and then by the period's name in the policy."""


@router.get("/session")
@allow(confined=True)
async def get_session(api: Api) -> Session:
    return _session(api, api.caller)


@router.post("/session", openapi_extra={"security": []})
async def log_in(api: Api, body: LogIn, request: Request, response: Response) -> Session:
    """Exchanges a name and password, or a token, for a cookie. After several failures it answers 429 for a while."""
    access: Access = request.app.state.access
    match body:
        case LogIn(name=str(name), password=str(password), token=None):
            return _session(api, await access.log_in_by_name(name, password, request, response))
        case LogIn(name=None, password=None, token=str(token)):
            return _session(api, await access.log_in(token, request, response))
    raise ApiError(422, "token" if body.name is None else "password", Text("access.token_or_name"))


@router.put("/session/password")
@allow("viewer", confined=True)
async def change_password(api: Api, body: PasswordChange, request: Request, response: Response) -> Session:
    """Changes the user's own password, and ends their other sessions."""
    if not (user := api.caller.user):
        raise ApiError(403, "Authorization", Text("access.token_has_no_password"))
    if not await users.authenticate(api.context, user.name, body.old_password, address_of(request)):
        raise ApiError(422, "old_password", Text("access.wrong_old_password"))
    async with api.change("user.password", user.name) as tx:
        if await api.store.users.get(user.name, tx) != user:
            raise ApiError(409, None, Text("api.changed_meanwhile"))
        changed = await users.set_password(api.context, tx, user, body.password)
    return _session(api, await request.app.state.access.open_session(changed, request, response))


@router.delete("/session", status_code=204)
@allow("viewer", confined=True)
async def log_out(request: Request, response: Response) -> None:
    await request.app.state.access.log_out(request.state.caller, request, response)


def _session(api: ApiContext, caller: Caller) -> Session:
    return Session(
        role=caller.role,
        name=caller.name or None,
        groups=caller.groups,
        csrf_token=caller.csrf_token,
        vtn_id=api.settings.downstream.vtn_id,
        timezone=api.calendar_of().timezone,
        meter_upload_bytes=api.settings.limits.meter_upload_bytes,
        upload_bytes=api.settings.limits.upload_bytes,
        program_names={program.id: program.name for program in api.programs},
        period_months={program.id: {each.name: each.months for each in program.periods} for program in api.programs},
    )
