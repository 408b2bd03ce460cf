"""The `oadr-broker` command. Each subcommand imports what it needs only when it runs."""

import io
import sys
from typing import Annotated

import typer

from broker import __version__
from broker.cli.commands import (
    backtest,
    backup,
    certs,
    check,
    credentials,
    decode,
    demo,
    forecast,
    init,
    periods,
    plan,
    readings,
    serve,
    settle,
    simulate,
    sites,
    users,
)
from broker.cli.output import worded
from broker.cli.serving.garbage import start_and_exit_quickly
from broker.errors import BrokerError

app = typer.Typer(
    help="An OpenADR 2 and 3 aggregator: one VEN to the utility, the VTN to thousands of schools.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for command in (
    demo.demo,
    init.init,
    check.check,
    serve.serve,
    plan.plan,
    decode.decode,
    simulate.simulate,
    backtest.backtest,
    forecast.forecast,
    settle.settle,
    periods.statements,
    backup.backup,
    backup.restore,
):
    app.command()(command)
app.add_typer(sites.app, name="sites")
app.add_typer(readings.app, name="readings")
app.add_typer(periods.app, name="periods")
app.add_typer(certs.app, name="certs")
app.add_typer(credentials.app, name="credentials")
app.add_typer(users.app, name="users")


def _print_version(asked: bool) -> None:
    if asked:
        print(f"oadr-broker {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    pass


def _print_in_any_locale() -> None:
    """What is saved or piped is UTF-8, as JSON must be. A terminal shows what it can."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding=None if sys.stdout.isatty() else "utf-8", errors="backslashreplace")


def main() -> None:
    start_and_exit_quickly()
    _print_in_any_locale()
    try:
        app()
    except BrokerError as error:
        sys.exit(f"error: {worded(error.text)}")
    except OSError as error:
        sys.exit(f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}")
