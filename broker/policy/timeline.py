"""Stretches of time, and signals that hold a value over them. Every time is aware UTC."""

from collections.abc import Iterable, Sequence
from datetime import UTC, date, datetime, time, timedelta, tzinfo

from msgspec import Struct

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
OPEN_END = datetime(9000, 1, 1, tzinfo=UTC)
"""The end of whatever lasts until it is cancelled."""
ZERO = timedelta(0)
SECOND = timedelta(seconds=1)
MINUTE = timedelta(minutes=1)
HOUR = timedelta(hours=1)
DAY = timedelta(days=1)
YEAR = 366 * DAY
"""The longest year."""


class Window(Struct, frozen=True, gc=False):
    """From `start` up to, but not including, `end`."""

    start: datetime
    end: datetime

    @classmethod
    def lasting(cls, start: datetime, duration: timedelta) -> "Window":
        """Rules 47 and 210: a duration of zero has no end."""
        return cls(start, start + duration if ZERO < duration < OPEN_END - start else OPEN_END)

    @classmethod
    def of_day(cls, day: date, zone: tzinfo) -> "Window":
        return cls(at_wall_clock(day, timedelta(0), zone), at_wall_clock(day, DAY, zone))

    @property
    def open_ended(self) -> bool:
        return self.end >= OPEN_END

    @property
    def hours(self) -> float:
        return (self.end - self.start) / HOUR

    def overlaps(self, other: "Window") -> bool:
        return self.start < other.end and other.start < self.end

    def first_day(self, zone: tzinfo) -> date:
        return self.start.astimezone(zone).date()

    def last_day(self, zone: tzinfo) -> date:
        return max(self.start, self.end - timedelta.resolution).astimezone(zone).date()

    def days(self, zone: tzinfo) -> list[date]:
        """The local dates that it touches; only the first when it has no end."""
        first = self.first_day(zone)
        count = 1 if self.open_ended else (self.last_day(zone) - first).days + 1
        return [first + DAY * n for n in range(count)]


class Step(Struct, frozen=True, gc=False):
    """One interval of a signal, as OpenADR writes it."""

    duration: timedelta
    value: float


class Span(Struct, frozen=True, gc=False):
    """One interval of a signal, placed in time."""

    start: datetime
    end: datetime
    value: float


def at_wall_clock(day: date, since_midnight: timedelta, zone: tzinfo) -> datetime:
    """The instant at which the clocks of `zone` show that time."""
    return (datetime.combine(day, time(), zone) + since_midnight).astimezone(UTC)


def window_of(start: datetime, steps: Sequence[Step]) -> Window:
    duration = ZERO
    for step in steps:
        duration += step.duration
    return Window.lasting(start, duration)


def spans_of(start: datetime, steps: Sequence[Step]) -> list[Span]:
    spans = []
    for step in steps:
        if step.duration:
            spans.append(Span(start, start := start + step.duration, step.value))
    return spans or [Span(start, OPEN_END, step.value) for step in steps[:1]]


def steps_of(spans: Sequence[Span]) -> tuple[Step, ...]:
    return tuple([Step(span.end - span.start if span.end < OPEN_END else ZERO, span.value) for span in spans])


def clip(spans: Iterable[Span], start: datetime, end: datetime) -> list[Span]:
    """The parts of `spans` between two instants."""
    if start >= end:
        return []
    return [
        span
        if start <= span.start and span.end <= end
        else Span(max(span.start, start), min(span.end, end), span.value)
        for span in spans
        if span.start < end and start < span.end
    ]
