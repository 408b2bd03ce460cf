"""Rows and cells as they come from any spreadsheet."""

from typing import Self

MAX_COLUMNS = 256
UNCALCULATED = "#FORMULA!"
"""Stands for a formula that was saved without its result."""

Row = tuple[int, list[str]]
"""The number that a spreadsheet shows beside a row, and its cells."""


class NumberCell(str):
    """The text of a cell that holds a true number, whose decimal mark is therefore in no doubt."""

    __slots__ = ("value",)
    value: float

    @classmethod
    def of(cls, value: float, digits: int = 0) -> Self:
        cell = cls(f"{value:.15G}".zfill(digits))
        cell.value = value
        return cell
