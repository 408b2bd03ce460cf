"""The `simulate` command: tries a policy on a season of simulated schools, and plots the result."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from broker.cli.options import FromStore
from broker.cli.output import check_output, warn
from broker.errors import BrokerError
from broker.i18n import Text

if TYPE_CHECKING:
    from broker.policy.programs.program import Program
    from broker.policy.site import Site
    from broker.simulator.season import Replay

_DEFAULT_SITES = 200
_DEFAULT_POLICY = "taipower-schools"


def simulate(
    policy: Annotated[
        str | None, typer.Option(help=f"A policy file or a shipped name; by default --config's, or {_DEFAULT_POLICY}.")
    ] = None,
    config: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Take the policies and the roster from this broker.yaml.")
    ] = None,
    from_store: FromStore = False,
    program: Annotated[str | None, typer.Option(help="The programme's id; by default the first.")] = None,
    sites: Annotated[
        int | None, typer.Option(min=1, max=5000, help=f"Made-up schools; by default the roster, or {_DEFAULT_SITES}.")
    ] = None,
    events: Annotated[int, typer.Option(min=1, max=20, help="Events in each period.")] = 4,
    target: Annotated[float, typer.Option(help="The shed asked for, as a part of capacity.")] = 0.6,
    failing: Annotated[float, typer.Option(help="The part of the schools that fail in each event.")] = 0.2,
    year: Annotated[int, typer.Option(min=2000, max=2100, help="Whose calendar to use.")] = 2026,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same season.")] = 0,
    output: Annotated[Path, typer.Option(metavar="FILE", help="The plot: .png, .svg or .pdf.")] = Path("season.png"),
) -> None:
    """Replay a season through the real policy code, and plot target, baseline and load."""
    from broker.simulator.plot import plot_season
    from broker.simulator.season import Scenario, Season, made_up_sites

    if not 0 < target <= 2:
        raise BrokerError(Text("command.bad_target", target=target))
    if not 0 <= failing <= 1:
        raise BrokerError(Text("command.bad_failing", failing=failing))
    if from_store and (sites or not config):
        raise BrokerError(Text("command.store_needs_config"))
    check_output(output, ".png", ".svg", ".pdf")
    chosen, roster = _load(policy, config, program, from_store, made_up=bool(sites))
    if config and not sites and not roster:
        warn(Text("command.made_up_sites", program=chosen.id, count=_DEFAULT_SITES))
    schools = roster or made_up_sites(chosen, sites or _DEFAULT_SITES, seed)
    season = Season(chosen, schools, Scenario(year, seed, events, target, failing))
    if not season.days():
        raise BrokerError(Text("command.no_program_day", program=chosen.id, year=year))

    typer.echo(f"{'Event':<16} {'Schools':>7} {'Target kW':>10} {'True kW':>10} {'Settled kW':>10} {'Changes':>8}")
    replays = []
    for replay in season.replay():
        typer.echo(_line(chosen, replay))
        replays.append(replay)
    plot_season(chosen, replays, output)
    typer.echo(f"Wrote {output}")


def _load(
    policy: str | None, config: Path | None, program_id: str | None, from_store: bool, made_up: bool
) -> tuple[Program, list[Site]]:
    from broker.cli.roster_source import sites_to_use
    from broker.files.configuration import load_configuration
    from broker.files.policies import load_policies

    configuration = load_configuration(config) if config else None
    if configuration and not policy:
        programs = configuration.programs
    else:
        programs = load_policies([policy or _DEFAULT_POLICY], Path.cwd())
    program = programs.get(program_id) if program_id else next(iter(programs), None)
    if program is None:
        raise BrokerError(
            Text("command.unknown_program", program=str(program_id), programs=[each.id for each in programs])
        )
    roster = sites_to_use(configuration, from_store) if configuration and not made_up else None
    return program, [site for site in roster or () if site.program == program.id and not site.retired]


def _line(program: Program, replay: Replay) -> str:
    from broker.policy.settlement.delivery import total

    def kw(amount_kw: float | None, otherwise: str) -> str:
        return f"{otherwise:>10}" if amount_kw is None else f"{amount_kw:>10,.0f}"

    decision = replay.first_decision
    notes = [warning.reason for warning in decision.warnings] if decision.opt_in else [f"optOut: {decision.reason}"]
    return (
        f"{replay.event.start.astimezone(program.zone):%Y-%m-%d %H:%M} {len(decision.dispatches):>7} "
        f"{kw(replay.target_kw, '-')} {kw(replay.true_shed_kw, '')} {kw(total(replay.rows).delivered_kw, 'unknown')} "
        f"{replay.modifications:>8}  {'; '.join(notes)}"
    ).rstrip()
