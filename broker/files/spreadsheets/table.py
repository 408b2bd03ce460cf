"""Reads tables from CSV or a workbook and writes them as CSV or xlsx, keeping text from ever becoming a formula.

The content decides the format, not the file's name. A formula gives its saved result.
"""

import csv
import io
import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from itertools import chain, islice, starmap
from typing import Literal

from broker.errors import BrokerError
from broker.files.spreadsheets.sheet import MAX_COLUMNS, Sheet, SheetRow, SizeLimits
from broker.files.spreadsheets.workbook import is_workbook, read_sheets
from broker.files.text import decode_text, refuse_oversized
from broker.i18n import Text

MAX_ROWS = SizeLimits().rows

Format = Literal["csv", "xlsx"]
CellValue = str | int | float | Decimal | date | None

HEADER_WITHIN_ROWS = 50
DELIMITERS = ",;\t|"
_END = "\x00end"
_FORMULA_START = r"\s*[-=+@＝＋－＠]|[\t\r\n]"
_NEEDS_GUARD = re.compile(rf"'*(?:{_FORMULA_START})|'+\d")
_GUARDED = re.compile(rf"""'('*(?:{_FORMULA_START}|\d).*)|="([^"]*)"\s*""", re.DOTALL)
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


@dataclass(frozen=True, slots=True)
class FileTable:
    header: SheetRow
    rows: list[SheetRow]
    delimiter: str | None
    """What separates the cells of a text file; None for a workbook."""
    above: list[SheetRow]
    """The rows above the header."""
    clipped: bool
    """Whether it has values beyond MAX_COLUMNS, which are not read."""
    other_sheets: tuple[str, ...]
    """The titles of those that are hidden or not blank."""


def read_table(
    data: bytes, name: str, score: Callable[[list[str]], int], encoding: str | None = None
) -> FileTable | None:
    """Finds the sheet, delimiter and header row that `score` rates highest; None if it rates all 0."""
    refuse_oversized(data, name)

    def rate(rows: Iterable[SheetRow]) -> int:
        return max((score(cells) for _, cells in islice(rows, HEADER_WITHIN_ROWS)), default=0)

    delimiter = None
    sheets: list[Sheet] = []
    if is_workbook(data):
        sheets = read_sheets(data, name, SizeLimits())
        best = max((rate(each.rows) for each in sheets), default=0)
        candidates = [each for each in sheets if best and rate(each.rows) == best]
        filled = [each for each in candidates if not score(each.rows[-1].cells)] or candidates[:1]
        if len(filled) > 1:
            raise BrokerError(Text("file.ambiguous_sheets", file=name, first=filled[0].title, second=filled[1].title))
        sheet = filled[0] if filled else Sheet("")
    else:
        text = decode_text(data, name, encoding)
        top = text[:50_000].split("\n")[: 4 * HEADER_WITHIN_ROWS]
        delimiter = max(DELIMITERS, key=lambda d: rate(starmap(SheetRow, enumerate(filter(any, _split(top, d))))))
        sheet = _delimited_sheet(text, delimiter, name)
    rows = sheet.rows
    best = rate(rows)
    if not best:
        return None
    at = next(index for index, (_, cells) in enumerate(rows) if score(cells) == best)
    others = tuple(each.title for each in sheets if each is not sheet and (each.hidden or each.rows))
    return FileTable(rows[at], rows[at + 1 :], delimiter, rows[:at], sheet.clipped, others)


def _split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _delimited_sheet(text: str, delimiter: str, name: str) -> Sheet:
    if text.count("\n") > 20 * MAX_ROWS or text.count(delimiter) > 50 * MAX_ROWS:
        raise BrokerError(Text("file.too_many_cells", file=name))
    has_guards = "'" in text or '="' in text
    sheet = Sheet("")
    number = 0
    try:
        # A quote that is never closed swallows the rest of the file, and so the end mark too.
        for number, cells in enumerate(_split(chain(io.StringIO(text), [_END]), delimiter), 1):
            if cells and cells[-1].endswith(_END):
                if cells == [_END]:
                    continue
                number -= 1
                raise csv.Error
            if any(cells):
                if len(sheet.rows) == MAX_ROWS:
                    raise BrokerError(Text("file.too_many_rows", file=name, most=MAX_ROWS))
                sheet.clipped |= any(cells[MAX_COLUMNS:])
                del cells[MAX_COLUMNS:]
                sheet.rows.append(SheetRow(number, list(map(unguarded, cells)) if has_guards else cells))
    except csv.Error:
        raise BrokerError(Text("file.unclosed_cell", file=name, row=number + 1)) from None
    return sheet


def guarded(text: str) -> str:
    """Text for a CSV cell, marked if a spreadsheet would take it for a formula."""
    return f"'{text}" if _NEEDS_GUARD.match(text) else text


def unguarded(cell: str) -> str:
    """Undoes '=text and ="007", the two ways to make a spreadsheet leave a cell alone."""
    match = _GUARDED.fullmatch(cell)
    return (match[1] or match[2]) if match else cell


def write_table(header: Sequence[str], rows: Iterable[Sequence[CellValue]], format: Format) -> bytes:
    """Numbers stay numbers and text stays text. Dates and times are written in ISO 8601, None and NaN as blanks."""
    plain = ([_plain(value) for value in row] for row in chain([header], rows))
    return {"csv": _write_csv, "xlsx": _write_xlsx}[format](plain)


def _plain(value: CellValue) -> CellValue:
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, str):
        return _NOT_IN_XML.sub("\ufffd", value) or None
    return value if value is not None and math.isfinite(value) else None


def _write_csv(rows: Iterable[list[CellValue]]) -> bytes:
    out = io.StringIO()
    csv.writer(out).writerows([guarded(value) if isinstance(value, str) else value for value in row] for row in rows)
    # Without the byte-order mark, Excel reads Chinese in the system's code page.
    return out.getvalue().encode("utf-8-sig")


def _write_xlsx(rows: Iterable[list[CellValue]]) -> bytes:
    import openpyxl
    from openpyxl.cell import Cell, WriteOnlyCell

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()
    sheet.freeze_panes = "A2"
    sheet.sheet_format.defaultColWidth = 20

    def text_cell(text: str) -> Cell:
        cell = WriteOnlyCell(sheet, re.sub("_(?=x00[0-9A-Fa-f]{2}_)", "_x005F_", text))
        cell.data_type = "s"
        cell.number_format = "@"  # stays text when someone edits it
        return cell

    for row in rows:
        sheet.append([text_cell(value) if isinstance(value, str) else value for value in row])
    out = io.BytesIO()
    book.save(out)
    return out.getvalue()
