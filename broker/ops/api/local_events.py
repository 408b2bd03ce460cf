"""Starting and modifying drills and local events, and the preview of their split."""

import asyncio
from collections import Counter
from collections.abc import Mapping, Sequence

from fastapi import APIRouter

from broker.oadr2 import wire
from broker.ops.api import drafting
from broker.ops.api.context import AtDesk, Desk
from broker.ops.api.event_sites import Share, share_of
from broker.ops.api.events import EventDetail, changeable, get_event
from broker.ops.api.models import Paged, Paging, ResultPage, Shape
from broker.ops.problems import Refused
from broker.policy.decide import decide
from broker.policy.decision import Cause, Finding
from broker.policy.dispatching.dispatch import Reason
from broker.policy.dispatching.drills import gives_way
from broker.store.metering import event_load
from broker.store.records import states
from broker.store.records.events import EventRecord

router = APIRouter(tags=["events"])


class SplitPreview(Shape):
    opt_in: bool
    """False if no school would be dispatched."""
    cause: Cause
    reason: str
    warnings: Sequence[Finding]
    target_kw: float | None
    committed_kw: float | None
    shortfall_kw: float
    schools: int
    left_out: Mapping[Reason, int]
    shares: ResultPage[Share]
    """Those that take part first."""


@router.post("/events/preview")
async def preview_event(desk: AtDesk, body: drafting.NewEvent, paging: Paged) -> SplitPreview:
    """What each school would be asked if the event were started now. Nothing is saved."""
    record, _ = await _created(desk, body)
    return await _preview(desk, record, paging)


@router.post("/events", status_code=201)
async def start_event(desk: AtDesk, body: drafting.NewEvent) -> EventDetail:
    """The utility is not told of it."""
    record, template = await _created(desk, body)
    async with desk.change("event.start", record.event_id, _detail(desk, record)) as tx:
        desk.store.events.save(tx, record, template, desk.now)
    return await get_event(desk, record.key)


@router.post("/events/{event_key}/preview")
async def preview_modification(desk: AtDesk, event_key: str, body: drafting.Timing, paging: Paged) -> SplitPreview:
    record, _ = await _modified(desk, await changeable(desk, event_key, "local"), body)
    return await _preview(desk, record, paging)


@router.put("/events/{event_key}")
async def modify_event(desk: AtDesk, event_key: str, body: drafting.Timing) -> EventDetail:
    before = await changeable(desk, event_key, "local")
    record, template = await _modified(desk, before, body)
    async with desk.change("event.modify", record.event_id, _detail(desk, record)) as tx:
        await desk.store.events.expect_unchanged(tx, before)
        desk.store.events.save(tx, record, template, desk.now)
    return await get_event(desk, event_key)


async def _created(desk: Desk, body: drafting.NewEvent) -> tuple[EventRecord, wire.Event]:
    return await _clear(desk, *await drafting.create(desk.context, body, desk.program(body.program, 422), desk.now))


async def _modified(desk: Desk, record: EventRecord, body: drafting.Timing) -> tuple[EventRecord, wire.Event]:
    program = desk.program(record.program or "", 409)
    return await _clear(desk, *await drafting.modify(desk.context, body, record, program, desk.now))


async def _clear(desk: Desk, record: EventRecord, template: wire.Event) -> tuple[EventRecord, wire.Event]:
    program = desk.program(record.program or "")
    for other in await desk.store.events.open() if record.is_drill else ():
        if other.program == program.id and gives_way(record.event, other.event, program, desk.now):
            raise Refused(409, "start", f"a drill cannot overlap the event {other.event_id}; choose another time")
    return record, template


async def _preview(desk: Desk, record: EventRecord, paging: Paging) -> SplitPreview:
    store, settings, program = desk.store, desk.settings, desk.program(record.program or "")
    sites = await states.load(store, program.id, desk.now, settings.downstream.offline_after, record.key)
    sites = [state for state in sites if not record.site_ids or state.site.id in record.site_ids]
    seen = await event_load.load(store, record.event, program, sites, settings.telemetry.interval, desk.now)
    decision = await asyncio.to_thread(decide, record.event, program, sites, desk.now, seen)
    changed, excluded = {dispatch.site_id: dispatch for dispatch in decision.dispatches}, decision.exclusions
    shares = []
    for state in paging.cut(sorted(sites, key=lambda state: state.site.id in excluded)):
        dispatch = None if state.site.id in excluded else changed.get(state.site.id, state.dispatch)
        shares.append(share_of(state.site, dispatch, dispatch.reason if dispatch else excluded[state.site.id]))
    return SplitPreview(
        opt_in=decision.opt_in,
        cause=decision.cause,
        reason=decision.reason,
        warnings=decision.warnings,
        target_kw=decision.target_kw,
        committed_kw=decision.committed_kw,
        shortfall_kw=decision.shortfall_kw,
        schools=len(sites) - len(excluded),
        left_out=Counter(excluded.values()),
        shares=paging.page(shares, len(sites)),
    )


def _detail(desk: Desk, record: EventRecord) -> str:
    start = record.event.start.astimezone(desk.program(record.program or "").zone)
    steps = ", ".join(f"{step.value:g} × {step.duration}" for step in record.event.steps)
    return " ".join([f"{record.program} {start:%F %R}: {steps}", *sorted(record.site_ids)])
