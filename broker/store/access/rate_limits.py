"""Rate limits that every replica shares, by the generic cell rate algorithm: one number for each subject."""

import contextlib
import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

from broker.store.redis.database import Conflict, Database, key


@dataclass(frozen=True, slots=True)
class RateLimit:
    subject: str
    """What is limited, such as "log-in from 192.0.2.1". Only its hash is stored."""
    burst: int
    """How many attempts may be made at once."""
    every_s: float
    """Once the burst is spent, one attempt may be made this often."""


class RateLimits:
    def __init__(self, db: Database) -> None:
        self._db = db

    async def attempt(self, limits: Sequence[RateLimit], now: datetime) -> float:
        """Counts an attempt against every limit and returns 0, or counts nothing and returns the seconds to wait."""
        return await self._count(limits, now.timestamp(), 1)

    async def refund(self, limits: Sequence[RateLimit], now: datetime) -> None:
        """Takes back an attempt that proved good. It was counted first, so that guesses made at once gain nothing."""
        await self._count(limits, now.timestamp(), -1)

    async def _count(self, limits: Sequence[RateLimit], now_s: float, attempts: int) -> float:
        names = [key("rate-limit", _digest(limit.subject)) for limit in limits]
        while True:
            stored = await self._db.call("MGET", *names)
            # Each is the time by which all of a subject's attempts are forgotten.
            debts_s = [max(float(each or 0) - now_s, 0) for each in stored]
            waits_s = (debt_s - (each.burst - 1) * each.every_s for each, debt_s in zip(limits, debts_s, strict=True))
            if attempts > 0 and (wait_s := max(waits_s)) > 0:
                return wait_s
            with contextlib.suppress(Conflict):
                async with self._db.transaction() as tx:
                    for limit, name, before, debt_s in zip(limits, names, stored, debts_s, strict=True):
                        after_s = max(debt_s + attempts * limit.every_s, 0)
                        tx.expect(before, "GET", name)
                        tx.add("SET", name, now_s + after_s, "EX", math.ceil(after_s) + 1)
                return 0


def _digest(subject: str) -> str:
    return hashlib.sha256(subject.encode(errors="backslashreplace")).hexdigest()[:32]
