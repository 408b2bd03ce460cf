"""Which exchanges with the utility are failing, as the operator sees it, and when each may be tried again."""

import logging
import time
from datetime import datetime, timedelta
from typing import NamedTuple

from broker.context import Context
from broker.i18n import Text
from broker.store.records.utility import LinkFailure, Operation
from broker.transport.backoff import Backoff

log = logging.getLogger(__name__)

_TRACKED = frozenset(Operation) - {Operation.REPORTS}
"""Each report request backs off by itself, and the code that sends reports shows their failures."""
_SHORTEST_CAP_S = 8
_LONGEST_WAIT_S = 60
_REFUSAL_SHOWN_FOR = timedelta(hours=1)


class _ShownRefusal(NamedTuple):
    about: str
    """The kind of message that was refused."""
    until: datetime


class LinkHealth:
    """Shows a failure until a retry succeeds. A refusal is not retried, so it also expires."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._shown: set[Operation] = set()
        self._backoffs: dict[Operation, Backoff] = {}
        self._retry_at_s: dict[Operation, float] = {}
        self._refusals: dict[Operation, _ShownRefusal] = {}
        self._cap_s: float = _LONGEST_WAIT_S

    async def take_over(self) -> None:
        """Adopts the last leader's failures, which stay shown until this leader has tried the same."""
        self._shown = set(_TRACKED.intersection(await self._context.store.utility.failures.all()))
        await self._clear(Operation.OFFER, Operation.EVENTS, Operation.MESSAGES)

    def cap_backoff(self, poll_every: timedelta) -> None:
        """Keeps each wait near the time between two polls, since an event may come with ten minutes' notice."""
        self._cap_s = min(max(poll_every.total_seconds(), _SHORTEST_CAP_S), _LONGEST_WAIT_S)

    def may_try(self, operation: Operation) -> bool:
        return time.monotonic() >= self._retry_at_s.get(operation, 0)

    async def failed(self, operation: Operation, text: Text, retry_after_s: float | None) -> None:
        backoff = self._backoffs.setdefault(operation, Backoff(most_s=self._cap_s))
        wait_s = max(backoff.next_s(), min(retry_after_s or 0, _LONGEST_WAIT_S))
        self._retry_at_s[operation] = time.monotonic() + wait_s
        self._refusals.pop(operation, None)
        log.warning("trouble with the utility", extra={"duty": operation, "error": text, "retry_s": round(wait_s, 1)})
        await self._show(operation, text)

    async def refused(self, operation: Operation, text: Text, about: str = "") -> None:
        self._refusals[operation] = _ShownRefusal(about, self._context.clock.now() + _REFUSAL_SHOWN_FOR)
        log.warning("trouble with the utility", extra={"duty": operation, "error": text})
        await self._show(operation, text)

    async def succeeded(self, operation: Operation, about: str = "") -> None:
        """Ends the operation's failure. A refusal ends only when the same kind of message has gone through."""
        if operation not in self._refusals or self._refusals[operation].about == about:
            await self._clear(operation)
        async with self._context.store.transaction() as tx:
            self._context.store.utility.set_last_seen(tx, self._context.clock.now())

    async def idle(self, operation: Operation) -> None:
        """Ends the operation's failure, since there is nothing left to retry."""
        if operation not in self._refusals:
            await self._clear(operation)

    async def expire_refusals(self) -> None:
        now = self._context.clock.now()
        await self._clear(*(operation for operation, refusal in self._refusals.items() if refusal.until <= now))

    async def clear_all(self) -> None:
        await self._clear(*_TRACKED)

    async def _show(self, operation: Operation, text: Text) -> None:
        self._shown.add(operation)
        async with self._context.store.transaction() as tx:
            self._context.store.utility.failures.put(tx, operation, LinkFailure(self._context.clock.now(), text))

    async def _clear(self, *operations: Operation) -> None:
        if not (ended := self._shown.intersection(operations)):
            return
        async with self._context.store.transaction() as tx:
            self._context.store.utility.failures.delete(tx, ended)
        self._shown -= ended
        for operation in ended:
            self._backoffs.pop(operation, None)
            self._retry_at_s.pop(operation, None)
            self._refusals.pop(operation, None)
            log.info("the trouble is over", extra={"duty": operation})
