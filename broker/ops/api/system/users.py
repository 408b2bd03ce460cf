"""The users, as an admin keeps them. An admin who is confined to groups keeps only the users within those."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime

from fastapi import APIRouter

from broker.i18n import Text
from broker.ops.api.context import Api, ApiContext
from broker.ops.api.models import ApiModel, Paged, RecordView, ResultPage
from broker.ops.permissions import allow, whole_portfolio
from broker.ops.problems import ApiError
from broker.services import users
from broker.services.passwords import new_password
from broker.store import Transaction
from broker.store.access.users import User, UserRole

router = APIRouter(tags=["users"])


class Rights(ApiModel):
    role: UserRole
    groups: Sequence[str]
    """The groups of schools that the user is confined to. Empty for the whole portfolio."""


class NewUser(Rights):
    name: str
    groups: Sequence[str] = ()
    password: str | None = None
    """The user's password. Without it, the broker makes one."""


class UserView(RecordView):
    name: str
    role: UserRole
    groups: Sequence[str]
    added_at: datetime


class NewPassword(ApiModel):
    name: str
    password: str | None
    """The one that the broker made. It is shown only this once."""


@router.get("/users")
@allow("admin", confined=True)
async def list_users(api: Api, paging: Paged) -> ResultPage[UserView]:
    found = [user for user in await api.store.users.all() if api.caller.covers(user.groups)]
    return paging.page([UserView.model_validate(user) for user in paging.cut(found)], len(found))


@router.post("/users", status_code=201)
@allow("admin", confined=True)
async def add_user(api: Api, body: NewUser) -> NewPassword:
    groups = _groups(api, body)
    password = new_password() if body.password is None else body.password
    async with api.change("user.add", body.name.strip(), users.describe(body.role, groups)) as tx:
        user = await users.add(api.context, tx, body.name, body.role, groups, password)
    return NewPassword(name=user.name, password=password if body.password is None else None)


@router.put("/users/{name}")
@allow("admin", confined=True)
async def edit_user(api: Api, name: str, body: Rights) -> UserView:
    """Sets a user's role and groups. They hold from the user's next request."""
    groups = _groups(api, body)
    async with api.change("user.edit", name, users.describe(body.role, groups)) as tx:
        user = replace(await _another_user(api, tx, name), role=body.role, groups=groups)
        api.store.users.put(tx, user)
    return UserView.model_validate(user)


@router.post("/users/{name}/reset")
@allow("admin", confined=True)
async def reset_password(api: Api, name: str) -> NewPassword:
    """Makes a new password, and ends the user's sessions."""
    password = new_password()
    async with api.change("user.reset", name) as tx:
        user = await users.set_password(api.context, tx, await _another_user(api, tx, name), password)
    return NewPassword(name=user.name, password=password)


@router.delete("/users/{name}", status_code=204)
@allow("admin", confined=True)
async def remove_user(api: Api, name: str) -> None:
    """Ends the user's sessions at once. Their name stays in the audit trail."""
    async with api.change("user.remove", name) as tx:
        api.store.users.delete(tx, await _another_user(api, tx, name))


def _groups(api: ApiContext, rights: Rights) -> tuple[str, ...]:
    groups = users.checked_groups(rights.groups)
    if not api.caller.covers(groups):
        raise whole_portfolio(api.caller, "groups")
    return groups


async def _another_user(api: ApiContext, tx: Transaction, name: str) -> User:
    """A user whom the caller may change. Nobody may change themselves, so that an admin always remains."""
    user = await api.store.users.get(name, tx)
    if not user or not api.caller.covers(user.groups):
        raise ApiError(404, "name", Text("user.unknown", name=name))
    if user.name == api.caller.name:
        raise ApiError(409, "name", Text("user.oneself"))
    return user
