"""Finds schools that are online but have stopped reporting, and asks them again.

A site that restarts may find itself registered and only poll, having forgotten every request and event.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime

from broker.context import Context
from broker.policy.metering.meters import Offer
from broker.policy.metering.requests import standing_requests
from broker.policy.site import Site, SiteId
from broker.services.metering import report_requests
from broker.store import Transaction
from broker.store.records.outbox_messages import EventList, OutboxMessage
from broker.store.records.registrations import Connectivity, capabilities
from broker.store.records.reports import LastRequest
from broker.store.redis.database import batches

log = logging.getLogger(__name__)

CHECK_EVERY_S = 0.2


class SilenceWatch:
    """Runs in every process that serves schools. Two that ask at once post under the same key, so need no lease."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._step_s = int(context.settings.telemetry.interval.total_seconds())
        # Schools could not report while the broker was down, so silence counts from its start.
        self._started_s = self._scanned_s = context.clock.now().timestamp()

    async def check(self) -> None:
        """Scans the roster once in each telemetry interval of the programme's clock."""
        now = self._context.clock.now()
        if abs(now.timestamp() - self._scanned_s) >= self._step_s:
            for sites in batches(await self._context.store.sites.all()):
                await self._scan(sites, now)
            self._scanned_s = now.timestamp()

    async def _scan(self, sites: Sequence[Site], now: datetime) -> None:
        store = self._context.store
        ids = [site.id for site in sites]
        read_until = {site_id: each.until for site_id, each in (await store.readings.watermarks.many(ids)).items()}
        requests = await store.reports.last_requests.many(ids)

        def is_silent(site_id: SiteId, period_s: int) -> bool:
            since = max(self._started_s, read_until.get(site_id) or 0, requests.get(site_id, LastRequest()).at)
            return now.timestamp() - since > self._context.settings.telemetry.silent_periods * period_s

        silent = await self._able_to_report([site for site in sites if is_silent(site.id, self._step_s)], now)
        if not silent:
            return
        offers = await store.reports.offers.many([site.id for site in silent])
        async with store.transaction() as tx:
            for site in silent:
                offer = offers.get(site.id)
                until = read_until.get(site.id)
                if offer and not (offer.meters and is_silent(site.id, max(each.period_s for each in offer.meters))):
                    continue
                last = requests.get(site.id, LastRequest())
                reminders = last.unanswered(until)
                self._remind(tx, site, offer, reminders, now)
                asked = replace(last, at=now.timestamp(), reminders=reminders + 1, read_until=until)
                store.reports.last_requests.put(tx, site.id, asked)

    async def _able_to_report(self, sites: Sequence[Site], now: datetime) -> list[Site]:
        if not sites:
            return []
        offline_after = self._context.settings.downstream.offline_after
        presences = await self._context.store.registrations.presence(sites, now, offline_after)
        return [
            site
            for site, each in zip(sites, presences, strict=True)
            if each.connectivity is Connectivity.ONLINE and capabilities(site, each.registration).reports
        ]

    def _remind(self, tx: Transaction, site: Site, offer: Offer | None, reminders: int, now: datetime) -> None:
        """Asks for readings and for the offer by turns: not every site gives the latter, and some have a new one."""
        if offer and reminders % 2 == 0:
            report_requests.ask(self._context, tx, site, standing_requests(offer, self._step_s, now))
        else:
            report_requests.ask_for_offer(self._context, tx, site)
        self._context.store.outbox.post(tx, [site.id], OutboxMessage(EventList()))
        if not reminders:
            log.warning("a school is online but sends no readings; asking again", extra={"site": site.id})
