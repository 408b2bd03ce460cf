"""Times (RFC 3339) and durations (ISO 8601) as text."""

import re
from datetime import UTC, datetime, timedelta, tzinfo

from broker.i18n import Text
from broker.oadr3.codec.checks import excerpt
from broker.oadr3.codec.repairs import JsonRepair
from broker.oadr3.messages import BEGINNING_OF_TIME, FOREVER, JsonMessageError

_RFC_3339 = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:\d\d)")
_DATE_AND_TIME = re.compile(r"\d{4}-?\d\d-?\d\d[T ]\d\d")
# 3.0.1, the change log of 3.1 and 3.1 itself each spell the beginning of time in their own way.
_BEGINNING = re.compile(r"(0000-00-00|0000-01-01|0001-01-01)([T ].*)?")
_COUNT = r"(\d{1,20}(?:\.\d{1,20})?)"
_DURATION = re.compile(
    rf"([+-]?)P(?=\d|T\d)(?:{_COUNT}Y)?(?:{_COUNT}M)?(?:{_COUNT}W)?(?:{_COUNT}D)?"
    rf"(?:T(?:{_COUNT}H)?(?:{_COUNT}M)?(?:{_COUNT}S)?)?"
)
_DAY = 86_400
_UNIT_SECONDS = (365 * _DAY, 30 * _DAY, 7 * _DAY, _DAY, 3600, 60, 1)


def read_time(value: object, path: str, zone: tzinfo | None, repairs: set[JsonRepair]) -> datetime:
    """Returns a time in UTC. One without an offset is in `zone`, and is refused if that is None."""
    if not isinstance(value, str):
        raise JsonMessageError(Text("json.not_time", value=excerpt(value)), path)
    text = value.strip().upper()
    try:
        if _BEGINNING.fullmatch(text):
            time = BEGINNING_OF_TIME
        elif _DATE_AND_TIME.match(text):
            time = datetime.fromisoformat(text)
        else:
            raise JsonMessageError(Text("json.not_time", value=excerpt(value)), path)
        if time.tzinfo is None:
            if zone is None:
                raise JsonMessageError(Text("json.no_offset", value=excerpt(value)), path)
            repairs.add(JsonRepair.TIME_WITHOUT_OFFSET)
            time = time.replace(tzinfo=zone)
        elif not _RFC_3339.fullmatch(value):
            repairs.add(JsonRepair.TIME_FORMAT)
        return time.astimezone(UTC)
    except (ValueError, OverflowError):
        raise JsonMessageError(Text("json.not_time", value=excerpt(value)), path) from None


def write_time(time: datetime, path: str) -> str:
    if time.tzinfo is None:
        raise JsonMessageError(Text("json.no_offset", value=excerpt(time)), path)
    return time.astimezone(UTC).isoformat().replace("+00:00", "Z")


def read_duration(value: object, path: str, repairs: set[JsonRepair]) -> timedelta:
    """Returns a duration, which is FOREVER from 9999 years up."""
    match = _DURATION.fullmatch(value.strip().upper()) if isinstance(value, str) else None
    if match is None:
        raise JsonMessageError(Text("json.not_duration", value=excerpt(value)), path)
    sign, *parts = match.groups(default="")
    counts = [float(part or 0) for part in parts]
    years, months, weeks, days = counts[:4]
    if match[0] != value or sign == "+" or (weeks and days) or "." in "".join(parts[:-1]):
        repairs.add(JsonRepair.DURATION_FORMAT)
    seconds = sum(count * unit for count, unit in zip(counts, _UNIT_SECONDS, strict=True))
    duration = timedelta(seconds=min(seconds, FOREVER.total_seconds()))
    if (years or months) and duration < FOREVER:
        repairs.add(JsonRepair.CALENDAR_DURATION)
    return -duration if sign == "-" else duration


def write_duration(duration: timedelta) -> str:
    """Returns a duration in days or less, since some clients reject years and months; FOREVER is P9999Y."""
    if duration < timedelta(0):
        return "-" + write_duration(-duration)
    if duration >= FOREVER:
        return "P9999Y"
    hours, rest = divmod(duration.seconds, 3600)
    minutes, whole_seconds = divmod(rest, 60)
    seconds = f"{whole_seconds}.{duration.microseconds:06}".rstrip("0").rstrip(".")
    time = "".join(f"{count}{unit}" for count, unit in ((hours, "H"), (minutes, "M"), (seconds, "S")) if float(count))
    if not duration.days:
        return f"PT{time or '0S'}"
    return f"P{duration.days}DT{time}" if time else f"P{duration.days}D"
