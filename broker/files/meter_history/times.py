"""Dates and times as meter files write them.

Each is packed into one integer, a stamp, so that a column of them is an array and a date plus a time is their sum.
"""

import calendar
import re
from collections.abc import Sequence
from datetime import date
from functools import lru_cache
from typing import Literal, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from broker.files.sites.cells import PADDING
from broker.files.text import half_width
from broker.policy.metering.event_load import Ints
from broker.policy.programs.dates import parse_date

DateOrder = Literal["dmy", "mdy"]
Number = TypeVar("Number", int, Ints)

DAY_S = 86_400
SHORTEST_STEP_S = 60
LONGEST_STEP_S = 3600
UNREADABLE = -1

_DAY_BIT, _SECOND_BIT, _OFFSET_BIT = 41, 24, 12
_OFFSET_BIAS = 2048
_EPOCH = date(1970, 1, 1).toordinal()
_SPREADSHEET_EPOCH = date(1899, 12, 30).toordinal()
_MOST_CACHED = 500_000

_MONTHS = {name.lower(): n for names in (calendar.month_name, calendar.month_abbr) for n, name in enumerate(names) if n}
_MONTHS["sept"] = 9
_WEEKDAY = re.compile(
    r"\(?(?:\b(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\b[.,]?|(?:星期|週|周|(?<=\())[一二三四五六日天])\)?"
)
_CLOCK = re.compile(
    r"(上午|下午|am|pm)? ?(?<!\d)(\d\d?) ?[:時点點] ?(?:(\d\d?)分?(?::?(\d\d)(?:[.,](\d+))?秒?)?)? ?(?:([ap])\.?m\.?)?"
)
_OFFSET = re.compile(r"(?:z|utc|gmt)|(?:utc|gmt)? ?([-+])(\d\d?)(?::?(\d\d))?")
_RANGE_MARK = re.compile(r"(?:[-~–—〜至]|to) ?")
_PACKED = re.compile(r"((?:19|20)\d{6}|1[0-2]\d{5})[t _-]?(\d\d)(\d\d)(\d\d)?(\D.*)?")
_POSIX = re.compile(r"(1[3-9]\d{8})(?:\d{3}|\.\d+)?")
_SERIAL = re.compile(r"[3-6]\d{4}(?:[.,]\d+)?")
_DAY_AND_MONTH = re.compile(r"(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{4}|\d\d)")
_NAMED_MONTH = re.compile(r"(?:(\d\d?)[a-z]{0,2}[-/. ]+([a-z]+)|([a-z]+)[-/. ]+(\d\d?)[a-z]{0,2})[-/., ]+(\d{4}|\d\d)")


class Stamp(NamedTuple):
    """The parts of an array of stamps."""

    day: Ints
    """Days since 1970; 0 for a time with no date."""
    second: Ints
    """Seconds since midnight, so that 24:00 keeps its day."""
    has_offset: NDArray[np.bool_]
    offset_s: Ints
    length_s: Ints
    """0 unless the file says how long the interval is."""

    @classmethod
    def unpack(cls, stamps: Ints) -> "Stamp":
        offset = (stamps >> _OFFSET_BIT) & 0xFFF
        offset_s = (offset > 0) * (offset - _OFFSET_BIAS) * 60
        return cls(stamps >> _DAY_BIT, (stamps >> _SECOND_BIT) & 0x1FFFF, offset > 0, offset_s, stamps & 0xFFF)

    @property
    def wall_s(self) -> Ints:
        """What the file's clock shows, as seconds since 1970."""
        return self.day * DAY_S + self.second


def time_stamp(second: Number, length_s: int = 0) -> Number:
    return (second << _SECOND_BIT) + length_s


def posix_stamp(time: Number) -> Number:
    return ((time // DAY_S) << _DAY_BIT) + time_stamp(time % DAY_S) + (_OFFSET_BIAS << _OFFSET_BIT)


def dates_only(stamps: Ints) -> Ints:
    return stamps >> _DAY_BIT << _DAY_BIT


class MonthComesFirst(Exception):
    """A date such as 12/31/2026 has shown that the ones before it were read the wrong way round."""


class StampReader:
    """Reads a cell as its stamp, or as UNREADABLE. A file repeats its times for each school, so each is read once."""

    def __init__(self, order: DateOrder | None) -> None:
        self.order = order
        """The order of day and month, as given or as a date has shown. Until then, the day comes first."""
        self.uses_order = False
        self._doubtful: str | None = None
        self.stamp = lru_cache(_MOST_CACHED)(self._read_cell)
        self._day = lru_cache(_MOST_CACHED)(self._read_day)

    @property
    def doubtful_date(self) -> str | None:
        """One that could be read in two ways, if nothing has settled which."""
        return None if self.order else self._doubtful

    def column(self, cells: Sequence[str]) -> Ints:
        return np.fromiter(map(self.stamp, cells), np.int64, len(cells))

    def _read_cell(self, cell: str) -> int:
        if len(cell) > 60:
            return UNREADABLE
        try:
            return self._read(" ".join(half_width(cell).strip(PADDING).lower().split()))
        except ValueError:
            return UNREADABLE

    def _read(self, text: str) -> int:
        if packed := _PACKED.fullmatch(text):
            text = f"{packed[1]} {packed[2]}:{packed[3]}:{packed[4] or '00'}{packed[5] or ''}"
        if clock := _CLOCK.search(text):
            written_date = text[: clock.start()].removesuffix("t").strip(" ,_-")
            time = _time_of(clock, text[clock.end() :].strip(), alone=not written_date)
            return time + (self._day(written_date) << _DAY_BIT if written_date else 0)
        if posix := _POSIX.fullmatch(text):
            return posix_stamp(int(posix[1]))
        if _SERIAL.fullmatch(text):
            day, second = divmod(round(float(text.replace(",", ".")) * DAY_S), DAY_S)
            return ((day + _SPREADSHEET_EPOCH - _EPOCH) << _DAY_BIT) + time_stamp(second)
        if re.fullmatch(r"0[.,]\d+(e-\d+)?", text):  # A spreadsheet keeps a time as a part of a day.
            return time_stamp(round(float(text.replace(",", ".")) * DAY_S))
        if text.isdigit() and len(text) <= 4:
            return time_stamp(_seconds(*(divmod(int(text), 100) if len(text) > 2 else (int(text), 0))))
        return self._day(text) << _DAY_BIT

    def _read_day(self, text: str) -> int:
        day = self._date(_WEEKDAY.sub("", text).strip(" ,"))
        if not 1971 <= day.year <= 2200:
            raise ValueError(text)
        return day.toordinal() - _EPOCH

    def _date(self, text: str) -> date:
        if named := _NAMED_MONTH.fullmatch(text):
            return date(_year(named[5]), _MONTHS.get(named[2] or named[3], 0), int(named[1] or named[4]))
        if not (found := _DAY_AND_MONTH.fullmatch(text)):
            return parse_date(text)
        first, second, year = int(found[1]), int(found[2]), _year(found[3])
        self.uses_order = True
        if not self.order:
            shows_order = len(found[3]) == 4  # 25/12/26 may even begin with its year.
            if shows_order and first > 12:
                date(year, second, first)  # What is no date proves nothing.
                self.order = "dmy"
            elif shows_order and second > 12:
                date(year, first, second)
                raise MonthComesFirst
            elif first != second or not shows_order:
                self._doubtful = self._doubtful or text
        month_first = self.order == "mdy" if self.order else second > 12
        return date(year, first, second) if month_first else date(year, second, first)


def offset_minutes(text: str) -> int:
    """Reads Z, UTC, +08:00, -0500 or GMT+8."""
    found = _OFFSET.fullmatch(text.strip().lower())
    if not found or int(found[2] or 0) > 14 or int(found[3] or 0) > 59:
        raise ValueError(text)
    return (int(found[2] or 0) * 60 + int(found[3] or 0)) * (-1 if found[1] == "-" else 1)


def whole_length(seconds: Number) -> Number:
    """The length of an interval whose end may be written as its last second or minute: 00:00 to 00:14."""
    minutes = (seconds + 30) // 60
    length_s: Number = (minutes + (minutes % 5 == 4)) * 60
    return length_s


def _time_of(clock: re.Match[str], rest: str, *, alone: bool) -> int:
    """The stamp of a time of day, and of the offset or the end of a range that follows it."""
    second = _clock_seconds(clock)
    if not rest:
        return time_stamp(second)
    # After a date, 07:00-08:00 is seven o'clock in California.
    mark = _RANGE_MARK.match(rest)
    if mark and (alone or mark[0] != "-") and (end := _CLOCK.fullmatch(rest[mark.end() :])):
        length_s = whole_length((_clock_seconds(end) - second) % DAY_S)
        if SHORTEST_STEP_S <= length_s <= LONGEST_STEP_S:
            return time_stamp(second, length_s)
        raise ValueError(rest)
    return time_stamp(second) + ((offset_minutes(rest) + _OFFSET_BIAS) << _OFFSET_BIT)


def _clock_seconds(clock: re.Match[str]) -> int:
    before, hours, minutes, seconds, fraction, after = clock.groups()
    hour = int(hours)
    if half := before or after:
        if hour > 12:
            raise ValueError(clock[0])
        hour = hour % 12 + (12 if half in ("下午", "pm", "p") else 0)
    return _seconds(hour, int(minutes or 0), int(seconds or 0)) + round(float(f"0.{fraction or 0}"))


def _seconds(hour: int, minute: int, second: int = 0) -> int:
    total = hour * 3600 + minute * 60 + second
    if minute > 59 or second > 59 or total > DAY_S:
        raise ValueError(f"{hour}:{minute}")
    return total


def _year(digits: str) -> int:
    return int(digits) + (2000 if len(digits) == 2 else 0)
