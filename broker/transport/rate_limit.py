"""Keeps one noisy school from starving the others."""

import math
import time
from http import HTTPStatus

from cachetools import FIFOCache

from broker import metrics
from broker.transport.exchange import HttpError

_MOST_BUCKETS = 200_000


class RateLimiter:
    """A token bucket for each sender, stored as the time at which it will be full again."""

    def __init__(self, per_second: float, burst: int, status: HTTPStatus) -> None:
        self._status = status
        self._per_second = per_second
        self._burst_s = burst / per_second
        self._full_at: FIFOCache[str, float] = FIFOCache(_MOST_BUCKETS)

    def spend(self, sender: str) -> None:
        now = time.monotonic()
        try:
            full_at = max(self._full_at[sender], now)
        except KeyError:
            full_at = now
        full_at += 1 / self._per_second
        if (excess_s := full_at - now - self._burst_s) > 1e-6:
            metrics.ERRORS.labels("downstream", f"{self._status:d}").inc()
            reason = f"more than {self._per_second:g} requests a second"
            raise HttpError(self._status, reason, math.ceil(excess_s))
        self._full_at[sender] = full_at
