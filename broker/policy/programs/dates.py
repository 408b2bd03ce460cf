"""Dates as people write them."""

import re
import unicodedata
from datetime import date

from broker.i18n import Text

_DATE = re.compile(r"(民國)?(\d{2,4})[-/.年](\d{1,2})[-/.月](\d{1,2})日?(?:T?00:00(?::00)?)?")
_PACKED = re.compile(r"()(\d{3,4})(\d\d)(\d\d)")
_REPUBLIC_EPOCH = 1911


def parse_date(text: str) -> date:
    """Reads 2026-05-29, 2026/5/29, 20260529 or Taiwan's 115/5/29, in any width. Raises ValueError otherwise."""
    plain = "".join(unicodedata.normalize("NFKC", text).split())
    found = _DATE.fullmatch(plain) or _PACKED.fullmatch(plain)
    if found:
        era, year, month, day = found.groups()
        # A two-digit year could be of either calendar, or a day, so it needs the era's name.
        in_republic = bool(era) or len(year) == 3
        number = int(year) + (_REPUBLIC_EPOCH if in_republic else 0)
        if 1970 <= number <= 2200:
            try:
                return date(number, int(month), int(day))
            except ValueError:
                raise ValueError(Text("calendar.no_such_day", written=text)) from None
    raise ValueError(Text("calendar.not_a_date", written=text))
