"""Reads and writes the roster: the one way that sites enter the broker, from a file or from the admin API."""

import difflib
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cache, partial
from typing import Any

from broker.errors import BrokerError
from broker.files.sites import cells
from broker.files.sites.columns import COLUMNS, LATER_COLUMNS, MANUAL, Column, column_for, heading_key, vagueness
from broker.files.sites.ignored import Ignored, column_letter
from broker.files.sites.program_names import programs_called
from broker.files.spreadsheets.sheet import MAX_COLUMNS, NumberCell
from broker.files.spreadsheets.table import CellValue, FileTable, Format, read_table, write_table
from broker.files.text import half_width, suggestion
from broker.i18n import Text
from broker.policy.programs.policy import Programs
from broker.policy.site import Site, SiteId

_REQUIRED = [column.label for column in COLUMNS if column.required]
_TOTALS = {"total", "totals", "sum", "subtotal", "合計", "總計", "小計"}
_LONGEST_SHOWN = 80

_Layout = list[tuple[Column, list[int]]]
"""Each column that is present, and where its cells stand in a row."""


@dataclass(frozen=True, slots=True)
class RosterProblem:
    row: int | None
    """The row's number; None for a fault of the whole file, and for fields that come from no file."""
    column: str | None
    cause: Text

    def located_in(self, file_name: str) -> Text:
        if self.row is None:
            return self.cause
        return Text("input.at", place=Text("file.row", file=file_name, row=self.row), problem=self.cause)


class RosterError(BrokerError):
    """Lists everything that is wrong with a roster, one problem a line."""

    def __init__(self, name: str, problems: Iterable[RosterProblem]) -> None:
        self.problems = tuple(problems)
        super().__init__(Text("input.lines", lines=[problem.located_in(name) for problem in self.problems]))


@dataclass(frozen=True, slots=True)
class RosterFile:
    sites: tuple[Site, ...]
    absent: tuple[str, ...]
    """The attributes that it has no column for. An import leaves those as they are."""
    ignored: Ignored
    tolerated: tuple[RosterProblem, ...] = ()
    unread: Mapping[SiteId, frozenset[str]] = field(default_factory=dict)
    """Each site's attributes that the tolerated problems left blank."""


def read_roster(
    data: bytes, name: str, *, programs: Programs | None = None, encoding: str | None = None
) -> tuple[Site, ...]:
    """Every site of a CSV file or a workbook, in its order, or a RosterError. `name` is used only in messages."""
    return read_roster_file(data, name, programs=programs, encoding=encoding).sites


def read_roster_file(
    data: bytes, name: str, *, programs: Programs | None = None, encoding: str | None = None, tolerant: bool = False
) -> RosterFile:
    """Reads a roster, and notes what it left out.

    If `tolerant`, a fault in one of the `LATER_COLUMNS` leaves that cell or column unread, and refuses nothing.
    """
    tolerated = LATER_COLUMNS if tolerant else frozenset()
    try:
        table = read_table(data, name, _header_score, encoding)
        if table is None:
            raise BrokerError(Text("file.no_header", file=name, columns=_REQUIRED))
    except BrokerError as error:
        raise RosterError(name, [RosterProblem(None, None, error.text)]) from None
    places, header_problems = _find_columns(table)
    if any(problem.column not in tolerated for problem in header_problems):
        raise RosterError(name, header_problems)
    (capacity_at,) = places["capacity_kw"]
    # A spreadsheet parts cells with commas only where the decimal mark is a point.
    mark = cells.decimal_mark(
        (row[capacity_at] for _, row in table.rows if len(row) > capacity_at), "." if table.delimiter == "," else None
    )
    reader = _SiteReader(places, programs, mark, tolerated)
    header = table.header.cells
    width = max(index for index, heading in enumerate(header) if heading.strip()) + 1
    skipped = [number for number, row in table.above if _has_text(row)]
    for number, row in table.rows:
        if table.delimiter and len(row) > width and _has_split_cell(row, len(header), width, capacity_at):
            cause = Text("file.too_many_values", delimiter=table.delimiter)
            reader.problems.append(RosterProblem(number, None, cause))
        elif not _lists_no_site(row, header, capacity_at):
            reader.read(number, row)
        elif _has_text(row) and row != header:
            skipped.append(number)
    if refused := [problem for problem in reader.problems if problem.column not in tolerated]:
        raise RosterError(name, refused)
    problems = (*header_problems, *reader.problems)
    absent = tuple(each.attribute for each in COLUMNS if each.name not in places)
    return RosterFile(
        tuple(reader.sites),
        absent,
        _ignored(table, places, skipped),
        problems,
        _unread(reader, problems, table.header.number),
    )


def site_from_fields(fields: Mapping[str, object], *, programs: Programs | None = None) -> Site:
    """One site from JSON values keyed by column name or by Site attribute. Each problem names the key given."""
    known = {key: column for column in COLUMNS for key in (column.name, column.attribute)}
    problems = []
    keys: dict[str | None, str] = {}
    row: dict[str, str] = {}
    for key, value in fields.items():
        column = known.get(key)
        if column is None:
            cause = Text("roster.unknown_field", field=key, hint=suggestion(key, known))
            problems.append(RosterProblem(None, key, cause))
        elif keys.setdefault(column.name, key) != key:
            problems.append(RosterProblem(None, key, Text("roster.repeated_field", field=key, other=keys[column.name])))
        elif (cell := _as_cell(value, column)) is None:
            problems.append(RosterProblem(None, key, Text("roster.wrong_type", field=key, type=type(value).__name__)))
        else:
            row[column.name] = cell
    reader = _SiteReader({name: [index] for index, name in enumerate(row)}, programs, ".")
    reader.read(None, list(row.values()))
    refused = {problem.column for problem in problems}
    named = (replace(problem, column=keys.get(problem.column, problem.column)) for problem in reader.problems)
    problems += [problem for problem in named if problem.column not in refused]
    if problems:
        raise RosterError("", problems)
    return reader.sites[0]


def write_roster(sites: Iterable[Site], format: Format) -> bytes:
    """A file that `read_roster` reads back as the same sites."""
    rows = ([_as_value(getattr(site, column.attribute)) for column in COLUMNS] for site in sites)
    return write_table([column.name for column in COLUMNS], rows, format)


class _SiteReader:
    """Collects the sites of good rows and the problems of bad ones."""

    def __init__(
        self,
        places: Mapping[str, list[int]],
        programs: Programs | None,
        mark: str | None,
        tolerated: frozenset[str] = frozenset(),
    ) -> None:
        self.sites: list[Site] = []
        self.rows: list[int | None] = []
        """The number of each site's row."""
        self._tolerated = tolerated
        self.problems: list[RosterProblem] = []
        self._suggest = cache(partial(suggestion, known=programs.ids if programs else ()))
        self._programs_called = cache(partial(programs_called, programs=programs)) if programs else None
        self._first_rows: dict[str, dict[str, int | None]] = {column.name: {} for column in COLUMNS}
        self._profile_places = places.get("profile", [])
        self._layout: _Layout = [
            (
                replace(column, read=partial(cells.capacity_kw, mark=mark)) if column.name == "capacity_kw" else column,
                places.get(column.name, []),
            )
            for column in COLUMNS
            if column.required or column.name in places
        ]

    def read(self, number: int | None, row: Sequence[str]) -> None:
        before = len(self.problems)
        values: dict[str, Any] = {}
        for column, places in self._layout:
            if len(places) == 1 and places[0] < len(row):
                cell = row[places[0]]
            else:
                cell = column.separator.join(row[index] for index in places if index < len(row))
            if not isinstance(cell, NumberCell):
                cell = cell.strip(cells.PADDING)
            if not cell:
                if column.required and not (column.name == "ven_id" and self._is_manual(row)):
                    self.problems.append(RosterProblem(number, column.name, Text("cell.empty", column=column.label)))
                continue
            try:
                value = values[column.attribute] = column.read(cell)
            except ValueError as error:
                self.problems.append(RosterProblem(number, column.name, _invalid_cell(column, cell, Text.of(error))))
                continue
            if column.unique:
                self._check_unique(number, column, value)
        if self._programs_called and (program := values.get("program")):
            meant = self._programs_called(program)
            if len(meant) == 1:
                values["program"] = meant[0]
            elif not values.get("retired"):  # a retired site may outlive its programme
                if meant:
                    cause = Text("roster.ambiguous_program", program=program, programs=meant)
                else:
                    cause = Text("roster.undefined_program", program=program, hint=self._suggest(program))
                self.problems.append(RosterProblem(number, "program", cause))
        if all(problem.column in self._tolerated for problem in self.problems[before:]):
            values.setdefault("ven_id", values["id"])
            self.sites.append(Site(**values))
            self.rows.append(number)

    def _is_manual(self, row: Sequence[str]) -> bool:
        """Whether the row is of a school with no VEN, which needs no ven_id."""
        written = (row[index].strip(cells.PADDING) for index in self._profile_places if index < len(row))
        return any(half_width(cell).lower() in MANUAL for cell in written)

    def _check_unique(self, number: int | None, column: Column, value: Any) -> None:
        for item in value if column.many else (value,):
            first = self._first_rows[column.name].setdefault(item, number)
            if first != number:
                cause = Text("roster.duplicate", column=column.label, value=item, row=first or 0)
                self.problems.append(RosterProblem(number, column.name, cause))


def _unread(reader: _SiteReader, problems: Iterable[RosterProblem], header_row: int) -> dict[SiteId, frozenset[str]]:
    attributes = {column.name: column.attribute for column in COLUMNS}
    by_row: dict[int | None, set[str]] = defaultdict(set)
    for problem in problems:
        by_row[problem.row].add(attributes[problem.column or ""])
    pairs = zip(reader.sites, reader.rows, strict=True)
    return {site.id: frozenset(bad) for site, row in pairs if (bad := by_row[row] | by_row[header_row])}


def _invalid_cell(column: Column, cell: str, cause: Text) -> Text:
    if column.name == "push_url" and "@" in cell:  # It may have been refused for the password in it.
        return Text("cell.invalid_secret", column=column.label, cause=cause)
    return Text("cell.invalid", column=column.label, value=cell[:_LONGEST_SHOWN], cause=cause)


def _header_score(row: list[str]) -> int:
    found = len({column.name for column in map(column_for, row[:256]) if column and column.required})
    return found if found > 1 else 0


def _find_columns(table: FileTable) -> tuple[dict[str, list[int]], list[RosterProblem]]:
    """Returns where each sound column stands, and what is wrong with the others."""
    number, header = table.header
    places: dict[str, list[int]] = {}
    extra = {}
    for index, heading in enumerate(header):
        if column := column_for(heading):
            places.setdefault(column.name, []).append(index)
        else:
            extra[heading_key(heading)] = heading
    problems = []
    for column in COLUMNS:
        found, key = places.get(column.name, []), heading_key(column.name)
        cause = None
        if len(found) > 1 and not column.many:
            # Beside a better heading, a vague one such as "ID" or "編號" is an extra column.
            ranks = {index: vagueness(header[index], column) for index in found}
            found = places[column.name] = [index for index in found if ranks[index] == min(ranks.values())]
            if len(found) > 1:
                cause = Text(
                    "file.repeated_column", first=header[found[0]], second=header[found[1]], column=column.label
                )
        elif not found:
            # Ignoring a misspelt optional column would silently drop credentials or excluded dates.
            if column.near_misses and (near := difflib.get_close_matches(key, extra, n=1, cutoff=0.88)):
                cause = Text("file.misspelt_column", heading=extra[near[0]], column=column.label)
            elif column.required:
                cause = Text("file.missing_column", column=column.label, columns=_REQUIRED)
        if cause:
            problems.append(RosterProblem(number, column.name, cause))
            places.pop(column.name, None)
    return places, problems


def _ignored(table: FileTable, places: Mapping[str, list[int]], skipped_rows: Iterable[int]) -> Ignored:
    header = [heading.strip(cells.PADDING) for heading in table.header.cells]
    used = {index for indexes in places.values() for index in indexes}
    widest = max((len(row) for _, row in table.rows), default=0)
    unnamed = [
        column_letter(index)
        for index in range(widest)
        if not any(header[index : index + 1]) and any(_has_text(row[index : index + 1]) for _, row in table.rows)
    ]
    if table.clipped:
        unnamed.append(f"{column_letter(MAX_COLUMNS)}…")
    columns = tuple(heading[:80] for index, heading in enumerate(header) if heading and index not in used)
    return Ignored(columns, tuple(unnamed), table.other_sheets, tuple(skipped_rows))


def _has_text(row: Iterable[str]) -> bool:
    return any(cell.strip(cells.PADDING) for cell in row)


def _has_split_cell(row: list[str], header_length: int, named_width: int, capacity_at: int) -> bool:
    """Whether an unquoted delimiter, as in 1,200, has pushed a row's cells to the right."""
    split_number = row[capacity_at + 1].strip().replace(".", "").isdigit()
    if len(row) > header_length:
        return split_number or any(cell.strip() for cell in row[header_length:])
    return split_number and capacity_at + 1 == named_width


def _lists_no_site(row: list[str], header: list[str], capacity_at: int) -> bool:
    """Whether a row is blank, a comment, a total, or the header again."""
    filled = [cell for index, cell in enumerate(row) if index != capacity_at and cell.strip(cells.PADDING)]
    if len(filled) > 1:
        return row == header
    if filled and heading_key(filled[0]) in _TOTALS:
        return True
    has_capacity = capacity_at < len(row) and row[capacity_at].strip(cells.PADDING)
    return not has_capacity and (not filled or filled[0].startswith("# "))


def _as_cell(value: object, column: Column) -> str | None:
    match value:
        case None:
            return ""
        case str():
            return value
        case bool():
            return str(value) if column.name == "retired" else None
        case int() if abs(value) < 10**30:
            return str(value)
        case float() if column.name == "capacity_kw":
            return NumberCell.of(value)
        case list() | tuple() if column.many and all(isinstance(item, str | date) for item in value):
            return ";".join(map(str, value))
    return None


def _as_value(attribute: str | float | tuple[object, ...]) -> CellValue:
    match attribute:
        case bool():
            return "yes" if attribute else "no"
        case float() if attribute.is_integer():
            return int(attribute)
        case tuple():
            return " ".join(map(str, attribute))
    return attribute
