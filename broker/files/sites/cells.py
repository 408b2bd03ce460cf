"""Reads one roster cell. Each reader returns the value, or raises ValueError saying what was expected.

In an ID, full-width characters become ASCII, and one that a spreadsheet has rounded to 1.23E+11 is refused.
"""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import date, timedelta
from typing import TypeVar
from urllib.parse import urlsplit

from broker.files.spreadsheets.sheet import UNCALCULATED, NumberCell
from broker.files.text import half_width
from broker.i18n import Text
from broker.policy.programs.dates import parse_date

MAX_ID_LENGTH = 128
MAX_TEXT_LENGTH = 255
MAX_LIST_LENGTH = 8192
MAX_DATES = 732
"""Two years. Written out in an export, they still fit in MAX_LIST_LENGTH."""
MAX_CAPACITY_KW = 1_000_000

T = TypeVar("T")

PADDING = " \t\n\r\xa0\u2007\u2009\u202f\u3000\u200b\u200e\u200f\u2060\ufeff"
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")
_SPREADSHEET_ERRORS = {"#N/A", "#REF!", "#VALUE!", "#NAME?", "#DIV/0!", "#NUM!", "#NULL!", "#SPILL!", UNCALCULATED}
_ROUNDED_ID = re.compile(r"\d([.,]\d+)?E\+\d+")
_PLAIN_NUMBER = re.compile(r"[0-9]+(\.[0-9]{1,2})?")
_NUMBER_BY_DECIMAL_MARK = {
    mark: re.compile(
        rf"[-+]?(?=\{mark}?[0-9])([0-9]*|[1-9][0-9]{{0,2}}([{group} '’][0-9]{{3}})+)(\{mark}[0-9]*)?(e[-+]?[0-9]+)?"
    )
    for mark, group in (".,", ",.")
}
_LIST_SEPARATOR = re.compile(r"[;,|、\s]+")
_CANONICAL_FINGERPRINT = re.compile(r"[0-9A-F]{2}(?::[0-9A-F]{2}){9}")
_FINGERPRINT_DIGITS = re.compile(r"[0-9A-F]{20}|[0-9A-F]{64}")
_JID = re.compile(r"""([^\s"&'/:<>@]+@[^\s"&'/<>@]+)(/.*)?""")
_NOT_PART_OF_A_DATE = re.compile(r"[ T]0?0:00(:00)?(?![\d:])| (?=[年月日])|(?<=[國年月]) ")
_RANGE_MARK = re.compile(r" ?(?:[~〜∼–—至到]|\.\.) ?| (?:-|to) ", re.IGNORECASE)
_END_WITHOUT_YEAR = re.compile(r"(?:(\d\d?)[-/.月])?(\d\d?)日?")


def text(cell: str, max_length: int = MAX_TEXT_LENGTH) -> str:
    if len(cell) > max_length:
        raise ValueError(Text("cell.too_long", most=max_length))
    if not cell.isprintable() and _CONTROL.search(cell):
        raise ValueError(Text("cell.control_characters"))
    if cell in _SPREADSHEET_ERRORS:
        raise ValueError(Text("cell.failed_formula"))
    if "\ufffd" in cell:
        raise ValueError(Text("cell.lost_characters"))
    return unicodedata.normalize("NFC", str(cell))


def identifier(cell: str) -> str:
    value = half_width(text(cell, MAX_ID_LENGTH))
    if not value.isprintable():
        raise ValueError(Text("cell.invisible_characters"))
    if "E+" in value and _ROUNDED_ID.fullmatch(value):
        raise ValueError(Text("cell.rounded_id"))
    return value


def decimal_mark(column: Iterable[str], default: str | None) -> str | None:
    """The decimal mark that a column's unambiguous numbers agree on, `default` if none shows one, else None."""
    shown = set()
    for cell in column:
        if not isinstance(cell, NumberCell) and not cell.isdigit() and len(cell) <= MAX_TEXT_LENGTH:
            marks = _possible_marks(_bare_number(cell))
            if len(marks) == 1:
                shown.update(marks)
    return None if len(shown) > 1 else next(iter(shown), default)


def capacity_kw(cell: str, mark: str | None) -> float:
    if isinstance(cell, NumberCell):
        value = cell.value
    elif _PLAIN_NUMBER.fullmatch(cell):
        value = float(cell)
    else:
        value = written_number(text(cell), mark)
    if not 0 <= value <= MAX_CAPACITY_KW:
        raise ValueError(Text("cell.capacity_out_of_range", most_kw=MAX_CAPACITY_KW))
    return abs(value)  # -0 is 0


def _bare_number(cell: str) -> str:
    return " ".join(half_width(cell).lower().replace("−", "-").strip(PADDING).removesuffix("kw").split())


def _possible_marks(number: str) -> list[str]:
    return [mark for mark, pattern in _NUMBER_BY_DECIMAL_MARK.items() if pattern.fullmatch(number)]


def written_number(cell: str, mark: str | None) -> float:
    """A number as people write it, with or without marks between thousands. `mark` settles one such as 1,234."""
    number = _bare_number(cell)
    marks = _possible_marks(number)
    if not marks:
        raise ValueError(Text("cell.not_a_number"))
    readings = {m: float(re.sub(rf"[^-+e0-9\{m}]", "", number).replace(",", ".")) for m in marks}
    low, high = min(readings.values()), max(readings.values())
    if low == high:
        return low
    if mark is None:
        raise ValueError(Text("cell.ambiguous_number", low=low, high=high))
    return readings[mark]


def fingerprints(cell: str) -> tuple[str, ...]:
    if _CANONICAL_FINGERPRINT.fullmatch(cell):
        return (str(cell),)
    found = []
    # A space parts two fingerprints, or the bytes of one.
    spaced_bytes = re.sub(r"(?<![^\s;,|])(\w\w) (?=\w\w(?![^\s;,|]))", r"\1:", half_width(cell[: MAX_LIST_LENGTH + 1]))
    for item in _items(spaced_bytes):
        digits = item.upper().replace(":", "").replace("-", "")
        if not _FINGERPRINT_DIGITS.fullmatch(digits):
            raise ValueError(Text("cell.not_a_fingerprint"))
        # The OpenADR fingerprint is the last 10 bytes of the certificate's SHA-256.
        found.append(bytes.fromhex(digits[-20:]).hex(":").upper())
    return tuple(dict.fromkeys(found))


def xmpp_addresses(cell: str) -> tuple[str, ...]:
    found = []
    for item in _items(cell):
        match = _JID.fullmatch(text(item).lower().removeprefix("xmpp:"))
        if not match:
            raise ValueError(Text("cell.not_an_xmpp_address"))
        found.append(match[1])
    return tuple(dict.fromkeys(found))


def meter_ids(cell: str) -> tuple[str, ...]:
    """Takes whatever is there: a roster that a utility's own list was pasted into must not be refused for it."""
    return tuple({meter_key(item): item for item in _items(cell) if meter_key(item) not in ("", "na", "無")}.values())


def meter_key(meter_id: str) -> str:
    """A meter's ID without its case, its punctuation, or the leading zeros that a spreadsheet drops."""
    key = re.sub(r"[\W_]+", "", meter_id).casefold()
    return key.lstrip("0") if key.isdigit() else key


def push_url(cell: str) -> str:
    url = text(cell)
    try:
        parts = urlsplit(url)
        valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0 and "@" not in parts.netloc
    except ValueError:
        valid = False
    if not valid or " " in url or not url.isprintable():
        raise ValueError(Text("cell.not_a_url"))
    return url


def dates(cell: str) -> tuple[date, ...]:
    """Single dates and ranges, which include both ends."""
    found: dict[date, None] = {}
    for item in _items(_RANGE_MARK.sub("~", _NOT_PART_OF_A_DATE.sub("", half_width(cell)))):
        first, last = _date_range(item)
        if last < first:
            raise ValueError(Text("cell.reversed_range", written=item))
        found |= dict.fromkeys(first + timedelta(days) for days in range((last - first).days + 1))
        if len(found) > MAX_DATES:
            raise ValueError(Text("cell.too_many_days", most=MAX_DATES))
    return tuple(found)


def _date_range(item: str) -> tuple[date, date]:
    with suppress(ValueError):
        return (parse_date(item),) * 2
    # A hyphen may part a range or the numbers of a date, so each is tried.
    for mark in re.finditer("~" if "~" in item else "-", item[:MAX_ID_LENGTH]):
        start, end = item[: mark.start()], item[mark.end() :]
        with suppress(ValueError):
            first = parse_date(start)
            if (short := _END_WITHOUT_YEAR.fullmatch(end)) and mark[0] not in start:
                return first, date(first.year, int(short[1] or first.month), int(short[2]))
            return first, parse_date(end)
    raise ValueError(Text("cell.not_a_date", written=item))


def choice(cell: str, meanings: Mapping[str, T], expected: Sequence[str]) -> T:
    try:
        return meanings[half_width(cell).lower()]
    except KeyError:
        raise ValueError(Text("input.choice", choices=expected)) from None


def _items(cell: str) -> list[str]:
    if len(cell) > MAX_LIST_LENGTH:
        raise ValueError(Text("cell.too_long", most=MAX_LIST_LENGTH))
    return [item for item in _LIST_SEPARATOR.split(half_width(cell)) if item]
