"""Works out what one event has delivered so far, and again whenever its readings change.

Once its period is closed, its settlement stays as it is, and the new figures are kept beside the period.
"""

import asyncio
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime

from msgspec import structs

from broker.context import Context
from broker.jobs import notify, settle_v1
from broker.jobs.split import program_lock
from broker.policy.baseline.days import UsualLoad, grid_for
from broker.policy.baseline.methods import BaselineTerms
from broker.policy.event import EventKey
from broker.policy.forecast.track_record import performance_of
from broker.policy.metering.curve import curve_of
from broker.policy.metering.event_load import EventLoad, Grid
from broker.policy.metering.live import live_shed, running_slot
from broker.policy.programs.baseline_rule import BaselineRule
from broker.policy.programs.program import Program
from broker.policy.programs.site_calendar import calendars_of
from broker.policy.response.measurement import observe
from broker.policy.settlement import delivery
from broker.policy.site import SiteId
from broker.policy.state import ObservedResponse, SiteState
from broker.services.books import adjustments
from broker.store import Store, batches
from broker.store.metering import event_load
from broker.store.records import participants, states
from broker.store.records.events import EventRecord
from broker.store.records.settlements import DOUBLES, KeptBaseline, Settlement


async def settle(context: Context, event_key: EventKey) -> datetime | None:
    store, now = context.store, context.clock.now()
    record = await store.events.table.get(event_key)
    program = context.programs.get(record.program or "") if record else None
    if not (record and program and await store.events.plans.get(event_key)):
        return None
    periods = await store.periods.index()
    closed, program = periods.period_of(record.event, program), periods.priced(record.event, program)
    over = now >= record.ends_at
    before = await store.settlements.table.get(event_key)
    final = before if before and before.over and over else None
    if final and await _has_lost_its_readings(context, record, final):
        return None
    if final and not (program := _as_settled(program, final)):
        return None
    version = final.version if final else delivery.version_for(program)
    step = final.curve.grid.step if final else context.settings.telemetry.interval
    grid = grid_for(record.event, program, step, min(now, record.ends_at))

    terms = None
    if final and version == 1:
        sites = await settle_v1.load_sites(store, record, program)
        kept_since = await _readings_kept_since(context)
        seen = await settle_v1.event_load_of(context, record, program, sites, grid, final, kept_since)
    else:
        sites = await _load_sites(context, record, program, over=over)
        terms = await _terms(store, record, program, final)
        if over:
            terms, seen = await _final_load(context, record, program, sites, grid, terms)
        else:
            seen = await event_load.load_by(store, record.event, program, sites, grid, terms)
    if not seen:
        return None
    if version == delivery.UNNAMED_METHOD_VERSION:
        seen = replace(seen, doubted=await store.telemetry.doubted([state.site.id for state in sites], grid))

    rows = await asyncio.to_thread(delivery.settle, record.event, program, sites, now, seen, version)
    if closed and over:
        await adjustments.revise(store, closed, record, version, rows)
    frozen = before if closed and event_key in closed.events else None
    if not frozen:
        await store.settlements.save_rows(event_key, rows)
    performance = None
    if over:
        performance = await asyncio.to_thread(performance_of, record.event, program, sites, seen, rows)
        observed = await asyncio.to_thread(observe, record.event, program, sites, seen, now)
        await _learn(context, program, rows, observed)
    curve = curve_of(record.event, program, sites, now, seen)
    if not over and (slot := running_slot(grid, record.event.window, now)):
        so_far_kw = await store.telemetry.load_kw([state.site.id for state in sites], slot, partial=True)
        curve = replace(curve, live=live_shed(sites, seen, slot, so_far_kw[:, 0]))
    summary = Settlement(over, delivery.total(rows), curve, delivery.terms_of(program), version, terms, performance)
    async with store.transaction() as tx:
        if over:
            store.forecasts.refresh(tx, program.id, now)
        store.settlements.table.put(tx, event_key, replace(frozen, terms=summary.terms) if frozen else summary)
    if over:
        await notify.schedule(context, event_key)
    return None if over or record.event.window.open_ended else record.ends_at


async def outdated(context: Context) -> list[str]:
    """Returns the events settled only in part, or by other rules than the policy's, whose readings are still kept."""
    records = await context.store.events.starting(context.clock.now() - context.settings.retention.readings)
    settled = await context.store.settlements.table.many([record.key for record in records])
    periods = await context.store.periods.index()
    return [
        record.key
        for record in records
        if (last := settled.get(record.key)) and (program := context.programs.get(record.program or ""))
        if not last.over
        or (
            (program := _as_settled(periods.priced(record.event, program), last))
            and last.terms != delivery.terms_of(program)
        )
    ]


def _as_settled(program: Program, final: Settlement) -> Program | None:
    """The programme with the baseline method by which an event was settled, whichever the policy names now.

    None if that method's keys are no longer known. What was settled then stands.
    """
    kept = final.baseline.baseline_rule if final.baseline else None
    if program.baseline.method == (kept.method if kept else None):
        return program
    # The first release kept only a digest of its rule, which tells whether the policy's other keys are still the same.
    rule = kept or BaselineRule.model_validate(program.baseline.model_dump(exclude_unset=True, exclude={"method"}))
    program = program.model_copy(update={"baseline": rule})
    return program if kept or delivery.terms_of(program) == final.terms else None


async def _terms(store: Store, record: EventRecord, program: Program, final: Settlement | None) -> BaselineTerms:
    """A final settlement keeps what was learned at the time, or that nothing had been."""
    present = await event_load.present_terms(store, record.event, program)
    return replace(final.baseline, rule=present.rule) if final and final.baseline else present


async def _has_lost_its_readings(context: Context, record: EventRecord, final: Settlement) -> bool:
    """Whether the event's readings have expired. What was settled then stands."""
    if final.curve.grid.start < context.clock.now() - context.settings.retention.readings:
        return True
    return bool(final.totals.coverage) and record.event.start < await _readings_kept_since(context)


async def _readings_kept_since(context: Context) -> datetime:
    """When the oldest kept reading starts. The retention does not tell, since it may have been shorter before."""
    now = context.clock.now()
    since = now - context.settings.retention.readings
    return max(since, await event_load.first_reading(context.store, since, now) or now)


async def _load_sites(context: Context, record: EventRecord, program: Program, *, over: bool) -> list[SiteState]:
    store, offline_after = context.store, context.settings.downstream.offline_after
    calendars = await store.settlements.calendars(record.key)
    if calendars is None:  # It was last decided by a release that kept none, and the present ones are the nearest.
        present = await states.load(store, program.id, context.clock.now(), offline_after, record.key)
        calendars = calendars_of(present, record.event, program)
        await store.settlements.save_calendars(record.key, calendars)
    sites = await participants.load(store, record.key, calendars)
    agreed_kw = await store.settlements.capacities_kw(record.key) if over else {}
    return [_with_capacity(state, agreed_kw.get(state.site.id, state.site.capacity_kw)) for state in sites]


def _with_capacity(state: SiteState, capacity_kw: float) -> SiteState:
    if capacity_kw == state.site.capacity_kw:
        return state
    return structs.replace(state, site=replace(state.site, capacity_kw=capacity_kw))


async def _final_load(
    context: Context,
    record: EventRecord,
    program: Program,
    sites: Sequence[SiteState],
    grid: Grid,
    terms: BaselineTerms,
) -> tuple[BaselineTerms, EventLoad]:
    """Each school's baseline from its own readings. Until an event is over its times can change, so none is kept."""
    store, event = context.store, record.event
    fresh = await event_load.load_baselines(store, terms.method_for(event, program, grid), program, sites)
    usual = await _keep_baselines(context, record.key, sites, grid, fresh)
    measured_kw = await store.telemetry.load_kw([state.site.id for state in sites], grid)
    terms = terms.frozen(event, program, grid, usual, measured_kw)
    return terms, await asyncio.to_thread(terms.event_load, event, program, grid, usual, measured_kw)


async def _keep_baselines(
    context: Context, event_key: EventKey, sites: Sequence[SiteState], grid: Grid, fresh: event_load.Baselines
) -> UsualLoad:
    """Stores each school's fresh baseline. Once the days behind the stored one begin to expire, that one is used."""
    settlements, kept_since = context.store.settlements, await _readings_kept_since(context)
    kept = await settlements.kept_baselines(event_key).all()
    usual_kw, spread_kw = fresh.usual.kw.astype(DOUBLES), fresh.usual.spread_kw.copy()
    for number, state in enumerate(sites):
        old = kept.get(state.site.id)
        if old and old.since < kept_since and (old_kw := old.over(grid)) is not None:
            usual_kw[number], spread_kw[number] = old_kw, old.spread_kw
        elif since := fresh.since[number]:
            spread = None if math.isnan(spread_kw[number]) else float(spread_kw[number])
            kept[state.site.id] = KeptBaseline(grid, since, usual_kw[number].tobytes(), spread)
        else:
            kept.pop(state.site.id, None)
    await settlements.keep_baselines(event_key, kept)
    return UsualLoad(usual_kw, spread_kw)


async def _learn(
    context: Context, program: Program, rows: Sequence[delivery.Row], observed: Mapping[SiteId, ObservedResponse]
) -> None:
    """Adds the results to each school's history, in batches so that a split never waits long."""
    for batch in batches(rows):
        async with program_lock(context, program) as fenced, fenced.store.transaction() as tx:
            table = fenced.store.dispatches.histories
            before = await table.many([row.site_id for row in batch])
            after = {
                row.site_id: delivery.record_settlement(before.get(row.site_id, ()), row, observed.get(row.site_id))
                for row in batch
            }
            table.put_many(
                tx, {site_id: history for site_id, history in after.items() if history != before.get(site_id, ())}
            )
