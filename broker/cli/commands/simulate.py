"""The `simulate` command: tries a policy on a season of simulated schools, and plots the result."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from broker.cli.options import FromStore
from broker.cli.output import check_output, say, table_row, warn, worded
from broker.errors import BrokerError
from broker.i18n import Text

if TYPE_CHECKING:
    from broker.files.meter_history.options import ReadOptions
    from broker.policy.programs.program import Program
    from broker.policy.site import Site
    from broker.simulator.measured_load import MeasuredLoads
    from broker.simulator.season import Replay

_DEFAULT_SITES = 200
_DEFAULT_POLICY = "taipower-schools"
_HEADINGS = (
    *(Text("table.event"), Text("table.schools"), Text("table.target_kw")),
    *(Text("table.true_kw"), Text("table.settled_kw"), Text("table.changes")),
)
_WIDTHS = (-16, 7, 10, 10, 10, 8)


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
    readings: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help="Replay on this meter history of --config's schools.")
    ] = None,
    unit: Annotated[str | None, typer.Option(help="This and the next three are as for `readings import`.")] = None,
    stamps: Annotated[Literal["start", "end"] | None, typer.Option(help="Which end of an interval a time is.")] = None,
    timezone: Annotated[str | None, typer.Option(help="Of times with no offset. By default the programme's.")] = None,
    dates: Annotated[Literal["dmy", "mdy"] | None, typer.Option(help="Whether day or month comes first.")] = None,
) -> None:
    """Replay a season through the real policy code, and plot target, baseline and load."""
    from broker.files.meter_history.options import ReadOptions, parse_timezone, parse_unit
    from broker.simulator.plot import plot_season
    from broker.simulator.season import Scenario, Season, made_up_sites

    if not 0 < target <= 2:
        raise BrokerError(Text("command.bad_target", target=target))
    if not 0 <= failing <= 1:
        raise BrokerError(Text("command.bad_failing", failing=failing))
    if from_store and (sites or not config):
        raise BrokerError(Text("command.store_needs_config"))
    if readings and (sites or not config):
        raise BrokerError(Text("command.readings_need_config"))
    check_output(output, ".png", ".svg", ".pdf")
    chosen, roster = _load(policy, config, program, from_store, made_up=bool(sites))
    scenario = Scenario(year, seed, events, target, failing)
    if readings:
        options = ReadOptions(
            unit=parse_unit(unit) if unit else None,
            stamps=stamps,
            timezone=parse_timezone(timezone) if timezone else None,
            dates=dates,
        )
        schools, loads = _measured(readings, options, chosen, roster)
        season = Season(chosen, schools, replace(scenario, days=tuple(loads.days())), loads)
    else:
        schools = _members(chosen, roster)
        if config and not sites and not schools:
            warn(Text("command.made_up_sites", program=chosen.id, count=_DEFAULT_SITES))
        season = Season(chosen, schools or made_up_sites(chosen, sites or _DEFAULT_SITES, seed), scenario)
    if not season.days() and readings:
        raise BrokerError(Text("command.no_day_in_readings", program=chosen.id))
    if not season.days():
        raise BrokerError(Text("command.no_program_day", program=chosen.id, year=year))

    say(table_row(_HEADINGS, _WIDTHS))
    replays = []
    for replay in season.replay():
        say(_line(chosen, replay))
        replays.append(replay)
    plot_season(chosen, replays, output, measured=bool(readings))
    say(Text("result.wrote", file=str(output)))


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
    return program, list(roster or ())


def _measured(
    files: list[Path], options: ReadOptions, program: Program, roster: list[Site]
) -> tuple[list[Site], MeasuredLoads]:
    """The programme's schools that the files have readings for, and their load."""
    from broker.files.meter_history.reader import read_history
    from broker.files.meter_history.source import MeterFile
    from broker.simulator.measured_load import MeasuredLoads
    from broker.simulator.season import SLOT_MINUTES

    named, members = [MeterFile(file, str(file)) for file in files], _members(program, roster)
    with read_history(named, roster, lambda _: program.zone, options, SLOT_MINUTES * 60) as history:
        if not (schools := _members(program, history.sites)):
            raise BrokerError(Text("command.no_school_in_readings", program=program.id))
        if len(schools) < len(members):
            warn(Text("command.schools_without_readings", count=len(members) - len(schools)))
        return schools, MeasuredLoads([history.readings(site.id) for site in schools], program.zone)


def _members(program: Program, sites: list[Site]) -> list[Site]:
    return [site for site in sites if site.program == program.id and not site.retired]


def _line(program: Program, replay: Replay) -> str:
    from broker.policy.settlement.delivery import total

    def kw(amount_kw: float | None, otherwise: str) -> str:
        return otherwise if amount_kw is None else f"{amount_kw:,.0f}"

    decision = replay.first_decision
    declined = Text("input.at", place="optOut", problem=decision.reason)
    notes = [warning.reason for warning in decision.warnings] if decision.opt_in else [declined]
    cells = (
        f"{replay.event.start.astimezone(program.zone):%Y-%m-%d %H:%M}",
        str(len(decision.dispatches)),
        kw(replay.target_kw, "-"),
        kw(replay.true_shed_kw, ""),
        kw(total(replay.rows).delivered_kw, Text("table.unknown")),
        str(replay.modifications),
    )
    return f"{table_row(cells, _WIDTHS)}  {worded(Text('input.clauses', clauses=notes))}".rstrip()
