"""The report of available capacity: a regional broker makes it, and the broker above records it."""

from collections.abc import Sequence
from datetime import datetime

import numpy as np

from broker.context import Context
from broker.policy.forecast.available import ProgramCapacity, available_capacity
from broker.policy.metering.report_content import ReportContent
from broker.policy.metering.rollup import Energy
from broker.policy.metering.subscription import Subscription
from broker.policy.site import ProgramId, Site
from broker.policy.timeline import DAY, Span
from broker.store import Transaction
from broker.store.queue.work import Kind, Task


async def report(context: Context, subscription: Subscription) -> ReportContent:
    """Returns all that is known of the time to come. A stretch of which nothing is known has no coverage."""
    now = context.clock.now()
    programs = [await _of_program(context, each.id, now) for each in context.programs if each.strategy == "split"]
    spans = [span for span in available_capacity(programs) if span.end > now]
    kw_from = {span.start.timestamp(): span.value for span in spans}
    edges = sorted({*kw_from, *(span.end.timestamp() for span in spans)})
    edges = edges or [int(now.timestamp()), int(now.timestamp()) + subscription.report_s]
    kw = np.array([[kw_from.get(start, np.nan) for start in edges[:-1]]] * len(subscription.points))
    known = Energy(np.nan_to_num(kw), np.isfinite(kw).astype(np.float64))
    return ReportContent(subscription, np.array(edges, dtype=np.float64), known)


async def record(context: Context, tx: Transaction, site: Site, spans: Sequence[Span]) -> None:
    """Keeps a region's latest report in place of its last, and has the programme's events divided by it."""
    table = context.store.telemetry.capacities
    if await table.get(site.id, tx) != tuple(spans):
        table.put(tx, site.id, tuple(spans))
        context.store.work.schedule(tx, Task(Kind.REVIEW, site.program), context.clock.now())


async def _of_program(context: Context, program_id: ProgramId, now: datetime) -> ProgramCapacity:
    store = context.store
    forecast = await store.forecasts.of(program_id)
    hours = [hour for day in forecast.days for hour in day.hours] if forecast else []
    records = [each for each in await store.events.open() if each.program == program_id and each.is_live(now)]
    events = {each.key: each.event for each in records if not each.event.test}
    plans = await store.events.plans.many(list(events))
    horizon = now.replace(minute=0, second=0, microsecond=0) + 2 * DAY
    return ProgramCapacity(
        forecast=[Span(hour.window.start, hour.window.end, hour.forecast.expected_kw) for hour in hours],
        events=[
            Span(window.start, min(window.end, horizon), plan.available_kw)
            for key, plan in plans.items()
            if plan.available_kw is not None and (window := events[key].window).start < horizon
        ],
    )
