"""The VEN's operations. Each runs by itself and backs off by itself, so that one that fails holds up no other."""

import asyncio
import logging
import random
import time
from datetime import timedelta
from urllib.parse import urlsplit

from cachetools import LRUCache

from broker.context import Context, run_periodically
from broker.oadr3.upstream.answers import AnswerSender
from broker.oadr3.upstream.client import RestClient
from broker.oadr3.upstream.events import EventTracker
from broker.oadr3.upstream.polling import EventPoller
from broker.oadr3.upstream.reports import RestReportRound
from broker.services.utility import resets
from broker.services.utility.link_health import LinkHealth
from broker.settings import Upstream
from broker.store.records.utility import Operation, UtilityRegistration
from broker.transport import tls
from broker.transport.http.client import HttpClient

log = logging.getLogger(__name__)

_TICK_S = 0.1
_USUAL_POLL_EVERY = timedelta(seconds=30)
_CORRECTABLE_REPORTS = 4096


async def run(config: Upstream, context: Context) -> None:
    """Speaks to the utility until it is cancelled. The context must be the leader's."""
    client_tls = None
    if not config.insecure:
        client_tls = tls.client_context(config.tls) if config.tls else tls.anonymous_client_context(config.ca)
    async with HttpClient(client_tls, timeout_s=config.timeout.total_seconds(), limits=context.settings.limits) as http:
        await RestVen(context, config, RestClient(context, config, http)).run()


class RestVen:
    def __init__(self, context: Context, config: Upstream, client: RestClient) -> None:
        self._context = context
        self._config = config
        self._client = client
        self._health = LinkHealth(context)
        self._poller = EventPoller(context, config, client)
        self._tracker = EventTracker(context, client.version, config.ven_name)
        self._answers = AnswerSender(context, client, self._tracker, self._health, config.ven_name)
        self._report_ids: LRUCache[str, str] = LRUCache(_CORRECTABLE_REPORTS)
        self._poll_every = config.poll_every or _USUAL_POLL_EVERY
        self._poll_at_s = 0.0

    async def run(self) -> None:
        await self._health.take_over()
        self._health.cap_backoff(self._poll_every)
        async with asyncio.TaskGroup() as tasks:
            for step in (self._maintain_link, self._answer, self._report):
                tasks.create_task(run_periodically(step, _TICK_S))

    async def _maintain_link(self) -> None:
        await self._health.expire_refusals()
        utility = self._context.store.utility
        stored = await utility.registration()
        if await utility.left_at():
            await self._leave(stored)
        elif stored and stored.utility != self._terms:
            await self._forget()
        elif self._health.may_try(Operation.LINK) and time.monotonic() >= self._poll_at_s:
            await self._poll(stored)

    async def _poll(self, stored: UtilityRegistration | None) -> None:
        """Polls once.

        The link is down while the lists cannot be read. A lesser failure is shown, and polling keeps its pace.
        """
        started_s = time.monotonic()
        poll = await self._poller.poll(await self._tracker.awaited())
        for problem in await self._tracker.take(poll):
            await self._health.refused(Operation.OFFER, problem)
        if poll.failure and (poll.is_blocked or not poll.is_listed):
            await self._health.failed(Operation.LINK, poll.failure.text, poll.failure.retry_after_s)
            return
        await self._register(stored)
        await self._health.succeeded(Operation.LINK)
        wait_s = self._poll_every.total_seconds() * random.uniform(1, 1 + self._config.poll_jitter)
        if poll.failure:
            await self._health.failed(Operation.EVENTS, poll.failure.text, None)
        else:
            await self._health.idle(Operation.EVENTS)
        self._poll_at_s = started_s + wait_s

    async def _answer(self) -> None:
        if self._tracker.known and self._health.may_try(Operation.ANSWERS):
            await self._answers.send_due()

    async def _report(self) -> None:
        if self._tracker.known:
            await RestReportRound(
                self._context, self._client, self._tracker, self._config.ven_name, self._report_ids
            ).run()

    @property
    def _terms(self) -> str:
        return f"OpenADR {self._config.protocol} at {self._config.url}"

    async def _register(self, stored: UtilityRegistration | None) -> None:
        """There is no registration in OpenADR 3: the record says that the utility has answered, and to whom."""
        ven_id = self._poller.enrolment.ven_id if self._poller.enrolment else ""
        host = urlsplit(self._config.url or "").netloc
        registration = UtilityRegistration(self._terms, ven_id, self._config.ven_name, host, None)
        if registration != stored:
            async with self._context.store.transaction() as tx:
                self._context.store.utility.save(tx, registration)
            log.info("connected", extra={"ven_id": registration.ven_id, "vtn_id": host})

    async def _leave(self, stored: UtilityRegistration | None) -> None:
        await resets.release_events(self._context)
        await self._health.clear_all()
        if stored or self._tracker.known:
            await self._forget()
            log.info("left the utility")

    async def _forget(self) -> None:
        self._tracker.known = {}
        self._poll_at_s = 0
        async with self._context.store.transaction() as tx:
            resets.forget_utility(self._context, tx)
