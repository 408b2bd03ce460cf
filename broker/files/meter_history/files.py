"""Finds the tables, or the feed, in one meter file and reads them into the spool."""

import csv
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice

from broker.files.meter_history import green_button
from broker.files.meter_history.layout import find_layout, header_score
from broker.files.meter_history.options import HistoryError, ReadOptions
from broker.files.meter_history.parts import Part
from broker.files.meter_history.schools import SchoolIndex
from broker.files.meter_history.source import WORKBOOK_LIMITS, Source
from broker.files.meter_history.spool import Spool
from broker.files.meter_history.tables import MeterTable, TableReader
from broker.files.meter_history.times import DateOrder, MonthComesFirst
from broker.files.spreadsheets.sheet import Sheet
from broker.files.spreadsheets.table import DELIMITERS, HEADER_WITHIN_ROWS
from broker.files.spreadsheets.workbook import is_workbook
from broker.i18n import Text

_SAMPLE_ROWS = 200


class FileReader:
    def __init__(self, spool: Spool, numbers: Iterator[int], schools: SchoolIndex, options: ReadOptions) -> None:
        self._spool = spool
        self._numbers = numbers
        self._schools = schools
        self._options = options

    def read(self, source: Source, on_block: Callable[[], None]) -> list[Part]:
        """Reads one file into its parts. The content decides the format, not the name."""
        start = source.from_start().read(1024)
        if green_button.is_xml(start):
            part = Part(source.name, "green_button", self._spool, self._numbers)
            green_button.read_feed(source, part, on_block)
            return [part]
        sheets = source.sheets() if is_workbook(start) else None
        try:
            return self._read_tables(source, sheets, self._options.dates, on_block)
        except MonthComesFirst:
            return self._read_tables(source, sheets, "mdy", on_block)

    def _read_tables(
        self, source: Source, sheets: list[Sheet] | None, order: DateOrder | None, on_block: Callable[[], None]
    ) -> list[Part]:
        tables = [self._delimited(source)] if sheets is None else [self._sheet(each, source.name) for each in sheets]
        parts = []
        for table in filter(None, tables):
            top = list(islice(table.rows, _SAMPLE_ROWS))
            sample = [row + [""] * (len(table.header) - len(row)) for row in top if any(row)]
            layout = find_layout(table.header, sample, self._schools, self._options, table.name)
            parts.append(Part(table.name, layout.kind, self._spool, self._numbers))
            TableReader(replace(table, rows=chain(top, table.rows)), layout, parts[-1], self._options, order).read(
                on_block
            )
            order = order or parts[-1].dates
        if not parts:
            raise HistoryError(Text("history.no_header", file=source.name))
        passed = [
            each.title
            for each, table in zip(sheets or (), tables, strict=False)
            if not table and (each.rows or each.hidden)
        ]
        if passed:
            parts[0].notes.append(Text("history.ignored_sheets", titles=passed[:8]))
        return parts

    def _delimited(self, source: Source) -> MeterTable | None:
        encoding = self._options.encoding
        top = list(islice(source.lines(encoding), HEADER_WITHIN_ROWS))

        def score(delimiter: str) -> int:
            with suppress(csv.Error):
                return max(header_score(row, self._schools) for row in csv.reader(top, delimiter=delimiter))
            return 0

        delimiter = max(DELIMITERS, key=score)
        table = self._below_header(source.rows(delimiter, encoding), source.name)
        return table and replace(table, delimiter=delimiter)

    def _sheet(self, sheet: Sheet, name: str) -> MeterTable | None:
        if not sheet.rows or sheet.rows[-1].number > WORKBOOK_LIMITS.rows:
            return None
        by_number = dict(sheet.rows)
        rows = (by_number.get(number, []) for number in range(1, sheet.rows[-1].number + 1))
        table = self._below_header(rows, f"{name} [{sheet.title}]")
        return table and replace(table, sheet=sheet.title)

    def _below_header(self, rows: Iterator[list[str]], name: str) -> MeterTable | None:
        top = list(islice(rows, HEADER_WITHIN_ROWS))
        scores = [header_score(row, self._schools) for row in top]
        if not any(scores):
            return None
        at = scores.index(max(scores))
        if len(top[at]) > WORKBOOK_LIMITS.columns:
            raise HistoryError(Text("history.long_line", file=name, row=at + 1))
        header = top[at][: max(index for index, heading in enumerate(top[at]) if heading.strip()) + 1]
        above = [cell for row in top[:at] for cell in row[:20] if cell.strip()]
        return MeterTable(name, above, header, at + 2, chain(top[at + 1 :], rows))
