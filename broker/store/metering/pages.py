"""Where pages of load are kept, and which of them exist.

Pages written under an earlier telemetry.interval are still read. Where two cover the same time, the fuller is used.
"""

import math
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from broker.policy.metering.load_page import SLOTS
from broker.store.queue.work import Kind, Task
from broker.store.redis.database import Database, Transaction, key

_STEPS = key("load", "steps")
_LEAST_LIFE_S = 3600


class Page(NamedTuple):
    """Names a page of slots. The step is part of the name, so that a change of telemetry.interval loses nothing."""

    step_s: int
    number: int

    @classmethod
    def named(cls, name: str) -> "Page":
        return cls(*map(int, name.split(":")))

    @classmethod
    def between(cls, step_s: int, since: float, until: float) -> Iterator["Page"]:
        page_s = step_s * SLOTS
        return (cls(step_s, number) for number in range(int(since // page_s), math.ceil(until / page_s)))

    @property
    def start_s(self) -> int:
        return self.number * self.step_s * SLOTS

    @property
    def start(self) -> datetime:
        return datetime.fromtimestamp(self.start_s, UTC)

    @property
    def roll_up(self) -> Task:
        return Task(Kind.ROLL_UP, f"{self.step_s}:{self.number}")

    def key(self, kind: str) -> str:
        return key(kind, self.step_s, self.number)

    def overlaps(self, since: float, until: float) -> bool:
        return since < self.start_s + self.step_s * SLOTS and self.start_s < until

    def slots(self, since: float, until: float) -> slice:
        """The page's slots that lie at least partly between two POSIX times."""
        first, stop = ((time - self.start_s) / self.step_s for time in (since, until))
        return slice(max(int(first), 0), min(math.ceil(stop), SLOTS))

    def life_left_s(self, kept: timedelta, now: datetime) -> int:
        """How long until it is past its retention. Counted from now, since Redis's clock need not be the broker's."""
        return math.ceil(self.start_s + self.step_s * SLOTS + kept.total_seconds() - now.timestamp())

    def expire(self, tx: Transaction, kind: str, kept: timedelta, now: datetime) -> None:
        tx.add("EXPIRE", self.key(kind), max(self.life_left_s(kept, now), _LEAST_LIFE_S))

    def enter(self, tx: Transaction, kept: timedelta, now: datetime) -> None:
        """Adds a page of load to the index, and sets when it expires."""
        oldest = int((now - kept).timestamp() // (self.step_s * SLOTS))
        tx.add("SADD", _STEPS, self.step_s)
        tx.add("ZREMRANGEBYSCORE", _index(self.step_s), "-inf", f"({oldest}")
        tx.add("ZADD", _index(self.step_s), self.number, self.number)
        self.expire(tx, "load", kept, now)


async def stored_pages(db: Database, since: float, until: float) -> list[list[Page]]:
    """The pages that hold load between two POSIX times: a list for each step, the finest first."""
    found = []
    for step_s in sorted(map(int, await db.call("SMEMBERS", _STEPS))):
        page_s = step_s * SLOTS
        if numbers := await db.call("ZRANGEBYSCORE", _index(step_s), int(since // page_s), f"({until / page_s}"):
            found.append([Page(step_s, int(number)) for number in numbers])
    return found


def _index(step_s: int) -> str:
    return key("load", "pages", step_s)
