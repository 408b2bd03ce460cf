"""Imports meter files: reads and checks them all, and then stores a few schools at a time.

Each transaction is small, so polls and live readings go on meanwhile. Each is idempotent too, so an import that is
interrupted is completed by a repeat. Reading keeps the event loop busy: a server runs this in another process.

If an import is interrupted, each school has all of its readings or none. The audit trail names the files.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

from broker.context import Context
from broker.files.meter_history.intervals import Intervals
from broker.files.meter_history.options import HistoryError, ReadOptions
from broker.files.meter_history.reader import read_history
from broker.files.meter_history.source import MeterFile
from broker.i18n import Text
from broker.policy.metering.imports import LoadSeries
from broker.policy.metering.load_page import SLOTS
from broker.policy.site import Site
from broker.services.meter_history.report import ImportCounts, ImportReport, SchoolImport, StageProgress
from broker.services.metering.reading_history import import_history
from broker.store import batches
from broker.store.access.audit import Entry

_SCHOOLS_AT_ONCE = 10
_SUM_AFTER = timedelta(minutes=2)
"""Every school changes the same days, so their sums wait for the end of the import, or this long if it breaks off."""
_LONGEST_SUBJECT = 200
_CLOCK_SLACK = timedelta(minutes=5)


@dataclass(frozen=True, slots=True)
class ImportRequest:
    files: Sequence[MeterFile]
    options: ReadOptions
    entry: Entry
    """The audit trail's line, which is written as soon as something has changed."""
    dry_run: bool = False
    authoritative: bool = False
    """The files are the utility's own meter data, which no other reading replaces."""


async def import_files(
    context: Context, request: ImportRequest, progress: Callable[[StageProgress], None] = lambda _: None
) -> ImportReport:
    """Raises BrokerError, having changed nothing, unless every file is understood."""
    settings = context.settings
    step_s = int(settings.telemetry.interval.total_seconds())
    with read_history(
        request.files,
        await context.store.sites.all(),
        lambda site: zone_of(context, site),
        request.options,
        step_s,
        on_read=lambda done, total: progress(StageProgress("reading", done, total)),
        on_check=lambda done, total: progress(StageProgress("checking", done, total)),
    ) as history:
        sites, schools = history.sites, []
        entry = None if request.dry_run else _audit_entry(request, len(sites))
        for done, batch in enumerate(batches(sites, _SCHOOLS_AT_ONCE), 1):
            readings = {site: found for site in batch if len(found := history.readings(site.id))}
            imported = await _import_schools(context, request, readings)
            if entry and any(school.counts.changed for school in imported):
                async with context.store.transaction() as tx:
                    context.store.audit.record(tx, entry)
                entry = None
            schools += imported
            progress(StageProgress("storing", min(done * _SCHOOLS_AT_ONCE, len(sites)), len(sites)))
    if not schools:
        raise HistoryError(Text("history.no_readings", file=request.files[0].name))
    changed = [school for school in schools if school.counts.changed]
    if changed and not request.dry_run:
        # Validation may also have changed its mind about the page on either side.
        since_s = min(school.since for school in changed).timestamp() - step_s * SLOTS
        until_s = max(school.until for school in changed).timestamp() + step_s * SLOTS
        await context.store.readings.sum_now(step_s, since_s, until_s, context.clock.now())
    return ImportReport(history.files, schools, step_s, settings.retention.readings.total_seconds() / 86_400)


def zone_of(context: Context, site: Site) -> ZoneInfo:
    """Its programme's. A retired school may have outlived its programme."""
    return context.programs.get_or_first(site.program).zone


def _audit_entry(request: ImportRequest, schools: int) -> Entry:
    names = ", ".join(file.name for file in request.files)[:_LONGEST_SUBJECT]
    if request.authoritative:
        return replace(request.entry, subject=names, detail=Text("import.audited_authoritative", count=schools))
    return replace(request.entry, subject=names, detail=Text("import.audited", count=schools))


async def _import_schools(
    context: Context, request: ImportRequest, readings: Mapping[Site, Intervals]
) -> list[SchoolImport]:
    now = context.clock.now()
    oldest_s, latest_s = (now - context.settings.retention.readings).timestamp(), (now + _CLOCK_SLACK).timestamp()
    past = {site: found[found.end_s <= latest_s] for site, found in readings.items()}
    series = {site: LoadSeries(each.start_s, each.length_s, each.kwh, each.estimated) for site, each in past.items()}
    outcomes = await import_history(
        context, series, authoritative=request.authoritative, dry_run=request.dry_run, sum_after=_SUM_AFTER
    )
    step_s, schools = int(context.settings.telemetry.interval.total_seconds()), []
    for site, found in readings.items():
        outcome, since_s, until_s = outcomes[site.id], int(found.start_s[0]), int(found.end_s[-1])
        counts = ImportCounts(
            readings=len(found),
            expired=int((found.end_s <= oldest_s // step_s * step_s).sum()),
            future=len(found) - len(past[site]),
            new=outcome.added,
            replaced=outcome.replaced,
            unchanged=outcome.unchanged,
            kept=outcome.kept,
            doubted=outcome.doubted,
            missing=math.ceil((until_s - since_s - int(found.length_s.sum())) / step_s),
        )
        since, until = (datetime.fromtimestamp(time, zone_of(context, site)) for time in (since_s, until_s))
        schools.append(SchoolImport(site.id, site.name, since, until, float(found.kwh.sum()), counts))
    return schools
