"""Keeps one noisy school from starving the others."""

import math
import time
from dataclasses import dataclass
from functools import lru_cache
from http import HTTPStatus

from broker import metrics
from broker.transport.exchange import HttpError

_MOST_BUCKETS = 200_000


@dataclass(slots=True)
class _Bucket:
    full_at_s: float = 0


class RateLimiter:
    """A token bucket for each sender, stored as the time at which it will be full again."""

    def __init__(self, per_second: float, burst: int, status: HTTPStatus) -> None:
        self._status = status
        self._per_second = per_second
        self._burst_s = burst / per_second
        self._bucket_of = lru_cache(_MOST_BUCKETS)(lambda sender: _Bucket())

    def spend(self, sender: str) -> None:
        now = time.monotonic()
        bucket = self._bucket_of(sender)
        full_at = max(bucket.full_at_s, now) + 1 / self._per_second
        if (excess_s := full_at - now - self._burst_s) > 1e-6:
            metrics.ERRORS.labels("downstream", f"{self._status:d}").inc()
            reason = f"more than {self._per_second:g} requests a second"
            raise HttpError(self._status, reason, math.ceil(excess_s))
        bucket.full_at_s = full_at
