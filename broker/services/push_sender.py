"""Sends the outbox to sites that do not poll: one message at a time to each, with back-off after a failure."""

import asyncio
import logging
from datetime import datetime, timedelta
from typing import NamedTuple, Protocol

from broker import metrics
from broker.context import Context, run_periodically
from broker.policy.site import Site, SiteId
from broker.services import dispatches, outbox
from broker.services.registrations import record_reachable
from broker.store import Conflict, Unavailable
from broker.store.records.outbox import DeliveryMode
from broker.store.records.outbox_messages import EventList, OutboxMessage
from broker.store.records.sites import SiteSnapshot
from broker.transport.backoff import Backoff
from broker.transport.exchange import TransportError

log = logging.getLogger(__name__)

_CLAIMS_A_TICK = 100
_TICK_S = 0.1


class PushChannel(Protocol):
    """A protocol's way to reach the sites that are registered with one delivery mode."""

    mode: DeliveryMode

    async def send(self, snapshot: SiteSnapshot, address: str, outgoing: outbox.Outgoing) -> bytes | None:
        """Renders and delivers a message, and returns the site's reply if it gave one. Raises TransportError."""

    async def handle_reply(self, site: Site, reply: bytes) -> None:
        """Acts on what `send` returned."""


class _Retry(NamedTuple):
    backoff: Backoff
    at: datetime


class PushSender:
    def __init__(self, context: Context, channel: PushChannel) -> None:
        self._context = context
        self._store = context.store
        self._channel = channel
        self._mode = channel.mode
        self._deliveries: dict[SiteId, asyncio.Task[None]] = {}
        self._retries: dict[SiteId, _Retry] = {}
        """When to try again, for each site whose last delivery failed."""

    async def run(self) -> None:
        try:
            await run_periodically(self._start_deliveries, _TICK_S)
        finally:
            for delivery in list(self._deliveries.values()):
                delivery.cancel()

    async def _start_deliveries(self) -> None:
        """Starts a task for each site that is due, so that a slow one delays no other."""
        now = self._context.clock.now()
        claim = now + self._context.settings.downstream.timeout + timedelta(seconds=3)
        for site_id in await self._store.outbox.claim(self._mode, now, claim, _CLAIMS_A_TICK):
            earlier = self._deliveries.get(site_id)
            self._deliveries[site_id] = asyncio.create_task(self._deliver_claimed(site_id, claim, earlier))

    async def _deliver_claimed(self, site_id: SiteId, claim: datetime, earlier: asyncio.Task[None] | None) -> None:
        try:
            if earlier:
                await earlier  # One message at a time, in order.
            again_at = await self._deliver(site_id)
            if self._deliveries.get(site_id) is asyncio.current_task():  # If not, the claim is a later task's.
                async with self._store.transaction() as tx:
                    self._store.outbox.release(tx, self._mode, site_id, claim, again_at)
        except (Conflict, Unavailable):
            pass  # The site is due again, at once or when the claim lapses.
        except Exception:
            log.exception("a delivery failed", extra={"site": site_id})
        finally:
            if self._deliveries.get(site_id) is asyncio.current_task():
                del self._deliveries[site_id]

    async def _deliver(self, site_id: SiteId) -> datetime | None:
        """Sends one message, and returns when the site is next due."""
        site = await self._store.sites.table.get(site_id)
        snapshot = await self._store.sites.snapshot_of(site) if site and not site.retired else None
        if not snapshot or not (address := self._address(snapshot)):
            return None
        now = self._context.clock.now()
        # A new message waits out the back-off too, unless the site has shown that it is back.
        retry = self._retries.get(site_id)
        if retry and now < retry.at and not await self._store.registrations.is_reachable(site_id):
            return retry.at
        outgoing = await outbox.next_outgoing(self._context, snapshot)
        if not outgoing and not (snapshot.registration and await self._needs_probe(site_id)):
            return min((each.not_before or now for each in outbox.sendable(snapshot)), default=None)
        try:
            reply = await self._channel.send(snapshot, address, outgoing or await self._probe(snapshot))
        except TransportError as error:
            return await self._failed(snapshot.site, error)
        metrics.PUSHES.labels("delivered").inc()
        self._retries.pop(site_id, None)
        await record_reachable(self._context, snapshot.site, True)
        if reply:
            await self._channel.handle_reply(snapshot.site, reply)
        if outgoing:
            await outbox.mark_sent(self._context, snapshot, outgoing)
        return now

    def _address(self, snapshot: SiteSnapshot) -> str | None:
        """Returns the site's address, if this sender serves it."""
        if snapshot.registration:
            return snapshot.registration.address if snapshot.registration.mode is self._mode else None
        return next((each.address for each in snapshot.outbox if each.address), None)

    async def _needs_probe(self, site_id: SiteId) -> bool:
        """Returns whether only a delivery can show that the site is back. One that left XMPP shows it by presence."""
        if self._mode is DeliveryMode.XMPP and site_id not in self._retries:
            return False
        return not await self._store.registrations.is_reachable(site_id)

    async def _probe(self, snapshot: SiteSnapshot) -> outbox.Outgoing:
        """Returns the site's dispatches, which are the harmless thing to send to learn that it is back."""
        listing = await dispatches.list_dispatches(self._context, snapshot)
        return outbox.Outgoing(OutboxMessage(EventList()), None, listing)

    async def _failed(self, site: Site, error: TransportError) -> datetime:
        metrics.PUSHES.labels("failed").inc()
        log.warning("a school could not be reached", extra={"site": site.id, "error": str(error)})
        await record_reachable(self._context, site, False)
        most_s = max(self._context.settings.downstream.poll_every.total_seconds(), 1)
        backoff = self._retries[site.id].backoff if site.id in self._retries else Backoff(most_s=most_s)
        wait_s = max(backoff.next_s(), min(error.retry_after_s or 0, most_s))
        retry_at = self._context.clock.now() + timedelta(seconds=wait_s)
        self._retries[site.id] = _Retry(backoff, retry_at)
        return retry_at
