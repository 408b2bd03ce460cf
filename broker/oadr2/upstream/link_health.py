"""What is going wrong with the utility, as the operator sees it, and when each thing may be tried again."""

import logging
import time
from datetime import datetime, timedelta

from broker.context import Context
from broker.store.records.utility import LinkFailure, Operation
from broker.transport.backoff import Backoff

log = logging.getLogger(__name__)

_TENDED = frozenset(Operation) - {Operation.REPORTS}
"""Each report request backs off by itself, and `report` shows their trouble."""
_SHORTEST_CAP_S = 8
_LONGEST_WAIT_S = 60
_REFUSAL_SHOWN_FOR = timedelta(hours=1)


class LinkHealth:
    """A failure is shown until a retry succeeds. A refusal is not retried, so it is also let go after a while."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._shown: set[Operation] = set()
        self._backoffs: dict[Operation, Backoff] = {}
        self._retry_at_s: dict[Operation, float] = {}
        self._refusals: dict[Operation, tuple[str, datetime]] = {}
        self._cap_s: float = _LONGEST_WAIT_S

    async def take_over(self) -> None:
        """What the last leader met stays shown until this one has tried the same."""
        self._shown = set(_TENDED.intersection(await self._context.store.utility.troubles.all()))
        await self._clear(Operation.OFFER, Operation.EVENTS, Operation.MESSAGES)

    def keep_up_with(self, poll_every: timedelta) -> None:
        """An event may come with ten minutes' notice: never wait much longer than between two polls."""
        self._cap_s = min(max(poll_every.total_seconds(), _SHORTEST_CAP_S), _LONGEST_WAIT_S)

    def allow(self, duty: Operation) -> bool:
        return time.monotonic() >= self._retry_at_s.get(duty, 0)

    async def failed(self, duty: Operation, text: str, retry_after_s: float | None) -> None:
        backoff = self._backoffs.setdefault(duty, Backoff(most_s=self._cap_s))
        wait_s = max(backoff.next_s(), min(retry_after_s or 0, _LONGEST_WAIT_S))
        self._retry_at_s[duty] = time.monotonic() + wait_s
        self._refusals.pop(duty, None)
        log.warning("trouble with the utility", extra={"duty": duty, "error": text, "retry_s": round(wait_s, 1)})
        await self._show(duty, text)

    async def refused(self, duty: Operation, text: str, about: str = "") -> None:
        self._refusals[duty] = about, self._context.clock.now() + _REFUSAL_SHOWN_FOR
        log.warning("trouble with the utility", extra={"duty": duty, "error": text})
        await self._show(duty, text)

    async def succeeded(self, duty: Operation, about: str = "") -> None:
        """A refusal is over only when the same kind of thing has gone through."""
        if duty not in self._refusals or self._refusals[duty][0] == about:
            await self._clear(duty)
        async with self._context.store.transaction() as tx:
            self._context.store.utility.hear(tx, self._context.clock.now())

    async def idle(self, duty: Operation) -> None:
        """There is nothing left to retry."""
        if duty not in self._refusals:
            await self._clear(duty)

    async def expire(self) -> None:
        now = self._context.clock.now()
        await self._clear(*(duty for duty, (_, until) in self._refusals.items() if until <= now))

    async def end_all(self) -> None:
        await self._clear(*_TENDED)

    async def _show(self, duty: Operation, text: str) -> None:
        self._shown.add(duty)
        async with self._context.store.transaction() as tx:
            self._context.store.utility.troubles.put(tx, duty, LinkFailure(self._context.clock.now(), text))

    async def _clear(self, *duties: Operation) -> None:
        if not (over := self._shown.intersection(duties)):
            return
        async with self._context.store.transaction() as tx:
            self._context.store.utility.troubles.delete(tx, over)
        self._shown -= over
        for duty in over:
            for memory in (self._backoffs, self._retry_at_s, self._refusals):
                memory.pop(duty, None)
            log.info("the trouble is over", extra={"duty": duty})
