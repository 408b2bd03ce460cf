"""Works out from a table's header and first rows where its schools, times and readings are."""

import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from broker.files.meter_history.headings import Role, interval_number, name_kind, role_of, zone_in
from broker.files.meter_history.options import HistoryError, ReadOptions, Stamps
from broker.files.meter_history.schools import NameKind, SchoolIndex, plain
from broker.files.meter_history.times import DAY_S, MonthComesFirst, Stamp, StampReader, time_stamp
from broker.files.meter_history.values import ReadingUnit, split_unit
from broker.files.sites.columns import heading_key
from broker.i18n import Text

LayoutKind = Literal["reading_rows", "day_rows", "school_columns", "green_button"]

_FEWEST_INTERVALS = 4
_TIME_ROLES = (Role.DATE, Role.TIME, Role.START, Role.END)
_STEPS_MINUTES = (1, 2, 3, 5, 6, 10, 12, 15, 20, 30, 60)
_STEP_BY_COLUMNS = {hours * 60 // minutes: minutes * 60 for minutes in _STEPS_MINUTES for hours in (25, 24)}


@dataclass(frozen=True, slots=True)
class ValueColumn:
    index: int
    unit: ReadingUnit | None
    school: str | None = None
    """The school that its heading names, where there is a column for each school."""
    time: int = 0
    """The stamp of its time of day, where there is a row for each day."""


@dataclass(slots=True)
class Layout:
    """Columns are counted from 0."""

    kind: LayoutKind = "reading_rows"
    values: list[ValueColumn] = field(default_factory=list)
    names: dict[int, NameKind] = field(default_factory=dict)
    date: int | None = None
    time: int | None = None
    end: int | None = None
    """The column of the intervals' ends, where `time` holds their starts."""
    unit: int | None = None
    quality: int | None = None
    commodity: int | None = None
    stamps: Stamps | None = None
    zone: str | None = None
    numbered: bool = False
    """A day's intervals are counted from its midnight, whatever the clocks do."""

    @property
    def used(self) -> set[int]:
        single = (self.date, self.time, self.end, self.unit, self.quality, self.commodity)
        return {*self.names, *(value.index for value in self.values), *(at for at in single if at is not None)}


def header_score(row: Sequence[str], schools: SchoolIndex) -> int:
    """How much a row looks like the header; 0 if it cannot be."""
    filled = [cell for cell in row[:300] if cell.strip()]
    words = [cell for cell in filled if not cell[0].isdigit()]
    roles = [role_of(cell) for cell in words]
    known = sum(bool(role or name_kind(cell)) for role, cell in zip(roles, words, strict=True))
    if len(filled) > 1 and any(role in _TIME_ROLES for role in roles):
        # A line of the preamble, such as "Date,2026-05-29", has a value beside its label.
        return 2 * known + len(filled) if len(filled) > 2 or not re.match(r"\d+[-/]\d+[-/]", filled[1]) else 0
    # A table of schools may leave its corner blank.
    return 1 if len(row) > 1 and not row[0].strip() and filled and all(map(schools.knows, filled)) else 0


def find_layout(
    header: Sequence[str], sample: Sequence[Sequence[str]], schools: SchoolIndex, options: ReadOptions, name: str
) -> Layout:
    """Returns where a table's schools, times and readings are.

    `sample` is the first rows, each as wide as the header.
    """
    roles: defaultdict[Role | None, list[int]] = defaultdict(list)
    layout = Layout()
    for index, heading in enumerate(header):
        if kind := name_kind(heading):
            layout.names[index] = kind
        elif heading.strip():
            role = role_of(heading)
            is_school = role in (Role.OTHER, Role.VALUE) and schools.knows(heading)
            roles[None if is_school else role].append(index)
    layout.unit, layout.quality, layout.commodity = (
        next(iter(roles[role]), None) for role in (Role.UNIT, Role.QUALITY, Role.COMMODITY)
    )
    timed = _place_times(layout, roles, header, sample)
    unplaced = roles[None]
    if timed or not _place_intervals(layout, header, unplaced, name):
        _place_values(layout, header, roles[Role.VALUE], unplaced, schools, options, name)

    def names_schools(index: int) -> bool:
        return any(schools.knows(cell) for cell in {row[index] for row in sample})

    if layout.kind != "school_columns" and not any(map(names_schools, layout.names)):
        spare = [index for index in unplaced if index not in layout.used]
        by_content = [index for index in spare if names_schools(index) and not _counts_rows(sample, index)]
        called_id = [index for index in spare if heading_key(header[index]) == "id" and not _counts_rows(sample, index)]
        layout.names |= dict.fromkeys(by_content or called_id, NameKind.ANY)
    return layout


def _place_times(
    layout: Layout, roles: dict[Role | None, list[int]], header: Sequence[str], sample: Sequence[Sequence[str]]
) -> bool:
    """Returns whether the rows have times of day."""
    starts, ends, dates = roles[Role.START], roles[Role.END], roles[Role.DATE] or roles[Role.END_DATE]
    candidates = starts or ends or roles[Role.TIME] or dates or [0]
    stamps = {
        index: _sample_stamps([row[index] for row in sample]) for index in (*candidates, *dates, *roles[Role.TIME])
    }

    def says(index: int) -> tuple[bool, bool]:
        """Whether it has dates with times, and whether it has times."""
        has_times = bool(stamps[index].second.any())
        written_out = index not in dates and any(":" in row[index] for row in sample)
        return bool(stamps[index].day.any()) and (has_times or written_out), has_times

    # Of "Hour" and "Timestamp", the one that says more.
    layout.time = max(candidates if starts or ends else [*candidates, *dates], key=says)
    if not stamps[layout.time].day.any():
        layout.date = next((index for index in (*dates, *roles[Role.TIME]) if stamps[index].day.any()), None)
    layout.stamps = "start" if starts else "end" if ends else None
    if heading_key(header[layout.time]) in ("startdate", "enddate") and stamps[layout.time].second.any():
        layout.stamps = "start" if roles[Role.DATE] else "end"
    layout.end = ends[0] if starts and ends else None
    layout.zone = zone_in(header[layout.time])
    return layout.date is not None or len(set(stamps[layout.time].second.tolist())) > 1


def _sample_stamps(cells: Sequence[str]) -> Stamp:
    stamps = np.maximum(StampReader("dmy").column(cells), StampReader("mdy").column(cells))
    return Stamp.unpack(stamps[stamps >= 0])


def _place_intervals(layout: Layout, header: Sequence[str], unplaced: Sequence[int], name: str) -> bool:
    """Finds the columns of a row for each day, if it is that."""
    columns = _numbered_columns(header, unplaced, name)
    layout.numbered = bool(columns)
    columns = columns or _clock_columns(header, unplaced)
    if not columns:
        return False
    layout.kind, layout.values = "day_rows", columns
    layout.date, layout.time, layout.end = layout.time, None, None
    layout.stamps = "start" if layout.numbered else None
    return True


def _numbered_columns(header: Sequence[str], unplaced: Sequence[int], name: str) -> list[ValueColumn]:
    by_unit: defaultdict[ReadingUnit | None, dict[int, int]] = defaultdict(dict)
    for index in unplaced:
        if (number := interval_number(header[index])) is not None:
            by_unit[split_unit(header[index]).unit].setdefault(number, index)
    for unit, places in sorted(by_unit.items(), key=lambda item: not (item[0] or "").endswith("h")):
        first = min(places)
        if len(places) >= 12 and first <= 1 and max(places) - first + 1 == len(places):
            if not (step_s := _STEP_BY_COLUMNS.get(len(places))):
                raise HistoryError(Text("history.odd_day", file=name, count=len(places)))
            return [
                ValueColumn(index, unit, time=time_stamp((number - first) * step_s, step_s))
                for number, index in sorted(places.items())
            ]
    return []


def _clock_columns(header: Sequence[str], unplaced: Sequence[int]) -> list[ValueColumn]:
    reader, columns = StampReader(None), []
    for index in unplaced:
        words, unit = split_unit(header[index])
        with suppress(MonthComesFirst):
            if 0 <= (time := reader.stamp(words.strip("[]() "))) < time_stamp(DAY_S + 1):
                columns.append(ValueColumn(index, unit, time=time))
    return columns if len(columns) >= _FEWEST_INTERVALS else []


def _place_values(
    layout: Layout,
    header: Sequence[str],
    called_value: Sequence[int],
    unplaced: Sequence[int],
    schools: SchoolIndex,
    options: ReadOptions,
    name: str,
) -> None:
    units = {index: split_unit(heading).unit for index, heading in enumerate(header)}
    if options.column:
        chosen = [
            index for index, heading in enumerate(header) if plain(heading).lower() == plain(options.column).lower()
        ]
    else:
        titles = {index: _school_title(header[index], schools) for index in unplaced}
        if any(map(schools.knows, titles.values())) or (len(titles) > 1 and not called_value and not layout.names):
            layout.kind, layout.names = "school_columns", {}
            layout.values = [ValueColumn(index, units[index], title) for index, title in titles.items()]
            return
        with_unit = [index for index in (*called_value, *unplaced) if units[index]]
        energy = [index for index in with_unit if str(units[index]).endswith("h")]
        likeliest = energy or with_unit or list(called_value or unplaced)
        chosen = [index for index in likeliest if index in called_value] or likeliest
    if len(chosen) != 1:
        headings = [header[index] for index in chosen] or [heading for heading in header[:20] if heading.strip()]
        raise HistoryError(Text("history.column_in_doubt", file=name, headings=headings[:20]), "column")
    layout.values = [ValueColumn(chosen[0], units[chosen[0]])]


def _school_title(heading: str, schools: SchoolIndex) -> str:
    return heading if schools.knows(heading) else split_unit(heading).words


def _counts_rows(sample: Sequence[Sequence[str]], index: int) -> bool:
    """Whether a column numbers the rows, and so only happens to look like IDs."""
    cells = [row[index] for row in sample]
    return (
        len(cells) > 1 and all(cell.isdecimal() and len(cell) < 8 for cell in cells) and len(set(cells)) == len(cells)
    )
