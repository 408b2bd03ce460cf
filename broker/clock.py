"""The time of day, passed in so that the demo and the tests can play any day at any speed."""

from datetime import UTC, datetime, timedelta


class Clock:
    """Programme time. Time-outs, leases and back-off run on real time instead."""

    def now(self) -> datetime:
        return datetime.now(UTC)


class SteppedClock(Clock):
    """A clock that stands still until it is moved."""

    def __init__(self, now: datetime) -> None:
        self._now = now.astimezone(UTC)

    def now(self) -> datetime:
        return self._now

    def advance(self, step: timedelta) -> None:
        self._now += step
