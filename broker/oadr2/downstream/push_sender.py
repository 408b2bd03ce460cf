"""Carries the outbox to schools that do not poll, over HTTP push or XMPP."""

import asyncio
import contextlib
import logging
from collections.abc import Callable
from datetime import datetime, timedelta

from broker import metrics
from broker.context import Context, run_periodically
from broker.oadr2 import wire
from broker.oadr2.downstream import outbox
from broker.oadr2.downstream.vtn import Vtn
from broker.policy.site import Site, SiteId
from broker.store import Conflict, Unavailable
from broker.store.queue.work import Kind, Task
from broker.store.records.journal import Exchange
from broker.store.records.outbox import DeliveryMode
from broker.store.records.sites import SiteSnapshot, by_ven_id
from broker.transport.backoff import Backoff
from broker.transport.exchange import HttpError, Link, TransportError

log = logging.getLogger(__name__)

Route = Callable[[Site, str, str], Link]
"""The link to a site, from its registered address and profile. Raises TransportError."""

_CLAIMS_A_TICK = 100
_TICK_S = 0.1


class PushSender:
    def __init__(self, context: Context, vtn: Vtn, mode: DeliveryMode, route: Route) -> None:
        self._context = context
        self._store = context.store
        self._vtn = vtn
        self._mode = mode
        self._route = route
        self._under_way: dict[SiteId, asyncio.Task[None]] = {}
        self._backoffs: dict[SiteId, tuple[Backoff, datetime]] = {}
        """For each site whose last delivery failed, with the time of its next."""

    async def run(self) -> None:
        try:
            await run_periodically(self._set_out, _TICK_S)
        finally:
            for delivery in list(self._under_way.values()):
                delivery.cancel()

    async def _set_out(self) -> None:
        """Each site has a task of its own, so that a slow one delays no other."""
        now = self._context.clock.now()
        claim = now + self._context.settings.downstream.timeout + timedelta(seconds=3)
        for site_id in await self._store.outbox.claim(self._mode, now, claim, _CLAIMS_A_TICK):
            earlier = self._under_way.get(site_id)
            self._under_way[site_id] = asyncio.create_task(self._call_on(site_id, claim, earlier))

    async def _call_on(self, site_id: SiteId, claim: datetime, earlier: asyncio.Task[None] | None) -> None:
        try:
            if earlier:
                await earlier  # One message at a time, in order.
            again_at = await self._deliver(site_id)
            if self._under_way.get(site_id) is asyncio.current_task():  # If not, the claim is a later call's.
                async with self._store.transaction() as tx:
                    self._store.outbox.release(tx, self._mode, site_id, claim, again_at)
        except (Conflict, Unavailable):
            pass  # The site is due again, at once or when the claim lapses.
        except Exception:
            log.exception("a delivery failed", extra={"site": site_id})
        finally:
            if self._under_way.get(site_id) is asyncio.current_task():
                del self._under_way[site_id]

    async def _deliver(self, site_id: SiteId) -> datetime | None:
        """Sends one letter, and says when to come again."""
        site = await self._store.sites.table.get(site_id)
        snapshot = await self._store.sites.snapshot(by_ven_id(site.ven_id)) if site and not site.retired else None
        if not snapshot or not (address := self._address(snapshot)):
            return None
        now = self._context.clock.now()
        # A new letter waits out the back-off too, unless the site has shown that it is back.
        _, retry_at = self._backoffs.get(site_id, (None, now))
        if now < retry_at and not await self._store.registrations.is_reachable(site_id):
            return retry_at
        draft = await outbox.next_outgoing(self._context, snapshot)
        if not draft and not (snapshot.registration and await self._is_missed(site_id)):
            return min((letter.not_before or now for letter in outbox.sendable(snapshot)), default=None)
        try:
            # With nothing to send, the site's events are the harmless way to learn that it is back.
            message = draft.message if draft else await outbox.current_events(self._context, snapshot)
            reply = await self._send(snapshot, address, message)
        except TransportError as error:
            return await self._failed(snapshot.site, error)
        metrics.PUSHES.labels("delivered").inc()
        self._backoffs.pop(site_id, None)
        await note_reachable(self._context, snapshot.site, True)
        if reply:
            with contextlib.suppress(HttpError):
                await self._vtn.hear(snapshot.site, reply)
        if draft:
            await outbox.mark_sent(self._context, snapshot, draft)
        return now

    def _address(self, snapshot: SiteSnapshot) -> str | None:
        """Where this courier reaches the site, if it serves it."""
        if snapshot.registration:
            return snapshot.registration.address if snapshot.registration.mode is self._mode else None
        return next((letter.address for letter in snapshot.letters if letter.address), None)

    async def _is_missed(self, site_id: SiteId) -> bool:
        """Whether only a delivery can show that the site is back. One that left XMPP shows it by its presence."""
        if self._mode is DeliveryMode.XMPP and site_id not in self._backoffs:
            return False
        return not await self._store.registrations.is_reachable(site_id)

    async def _send(self, snapshot: SiteSnapshot, address: str, message: wire.Message | bytes) -> bytes | None:
        kind = wire.decode(message).message if isinstance(message, bytes) else message
        body, problem = self._vtn.sealed(message, snapshot.profile, over_xmpp=self._mode is DeliveryMode.XMPP), ""
        try:
            return await self._route(snapshot.site, address, snapshot.profile).send(wire.service_of(kind), body)
        except TransportError as error:
            problem = str(error)
            raise
        finally:
            exchange = Exchange(self._context.clock.now(), wire.name_of(kind), sent=body, error=problem)
            self._store.journal.note(snapshot.site.id, exchange)

    async def _failed(self, site: Site, error: TransportError) -> datetime:
        metrics.PUSHES.labels("failed").inc()
        log.warning("a school could not be reached", extra={"site": site.id, "error": str(error)})
        await note_reachable(self._context, site, False)
        most_s = max(self._context.settings.downstream.poll_every.total_seconds(), 1)
        backoff, _ = self._backoffs.get(site.id, (Backoff(most_s=most_s), None))
        wait_s = max(backoff.next_s(), min(error.retry_after_s or 0, most_s))
        self._backoffs[site.id] = backoff, (retry_at := self._context.clock.now() + timedelta(seconds=wait_s))
        return retry_at


async def note_reachable(context: Context, site: Site, reachable: bool) -> None:
    store = context.store
    if await store.registrations.is_reachable(site.id) != reachable:
        async with store.transaction() as tx:
            store.registrations.set_reachable(tx, site.id, reachable)
            if reachable:
                store.outbox.wake(tx, [site.id])
            store.work.schedule(tx, Task(Kind.REVIEW, site.program), context.clock.now())
