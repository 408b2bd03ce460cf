"""The `forecast` command: what each programme can deliver, by hour."""

from __future__ import annotations

import asyncio
import json
from collections.abc import Iterator, Sequence
from datetime import date
from typing import TYPE_CHECKING, Annotated, Any

import typer

from broker.cli.options import ConfigFile
from broker.cli.output import table_row, warn, worded
from broker.errors import BrokerError
from broker.i18n import Text

if TYPE_CHECKING:
    from broker.context import Context
    from broker.policy.forecast.deliverable import Forecast
    from broker.policy.forecast.hourly import DayForecast
    from broker.policy.programs.program import Program
    from broker.policy.site import Site


def forecast(
    config: ConfigFile,
    day: Annotated[str | None, typer.Option(metavar="DATE", help="Only this day, not today and tomorrow.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON instead of tables.")] = False,
) -> None:
    """Show what each programme can deliver, by hour: the expected kW, and the firm kW that is met nine times in ten."""
    from broker.cli.roster_source import sites_to_use
    from broker.cli.store_access import attached
    from broker.files.configuration import load_configuration
    from broker.store.records.utility import LEADER

    chosen = None if day is None else _day(day)
    configuration = load_configuration(config)
    sites = [site for site in sites_to_use(configuration, from_store=True) or () if not site.retired]
    if not sites:
        raise BrokerError(Text("forecast.no_schools"))

    async def run() -> list[tuple[Program, list[DayForecast]]]:
        async with attached(configuration) as context:
            if not (running := await context.store.lease(LEADER).is_taken()):
                warn(Text("forecast.broker_stopped"))
            return [
                (program, await _days(context, program, members, chosen, running=running))
                for program in context.programs
                if (members := [site for site in sites if site.program == program.id])
            ]

    results = asyncio.run(run())
    if as_json:
        programs = [
            {"program": program.id, "timezone": program.timezone, "days": [_day_json(program, each) for each in days]}
            for program, days in results
        ]
        typer.echo(json.dumps({"programs": programs}, indent=2, ensure_ascii=False))
    else:
        typer.echo("\n\n".join("\n".join(_table(program, each)) for program, days in results for each in days))


def figures_of(made: Forecast) -> dict[str, Any]:
    return {name: getattr(made, name) for name in ("expected_kw", "firm_kw", "schools", "flying_blind")}


def _day(written: str) -> date:
    from broker.clock import Clock
    from broker.policy.programs.dates import parse_date

    try:
        day = parse_date(written)
    except ValueError:
        raise BrokerError(Text("forecast.bad_day", day=written)) from None
    if not 1971 <= day.year <= Clock().now().year + 100:
        raise BrokerError(Text("forecast.bad_day", day=written))
    return day


async def _days(
    context: Context, program: Program, sites: Sequence[Site], day: date | None, *, running: bool
) -> list[DayForecast]:
    """A day that is past is forecast as of its own midnight, for the schools as they are now."""
    from broker.policy.state import SiteState
    from broker.policy.timeline import DAY, Window
    from broker.services.forecasts import ForecastMaker
    from broker.store.records import states

    settings, now = context.settings, context.clock.now()
    schools = await states.of(context.store, sites, now, settings.downstream.offline_after)
    if not running:
        schools = [SiteState(state.site, opts=state.opts, history=state.history) for state in schools]
    today = program.day_of(now)
    if day and day < today:
        now = Window.of_day(day, program.zone).start
    maker = await ForecastMaker.open(context.store, program, schools, settings.telemetry.interval, now)
    return [(await maker.day(each)).whole for each in ([day] if day else [today, today + DAY])]


def _day_json(program: Program, day: DayForecast) -> dict[str, Any]:
    hours = [
        {
            "start": hour.window.start.astimezone(program.zone).isoformat(),
            "end": hour.window.end.astimezone(program.zone).isoformat(),
            **figures_of(hour.forecast),
        }
        for hour in day.hours
    ]
    return {"day": day.day.isoformat(), "closed": day.closed, "hours": hours}


def _table(program: Program, day: DayForecast) -> Iterator[str]:
    yield f"{program.id}, {day.day:%a %Y-%m-%d} ({program.timezone})"
    if day.closed or not day.hours:
        yield "  " + worded(Text("input.at", place="0 kW", problem=day.closed or Text("forecast.day_over")))
        return
    yield _row(Text("table.hour"), Text("table.expected_kw"), Text("table.firm_kw"), Text("table.schools"))
    for hour in day.hours:
        start, end = (each.astimezone(program.zone) for each in (hour.window.start, hour.window.end))
        made = hour.forecast
        yield _row(
            f"{start:%H:%M}-{end:%H:%M}", f"{made.expected_kw:,.1f}", f"{made.firm_kw:,.1f}", f"{made.schools:,}"
        )
    if day.flying_blind:
        yield "  " + worded(Text("forecast.flying_blind"))


def _row(*cells: str) -> str:
    return "  " + table_row(cells, (-11, 12, 12, 7), gap="  ")
