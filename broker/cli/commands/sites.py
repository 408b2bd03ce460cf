"""The `sites` commands."""

import asyncio
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from broker.cli.options import ConfigFile
from broker.cli.output import check_output, note, say, warn, write_output
from broker.errors import BrokerError
from broker.i18n import Text
from broker.policy.site import Site

if TYPE_CHECKING:
    from broker.context import Context
    from broker.store.access.audit import AuditAction
    from broker.store.records.roster import Changes

app = typer.Typer(help="Import and export the roster. The broker may be running.", no_args_is_help=True)

_LISTED = 50


@app.command("import")
def import_(
    config: ConfigFile,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A roster: CSV, TSV, xlsx, ods or xls.")],
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Show the changes, and make none.")] = False,
    retire_missing: Annotated[bool, typer.Option("--retire-missing", help="Retire sites that it leaves out.")] = False,
    override_plan_lock: Annotated[bool, typer.Option("--override-plan-lock", help="Allow a change of plan.")] = False,
    allow_lockout: Annotated[
        bool, typer.Option("--allow-lockout", help="Allow an empty column of fingerprints or XMPP addresses.")
    ] = False,
    encoding: Annotated[str | None, typer.Option(help="The file's encoding, if it cannot be told.")] = None,
) -> None:
    """Add and update sites from a file, all or nothing."""
    from broker.cli.store_access import attached
    from broker.files.configuration import load_configuration
    from broker.files.sites.roster import read_roster_file
    from broker.files.text import read_file
    from broker.store.records import roster

    configuration = load_configuration(config, roster=False)
    listed = read_roster_file(read_file(file), str(file), programs=configuration.programs, encoding=encoding)
    note(Text("result.roster_read", file=str(file), count=len(listed.sites)))
    for warning in listed.ignored.warnings(str(file)):
        warn(warning)

    async def run() -> "Changes":
        async with attached(configuration) as context:
            await _start_from_settings(context, config, file)
            changes = await roster.preview(
                context.store,
                context.programs,
                listed.sites,
                context.clock.now(),
                retire=None if retire_missing else (),
                keep=listed.absent,
                override_plan_lock=override_plan_lock,
                allow_lockout=allow_lockout,
            )
            if not dry_run:
                await save(context, changes, "roster.import", file.name)
            return changes

    changes = asyncio.run(run())
    for before, after in changes.pairs[:_LISTED]:
        say(Text("input.at", place=after.id, problem=_difference(before, after)))
    if len(changes.pairs) > _LISTED:
        say(Text("result.and_more", count=len(changes.pairs) - _LISTED))
    say(Text("result.dry_run", result=changes.text) if dry_run else changes.text)


@app.command()
def export(
    config: ConfigFile,
    file: Annotated[Path | None, typer.Argument(metavar="FILE", help="A .csv or .xlsx file; else stdout.")] = None,
) -> None:
    """Write the roster in a form that `sites import` reads back unchanged."""
    from broker.cli.store_access import attached, import_roster
    from broker.files.configuration import load_configuration
    from broker.files.sites.roster import write_roster

    check_output(file, ".csv", ".xlsx")
    configuration = load_configuration(config)

    async def run() -> Sequence[Site]:
        async with attached(configuration) as context:
            await import_roster(context, configuration)
            return await context.store.sites.all()

    write_output(file, write_roster(asyncio.run(run()), "xlsx" if file and file.suffix.lower() == ".xlsx" else "csv"))


async def save(context: "Context", changes: "Changes", action: "AuditAction", subject: str) -> None:
    from broker.store import Conflict
    from broker.store.access.audit import Entry
    from broker.store.records import roster

    if not changes.pairs:
        return
    now = context.clock.now()
    try:
        async with context.store.transaction() as tx:
            await roster.apply(context.store, tx, changes, now)
            context.store.audit.record(tx, Entry(now, "command", "", action, subject, changes.text))
    except Conflict:
        raise BrokerError(Text("command.roster_changed")) from None


async def _start_from_settings(context: "Context", config: Path, file: Path) -> None:
    """The settings' roster comes first, or the broker's first start would write it over this import."""
    from broker.cli.store_access import import_roster
    from broker.files.configuration import load_configuration

    named = context.settings.sites
    if named and named.exists() and not named.samefile(file) and not await context.store.sites.file_digest():
        await import_roster(context, load_configuration(config))


def _difference(before: Site | None, after: Site) -> str:
    if not before:
        return Text("result.added")
    values = ((field.name, getattr(before, field.name), getattr(after, field.name)) for field in fields(Site))
    return "; ".join(f"{name} {_shown(old)} -> {_shown(new)}" for name, old, new in values if old != new)


def _shown(value: object) -> str:
    return (" ".join(map(str, value)) if isinstance(value, tuple) else str(value)) or "none"
