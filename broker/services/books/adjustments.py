"""Records what changes in a closed period, and reads it back as adjustments."""

import asyncio
from collections import defaultdict
from collections.abc import Sequence

from broker.policy.settlement.adjustments import PaymentAdjustment, open_adjustments, revisions
from broker.policy.settlement.delivery import Row
from broker.policy.settlement.periods import BookedEvent, ClosedPeriod, LineFigures, PeriodIndex, RevisedEvent
from broker.policy.site import SiteId
from broker.services.threads import in_thread_if_large
from broker.store import Store
from broker.store.records.events import EventRecord

AdjustmentsBySite = dict[SiteId, list[PaymentAdjustment]]


def booked_event(record: EventRecord, version: int, rate_per_kwh: float | None) -> BookedEvent:
    start, end = record.event.start, max(record.ends_at, record.event.start)
    return BookedEvent(record.key, record.event_id, start, end, record.event.test, version, rate_per_kwh)


async def revise(store: Store, period: ClosedPeriod, record: EventRecord, version: int, rows: Sequence[Row]) -> None:
    """Keeps a new settlement of an event beside its closed period."""
    booked = period.events.get(record.key)
    event = booked or booked_event(record, version, period.rate_per_kwh)
    closed = await store.settlements.rows(record.key).all() if booked else {}
    figures = await asyncio.to_thread(revisions, event, closed, rows)
    if figures != await store.periods.revisions(record.key).all():
        async with store.transaction() as tx:
            await store.periods.revise(tx, RevisedEvent(period.number, event), figures)


async def adjustments_to(
    store: Store, index: PeriodIndex, period: ClosedPeriod, site_ids: Sequence[SiteId] | None = None
) -> AdjustmentsBySite:
    """Every adjustment to a closed period: first those that later periods have paid, then the open ones."""
    found: AdjustmentsBySite = defaultdict(list)
    for later in index.closed[period.number :]:
        if later.program == period.program:
            for site_id, paid in (await store.periods.adjustments(later).some(site_ids)).items():
                found[site_id] += [each for each in paid if each.period == period.name]

    revised: dict[SiteId, dict[BookedEvent, LineFigures]] = defaultdict(dict)
    for event_key, each in index.revised.items():
        if each.period_number == period.number:
            for site_id, figures in (await store.periods.revisions(event_key).some(site_ids)).items():
                revised[site_id][each.event] = figures

    rate = index.corrected_rates.get(period.number)
    accounts = await store.periods.accounts(period).some([*found, *revised] if rate is None else site_ids)

    def add_open() -> None:
        for site_id in {*found, *revised, *accounts}:
            rows = accounts[site_id].rows if site_id in accounts else ()
            found[site_id] += open_adjustments(period, rows, found[site_id], revised[site_id], rate)

    await in_thread_if_large(len(accounts), add_open)
    return {site_id: adjustments for site_id, adjustments in found.items() if adjustments}
