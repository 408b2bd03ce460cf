"""Sheets, rows and cells as they come from any spreadsheet, and the limits within which they are read."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple, Self

MAX_COLUMNS = 256
UNCALCULATED = "#FORMULA!"
"""Stands for a formula that was saved without its result."""


class SheetRow(NamedTuple):
    number: int
    """As a spreadsheet shows it beside the row."""
    cells: list[str]


class NumberCell(str):
    """The text of a cell that holds a true number, whose decimal mark is therefore in no doubt."""

    __slots__ = ("value",)
    value: float

    @classmethod
    def of(cls, value: float, digits: int = 0) -> Self:
        cell = cls(f"{value:.15G}".zfill(digits))
        cell.value = value
        return cell


class DateCell(str):
    """The ISO date of a cell that holds a true date. Its value keeps the time of day."""

    __slots__ = ("value",)
    value: datetime

    @classmethod
    def of(cls, value: datetime) -> Self:
        cell = cls(f"{value:%Y-%m-%d}")
        cell.value = value
        return cell


@dataclass(slots=True)
class Sheet:
    title: str
    hidden: bool = False
    """A hidden sheet's rows are not read."""
    rows: list[SheetRow] = field(default_factory=list)
    """The rows that are not blank."""
    clipped: bool = False
    """Whether it has values beyond the limit of columns, which are not read."""


@dataclass(frozen=True, slots=True)
class SizeLimits:
    """The most that a workbook may hold. The defaults suit a roster."""

    rows: int = 100_000
    columns: int = MAX_COLUMNS
    cells: int = 2_000_000
    sheets: int = 100
    unpacked_bytes: int = 64 * 2**20


class TooLarge(Exception):
    """A workbook is over its SizeLimits."""


class SheetCollector:
    """Gathers the sheets of one workbook, and raises TooLarge as soon as they pass the limits."""

    def __init__(self, limits: SizeLimits) -> None:
        self.sheets: list[Sheet] = []
        self.limits = limits
        self._rows = 0
        self._cells = 0

    def add_sheet(self, title: str, hidden: bool) -> Sheet:
        if len(self.sheets) == self.limits.sheets:
            raise TooLarge
        self.sheets.append(Sheet(title, hidden))
        return self.sheets[-1]

    def add_row(self, number: int, cells: dict[int, str]) -> None:
        """Adds a row to the latest sheet. `cells` are those with a value, by their column from 0."""
        sheet = self.sheets[-1]
        kept = [column for column in cells if column < self.limits.columns]
        sheet.clipped |= len(kept) < len(cells)
        if not kept:
            return
        row = [cells.get(column, "") for column in range(max(kept) + 1)]
        self._rows += 1
        self._cells += len(row)
        if self._rows > self.limits.rows or self._cells > self.limits.cells:
            raise TooLarge
        sheet.rows.append(SheetRow(number, row))
