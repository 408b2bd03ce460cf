"""Starting and modifying drills and local events, and the preview of their split."""

import asyncio
from collections import Counter
from collections.abc import Mapping, Sequence

from fastapi import APIRouter

from broker.i18n import Text
from broker.ops.api import drafting
from broker.ops.api.context import Api, ApiContext
from broker.ops.api.decisions import FindingView
from broker.ops.api.event_sites import Share, share_of
from broker.ops.api.events import EventDetail, changeable, get_event
from broker.ops.api.models import ApiModel, Paged, Paging, ResultPage
from broker.ops.language import LocalizedText
from broker.policy.decide import decide
from broker.policy.decision import DecisionCause
from broker.policy.dispatching.dispatch import Reason
from broker.policy.event import EventKey
from broker.store.metering import event_load
from broker.store.records import states
from broker.store.records.events import EventRecord

router = APIRouter(tags=["events"])


class SplitPreview(ApiModel):
    opt_in: bool
    """False if no school would be dispatched."""
    cause: DecisionCause
    reason: str
    reason_text: LocalizedText
    warnings: Sequence[FindingView]
    target_kw: float | None
    committed_kw: float | None
    shortfall_kw: float
    schools: int
    left_out: Mapping[Reason, int]
    shares: ResultPage[Share]
    """Each school's share, with those that take part first."""


@router.post("/events/preview")
async def preview_event(api: Api, body: drafting.NewEvent, paging: Paged) -> SplitPreview:
    """What each school would be asked if the event were started now. Nothing is saved."""
    record, _ = await drafting.create(api, body)
    return await _preview(api, record, paging)


@router.post("/events", status_code=201)
async def start_event(api: Api, body: drafting.NewEvent) -> EventDetail:
    """The utility is not told of it."""
    record, template = await drafting.create(api, body)
    async with api.change("event.start", record.event_id, _detail(api, record)) as tx:
        api.store.events.save(tx, record, template, api.now)
    return await get_event(api, record.key)


@router.post("/events/{event_key}/preview")
async def preview_modification(api: Api, event_key: EventKey, body: drafting.Timing, paging: Paged) -> SplitPreview:
    record, _ = await drafting.modify(api, await changeable(api, event_key, "local"), body)
    return await _preview(api, record, paging)


@router.put("/events/{event_key}")
async def modify_event(api: Api, event_key: EventKey, body: drafting.Timing) -> EventDetail:
    before = await changeable(api, event_key, "local")
    record, template = await drafting.modify(api, before, body)
    async with api.change("event.modify", record.event_id, _detail(api, record)) as tx:
        await api.store.events.expect_unchanged(tx, before)
        api.store.events.save(tx, record, template, api.now)
    return await get_event(api, event_key)


async def _preview(api: ApiContext, record: EventRecord, paging: Paging) -> SplitPreview:
    store, settings, program = api.store, api.settings, api.program(record.program or "")
    sites = await states.load(store, program.id, api.now, settings.downstream.offline_after, record.key)
    sites = [state for state in sites if not record.site_ids or state.site.id in record.site_ids]
    seen = await event_load.load(store, record.event, program, sites, settings.telemetry.interval, api.now)
    decision = await asyncio.to_thread(decide, record.event, program, sites, api.now, seen)
    changed, excluded = {dispatch.site_id: dispatch for dispatch in decision.dispatches}, decision.exclusions
    shares = []
    for state in paging.cut(sorted(sites, key=lambda state: state.site.id in excluded)):
        dispatch = None if state.site.id in excluded else changed.get(state.site.id, state.dispatch)
        shares.append(share_of(state.site, dispatch, dispatch.reason if dispatch else excluded[state.site.id]))
    return SplitPreview(
        opt_in=decision.opt_in,
        cause=decision.cause,
        reason=decision.reason,
        reason_text=LocalizedText.of(decision.reason),
        warnings=[FindingView.model_validate(warning) for warning in decision.warnings],
        target_kw=decision.target_kw,
        committed_kw=decision.committed_kw,
        shortfall_kw=decision.shortfall_kw,
        schools=len(sites) - len(excluded),
        left_out=Counter(excluded.values()),
        shares=paging.page(shares, len(sites)),
    )


def _detail(api: ApiContext, record: EventRecord) -> str:
    program = api.program(record.program or "")
    start = record.event.start.astimezone(program.zone)
    steps = ", ".join(f"{step.value:g} × {step.duration}" for step in record.event.steps)
    details = " ".join([f"{start:%F %R}: {steps}", *sorted(record.site_ids)])
    return Text("local_event.audit_line", program=program.label, details=details)
