"""The `users` commands."""

import asyncio
import getpass
import json
import sys
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal, TypeVar

import typer

from broker.cli.options import ConfigFile
from broker.cli.output import note, warn, worded
from broker.errors import BrokerError
from broker.i18n import NO_TEXT, Text

if TYPE_CHECKING:
    from broker.context import Context
    from broker.store import Transaction
    from broker.store.access.audit import AuditAction
    from broker.store.access.users import User

T = TypeVar("T")

app = typer.Typer(help="Keep the people who may log in. The broker may be running.", no_args_is_help=True)

UserName = Annotated[str, typer.Argument(metavar="NAME", help="What the user logs in as, in any case.")]
PasswordStdin = Annotated[
    bool, typer.Option("--password-stdin", help="Read the password from standard input; else one is made and printed.")
]


@app.command()
def add(
    name: UserName,
    config: ConfigFile,
    role: Annotated[
        Literal["admin", "operator", "viewer"],
        typer.Option(help="A viewer looks, an operator also changes, and an admin also keeps the users."),
    ],
    group: Annotated[
        list[str] | None, typer.Option(help="Confine the user to this group of the roster. It may be repeated.")
    ] = None,
    password_stdin: PasswordStdin = False,
) -> None:
    """Add a user."""
    from broker.services import users

    password = _password(password_stdin)

    async def change(context: "Context", tx: "Transaction") -> "User":
        user = await users.add(context, tx, name, role, group or (), password)
        _audit(context, tx, "user.add", user, users.describe(role, user.groups))
        await _warn_of_unknown_groups(context, user)
        return user

    user = _run(config, change)
    note(Text("result.user_added", name=user.name, rights=users.describe(role, user.groups)))
    if not password_stdin:
        print(password)


@app.command("list")
def list_(config: ConfigFile, as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False) -> None:
    """List the users, with their roles and groups."""
    found = _run(config, lambda context, _: context.store.users.all())
    if as_json:
        listed = [{"name": user.name, "role": user.role, "groups": user.groups} for user in found]
        print(json.dumps(listed, ensure_ascii=False, indent=2))
        return
    for user in found:
        print(user.name, user.role, ", ".join(user.groups) or worded(Text("result.all_schools")), sep="\t")
    if not found:
        note(Text("result.no_users"))


@app.command()
def remove(name: UserName, config: ConfigFile) -> None:
    """Remove a user, and end their sessions."""

    async def change(context: "Context", tx: "Transaction") -> "User":
        user = await _existing(context, tx, name)
        context.store.users.delete(tx, user)
        _audit(context, tx, "user.remove", user)
        return user

    note(Text("result.user_removed", name=_run(config, change).name))


@app.command()
def reset(name: UserName, config: ConfigFile, password_stdin: PasswordStdin = False) -> None:
    """Give a user a new password, and end their sessions."""
    from broker.services import users

    password = _password(password_stdin)

    async def change(context: "Context", tx: "Transaction") -> "User":
        user = await users.set_password(context, tx, await _existing(context, tx, name), password)
        _audit(context, tx, "user.reset", user)
        return user

    note(Text("result.password_reset", name=_run(config, change).name))
    if not password_stdin:
        print(password)


def _run(config: Path, step: Callable[["Context", "Transaction"], Awaitable[T]]) -> T:
    from broker.cli.store_access import attached
    from broker.files.configuration import load_configuration
    from broker.store import Conflict

    configuration = load_configuration(config, roster=False)

    async def run() -> T:
        async with attached(configuration) as context, context.store.transaction() as tx:
            return await step(context, tx)

    try:
        return asyncio.run(run())
    except Conflict:
        raise BrokerError(Text("api.changed_meanwhile")) from None


def _password(from_stdin: bool) -> str:
    from broker.services.passwords import new_password

    if not from_stdin:
        return new_password()
    if sys.stdin.isatty():
        return getpass.getpass()
    try:
        return sys.stdin.buffer.readline().decode("utf-8-sig").rstrip("\r\n")
    except UnicodeDecodeError:
        raise BrokerError(Text("user.password_not_utf8")) from None


async def _existing(context: "Context", tx: "Transaction", name: str) -> "User":
    if not (user := await context.store.users.get(name, tx)):
        raise BrokerError(Text("user.unknown", name=name))
    return user


def _audit(context: "Context", tx: "Transaction", action: "AuditAction", user: "User", detail: Text = NO_TEXT) -> None:
    from broker.store.access.audit import Entry

    context.store.audit.record(tx, Entry(context.clock.now(), "command", "", action, user.name, detail))


async def _warn_of_unknown_groups(context: "Context", user: "User") -> None:
    """It is no error, since a county's log-in may be made before its schools are imported."""
    from broker.files.text import suggestion

    sites = await context.store.sites.all()
    known = {site.group for site in sites if site.group}
    for group in user.groups:
        if known and group not in known:
            warn(Text("user.unknown_group", group=group, hint=suggestion(group, known)))
