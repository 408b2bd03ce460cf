"""The `readings` commands."""

from __future__ import annotations

import asyncio
import contextlib
import sys
import time
from collections import Counter
from collections.abc import Callable
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from broker.cli.options import ConfigFile
from broker.cli.output import check_output, say, warn
from broker.cli.progress import Show, progress
from broker.cli.serving.garbage import reduce_garbage_collection
from broker.errors import BrokerError
from broker.i18n import Text
from broker.policy.programs.dates import parse_date

if TYPE_CHECKING:
    from broker.services.meter_history.report import ImportReport, StageProgress

app = typer.Typer(help="Import and export meter history. The broker may be running.", no_args_is_help=True)

_LISTED = 20


@app.command("import")
def import_(
    config: ConfigFile,
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="CSV, a workbook or Green Button; or gzip.")],
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Show what was understood, and save nothing.")] = False,
    site: Annotated[str | None, typer.Option(metavar="ID", help="The school, for a file that names none.")] = None,
    unit: Annotated[str | None, typer.Option(help="kWh, Wh, MWh, kW, W or MW, if the file does not say.")] = None,
    stamps: Annotated[Literal["start", "end"] | None, typer.Option(help="Which end of an interval a time is.")] = None,
    timezone: Annotated[str | None, typer.Option(help="Of times with no offset. By default the programme's.")] = None,
    dates: Annotated[Literal["dmy", "mdy"] | None, typer.Option(help="Whether day or month comes first.")] = None,
    step: Annotated[int | None, typer.Option(min=1, max=60, help="The minutes that a reading lasts.")] = None,
    decimal: Annotated[Literal["point", "comma"] | None, typer.Option(help="The decimal mark.")] = None,
    column: Annotated[str | None, typer.Option(metavar="HEADING", help="The column of readings.")] = None,
    encoding: Annotated[str | None, typer.Option(help="The file's encoding, if it cannot be told.")] = None,
    skip_bad_rows: Annotated[bool, typer.Option("--skip-bad-rows", help="Import the rows that can be read.")] = False,
    skip_unknown: Annotated[bool, typer.Option("--skip-unknown", help="Leave out meters not in the roster.")] = False,
    authoritative: Annotated[
        bool, typer.Option("--authoritative", help="The utility's own meter data, which settlement then rests on.")
    ] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print the report as JSON.")] = False,
) -> None:
    """Take past readings from meter files. A repeat changes nothing, and completes one that was interrupted."""
    from broker.cli.store_access import attached, import_roster
    from broker.files.configuration import load_configuration
    from broker.files.meter_history.options import ReadOptions, parse_timezone, parse_unit
    from broker.files.meter_history.source import MeterFile
    from broker.services.meter_history.importing import ImportRequest, import_files
    from broker.store.access.audit import Entry

    options = ReadOptions(
        site=site,
        unit=parse_unit(unit) if unit else None,
        stamps=stamps,
        timezone=parse_timezone(timezone) if timezone else None,
        dates=dates,
        step=step,
        decimal=decimal,
        column=column,
        encoding=encoding,
        skip_bad_rows=skip_bad_rows,
        skip_unknown=skip_unknown,
    )
    configuration = load_configuration(config)

    async def run() -> ImportReport:
        async with attached(configuration) as context:
            await import_roster(context, configuration)
            entry = Entry(context.clock.now(), "command", "", "readings.import", "")
            named = [MeterFile(file, str(file)) for file in files]
            with progress(Text("progress.per_cent")) as show:
                request = ImportRequest(named, options, entry, dry_run, authoritative)
                return await import_files(context, request, _in_percent(show, dry_run))

    reduce_garbage_collection()
    report = asyncio.run(run())
    if as_json:
        from broker.ops.api.schools.meter_history import ReadingsImport

        print(ReadingsImport.of(report, dry_run).model_dump_json(indent=2))
    else:
        _print_report(report, dry_run)


@app.command()
def export(
    config: ConfigFile,
    first: Annotated[str, typer.Option("--from", metavar="DATE", help="The first day.")],
    last: Annotated[str, typer.Option("--to", metavar="DATE", help="The last day, which is included.")],
    file: Annotated[Path | None, typer.Argument(metavar="FILE", help="A .csv or .csv.gz file; else stdout.")] = None,
    site: Annotated[str | None, typer.Option(metavar="ID", help="Only this school.")] = None,
) -> None:
    """Write the stored readings as CSV that `readings import` reads back unchanged."""
    import gzip

    from broker.cli.store_access import attached, import_roster
    from broker.files.configuration import load_configuration
    from broker.services.meter_history.exporting import export_history

    check_output(file, ".csv", ".gz")
    days = _day(first), _day(last)
    configuration = load_configuration(config)

    async def run() -> None:
        async with attached(configuration) as context:
            await import_roster(context, configuration)
            pieces = await export_history(context, *days, site)
            with contextlib.ExitStack() as stack:
                out = stack.enter_context(file.open("wb")) if file else sys.stdout.buffer
                packs = file and file.suffix.lower() == ".gz"
                write = stack.enter_context(gzip.open(out, "wb", compresslevel=3)).write if packs else out.write
                async for piece in pieces:
                    write(piece)

    asyncio.run(run())


def _in_percent(show: Show, dry_run: bool) -> Callable[[StageProgress], None]:
    """Shows each hundredth of each stage, unless the import is too quick to need it."""
    quiet_until_s = time.monotonic() + 1
    stages = {
        "reading": Text("progress.reading"),
        "checking": Text("progress.checking"),
        "storing": Text("progress.comparing") if dry_run else Text("progress.storing"),
    }
    reached: Counter[str] = Counter()

    def on_progress(step: StageProgress) -> None:
        stage = stages[step.stage]
        while reached[stage] < 100 * step.done // step.total:
            reached[stage] += 1
            if time.monotonic() > quiet_until_s:
                show(stage, reached[stage], 100)

    return on_progress


def _day(text: str) -> date:
    try:
        return parse_date(text)
    except ValueError as error:
        raise BrokerError(Text.of(error)) from None


def _print_report(report: ImportReport, dry_run: bool) -> None:
    from broker.services.meter_history.report import understood

    lines = [*map(understood, report.files), report.extent]
    for school in report.schools[:_LISTED]:
        lines.append(
            Text(
                "import.school",
                site=school.site_id,
                since=f"{school.since:%Y-%m-%d %H:%M}",
                until=f"{school.until:%Y-%m-%d %H:%M}",
                kwh=school.kwh,
                new=school.counts.new,
                replaced=school.counts.replaced,
                missing=school.counts.missing,
            )
        )
    if len(report.schools) > _LISTED:
        lines.append(Text("import.more_schools", count=len(report.schools) - _LISTED))
    lines.append(report.outcome)
    for line in [*lines, Text("import.dry_run")] if dry_run else lines:
        say(line)
    for warning in report.warnings:
        warn(warning)
