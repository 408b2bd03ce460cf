"""The `backtest` command: how far each baseline method can be trusted, on the stored readings."""

from __future__ import annotations

import asyncio
import itertools
import math
from collections.abc import Iterator
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from broker.cli.options import ConfigFile
from broker.cli.output import check_output, note, say, table_row, warn
from broker.cli.progress import Show, progress
from broker.errors import BrokerError
from broker.i18n import Text

if TYPE_CHECKING:
    from broker.context import Context
    from broker.engine.backtest import Backtest, Score
    from broker.policy.programs.program import Program

_PLOT = Path("backtest.png")
_WORST_SCHOOLS = 5
_HEADINGS = (Text("table.bias"), Text("table.error"), Text("table.error_kw"), Text("table.of_load"))
_WIDTHS = (-32, 8, 8, 10, 8, 12)
_AT_ONCE = 500
"""Schools whose history is in memory together."""


def backtest(
    config: ConfigFile,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, and plot only if --output is given.")] = False,
    program: Annotated[str | None, typer.Option(metavar="ID", help="Only this programme.")] = None,
    days: Annotated[int, typer.Option(min=1, max=80, help="Hold events on this many of the latest school days.")] = 20,
    target: Annotated[float, typer.Option(help="The shed to compare errors with, as a part of capacity.")] = 0.6,
    output: Annotated[
        Path | None, typer.Option(metavar="FILE", help=f"The plot: .png, .svg or .pdf; by default {_PLOT}.")
    ] = None,
) -> None:
    """Score each baseline method on the stored readings, in events that never happened."""
    import msgspec

    from broker.cli.store_access import attached
    from broker.files.configuration import load_configuration

    if not 0 < target <= 2:
        raise BrokerError(Text("command.bad_target", target=target))
    output = output or (None if as_json else _PLOT)
    check_output(output, ".png", ".svg", ".pdf")
    configuration = load_configuration(config)
    if program is not None and program not in configuration.programs:
        raise BrokerError(Text("command.unknown_program", program=program, programs=configuration.programs.ids))
    chosen = [each for each in configuration.programs if program in (None, each.id)]

    async def run() -> list[Backtest | None]:
        async with attached(configuration) as context:
            with progress(Text("progress.baselines")) as show:
                return [await _backtest(context, each, days, target, show) for each in chosen]

    results = asyncio.run(run())
    if not (backtests := [each for each in results if each]):
        raise BrokerError(Text("baseline.nothing_to_backtest"))
    for each, result in zip(chosen, results, strict=True):
        if not result:
            warn(Text("baseline.not_backtested", program=each.id))
    if as_json:
        typer.echo(msgspec.json.format(msgspec.json.encode({"target": target, "programs": backtests})).decode())
    else:
        say(Text("input.lines", lines=[line for each in backtests for line in _report(each, target)]))
    if output:
        from broker.cli.backtest_plot import plot_backtests

        plot_backtests(backtests, output)
        (note if as_json else say)(Text("result.wrote", file=str(output)))


async def _backtest(context: Context, program: Program, days: int, target: float, show: Show) -> Backtest | None:
    """A large portfolio is dealt into parts, each of which learns by itself."""
    from broker.engine.backtest import Predictions, event_starts, methods_of, predict, score
    from broker.jobs.learn import program_schools
    from broker.policy.baseline.profile import whole_days
    from broker.policy.baseline.training import DAYS_READ
    from broker.store.metering.event_load import PastReader

    schools = await program_schools(context.store, program)
    count = math.ceil(len(schools) / _AT_ONCE)
    parts = [schools[number::count] for number in range(count)]
    lookback = whole_days(program, program.day_of(context.clock.now()), days + DAYS_READ)
    reader = await PastReader.open(context.store, program, lookback)
    ordinals: set[int] = set()
    for part in parts:
        ordinals.update((await reader.read(part)).ordinals[:days].ravel().tolist())
    if not (starts := event_starts(program, [date.fromordinal(each) for each in sorted(ordinals - {0})[-days:]])):
        return None

    steps, total = itertools.count(1), count * len(starts) * len(methods_of(program))

    def done() -> None:
        show(Text("progress.backtesting", program=program.id), next(steps), total)

    predictions = [
        await asyncio.to_thread(predict, program, [each.site for each in part], await reader.read(part), starts, done)
        for part in parts
    ]
    sites = [state.site for part in parts for state in part]
    return score(program, sites, starts, Predictions.joined(predictions), target, _WORST_SCHOOLS)


def _report(result: Backtest, target: float) -> Iterator[str]:
    first, last, events = str(result.starts[0].date()), str(result.starts[-1].date()), len(result.starts)
    yield Text("result.backtest", program=result.program, schools=result.schools, events=events, first=first, last=last)
    yield Text("result.backtest_scale", target=target)
    yield ""
    yield table_row((Text("table.method"), *_HEADINGS, Text("table.each_school")), _WIDTHS)
    for each in result.methods:
        name = Text("table.in_use", method=each.method) if each.in_use else each.method
        yield table_row((name, *_cells(each.portfolio), _percent(each.each_school.error_of_shed)), _WIDTHS)
    if result.gave_way:
        yield Text("result.gave_way", count=result.gave_way)
    in_use = next(each for each in result.methods if each.in_use)
    yield ""
    yield table_row((Text("table.worst_schools", method=in_use.method), *_HEADINGS), _WIDTHS)
    for school in in_use.worst_schools:
        name = "" if school.name == school.site_id else school.name
        yield f"{table_row((school.site_id, *_cells(school)), _WIDTHS)}  {name}".rstrip()
    yield ""


def _cells(score: Score) -> list[str]:
    bias, error = _percent(score.bias_of_shed, "+"), _percent(score.error_of_shed)
    return [bias, error, f"{score.error_kw:,.1f}", _percent(score.error_of_load)]


def _percent(part: float | None, sign: str = "") -> str:
    return "-" if part is None else f"{part:{sign}.1%}"
