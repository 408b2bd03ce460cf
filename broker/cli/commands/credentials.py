"""The `credentials` commands."""

import asyncio
import csv
import io
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from broker.cli.options import ConfigFile
from broker.cli.output import note, warn, write_output
from broker.errors import BrokerError
from broker.i18n import Text
from broker.policy.site import Site

if TYPE_CHECKING:
    from broker.context import Context
    from broker.services.credentials import IssuedSecret

app = typer.Typer(help="Client secrets for OpenADR 3 schools. The broker may be running.", no_args_is_help=True)

CredentialAction = Literal["credentials.issue", "credentials.rotate", "credentials.revoke"]
SiteIds = Annotated[list[str] | None, typer.Option("--site", metavar="ID", help="A school. It may be repeated.")]


@app.command()
def issue(
    config: ConfigFile,
    site: SiteIds = None,
    every: Annotated[bool, typer.Option("--all", help="Every OpenADR 3 school that has no secret.")] = False,
) -> None:
    """Print new secrets as CSV, once. A school's earlier secret and its tokens stop working."""
    _print(asyncio.run(_run("credentials.issue", config, site or [], every)))


@app.command()
def rotate(
    config: ConfigFile,
    site: SiteIds = None,
    every: Annotated[bool, typer.Option("--all", help="Every OpenADR 3 school.")] = False,
) -> None:
    """Print new secrets as CSV, once. A school's earlier secret works until it first uses the new one."""
    _print(asyncio.run(_run("credentials.rotate", config, site or [], every)))


@app.command()
def revoke(
    config: ConfigFile,
    site: SiteIds = None,
    every: Annotated[bool, typer.Option("--all", help="Every OpenADR 3 school.")] = False,
) -> None:
    """End schools' secrets, tokens and webhooks at once."""
    asyncio.run(_run("credentials.revoke", config, site or [], every))


async def _run(action: CredentialAction, config: Path, site_ids: Sequence[str], every: bool) -> "list[IssuedSecret]":
    from broker.cli.store_access import attached, import_roster
    from broker.files.configuration import load_configuration
    from broker.services import credentials
    from broker.store import batches
    from broker.store.access.audit import Entry

    if bool(site_ids) == every:
        raise BrokerError(Text("command.site_or_all"))
    configuration = load_configuration(config)
    if not configuration.settings.downstream.openadr3:
        warn(Text("credentials.no_listener"))
    async with attached(configuration) as context:
        await import_roster(context, configuration)
        sites = await (_all(context, action) if every else _named(context, site_ids))
        if not sites:
            return []
        issued = []
        # Secrets are issued all or none, so that none is stored without being printed.
        for batch in batches(sites) if action == "credentials.revoke" else [sites]:
            async with context.store.transaction() as tx:
                if action == "credentials.revoke":
                    credentials.revoke(context, tx, batch)
                else:
                    issued = await credentials.issue(context, tx, batch, rotate=action == "credentials.rotate")
                subject = "" if every else ", ".join(site.id for site in batch)
                detail = Text("credentials.schools", count=len(batch))
                context.store.audit.record(tx, Entry(context.clock.now(), "command", "", action, subject, detail))
    note(Text("result.issued", count=len(sites)) if issued else Text("result.revoked", count=len(sites)))
    return issued


async def _all(context: "Context", action: CredentialAction) -> list[Site]:
    from broker.services.credentials import takes_secret

    sites = list(filter(takes_secret, await context.store.sites.all()))
    if not sites:
        raise BrokerError(Text("credentials.no_clients"))
    # A second `issue --all`, for the schools added since, must not shut out the rest.
    held = await context.store.clients.table.many([site.id for site in sites]) if action == "credentials.issue" else {}
    if held:
        warn(Text("credentials.kept", count=len(held)))
    return [site for site in sites if site.id not in held]


async def _named(context: "Context", site_ids: Sequence[str]) -> list[Site]:
    from broker.services.credentials import takes_secret

    roster: dict[str, Site] = {site.id: site for site in await context.store.sites.all()}
    for site_id in site_ids:
        if site_id not in roster:
            raise BrokerError(Text("credentials.unknown_site", site=site_id))
        if not takes_secret(roster[site_id]):
            raise BrokerError(Text("credentials.not_a_client", site=site_id))
    return [roster[site_id] for site_id in dict.fromkeys(site_ids)]


def _print(issued: "Sequence[IssuedSecret]") -> None:
    table = io.StringIO()
    writer = csv.writer(table, lineterminator="\n")
    writer.writerow(("site_id", "client_id", "client_secret"))
    writer.writerows((each.site_id, each.client_id, each.client_secret) for each in issued)
    write_output(None, table.getvalue().encode())
