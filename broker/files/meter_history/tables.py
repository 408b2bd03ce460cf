"""Reads the rows of a table into the spool, a block of rows at a time."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np
from numpy.typing import NDArray

from broker.files.meter_history import values
from broker.files.meter_history.export import HEADER
from broker.files.meter_history.headings import is_other_commodity, is_total
from broker.files.meter_history.layout import Layout
from broker.files.meter_history.options import HistoryError, ReadOptions
from broker.files.meter_history.parts import Part, SeriesKey
from broker.files.meter_history.schools import NameKind, Naming, plain
from broker.files.meter_history.spool import RECORD
from broker.files.meter_history.times import (
    DAY_S,
    LONGEST_STEP_S,
    SHORTEST_STEP_S,
    UNREADABLE,
    DateOrder,
    Stamp,
    StampReader,
    dates_only,
    whole_length,
)
from broker.files.meter_history.values import (
    NumberInDoubt,
    NumberReader,
    QualityReader,
    ReadingUnit,
    split_unit,
    unit_in,
)
from broker.i18n import Text
from broker.policy.metering.event_load import Floats, Ints

_BLOCK_CELLS = 4000
"""The cells read at once: few enough for the processor's cache, and enough that numpy does the work."""
_CLOCKS_CHANGE_BEFORE_S = 4 * 3600
_NOT_LOAD, _NO_SCHOOL, _NO_UNIT = -1, -2, -3
_OTHER_UNIT = re.compile(r"[km]?va(rh?|h)?|[va]|m3|m³|therms?|ccf", re.IGNORECASE)


@dataclass(frozen=True, slots=True)
class MeterTable:
    name: str
    above: list[str]
    """The cells above the header."""
    header: list[str]
    first_row: int
    """The number of the row after the header."""
    rows: Iterator[list[str]]
    """Blank ones included."""
    delimiter: str | None = None
    sheet: str = ""


class _SeriesNumbers(dict[tuple[str, ...], int]):
    def __init__(self, number_of: Callable[[tuple[str, ...]], int]) -> None:
        self._number_of = number_of

    def __missing__(self, cells: tuple[str, ...]) -> int:
        number = self[cells] = self._number_of(cells)
        return number


class TableReader:
    def __init__(
        self, table: MeterTable, layout: Layout, part: Part, options: ReadOptions, order: DateOrder | None
    ) -> None:
        self._table = table
        self._layout = layout
        self._part = part
        self._options = options
        stated = {unit for cell in table.above if (unit := split_unit(cell).unit)}
        self._unit: ReadingUnit | None = layout.values[0].unit if layout.kind != "school_columns" else None
        self._unit = self._unit or (stated.pop() if len(stated) == 1 else None)
        self._stamps = StampReader(order)
        self._qualities = QualityReader()
        # A spreadsheet parts cells with semicolons where the decimal mark is a comma, and with commas only where not.
        usual_mark = {",": ".", ";": ","}.get(table.delimiter or "")
        mark = {"point": ".", "comma": ",", None: None}[options.decimal]
        units = {value.unit or self._unit or options.unit for value in layout.values}
        self._numbers = NumberReader(mark, usual_mark, units.pop() if len(units) == 1 else None)
        self._key_columns = [*layout.names, *(at for at in (layout.unit, layout.commodity) if at is not None)]
        self._series = _SeriesNumbers(self._series_number)
        self._not_load = 0

    def read(self, on_block: Callable[[], None]) -> None:
        """Reads the whole table. Raises MonthComesFirst if it must start again."""
        table, layout, part = self._table, self._layout, self._part
        number, size = table.first_row, max(_BLOCK_CELLS // len(table.header), 16)
        while rows := list(islice(table.rows, size)):
            self._read_block(rows, np.arange(number, number + len(rows)))
            number += len(rows)
            on_block()
            if part.bad_rows.overflowing and not self._options.skip_bad_rows:
                return
        if doubtful := self._stamps.doubtful_date:
            raise HistoryError(Text("history.dates_in_doubt", file=table.name, date=doubtful), "dates")
        part.titles = (*table.above, table.sheet)
        part.stamps, part.zone, part.numbered = layout.stamps, layout.zone, layout.numbered
        part.dates = self._stamps.order if self._stamps.uses_order else None
        part.is_export = tuple(table.header) == HEADER
        used = layout.used
        if ignored := [heading for index, heading in enumerate(table.header) if heading.strip() and index not in used]:
            part.notes.append(Text("history.ignored_columns", headings=ignored[:8], count=len(ignored)))
        if self._not_load:
            part.notes.append(Text("history.not_load", count=self._not_load))
        if self._qualities.unknown:
            part.notes.append(Text("history.unknown_quality", words=self._qualities.unknown[:8]))

    def _read_block(self, rows: list[list[str]], numbers: Ints) -> None:
        layout, width = self._layout, len(self._table.header)
        if set(map(len, rows)) != {width}:
            rows, numbers = self._squared(rows, numbers)
            if not rows:
                return
        cells = list(chain.from_iterable(rows))

        def column(index: int) -> list[str]:
            return cells[index::width]

        stamps = self._row_stamps(column)
        # Totals, notes and repeated headers are set aside first, so that they are not taken for schools or numbers.
        if (unreadable := stamps < 0).any():
            faulty = {int(numbers[at]): rows[at] for at in np.flatnonzero(unreadable) if not self._is_remark(rows[at])}
            self._part.bad_rows.add(faulty, lambda number: self._bad_time(faulty[number]))
            rows, numbers, stamps = (
                [rows[at] for at in np.flatnonzero(~unreadable)],
                numbers[~unreadable],
                stamps[~unreadable],
            )
            if not rows:
                return
            cells = list(chain.from_iterable(rows))

        records = np.zeros((len(layout.values), len(rows)), RECORD)
        records["row"] = numbers
        records["stamp"] = stamps + np.array([value.time for value in layout.values])[:, None]
        written = list(chain.from_iterable(column(value.index) for value in layout.values))
        try:
            records["value"] = self._numbers.column(written).reshape(records.shape)
        except NumberInDoubt as doubt:
            raise HistoryError(
                Text("history.number_in_doubt", file=self._table.name, number=str(doubt)), "decimal"
            ) from None
        if layout.quality is not None:
            quality = np.fromiter(map(self._qualities.__getitem__, column(layout.quality)), np.int8, len(rows))
            records["estimated"] = quality == values.ESTIMATED
            records["value"][:, quality == values.MISSING] = np.nan
        series = np.broadcast_to(self._series_numbers(column, len(rows)), records.shape)
        good = self._good_rows(rows, numbers, series, records["value"])
        self._part.spool.add(series.T[good].ravel(), records.T.compress(good, axis=0).ravel())

    def _squared(self, rows: list[list[str]], numbers: Ints) -> tuple[list[list[str]], Ints]:
        """Drops blank rows and those that spill past the header, and pads the short ones."""
        width = len(self._table.header)
        kept, spilling = {}, []
        for number, row in zip(numbers.tolist(), rows, strict=True):
            if self._table.delimiter and "".join(row[width:]).strip() and not self._is_remark(row):
                spilling.append(number)
            elif any(row):
                kept[number] = row[:width] + [""] * (width - len(row))
        self._part.bad_rows.add(spilling, lambda _: Text("history.extra_cells"))
        return list(kept.values()), np.array(list(kept), np.int64)

    def _row_stamps(self, column: Callable[[int], list[str]]) -> Ints:
        """Each row's stamp, negative where its date or time cannot be read."""
        layout, read = self._layout, self._stamps.column
        dates = None if layout.date is None else read(column(layout.date))
        stamps = np.zeros_like(dates) if layout.time is None else read(column(layout.time))
        if dates is not None and layout.time is None:  # A row for each day must begin at its midnight.
            dates = np.where(Stamp.unpack(dates).second == 0, dates, UNREADABLE)
        if dates is not None:
            stamps = np.where((dates < 0) | (stamps < 0), UNREADABLE, dates_only(dates) + stamps - dates_only(stamps))
        stamps = np.where(dates_only(stamps) > 0, stamps, UNREADABLE)
        return stamps if layout.end is None else _with_lengths(stamps, read(column(layout.end)))

    def _series_numbers(self, column: Callable[[int], list[str]], count: int) -> Ints:
        """The series' numbers by row, or by [value column, row] where the columns are schools."""
        keys = [column(index) for index in self._key_columns]
        if self._layout.kind == "school_columns":
            count = count if keys else 1  # Every row is then alike.
            return np.array([self._numbers_of([*keys, [str(at)] * count]) for at in range(len(self._layout.values))])
        return self._numbers_of(keys) if keys else np.full(count, self._series[()])

    def _numbers_of(self, keys: Sequence[Sequence[str]]) -> Ints:
        return np.fromiter(map(self._series.__getitem__, zip(*keys, strict=True)), np.int64, len(keys[0]))

    def _series_number(self, key: tuple[str, ...]) -> int:
        layout, unit = self._layout, self._unit
        cells = dict(zip(self._key_columns, map(plain, key), strict=False))
        namings = tuple(Naming(kind, cells[index]) for index, kind in layout.names.items())
        if layout.kind == "school_columns":
            value = layout.values[int(key[-1])]
            namings, unit = (Naming(NameKind.ANY, value.school or ""),), value.unit or unit
        if layout.commodity is not None and is_other_commodity(cells[layout.commodity]):
            return _NOT_LOAD
        if layout.unit is not None and (written := cells[layout.unit]) and not (unit := unit_in(written)):
            return _NOT_LOAD if _OTHER_UNIT.fullmatch(written) else _NO_UNIT
        if namings and not any(naming.text for naming in namings) and not self._options.site:
            return _NO_SCHOOL
        return self._part.number_of(SeriesKey(namings, unit))

    def _good_rows(self, rows: list[list[str]], numbers: Ints, series: Ints, read: Floats) -> NDArray[np.bool_]:
        layout, state = self._layout, series.min(axis=0)
        unreadable = np.isinf(read)
        self._not_load += int((state == _NOT_LOAD).sum())
        bad = {
            int(numbers[at]): at for at in np.flatnonzero((unreadable.any(axis=0) & (state >= 0)) | (state < _NOT_LOAD))
        }

        def cause(number: int) -> Text:
            at = bad[number]
            if state[at] == _NO_SCHOOL:
                return Text("history.no_school")
            if state[at] == _NO_UNIT:
                return Text("history.not_a_unit", unit=rows[at][layout.unit or 0], units=list(values.UNITS))
            index = layout.values[int(unreadable[:, at].argmax())].index
            return Text("history.not_a_number", column=self._table.header[index], cell=rows[at][index])

        self._part.bad_rows.add(bad, cause)
        good: NDArray[np.bool_] = (state >= 0) & ~unreadable.any(axis=0)
        return good

    def _is_remark(self, row: list[str]) -> bool:
        """Whether a row is blank, a note, a total, or the header again."""
        filled = [text for cell in row if (text := plain(cell))]
        if not filled or filled[0].startswith("#") or row == self._table.header:
            return True
        return any(map(is_total, filled[:2])) or not any(re.match(r"[-+.]?\d", cell) for cell in filled)

    def _bad_time(self, row: list[str]) -> Text:
        places = (self._layout.date, self._layout.time, self._layout.end)
        cell = " ".join(row[index] for index in places if index is not None)
        if self._layout.end is None:
            return Text("history.not_a_time", cell=cell)
        return Text("history.not_an_interval", cell=cell)


def _with_lengths(starts: Ints, ends: Ints) -> Ints:
    """Adds to each start the length of its interval."""
    start, end = Stamp.unpack(starts), Stamp.unpack(ends)
    with_offsets = start.has_offset & end.has_offset
    elapsed_s = np.where(end.day > 0, end.wall_s - start.wall_s, (end.second - start.second) % DAY_S)
    length_s = whole_length(elapsed_s - np.where(with_offsets, end.offset_s - start.offset_s, 0))
    fits = (length_s >= SHORTEST_STEP_S) & (length_s <= LONGEST_STEP_S)
    # Where the clocks change, the wall clock is an hour out, and the length is left to be found from the neighbours.
    may_be_change = ~with_offsets & (start.second < _CLOCKS_CHANGE_BEFORE_S) & ((length_s + 3600) % DAY_S <= 3 * 3600)
    readable = (starts >= 0) & (ends >= 0) & (fits | may_be_change)
    return np.where(readable, starts - start.length_s + np.where(fits, length_s, 0), UNREADABLE)
