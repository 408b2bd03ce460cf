"""Results that take a walk over every school. In a large portfolio the last one is served while the next is made."""

import asyncio
import math
import time
from collections.abc import Callable, Coroutine, Hashable
from typing import Any, Generic, TypeVar

from broker.store.records.sites import Sites

T = TypeVar("T")
Computation = Callable[[], Coroutine[None, None, T]]

_FRESH_S = 5
_OLDEST_S = 90
_PAUSE_PER_WALK = 10
"""After a walk, rest this many times as long as it took."""
_ALWAYS_FRESH_PAGE_SITES = 5000
_PAGES_KEPT = 4


class RecentResult(Generic[T]):
    """One result. With up to `always_fresh_sites` in the roster, it is made anew for each caller."""

    def __init__(self, sites: Sites, always_fresh_sites: int) -> None:
        self._sites, self._always_fresh_sites = sites, always_fresh_sites
        self._last: T | None = None
        self._ended_s, self._took_s = -math.inf, 0.0
        self._making: asyncio.Task[T] | None = None

    @property
    def age_s(self) -> float:
        return time.monotonic() - self._ended_s

    async def latest(self, work: Computation[T]) -> T:
        if await self._sites.table.count() <= self._always_fresh_sites:
            return await self._make(work)
        if self._last is None or self.age_s > _OLDEST_S:
            return await asyncio.shield(self.start(work))
        if self.age_s > max(_FRESH_S, _PAUSE_PER_WALK * self._took_s):
            self.start(work)
        return self._last

    def start(self, work: Computation[T]) -> asyncio.Task[T]:
        if not self._making:
            self._making = asyncio.create_task(self._make(work))
            self._making.add_done_callback(self._ended)
        return self._making

    def stop(self) -> None:
        if self._making:
            self._making.cancel()

    def _ended(self, making: asyncio.Task[T]) -> None:
        self._making = None
        if not making.cancelled():
            making.exception()  # A result that keeps failing grows too old, and then its caller gets the error.

    async def _make(self, work: Computation[T]) -> T:
        started_s, is_large = time.monotonic(), await self._sites.table.count() > self._always_fresh_sites
        result = await work()
        self._last = result if is_large else None
        self._ended_s = time.monotonic()
        self._took_s = self._ended_s - started_s
        return result


class RecentPages:
    """What lies behind the few pages that were last looked at, so that turning or searching one takes no new walk."""

    def __init__(self, sites: Sites) -> None:
        self._sites = sites
        self._results: dict[Hashable, RecentResult[Any]] = {}

    async def latest(self, key: Hashable, work: Computation[T]) -> T:
        """`key` holds all that the result depends on, but for what may be shown a little late."""
        result = self._results.pop(key, None) or RecentResult(self._sites, _ALWAYS_FRESH_PAGE_SITES)
        self._results[key] = result
        if len(self._results) > _PAGES_KEPT:
            del self._results[next(iter(self._results))]
        latest: T = await result.latest(work)
        return latest
