"""A reading's number, unit and quality, as meter files write them."""

import math
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from typing import Literal, NamedTuple, get_args

import numpy as np
from numpy.typing import NDArray

from broker.files.sites import cells
from broker.files.sites.columns import heading_key
from broker.files.spreadsheets.sheet import NumberCell
from broker.files.spreadsheets.table import unguarded
from broker.policy.metering.event_load import Floats

ReadingUnit = Literal["kWh", "Wh", "MWh", "kW", "W", "MW"]
UNITS: tuple[ReadingUnit, ...] = get_args(ReadingUnit)

MEASURED, ESTIMATED, MISSING = range(3)
NOT_A_NUMBER = math.inf
"""Marks a cell that cannot be read. NaN is one that is blank."""

_UNIT_WORDS: dict[str, ReadingUnit] = {unit.lower(): unit for unit in UNITS} | {
    **dict.fromkeys(("千瓦時", "千瓦小時", "瓩時", "度數", "度"), "kWh"),
    **dict.fromkeys(("千瓦", "瓩"), "kW"),
    "瓦時": "Wh",
    "瓦": "W",
}
_UNIT = re.compile(
    r"(?<![a-z])(?:[km][ _]?wh|wh|[km]w)(?![a-z])|kwh?$|^kwh|(?:^|(?<=[(\[_ ]))w(?=[)\]]|$)"
    r"|千瓦小?時|瓩時|千瓦|瓩|瓦時|度數|(?:^|(?<=[(\[:電量位]))[度瓦](?![一-鿿])"
)
_NO_READING = {"", "na", "nan", "null", "none", "nil", "missing", "nodata", "缺", "缺值", "缺漏", "無", "無資料"}
_QUALITY_WORDS = {
    MEASURED: "measured actual a act good ok valid validated real 實測 實際 正常 量測",
    ESTIMATED: "estimated estimate e est substituted s interpolated 估計 估算 推估 補值",
    MISSING: "missing unknown bad invalid void error null 缺值 缺漏 異常 無效 未知",
}
_QUALITIES = {"": MEASURED} | {word: quality for quality, words in _QUALITY_WORDS.items() for word in words.split()}


class Heading(NamedTuple):
    words: str
    unit: ReadingUnit | None


def split_unit(heading: str) -> Heading:
    """Takes the unit out of a heading such as "Usage (kWh)"."""
    plain = unicodedata.normalize("NFKC", heading[:200]).strip(cells.PADDING)
    found = list(_UNIT.finditer(plain.lower()))
    if not found:
        return Heading(plain, None)
    last = found[-1]  # In 用電度數(Wh), the last one is meant.
    words = re.sub(r"[(\[] ?[)\]]", "", plain[: last.start()] + plain[last.end() :])
    return Heading(words.strip(" _-:/"), _UNIT_WORDS[heading_key(last[0])])


def unit_in(cell: str) -> ReadingUnit | None:
    """The unit that a cell names, if it holds nothing else."""
    return _UNIT_WORDS.get(heading_key(cell))


def to_kwh(values: Floats, unit: ReadingUnit, seconds: NDArray[np.int64]) -> Floats:
    kilo = values / 1000 if unit in ("Wh", "W") else values * 1000 if unit in ("MWh", "MW") else values
    return kilo if unit.endswith("h") else kilo * seconds / 3600


class QualityReader(dict[str, int]):
    """Maps a cell to MEASURED, ESTIMATED or MISSING. A word that it does not know is noted, and counts as measured."""

    def __init__(self) -> None:
        self.unknown: list[str] = []

    def __missing__(self, cell: str) -> int:
        quality = _QUALITIES.get(heading_key(cell))
        if len(self) < 1000:
            self[cell] = quality or MEASURED
            if quality is None:
                self.unknown.append(cell)
        return quality or MEASURED


class NumberInDoubt(Exception):
    """A cell such as 1,234 could be either of two numbers."""


class NumberReader:
    """Reads columns of numbers. The first that show a decimal mark settle it for the file."""

    def __init__(self, mark: str | None, usual_mark: str | None, unit: ReadingUnit | None) -> None:
        self._mark = mark
        self._usual_mark = usual_mark
        self._suffix = (unit or "").lower()

    def column(self, column: Sequence[str]) -> Floats:
        joined = "\n".join(column)
        if not self._mark and ("," in joined or "." in joined):
            sample = [self._bare(cell) for cell in column[:5000]]
            points_only = "," not in joined and self._usual_mark != ","
            self._mark = "." if points_only else cells.decimal_mark(sample, "." if self._usual_mark == "." else None)
        # Python also reads 1_000, which no meter writes.
        if "_" not in joined and ("." not in joined or self._mark == "."):
            plain = joined.replace(",", ".").split("\n") if self._mark == "," else column
            with suppress(ValueError):
                if len(plain) == len(column):
                    return np.fromiter(
                        map(float, plain if all(plain) else (cell or "nan" for cell in plain)), np.float64
                    )
        return np.array([self._number(cell) for cell in column])

    def _bare(self, cell: str) -> str:
        if isinstance(cell, NumberCell):
            return cell
        return unguarded(cell).strip(cells.PADDING).lower().removesuffix(self._suffix)

    def _number(self, cell: str) -> float:
        if isinstance(cell, NumberCell):
            return cell.value
        if heading_key(cell) in _NO_READING:
            return math.nan
        bare = self._bare(cell)
        if len(bare) > 40 or bare.endswith("kw"):
            return NOT_A_NUMBER
        try:
            point, comma = (cells.written_number(bare, mark) for mark in ".,")
        except ValueError:
            return NOT_A_NUMBER
        if point != comma and not self._mark:
            raise NumberInDoubt(cell)
        return comma if self._mark == "," else point
