"""Asks the schools in an event for faster readings while it runs, if they offer them.

If the event ends early, they are cancelled.
"""

from collections.abc import Sequence
from datetime import datetime

from broker.context import Context
from broker.policy.metering.requests import fast_requests
from broker.policy.site import Site
from broker.policy.timeline import DAY, EPOCH, Window
from broker.services.metering import report_requests
from broker.store import batches


async def ask(context: Context, sites: Sequence[Site], window: Window) -> None:
    """Queues the requests. They end by themselves, and the standing ones go on beside them."""
    period_s = int(context.settings.telemetry.event_interval.total_seconds())
    for batch in batches(sites):
        offers = await context.store.reports.offers.many([site.id for site in batch])
        async with context.store.transaction() as tx:
            for site in batch:
                if (offer := offers.get(site.id)) and (requests := fast_requests(offer, period_s, window)):
                    report_requests.ask(context, tx, site, requests)


def window_to_ask(context: Context, event: Window) -> Window | None:
    """The time for which an event's schools should by now have been asked; None until it is about to start."""
    telemetry, now = context.settings.telemetry, context.clock.now()
    if telemetry.event_interval >= telemetry.interval or not event.start - telemetry.event_interval <= now < event.end:
        return None
    return Window(max(event.start, now), min(event.end, _next_day(now)))


def _next_day(now: datetime) -> datetime:
    """An open-ended event is asked for a day at a time."""
    return now - (now - EPOCH) % DAY + 2 * DAY
