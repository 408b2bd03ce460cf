"""A stretch of time, as opt schedules and report requests give it."""

from dataclasses import dataclass
from datetime import datetime, timedelta


@dataclass(frozen=True, slots=True)
class TimeSpan:
    """A zero duration means that it has no end."""

    start: datetime
    duration: timedelta
    start_after: timedelta | None = None
    notification: timedelta | None = None
    ramp_up: timedelta | None = None
    recovery: timedelta | None = None
