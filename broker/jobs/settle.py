"""Works out what one event has delivered so far, and again whenever its readings change."""

import asyncio
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime

import numpy as np

from broker.context import Context
from broker.jobs.split import turn_of
from broker.policy import settlement
from broker.policy.curve import curve_of
from broker.policy.evidence import Evidence
from broker.policy.program import Program
from broker.policy.site import SiteId
from broker.store import batches, evidence, states
from broker.store.events import EventRecord
from broker.store.settlements import Settlement

_DOUBLES = np.dtype("<f8")


async def settle(context: Context, event_key: str) -> datetime | None:
    store, settings, now = context.store, context.settings, context.clock.now()
    record = await store.events.table.get(event_key)
    program = context.programs.get(record.program or "") if record else None
    plan = await store.events.plans.get(event_key)
    if not (record and program and plan):
        return None
    before = await store.settlements.table.get(event_key)
    if before and before.over and before.curve.grid.start < now - settings.retention.readings:
        return None  # Its readings have expired, and what was settled stands.
    sites = await states.load(store, program.id, now, settings.downstream.offline_after, event_key)
    ids = [state.site.id for state in sites]
    seen = await evidence.load(store, record.event, program, ids, settings.telemetry.interval, min(now, record.ends_at))
    if before and before.curve.grid == seen.grid:
        seen = await _with_kept_baselines(context, record, program, ids, seen)
    rows = await asyncio.to_thread(settlement.settle, record.event, program, sites, now, seen)
    over = now >= record.ends_at
    await _save_rows(context, event_key, rows, dict(zip(ids, seen.baseline_kw, strict=True)))
    if over:
        await _learn(context, program, rows)
    curve = curve_of(record.event, program, sites, seen)
    summary = Settlement(over, settlement.total(rows), curve, settlement.terms_of(program))
    async with store.transaction() as tx:
        store.settlements.table.put(tx, event_key, summary)
    return None if over or record.event.window.open_ended else record.ends_at


async def outdated(context: Context) -> list[str]:
    """Of the events whose readings are still kept: those settled by other rules than the policy's, or only in part."""
    records = await context.store.events.starting(context.clock.now() - context.settings.retention.readings)
    settled = await context.store.settlements.table.many([record.key for record in records])
    terms = {program.id: settlement.terms_of(program) for program in context.programs}
    return [
        record.key
        for record in records
        if (last := settled.get(record.key)) and record.program in terms
        if last.terms != terms[record.program] or not last.over
    ]


async def _with_kept_baselines(
    context: Context, record: EventRecord, program: Program, ids: Sequence[SiteId], seen: Evidence
) -> Evidence:
    """Once the days behind a baseline begin to expire, the one kept with the event is used."""
    days = await evidence.baseline_days(context.store, record.event, program, seen.grid)
    if not days or days[-1].start >= context.clock.now() - context.settings.retention.readings:
        return seen
    kept = await context.store.settlements.baselines(record.key).many(ids)
    baseline_kw = seen.baseline_kw.copy()
    for number, site_id in enumerate(ids):
        if site_id in kept:
            baseline_kw[number] = np.frombuffer(kept[site_id], _DOUBLES)
    return replace(seen, baseline_kw=baseline_kw)


async def _save_rows(
    context: Context, event_key: str, rows: Sequence[settlement.Row], baselines_kw: dict[SiteId, np.ndarray]
) -> None:
    store = context.store
    table, baselines = store.settlements.rows(event_key), store.settlements.baselines(event_key)
    stored = await table.all()
    for batch in batches([row for row in rows if stored.pop(row.site_id, None) != row]):
        async with store.transaction() as tx:
            table.put_many(tx, {row.site_id: row for row in batch})
            baselines.put_many(tx, {row.site_id: baselines_kw[row.site_id].astype(_DOUBLES).tobytes() for row in batch})
    async with store.transaction() as tx:
        # A school that has since left the programme keeps its row.
        table.delete(tx, stored.keys() & baselines_kw.keys())


async def _learn(context: Context, program: Program, rows: Sequence[settlement.Row]) -> None:
    """A batch each turn, so that a split never waits long."""
    for batch in batches(rows):
        async with turn_of(context, program) as fenced, fenced.store.transaction() as tx:
            table = fenced.store.dispatches.histories
            before = await table.many([row.site_id for row in batch])
            after = {row.site_id: settlement.record_settlement(before.get(row.site_id, ()), row) for row in batch}
            table.put_many(
                tx, {site_id: history for site_id, history in after.items() if history != before.get(site_id, ())}
            )
