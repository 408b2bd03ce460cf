"""Large requests take turns, sender by sender, so that none of them can use up the memory or the CPU."""

import asyncio
import contextlib
from collections import Counter, defaultdict
from collections.abc import AsyncIterator
from http import HTTPStatus

from broker.transport.exchange import HttpError

LARGE_BYTES = 64 * 1024

_ARRIVING_AT_ONCE = 16
_HANDLED_AT_ONCE = 2


class LargeBodies:
    """A queue of large requests. One that waits for its turn has not been read, and costs little."""

    def __init__(self, most_per_sender: int, longest_wait_s: float) -> None:
        self._longest_wait_s = longest_wait_s
        self._most_per_sender = most_per_sender
        self._open: Counter[str] = Counter()
        self._locks: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._arriving = asyncio.Semaphore(_ARRIVING_AT_ONCE)
        self.handling = asyncio.Semaphore(_HANDLED_AT_ONCE)
        """Taken only once a body is whole, so that a slow sender delays nobody."""

    @contextlib.asynccontextmanager
    async def turn(self, sender: str) -> AsyncIterator[None]:
        if self._open[sender] >= self._most_per_sender:
            raise _busy()
        self._open[sender] += 1
        try:
            async with contextlib.AsyncExitStack() as stack:
                try:
                    async with asyncio.timeout(self._longest_wait_s):
                        await stack.enter_async_context(self._locks[sender])
                        await stack.enter_async_context(self._arriving)
                except TimeoutError:
                    raise _busy() from None
                yield
        finally:
            self._open[sender] -= 1
            if not self._open[sender]:
                del self._open[sender], self._locks[sender]


def _busy() -> HttpError:
    return HttpError(HTTPStatus.SERVICE_UNAVAILABLE, "too many large requests at once; send them one by one", 5)
