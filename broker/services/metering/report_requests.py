"""Asks sites for readings and for their offer of reports, until they show that the request has arrived.

A request is repeated up to three times, until the site confirms it or reports.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from datetime import datetime, timedelta

from broker.context import Context
from broker.policy.metering.meters import Offer
from broker.policy.metering.requests import ReadingsRequest, history_requests
from broker.policy.metering.subscription import Specifier
from broker.policy.site import Site
from broker.services.ids import new_id
from broker.store import Transaction
from broker.store.records.outbox_messages import EVENTS, AskForOffer, AskForReadings, EventList, OutboxMessage
from broker.store.records.reports import LastRequest
from broker.store.records.sites import SiteSnapshot

_TRIES = 3
_FIRST_HISTORY = timedelta(days=42)
_READINGS_A_PART = 2016
_LONGEST_GRACE = timedelta(seconds=10)


def ask(
    context: Context, tx: Transaction, site: Site, requests: Sequence[ReadingsRequest], at: datetime | None = None
) -> None:
    """Queues requests for readings, to be sent no sooner than `at`."""
    _post(context, tx, site, AskForReadings(tuple(requests)), at)


def ask_for_offer(context: Context, tx: Transaction, site: Site, at: datetime | None = None) -> None:
    """Queues a request for the site's offer, to be sent no sooner than `at`."""
    _post(context, tx, site, AskForOffer(new_id("meta"), context.clock.now().replace(microsecond=0)), at)


def ask_for_history(
    context: Context, tx: Transaction, snapshot: SiteSnapshot, offer: Offer, since_s: float, until_s: float
) -> None:
    """Queues requests for a gap between two POSIX times, if the site keeps history and has few requests waiting."""
    if len(unconfirmed(snapshot)) < context.settings.limits.reports:
        for request in history_requests(offer, since_s, until_s, context.clock.now().timestamp()):
            ask(context, tx, snapshot.site, [request])


def unconfirmed(snapshot: SiteSnapshot) -> dict[str, OutboxMessage]:
    """Returns the requests that wait in the site's outbox, by their IDs."""
    return {each.content.id: each for each in snapshot.outbox if isinstance(each.content, AskForReadings | AskForOffer)}


def confirm(context: Context, tx: Transaction, snapshot: SiteSnapshot, request_ids: Collection[str]) -> None:
    """Stops repeating the requests with these IDs."""
    for request_id, message in unconfirmed(snapshot).items():
        if request_id in request_ids:
            context.store.outbox.withdraw(tx, snapshot.site.id, message.key)


def expect_offer(context: Context, tx: Transaction, site: Site, *, unprompted: bool) -> None:
    """Starts the wait for a new registration's offer, and asks for it unless the site will send it `unprompted`."""
    now = context.clock.now()
    context.store.reports.last_requests.put(tx, site.id, LastRequest(now.timestamp()))
    if not unprompted:
        ask_for_offer(context, tx, site, now + _grace(context))


async def record_offer(
    context: Context, snapshot: SiteSnapshot, offer: Offer, requests: Sequence[ReadingsRequest]
) -> None:
    """Stores a site's offer in place of its last, and drops all that was asked of that one.

    The caller replies with `requests`. Not every site acts on a reply, so they are also queued, after a grace period.
    """
    store = context.store
    site = snapshot.site
    now = context.clock.now()
    last = await store.reports.last_requests.get(site.id) or LastRequest()
    watermark = await store.readings.watermarks.get(site.id) if offer.history else None
    async with store.transaction() as tx:
        store.reports.last_requests.put(tx, site.id, replace(last, at=now.timestamp()))
        # An offer follows a restart, in which the site may have lost its events.
        if not ((events := snapshot.message(EVENTS)) and events.is_due(now)):
            store.outbox.post(tx, [site.id], OutboxMessage(EventList()))
        store.reports.offers.put(tx, site.id, offer)
        store.telemetry.statuses.delete(tx, [site.id])
        if Specifier.CAPACITY not in offer.reports:
            store.telemetry.capacities.delete(tx, [site.id])
        confirm(context, tx, snapshot, unconfirmed(snapshot))
        if requests:
            ask(context, tx, site, requests, now + _grace(context))
        if offer.history and not (watermark and watermark.until):
            _ask_for_first_history(context, tx, site, offer)


async def refresh_offer(context: Context, site: Site) -> None:
    """Asks for a new offer, at most once in a telemetry interval: the site's readings may not fit that one either."""
    table = context.store.reports.last_requests
    now_s = context.clock.now().timestamp()
    last = await table.get(site.id) or LastRequest()
    if now_s - last.metadata_at >= context.settings.telemetry.interval.total_seconds():
        async with context.store.transaction() as tx:
            table.put(tx, site.id, replace(last, metadata_at=now_s))
            ask_for_offer(context, tx, site)


def _ask_for_first_history(context: Context, tx: Transaction, site: Site, offer: Offer) -> None:
    """Asks a site that has never reported for enough of its past to make a baseline, in parts that fit a message."""
    settings = context.settings
    now_s = context.clock.now().timestamp()
    step_s = settings.telemetry.interval.total_seconds()
    until_s = now_s // step_s * step_s
    since_s = until_s - min(_FIRST_HISTORY, settings.retention.readings).total_seconds()
    readings_a_second = sum(1 / meter.period_s for meter in offer.history)
    part_s = max(_READINGS_A_PART / readings_a_second // step_s, 1) * step_s
    # If there must be too many parts, the latest are the ones that matter.
    count = min(math.ceil((until_s - since_s) / part_s), max(settings.limits.reports // 2, 1))
    for part in range(count):
        end_s = until_s - part * part_s
        for request in history_requests(offer, max(end_s - part_s, since_s), end_s, now_s):
            ask(context, tx, site, [request])


def _post(
    context: Context, tx: Transaction, site: Site, content: AskForReadings | AskForOffer, at: datetime | None
) -> None:
    context.store.outbox.post(tx, [site.id], OutboxMessage(content, new_id("req"), tries=_TRIES, not_before=at))


def _grace(context: Context) -> timedelta:
    """Returns how long a site has to do something by itself before it is asked to."""
    return min(2 * context.settings.downstream.poll_every, _LONGEST_GRACE)
