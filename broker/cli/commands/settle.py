"""The `settle` command."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Callable, Sequence
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from broker.cli.options import ConfigFile
from broker.cli.output import check_output, note, write_output
from broker.cli.progress import progress
from broker.cli.serving.garbage import reduce_garbage_collection
from broker.errors import BrokerError
from broker.i18n import Text

if TYPE_CHECKING:
    from broker.context import Context
    from broker.policy.event import EventKey
    from broker.store.records.events import EventRecord

_SOON = timedelta(seconds=10)
"""A worker waits a moment for more readings before it settles. This command does not."""


def settle(
    config: ConfigFile,
    event: Annotated[str | None, typer.Option(metavar="ID", help="Only this event, by its eventID.")] = None,
    period: Annotated[str | None, typer.Option(metavar="NAME", help="Only this period.")] = None,
    program: Annotated[str | None, typer.Option(metavar="ID", help="Only this programme.")] = None,
    site: Annotated[str | None, typer.Option(metavar="ID", help="Only this school.")] = None,
    by: Annotated[
        Literal["event", "period", "school"],
        typer.Option(help="A line for each school in each event, in each period, or over all time."),
    ] = "event",
    format: Annotated[
        Literal["csv", "json", "xlsx"] | None, typer.Option(help="By default as --output is named, or else csv.")
    ] = None,
    output: Annotated[Path | None, typer.Option(metavar="FILE", help="Write here, not to standard output.")] = None,
) -> None:
    """Write what each school was asked, what it delivered and what it is owed."""
    from broker.cli.store_access import attached
    from broker.files.configuration import load_configuration
    from broker.ops.settlement import export, select

    check_output(output)
    suffix = output.suffix.lower() if output else ""
    chosen = format or ("json" if suffix == ".json" else "xlsx" if suffix == ".xlsx" else "csv")
    if chosen == "xlsx" and not output:
        raise BrokerError(Text("command.workbook_needs_file"))

    async def run() -> bytes:
        async with attached(load_configuration(config)) as context:
            key = None if event is None else await _key_of(context, event.strip())
            records = await select(context, event_key=key, period=period, program=program)
            with progress(Text("progress.events")) as show:
                await catch_up(context, records, partial(show, Text("progress.settling")))
                data = await export(
                    context,
                    event_key=key,
                    period=period,
                    program=program,
                    site_id=site,
                    by=by,
                    format=chosen,
                    progress=partial(show, Text("progress.reading")),
                )
            await _report_activations(context, records, program, and_present=not (event or period))
            return data

    reduce_garbage_collection()
    write_output(output, asyncio.run(run()))


async def _key_of(context: Context, event_id: str) -> EventKey:
    """The latest event of that ID: a utility may use one again."""
    for record in reversed(await context.store.events.starting()):
        if event_id in (record.event_id, record.key):
            return record.key
    for period in reversed((await context.store.periods.index()).closed):
        for event in reversed(period.events.values()):
            if event_id in (event.event_id, event.key):
                return event.key
    raise BrokerError(Text("command.unknown_event", event=event_id))


async def catch_up(context: Context, records: Sequence[EventRecord], show: Callable[[int, int], None]) -> None:
    """Does what a worker would, under the same lease, so the figures are current whether or not one is running."""
    from broker.jobs.settle import outdated
    from broker.jobs.settle import settle as settle_event
    from broker.policy.event import EventKey
    from broker.store import Conflict
    from broker.store.metering.pages import Page
    from broker.store.queue.work import Kind, Task

    store, work = context.store, context.store.work
    due = await work.overdue(context.clock.now() + _SOON)
    settled = await store.settlements.table.many([record.key for record in records])
    # New readings make a settlement due only once they have been rolled up.
    unsummed_from = [Page.named(task.subject).start for task in due if task.kind is Kind.ROLL_UP]
    by_old_rules = await outdated(context)
    stale = [
        task
        for record in records
        if (task := Task(Kind.SETTLE, record.key)) in due
        or record.key in by_old_rules
        or not (record.key in settled and settled[record.key].over)
        or any(start < record.ends_at for start in unsummed_from)
    ]
    show(0, len(stale))
    for done, task in enumerate(stale, 1):
        lease = work.lease(task)
        await lease.wait(every_s=0.1)
        async with lease.kept():
            fenced = context.fenced(lease)
            mark = await work.begin(task, context.clock.now() + _SOON)
            again_at = await settle_event(fenced, EventKey(task.subject))
            if mark is not None:
                with contextlib.suppress(Conflict):  # More readings came meanwhile, so it stays due.
                    async with fenced.store.transaction() as tx:
                        work.finish(tx, task, mark, again_at)
                        work.failures.delete(tx, [task.name])
        show(done, len(stale))


async def _report_activations(
    context: Context, records: Sequence[EventRecord], only: str | None, *, and_present: bool
) -> None:
    from broker.ops.fleet_status import activations

    now = context.clock.now()
    for program in context.programs:
        days = [each.event.window.first_day(program.zone) for each in records if each.program == program.id]
        if and_present and only in (None, program.id):
            days.append(program.day_of(now))
        for day in {program.period_of(day).name: day for day in sorted(days) if program.in_season(day)}.values():
            called = await activations(context, program, day)
            line = Text("result.activations", program=program.id, period=called.period, count=called.activations)
            note(Text("result.of_required", activations=line, required=called.required) if called.required else line)
