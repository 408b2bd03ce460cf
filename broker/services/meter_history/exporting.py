"""Exports the stored readings, a school at a time."""

from collections.abc import AsyncIterator, Iterable, Sequence
from datetime import date, datetime
from functools import cache

import numpy as np

from broker.context import Context
from broker.errors import BrokerError
from broker.files.meter_history.export import HEADER_LINE, export_rows
from broker.files.meter_history.schools import NameKind, Naming, SchoolIndex
from broker.i18n import Text
from broker.policy.metering.imports import LoadSeries, slotted
from broker.policy.metering.load_page import NEARLY_FULL, SLOTS, LoadInterval
from broker.policy.metering.validation.causes import Quality
from broker.policy.site import Site
from broker.policy.timeline import Window
from broker.services.meter_history.importing import zone_of


async def export_history(
    context: Context, first: date, last: date, site: str | None = None, among: Iterable[Site] | None = None
) -> AsyncIterator[bytes]:
    """The pieces of a CSV file. The days are those of each school's programme. It refuses before the first piece."""
    if last < first:
        raise BrokerError(Text("import.backwards"))
    sites = sorted(await context.store.sites.all() if among is None else among, key=lambda each: each.id)
    if site is not None:
        meant = SchoolIndex(sites).match([Naming(NameKind.SITE_ID, site)]).site_ids
        if len(meant) != 1:
            raise BrokerError(Text("site.unknown", site=site))
        sites = [each for each in sites if each.id in meant]
    return _pieces(context, sites, first, last)


async def _pieces(context: Context, sites: Sequence[Site], first: date, last: date) -> AsyncIterator[bytes]:
    yield HEADER_LINE
    step_s = int(context.settings.telemetry.interval.total_seconds())
    written = cache(lambda start_s, zone: datetime.fromtimestamp(start_s, zone).isoformat())
    for site in sites:
        zone = zone_of(context, site)
        since, until = Window.of_day(first, zone).start, Window.of_day(last, zone).end
        stored = await context.store.readings.intervals(site.id, since.timestamp(), until.timestamp())
        # What was stored under an earlier telemetry.interval is given at the present one, like the rest.
        slots = slotted(_series_of(stored), step_s, oldest_s=0)
        known = np.flatnonzero(slots.coverage)
        starts = [written(start_s, zone) for start_s in ((slots.first_page * SLOTS + known) * step_s).tolist()]
        estimated = slots.estimated | (slots.coverage < NEARLY_FULL)
        yield export_rows(site.id, starts, slots.kwh.flat[known].tolist(), estimated.flat[known].tolist())


def _series_of(intervals: Sequence[LoadInterval]) -> LoadSeries:
    return LoadSeries(
        np.array([each.start_s for each in intervals], np.int64),
        np.array([each.seconds for each in intervals], np.int64),
        np.array([each.kwh for each in intervals], np.float64),
        np.array([each.quality is not Quality.MEASURED for each in intervals], bool),
    )
