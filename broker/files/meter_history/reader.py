"""Reads meter files, settles whose readings they are and when, and refuses what is in doubt.

Every file is read and checked to its end before any reading is handed on, so a refusal changes nothing.
"""

import contextlib
import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import tzinfo
from functools import reduce

import numpy as np

from broker.files.meter_history.files import FileReader
from broker.files.meter_history.intervals import (
    Intervals,
    TimeConvention,
    checked_step_s,
    intervals_of,
    oldest_first,
    stacked,
    stamps_shown,
    usual_step_s,
    with_day_ends,
)
from broker.files.meter_history.layout import LayoutKind
from broker.files.meter_history.options import HistoryError, ReadOptions, Stamps, parse_timezone
from broker.files.meter_history.owners import Owner, owners_of
from broker.files.meter_history.parts import Part
from broker.files.meter_history.schools import SchoolIndex
from broker.files.meter_history.source import MeterFile, Source
from broker.files.meter_history.spool import Spool
from broker.files.meter_history.times import DateOrder, Stamp
from broker.files.meter_history.values import ReadingUnit
from broker.files.sites.cells import meter_key
from broker.i18n import Text
from broker.policy.metering.event_load import Ints
from broker.policy.site import Site, SiteId

MAX_METER_READINGS = 2_200_000
"""Four years of minutes. One meter's readings must fit in memory."""

OnProgress = Callable[[int, int], None]
"""Is told how much is done, and how much there is."""


@dataclass(slots=True)
class FileSummary:
    """What was understood of one file, or of one sheet."""

    name: str
    layout: LayoutKind
    stamps: Stamps
    dates: DateOrder | None
    notes: list[Text] = field(default_factory=list)
    units: set[ReadingUnit] = field(default_factory=set)
    steps_s: set[int] = field(default_factory=set)
    zones: set[str] = field(default_factory=set)
    """The time zones in which times without an offset were taken."""
    readings: int = 0
    bad_rows: int = 0


@dataclass(frozen=True, slots=True)
class _Series:
    part: Part
    summary: FileSummary
    number: int
    meter: str | None
    exported: bool
    unit: ReadingUnit
    zone: tzinfo
    timing: TimeConvention

    def intervals(self) -> Intervals:
        return intervals_of(self.part.spool.read(self.number), self.unit, self.zone, self.timing, self.part)


class MeterHistory:
    """The checked readings of some files, by school."""

    def __init__(
        self, schools: SchoolIndex, zone_of: Callable[[Site], tzinfo], options: ReadOptions, step_s: int
    ) -> None:
        self.files: list[FileSummary] = []
        self._schools = schools
        self._zone_of = zone_of
        self._options = options
        self._export_step_s = step_s
        self._series: defaultdict[SiteId, list[_Series]] = defaultdict(list)
        self._parts: list[Part] = []

    @property
    def sites(self) -> list[Site]:
        return [self._schools.sites[site_id] for site_id in sorted(self._series)]

    def readings(self, site_id: SiteId) -> Intervals:
        """The sum of the school's meters. Where files overlap, the later one counts."""
        layers: defaultdict[tuple[str | None, bool], list[Intervals]] = defaultdict(list)
        for series in self._series[site_id]:
            layers[series.meter, series.exported].append(series.intervals())
        meters = {meter: stacked(found) for (meter, exported), found in layers.items() if not exported}
        for meter in meters.keys() & {meter for meter, exported in layers if exported}:
            meters[meter] = meters[meter].less(stacked(layers[meter, True]))
        whole = [meters.pop(None)] if None in meters else []
        return stacked(whole + ([reduce(Intervals.plus, meters.values())] if meters else []))

    def add(self, part: Part) -> None:
        if part.bad_rows.overflowing and not self._options.skip_bad_rows:
            _refuse_bad_rows([part])
        owners = owners_of(part, self._schools, self._options)
        sizes = {key: part.spool.count(part.series[key]) for key in owners}
        if not any(sizes.values()):
            self._parts.append(part)
            self.files.append(FileSummary(part.name, part.layout, "start", part.dates))
            return
        largest = max(sizes, key=sizes.__getitem__)
        if sizes[largest] > MAX_METER_READINGS:
            raise HistoryError(Text("history.too_many_readings", file=part.name, limit=MAX_METER_READINGS))
        units = {key: self._unit(part, key.unit) for key in owners}
        timing = self._timing(part, part.series[largest], self._zone(part, owners[largest]))
        summary = FileSummary(part.name, part.layout, timing.stamps, part.dates)
        self._parts.append(part)
        self.files.append(summary)
        for key, owner in owners.items():
            if sizes[key]:
                zone = self._zone(part, owner)
                series = _Series(part, summary, part.series[key], owner.meter, key.exported, units[key], zone, timing)
                self._series[owner.site_id].append(series)

    def check(self, progress: OnProgress) -> None:
        for done, (site_id, its_series) in enumerate(list(self._series.items()), 1):
            for series in its_series:
                found, summary = series.intervals(), series.summary
                summary.readings += len(found)
                summary.units.add(series.unit)
                summary.steps_s.update(np.flatnonzero(np.bincount(found.length_s)).tolist())
                if not Stamp.unpack(series.part.spool.read(series.number)["stamp"][:1]).has_offset.all():
                    summary.zones.add(str(series.zone))
            self._require_all_meters(site_id)
            progress(done, len(self._series))
        for part, summary in zip(self._parts, self.files, strict=True):
            summary.bad_rows = part.bad_rows.count
            summary.notes = [Text("history.note", file=part.name, note=note) for note in part.notes]
            summary.notes += part.bad_rows.describe(part.name)
        if not self._options.skip_bad_rows:
            _refuse_bad_rows(self._parts)
        if not any(summary.readings for summary in self.files):
            raise HistoryError(Text("history.no_readings", file=self.files[0].name))

    def _require_all_meters(self, site_id: SiteId) -> None:
        named = {series.meter for series in self._series[site_id] if not series.exported}
        lacking = [each for each in self._schools.sites[site_id].meter_ids if meter_key(each) not in named]
        if not named or (lacking and named != {None}):
            raise HistoryError(Text("history.meters_lacking", site=site_id, meters=lacking))

    def _unit(self, part: Part, stated: ReadingUnit | None) -> ReadingUnit:
        given = self._options.unit
        if stated and given and stated != given:
            raise HistoryError(Text("history.other_unit", file=part.name, stated=stated, given=given), "unit")
        if unit := stated or given:
            return unit
        raise HistoryError(Text("history.unit_in_doubt", file=part.name), "unit")

    def _zone(self, part: Part, owner: Owner) -> tzinfo:
        if self._options.timezone:
            return self._options.timezone
        return parse_timezone(part.zone) if part.zone else self._zone_of(self._schools.sites[owner.site_id])

    def _timing(self, part: Part, number: int, zone: tzinfo) -> TimeConvention:
        """How a part's times are to be taken, judged by the meter that has the most readings."""
        options, records = self._options, with_day_ends(oldest_first(part.spool.read(number)))
        stamp = Stamp.unpack(records["stamp"])
        times_s = stamp.wall_s - stamp.offset_s
        step_s, fixed = usual_step_s(times_s), False
        if options.step:
            step_s, fixed = options.step * 60, True
        elif part.is_export and _fits_step(times_s, step_s, self._export_step_s):
            step_s, fixed = self._export_step_s, True
        if not stamp.length_s.any():
            step_s = checked_step_s(step_s, part.name)
        stated = part.stamps or ("start" if stamp.length_s.any() else None)
        if stated and options.stamps not in (None, stated) and not stamp.length_s.any():
            raise HistoryError(Text("history.other_stamps", file=part.name, stamps=stated), "stamps")
        stamps = stated or options.stamps or stamps_shown(records, step_s or 0, zone)
        if not stamps:
            raise HistoryError(Text("history.stamps_in_doubt", file=part.name), "stamps")
        return TimeConvention(stamps, step_s, fixed)


@contextlib.contextmanager
def read_history(
    files: Sequence[MeterFile],
    sites: Sequence[Site],
    zone_of: Callable[[Site], tzinfo],
    options: ReadOptions,
    export_step_s: int,
    on_read: OnProgress = lambda *_: None,
    on_check: OnProgress = lambda *_: None,
) -> Iterator[MeterHistory]:
    """Raises HistoryError unless all of every file is understood. `on_read` counts bytes, and `on_check` schools."""
    schools = SchoolIndex(sites)
    history = MeterHistory(schools, zone_of, options, export_step_s)
    sources = [Source(file) for file in files]
    total, before = sum(source.size for source in sources), 0
    with contextlib.closing(Spool()) as spool:
        reader = FileReader(spool, itertools.count(), schools, options)
        for source in sources:
            with source:
                parts = reader.read(source, lambda: on_read(before + source.bytes_read, total))  # noqa: B023
            before += source.size
            for part in parts:
                history.add(part)
        history.check(on_check)
        yield history


def _fits_step(times_s: Ints, usual_s: int | None, step_s: int) -> bool:
    """Whether times may be of an export at `step_s`. It has no row for a missing interval, so a few show nothing."""
    return not (times_s % step_s).any() and bool(usual_s == step_s or (np.diff(times_s) == usual_s).sum() < 3)


def _refuse_bad_rows(parts: Sequence[Part]) -> None:
    if lines := [line for part in parts for line in part.bad_rows.describe(part.name)]:
        count = sum(part.bad_rows.count for part in parts)
        raise HistoryError(Text("history.bad_rows", count=count), "skip_bad_rows", details=lines)
