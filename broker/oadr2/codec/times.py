"""Instants and durations as OpenADR spells them."""

import re
from datetime import UTC, datetime, timedelta

from broker.i18n import Text
from broker.oadr2.codec.errors import WireError

_N = r"(\d{1,20}(?:[.,]\d{1,20})?)"
_DURATION = re.compile(rf"([+-]?)P(?:{_N}Y)?(?:{_N}M)?(?:{_N}W)?(?:{_N}D)?T?(?:{_N}H)?(?:{_N}M)?(?:{_N}S)?")
_DAY_S = 86_400
_PARTS_S = (365 * _DAY_S, 30 * _DAY_S, 7 * _DAY_S, _DAY_S, 3600, 60, 1)
_LONGEST_S = 1000 * 365 * _DAY_S


def parse_duration(text: str) -> timedelta:
    """Reads ISO 8601. A month counts as 30 days, a year as 365, and a bare `P` as zero."""
    text = text.strip()
    # The official pattern has weeks without their P.
    match = _DURATION.fullmatch(f"P{text}" if text[:-1].isdigit() and text[-1] == "W" else text)
    if not match:
        raise WireError(Text("xml.not_a_duration", written=repr(text[:60])))
    sign, *parts = match.groups()
    seconds = sum(float(part.replace(",", ".")) * size for part, size in zip(parts, _PARTS_S, strict=True) if part)
    if seconds > _LONGEST_S:
        raise WireError(Text("xml.duration_too_long", written=repr(text[:60])))
    return timedelta(seconds=-seconds if sign == "-" else seconds)


def format_duration(duration: timedelta) -> str:
    """Rounds to whole seconds, since the schema has no fractions."""
    total_s = round(duration.total_seconds())
    minutes, seconds = divmod(abs(total_s), 60)
    hours, minutes = divmod(minutes, 60)
    parts = (f"{hours}H" if hours else "") + (f"{minutes}M" if minutes else "") + (f"{seconds}S" if seconds else "")
    return f"{'-' if total_s < 0 else ''}PT{parts or '0S'}"


def parse_time(text: str) -> datetime:
    """A time with no zone is UTC (rule 1). Digits past the microsecond are dropped."""
    try:
        if "T24:" in text:
            return parse_time(text.replace("T24:", "T00:")) + timedelta(days=1)
        time = datetime.fromisoformat(text)
        return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)
    except (ValueError, OverflowError):
        raise WireError(Text("xml.not_a_time", written=repr(text[:60]))) from None


def format_time(time: datetime) -> str:
    if time.tzinfo is None:
        raise WireError(f"the time {time} has no zone; give it one")
    return time.astimezone(UTC).isoformat()[:-6] + "Z"
