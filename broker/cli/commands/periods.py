"""The `periods` commands, and `statements`."""

from __future__ import annotations

import asyncio
import json
from collections.abc import Awaitable, Callable
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from broker.cli.commands.settle import catch_up
from broker.cli.options import ConfigFile
from broker.cli.output import note, say, warn
from broker.cli.progress import progress
from broker.cli.serving.garbage import reduce_garbage_collection
from broker.errors import BrokerError
from broker.i18n import Text
from broker.policy.settlement import money

if TYPE_CHECKING:
    from broker.context import Context
    from broker.policy.programs.program import Period, Program
    from broker.policy.settlement.periods import ClosedPeriod, PeriodIndex
    from broker.policy.settlement.statement import SchoolStatement
    from broker.store.access.audit import AuditAction, Entry
    from broker.store.records.events import EventRecord

app = typer.Typer(help="Close the books on a period. The broker may be running.", no_args_is_help=True)

PeriodName = Annotated[str, typer.Argument(metavar="PERIOD", help="Such as 2027-may-june.")]
OnlyProgram = Annotated[str | None, typer.Option(metavar="ID", help="Only this programme.")]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Say what it would come to, and change nothing.")]


@app.command()
def close(
    period: PeriodName,
    config: ConfigFile,
    program: OnlyProgram = None,
    early: Annotated[bool, typer.Option("--early", help="Before its end. Later events become adjustments.")] = False,
    dry_run: DryRun = False,
) -> None:
    """Freeze a period's figures, and pay the open adjustments with it. It cannot be undone."""
    from broker.services.books import closing, statements

    async def run(context: Context) -> None:
        chosen = _periods_named(context, period, program)
        await _require_ready(context, chosen, early)
        for rules, one in chosen:
            index = await context.store.periods.index()
            if dry_run and not index.find(rules.id, period):
                draft = await closing.draft(context, index, rules, one)
                _report(Text("result.would_close"), draft.period, draft.statements())
                continue
            entry = _entry(context, "period.close", rules.id, period)
            changed = await closing.close(context, rules, one, entry, early=early)
            index = await context.store.periods.index()
            (closed,) = statements.closed_periods(index, period, rules.id)
            found = await statements.of_period(context.store, index, closed)
            _report(Text("result.is_closed") if changed else Text("result.was_closed"), closed, found)

    _run(config, run)


@app.command("list")
def list_(config: ConfigFile, as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False) -> None:
    """List the closed periods: what each pays, and the adjustments to it since."""

    async def run(context: Context) -> None:
        index = await context.store.periods.index()
        if index.closed:
            await _catch_up_closed(context, index)
            index = await context.store.periods.index()
        described = [await _describe(context, index, period) for period in index.closed]
        if as_json:
            print(json.dumps(described, ensure_ascii=False, indent=2, default=float))
        elif described:
            say(Text("input.lines", lines=list(map(_listing, described))))
        else:
            note(Text("result.none_closed"))

    _run(config, run)


@app.command()
def reprice(
    period: PeriodName,
    config: ConfigFile,
    program: Annotated[str, typer.Option(metavar="ID", help="The programme.")],
    rate: Annotated[float, typer.Option(metavar="AMOUNT", help="What a kWh should have earned.")],
    dry_run: DryRun = False,
) -> None:
    """Correct a closed period's rate. Its figures stay, and the difference becomes adjustments."""
    from broker.services.books import closing, statements, summary

    if not 0 <= rate <= money.HIGHEST_RATE:
        raise BrokerError(Text("period.bad_rate", rate=rate, most=money.HIGHEST_RATE))

    async def run(context: Context) -> None:
        index = await context.store.periods.index()
        (closed,) = statements.closed_periods(index, period, program)
        if not dry_run:
            await closing.correct_rate(context, closed, rate, _entry(context, "period.reprice", program, period))
        later = await summary.later_sums(context.store, index.with_rate(closed, rate), closed)
        count, amount = later.open_count, money.written(later.open_amount, closed.currency)
        if dry_run:
            say(Text("result.would_reprice", program=program, period=period, count=count, amount=amount))
        else:
            say(Text("result.repriced", program=program, period=period, count=count, amount=amount))

    _run(config, run)


def statements(
    period: PeriodName,
    config: ConfigFile,
    output: Annotated[Path, typer.Option(metavar="DIR", help="A folder that is new or empty.")],
    program: OnlyProgram = None,
) -> None:
    """Write a closed period's statements, a summary for each group, and the file of payments."""
    from broker.services.books.folder import write_folder
    from broker.services.books.statements import closed_periods, languages_of, of_period

    if output.exists() and (not output.is_dir() or any(output.iterdir())):
        raise BrokerError(Text("period.folder_in_use", folder=str(output)))

    async def run(context: Context) -> None:
        index = await context.store.periods.index()
        closed = closed_periods(index, period, program)
        found = [each for one in closed for each in await of_period(context.store, index, one)]
        languages = await languages_of(context, found)
        with progress(Text("progress.statements")) as show:
            await asyncio.to_thread(write_folder, output, found, languages, partial(show, Text("progress.writing")))
        programs = [each.program for each in closed]
        say(Text("result.statements", count=len(found), programs=programs, folder=str(output)))

    _run(config, run)


def _periods_named(context: Context, name: str, only: str | None) -> list[tuple[Program, Period]]:
    """Each programme that has a period of that name, with the period."""
    from broker.services.books.closing import periods_named

    if only is not None and only not in context.programs:
        raise BrokerError(Text("settlement.unknown_program", program=only, programs=sorted(context.programs.ids)))
    return periods_named([each for each in context.programs if only in (None, each.id)], name, context.clock.now())


async def _require_ready(context: Context, chosen: list[tuple[Program, Period]], early: bool) -> None:
    """Brings the settlements up to date, and checks every programme before any is closed."""
    from broker.services.books import closing

    index = await context.store.periods.index()
    await _catch_up_closed(context, index)
    for program, period in chosen:
        if not index.find(program.id, period.name):
            records = await closing.events_in(context, index, program, period)
            await _settle(context, records)
            await closing.wait_for_settlements(context, records)
            await closing.require_ready(context, program, period, early=early)


async def _catch_up_closed(context: Context, index: PeriodIndex) -> None:
    """Brings the adjustments up to date, whether or not a worker is running."""
    records = await context.store.events.starting(until=context.clock.now())
    programs = {each.key: context.programs.get(each.program or "") for each in records}
    await _settle(
        context, [each for each in records if (own := programs[each.key]) and index.period_of(each.event, own)]
    )


async def _settle(context: Context, records: list[EventRecord]) -> None:
    with progress(Text("progress.events")) as show:
        await catch_up(context, records, partial(show, Text("progress.settling")))


async def _describe(context: Context, index: PeriodIndex, period: ClosedPeriod) -> dict[str, Any]:
    from broker.services.books import statements, summary

    return {
        "program": period.program,
        "period": period.name,
        "closed_at": period.closed_at.isoformat(timespec="seconds"),
        "currency": period.currency,
        "rate_per_kwh": period.rate_per_kwh,
        "corrected_rate_per_kwh": index.corrected_rates.get(period.number),
        "totals": asdict(summary.sums_of(await statements.of_period(context.store, index, period))),
        "later": asdict(await summary.later_sums(context.store, index, period)),
        "policy_rate_difference": await summary.policy_rate_difference(context, index, period),
    }


def _listing(books: dict[str, Any]) -> Text:
    later, difference = books["later"], books["policy_rate_difference"]
    line = Text(
        "result.closed_period",
        program=books["program"],
        period=books["period"],
        total=money.written(books["totals"]["total"], books["currency"]),
        count=books["totals"]["statements"],
        paid=f"{later['paid_amount']:,}",
        open=f"{later['open_amount']:,}",
    )
    return line if difference is None else Text("result.new_rate", listing=line, amount=f"{difference:,}")


def _report(state: Text, period: ClosedPeriod, found: list[SchoolStatement]) -> None:
    from broker.services.books.summary import sums_of

    sums = sums_of(found)
    say(
        Text(
            "result.closing",
            program=period.program,
            period=period.name,
            state=state,
            count=sums.statements,
            total=money.written(sums.total, period.currency),
            events=f"{sums.events_amount:,}",
            adjustments=f"{sums.adjustments_amount:,}",
        )
    )
    if found and period.rate_per_kwh is None:
        warn(Text("period.no_rate", program=period.program, period=period.name))
    if sums.unknown:
        warn(Text("period.unknown_deliveries", count=sums.unknown, program=period.program))


def _entry(context: Context, action: AuditAction, program: str, period: str) -> Entry:
    from broker.store.access.audit import Entry

    return Entry(context.clock.now(), "command", "", action, f"{program} {period}")


def _run(config: Path, work: Callable[[Context], Awaitable[None]]) -> None:
    from broker.cli.store_access import attached
    from broker.files.configuration import load_configuration

    async def run() -> None:
        async with attached(load_configuration(config)) as context:
            await work(context)

    reduce_garbage_collection()
    asyncio.run(run())
