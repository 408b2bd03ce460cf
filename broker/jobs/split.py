"""Brings one event's dispatches up to date: the first split, each modification, and the closed loop."""

import asyncio
import contextlib
import logging
from collections import Counter
from collections.abc import AsyncIterator, Sequence
from dataclasses import replace
from datetime import datetime, timedelta

from broker import metrics
from broker.context import Context
from broker.i18n import Text
from broker.jobs import notify
from broker.jobs.drills import cancel_drills
from broker.policy.decide import decide
from broker.policy.decision import Decision, DecisionCause, lasting_reason
from broker.policy.dispatching.dispatch import Dispatch
from broker.policy.dispatching.history import record_dispatch
from broker.policy.event import EventKey
from broker.policy.programs.program import Program, stand_in
from broker.policy.programs.site_calendar import calendars_of
from broker.policy.state import SiteState
from broker.policy.timeline import DAY, HOUR, SECOND, Window
from broker.services.metering import fast_readings
from broker.store import batches
from broker.store.metering import event_load
from broker.store.queue.work import Kind, Task
from broker.store.records import states
from broker.store.records.events import EventRecord, Plan

log = logging.getLogger(__name__)

_LONGEST_UNREVIEWED = timedelta(seconds=30)


async def split(context: Context, event_key: EventKey) -> datetime | None:
    if not (record := await context.store.events.table.get(event_key)):
        return None
    review_at = None
    if program := _program_of(context, record):
        async with program_lock(context, program) as fenced:
            record = await context.store.events.table.get(event_key) or record  # It may have changed in the wait.
            for drill in await cancel_drills(fenced, record, program):
                await _decide(fenced, drill, program)
                await notify.schedule(context, drill.key)
            review_at = await _decide(fenced, record, program)
    await notify.schedule(context, event_key)
    now = context.clock.now()
    if now < record.ends_at:
        # Nothing announces that a school has gone quiet, so a coming event is looked at every so often.
        pause = max(min(context.settings.downstream.offline_after / 4, _LONGEST_UNREVIEWED), SECOND)
        latest = max(now + pause, min(record.event.start - DAY, now + HOUR))
        return min(review_at or latest, latest, record.ends_at)
    # Schools may still answer for a while, and a cancellation is repeated until they do.
    closes_at = (
        min(record.event.window.end, max(record.ends_at, record.event.start) + DAY) + record.event.start_after + HOUR
    )
    if now < closes_at:
        return closes_at
    await _close(context, record)
    return None


async def review(context: Context, program_id: str) -> None:
    """Schedules a new split of each of a programme's events, after a change to its schools."""
    store, now = context.store, context.clock.now()
    async with store.transaction() as tx:
        for record in await store.events.open():
            if record.program == program_id and now < record.ends_at:
                store.work.schedule(tx, Task(Kind.SPLIT, record.key), now)


@contextlib.asynccontextmanager
async def program_lock(context: Context, program: Program) -> AsyncIterator[Context]:
    """Locks a programme's histories against other writers, so that limits hold across concurrent events."""
    lease = context.store.lease(f"program:{program.id}")
    await lease.wait(every_s=0.05)
    async with lease.kept():
        yield context.fenced(lease)


def _program_of(context: Context, record: EventRecord) -> Program | None:
    program = context.programs.get(record.program or "")
    if not program and record.program and record.event.cancelled:
        return stand_in(record.program, "relay")  # So that the histories claim no amount.
    return program


async def _decide(context: Context, record: EventRecord, program: Program) -> datetime | None:
    store, settings, event = context.store, context.settings, record.event
    sites = await states.load(store, program.id, context.clock.now(), settings.downstream.offline_after, record.key)
    seen = None
    if not event.cancelled and context.clock.now() < record.ends_at:
        seen = await event_load.load(store, event, program, sites, settings.telemetry.interval, context.clock.now())
    decision = await asyncio.to_thread(decide, event, program, sites, context.clock.now(), seen)
    before = await store.events.plans.get(record.key)
    if seen or not before:
        await store.settlements.save_calendars(record.key, calendars_of(sites, event, program))
    await _save_dispatches(context, record, program, sites, decision.dispatches)
    fast_until = await _ask_for_fast_readings(context, record, sites, decision, before)
    await _save_plan(context, record, program, sites, decision, before, fast_until)
    if decision.dispatches:
        await _review_others(context, record, revised=not before or before.revision != event.revision)
    return decision.review_at


async def _review_others(context: Context, changed: EventRecord, revised: bool) -> None:
    """Schools taken or freed matter to the events at the same time (rule 18), and a revision to every budget."""
    store, now = context.store, context.clock.now()
    rivals = [
        record
        for record in await store.events.open()
        if record.program == changed.program and record.key != changed.key and now < record.ends_at
        if revised or record.event.window.overlaps(changed.event.window)
    ]
    async with store.transaction() as tx:
        for record in rivals:
            store.work.schedule(tx, Task(Kind.SPLIT, record.key), now)


async def _save_dispatches(
    context: Context, record: EventRecord, program: Program, sites: Sequence[SiteState], changed: Sequence[Dispatch]
) -> None:
    """Saves them in batches, so that polls are answered between. The next split completes one that is cut short."""
    store = context.store
    histories = {state.site.id: state.history for state in sites}
    for batch in batches(changed):
        async with store.transaction() as tx:
            store.dispatches.save(tx, record.key, batch)
            recorded = {
                each.site_id: record_dispatch(histories[each.site_id], record.event, program, each) for each in batch
            }
            store.dispatches.histories.put_many(tx, recorded)
    changes = Counter(
        "cancelled" if each.cancelled else "modified" if each.modification else "made" for each in changed
    )
    for change, count in changes.items():
        metrics.DISPATCHES.labels(program.id, change).inc(count)


async def _ask_for_fast_readings(
    context: Context, record: EventRecord, sites: Sequence[SiteState], decision: Decision, before: Plan | None
) -> datetime | None:
    """Asks every school that takes part once, and after that only recruits. Returns until when they are asked."""
    asked_until = before.fast_readings_until if before else None
    if not (window := fast_readings.window_to_ask(context, record.event.window)):
        return asked_until
    asked = [state.site for state in sites if state.site.id not in decision.exclusions]
    if asked_until and asked_until >= window.end:
        recruits = {each.site_id for each in decision.dispatches if not each.modification}
        asked = [site for site in asked if site.id in recruits]
    await fast_readings.ask(context, asked, window)
    return max(window.end, asked_until or window.end)


async def _save_plan(
    context: Context,
    record: EventRecord,
    program: Program,
    sites: Sequence[SiteState],
    decision: Decision,
    before: Plan | None,
    fast_readings_until: datetime | None,
) -> None:
    store, now = context.store, context.clock.now()
    fresh = not before or before.revision != record.event.revision
    if not fresh and decision.cause is DecisionCause.OVER:
        return  # What was decided while it ran is its record.
    plan = replace(_plan(record, sites, decision), fast_readings_until=fast_readings_until)
    exclusions = store.events.exclusions(record.key)
    excluded = await exclusions.all()
    reasons = {site_id: lasting_reason(excluded.get(site_id), why) for site_id, why in decision.exclusions.items()}
    for batch in batches([item for item in reasons.items() if excluded.pop(item[0], None) != item[1]]):
        async with store.transaction() as tx:
            exclusions.put_many(tx, dict(batch))
    async with store.transaction() as tx:
        exclusions.delete(tx, excluded)
        store.events.plans.put(tx, record.key, plan)
        if fresh and record.program:
            store.forecasts.refresh(tx, record.program, now)
        if fresh or decision.dispatches:
            store.work.schedule(tx, Task(Kind.SETTLE, record.key), now + SECOND)
    if fresh:
        metrics.DISPATCH_SECONDS.observe((context.clock.now() - record.received_at).total_seconds())
        metrics.EVENT_WARNINGS.labels(program.id).inc(len(plan.warnings))
    if fresh or (before and before.opt_in != plan.opt_in):
        opt = "optIn" if plan.opt_in else "optOut"
        metrics.EVENTS.labels(program.id, opt).inc()
        warnings = [finding.reason for finding in plan.warnings]
        details = {"opt": opt, "reason": plan.reason, "warnings": warnings, "flying_blind": plan.flying_blind}
        log.info("decided", extra={"event_id": record.event_id, **details})


def _plan(record: EventRecord, sites: Sequence[SiteState], decision: Decision) -> Plan:
    latest = {state.site.id: state.dispatch for state in sites} | {each.site_id: each for each in decision.dispatches}
    asked = [spans for dispatch in latest.values() if dispatch and (spans := dispatch.asked())]
    plan = Plan(
        record.event.revision,
        decision.opt_in,
        decision.cause,
        decision.reason,
        decision.warnings,
        decision.target_kw,
        decision.committed_kw,
        decision.shortfall_kw,
        schools=len(sites) - len(decision.exclusions),
        served=Window(min(spans[0].start for spans in asked), max(spans[-1].end for spans in asked)) if asked else None,
        flying_blind=decision.flying_blind,
        available_kw=decision.available_kw,
    )
    if record.refusal:
        return replace(plan, opt_in=False, reason=record.refusal.reason)
    return replace(plan, opt_in=False, reason=Text("decision.withdrawn")) if record.withdrawn else plan


async def _close(context: Context, record: EventRecord) -> None:
    store = context.store
    for batch in batches([dispatch for dispatch, _ in (await store.dispatches.latest(record.key)).values()]):
        async with store.transaction() as tx:
            store.dispatches.release(tx, record.key, batch)
    async with store.transaction() as tx:
        if await store.events.table.get(record.key, tx) == record:
            store.events.close(tx, record.key)
            store.work.schedule(tx, Task(Kind.SETTLE, record.key), context.clock.now())  # For answers that came late.
