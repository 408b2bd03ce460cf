"""Holds notices back while a split is due, since they share a worker's event loop with it."""

import asyncio
import time

from broker.context import Context
from broker.store.queue.work import Kind

_TURN_S = 2
_LOOK_EVERY_S = 0.05


class Pacer:
    """Waits for splits for one turn at most, and then not for a turn, so that a run of splits cannot stop all mail."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._own_turn_until_s = 0.0

    async def wait_for_splits(self) -> None:
        if (started_s := time.monotonic()) < self._own_turn_until_s:
            return
        while any(
            task.kind is Kind.SPLIT for task in await self._context.store.work.overdue(self._context.clock.now())
        ):
            if time.monotonic() - started_s > _TURN_S:
                self._own_turn_until_s = time.monotonic() + _TURN_S
                return
            await asyncio.sleep(_LOOK_EVERY_S)
