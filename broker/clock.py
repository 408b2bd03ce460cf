"""The time of day, passed in so that the demo and the tests can play any day at any speed."""

import time
from datetime import UTC, datetime, timedelta


class Clock:
    """Programme time. Time-outs, leases and back-off run on real time instead."""

    def now(self) -> datetime:
        return datetime.now(UTC)


class SteppedClock(Clock):
    """A clock that is set and moved by hand. Between moves it stands still, or with `running` keeps real time."""

    def __init__(self, now: datetime, running: bool = False) -> None:
        self._now = now.astimezone(UTC)
        self._started = time.monotonic() if running else None

    def now(self) -> datetime:
        return self._now + timedelta(seconds=time.monotonic() - self._started) if self._started else self._now

    def advance(self, step: timedelta) -> None:
        self._now += step
