"""Records when each school was last seen, and that the broker was listening.

Time in which no downstream face ran does not count toward `offline_after`.
"""

from broker.context import Context
from broker.policy.site import SiteId

HEARTBEAT_S = 2


class LastSeenBuffer:
    """Buffers the times until the next heartbeat, so that a poll writes nothing: a write may wait for a disk."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._unstored: dict[SiteId, float] = {}
        # What is stored must outlast a few missed heartbeats, and replicas' clocks may differ.
        self._stale_after_s = 0.75 * context.settings.downstream.offline_after.total_seconds() - 5 * HEARTBEAT_S

    async def note(self, site_id: SiteId, last_stored_s: float) -> None:
        """Records that the school is seen now. That is stored at once if the school is offline, or soon would be."""
        self._unstored[site_id] = now_s = self._context.clock.now().timestamp()
        if now_s - last_stored_s >= self._stale_after_s:
            await self._store()

    async def heartbeat(self) -> None:
        async with self._context.store.transaction() as tx:
            await self._context.store.registrations.note_listening(tx, self._context.clock.now())
        await self._store()

    async def _store(self) -> None:
        seen, self._unstored = self._unstored, {}
        await self._context.store.registrations.save_seen(seen, self._context.clock.now())
