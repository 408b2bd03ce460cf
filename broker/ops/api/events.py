"""Events as the operator sees them, and stopping one."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from enum import StrEnum
from typing import Annotated, Literal

from fastapi import APIRouter
from pydantic import Field

from broker.i18n import Text
from broker.oadr3.mapping.school_event import losses_of
from broker.ops.api.context import Api, ApiContext
from broker.ops.api.decisions import PlanView
from broker.ops.api.forecast import EventForecastView
from broker.ops.api.models import ApiModel, Load, Paged, RecordView, ResultPage
from broker.ops.api.own_share import TAKING_PART, load_of, own_plan, own_rows
from broker.ops.language import LocalizedText
from broker.ops.permissions import allow
from broker.ops.problems import ApiError
from broker.policy.event import Event, EventKey, Meaning, meaning_of
from broker.policy.events.event_state import EventState
from broker.policy.metering.event_load import Fallback
from broker.policy.metering.live import LiveShed
from broker.policy.programs.baseline_rule import MethodName
from broker.policy.programs.program import Program
from broker.policy.settlement.delivery import Row, Totals, total
from broker.store.access.audit import AuditAction
from broker.store.records.events import EventRecord, Plan, StoredError
from broker.store.records.settlements import Settlement

router = APIRouter(tags=["events"])


class State(StrEnum):
    COMING = "coming"
    RUNNING = "running"
    OVER = "over"
    CANCELLED = "cancelled"
    DECLINED = "declined"
    """The operator opted out of it."""
    REFUSED = "refused"


_ALREADY = {
    State.OVER: Text("event.already_over"),
    State.CANCELLED: Text("event.already_cancelled"),
    State.DECLINED: Text("event.already_declined"),
    State.REFUSED: Text("event.already_refused"),
}


class EventInterval(ApiModel):
    duration: timedelta
    value: Annotated[float, Field(allow_inf_nan=False)]
    """The signal's value; in kW for a power."""


class EventRefusal(ApiModel):
    code: int
    reason: str
    reason_text: LocalizedText


class EventSummary(ApiModel):
    event_key: EventKey
    event_id: str
    modification_number: int
    source: Literal["utility", "local"]
    test: bool
    program: str | None
    timezone: str
    state: State
    start: datetime
    end: datetime | None
    meaning: Meaning
    intervals: Sequence[EventInterval]
    unit: str
    """The unit of the intervals' values: kW, the unit of the policy's signal, or none."""
    refusal: EventRefusal | None
    plan: PlanView | None
    """The latest decision; null until the first is made."""
    totals: Totals | None
    """What was asked and delivered; while it runs, so far."""
    answerable: bool
    """Whether the utility can be told the decision. On OpenADR 3 the programme must name an acknowledgement."""


class BaselineView(RecordView):
    method: MethodName
    version: int
    fallback: Fallback | None
    """Why day matching stands in for the policy's learned method."""


class EventDetail(EventSummary):
    received_at: datetime
    market_context: str
    site_ids: Sequence[str]
    """The schools that a local event is limited to."""
    load: Load | None
    """The load of the schools that were dispatched."""
    baseline: BaselineView | None
    """How it is settled; null before the first settlement, and for one made before methods were recorded."""
    live: LiveShed | None
    """While it runs: the shed in the present metering interval, of the schools that report faster."""
    losses: Sequence[LocalizedText]
    """What is lost in translating it from or to OpenADR 3."""
    forecast: EventForecastView | None
    """What its schools could deliver, as last seen before the start; null for a test and for a confined user."""


@router.get("/events")
@allow(confined=True)
async def list_events(
    api: Api,
    paging: Paged,
    program: str | None = None,
    source: Literal["utility", "local"] | None = None,
    state: State | None = None,
) -> ResultPage[EventSummary]:
    """The events, latest start first."""
    records = [
        record
        for record in reversed(await api.visible(await api.store.events.starting()))
        if program in (None, record.program) and source in (None, record.source)
        if state in (None, state_of(record, api.now))
    ]
    return paging.page(await summaries(api, paging.cut(records)), len(records))


@router.get("/events/{event_key}")
@allow(confined=True)
async def get_event(api: Api, event_key: EventKey) -> EventDetail:
    record = await api.event(event_key)
    plan, settlement = await api.store.events.plans.get(event_key), await api.store.settlements.table.get(event_key)
    if api.caller.groups:
        return await _own_detail(api, record, plan, settlement)
    made = await api.store.events.forecasts.get(event_key)
    return EventDetail(
        **dict(_summary(api, record, plan, settlement)),
        received_at=record.received_at,
        market_context=record.event.market_context,
        site_ids=sorted(record.site_ids),
        load=_load(settlement) if settlement else None,
        baseline=BaselineView.model_validate(settlement.baseline) if settlement and settlement.baseline else None,
        live=settlement.curve.live if settlement and state_of(record, api.now) is State.RUNNING else None,
        losses=[LocalizedText.of(loss) for loss in await _losses(api, record)],
        forecast=EventForecastView.of(made) if made and made.revision == record.event.revision else None,
    )


@router.post("/events/{event_key}/cancel")
async def cancel_local_event(api: Api, event_key: EventKey) -> EventDetail:
    record = await changeable(api, event_key, "local")
    await _stop(api, "event.cancel", record, record.cancelled(api.now))
    return await get_event(api, event_key)


@router.post("/events/{event_key}/decline")
async def decline_utility_event(api: Api, event_key: EventKey) -> EventDetail:
    """Tells the utility optOut and releases the schools. It cannot be undone."""
    record = await changeable(api, event_key, "utility")
    await _stop(api, "event.decline", record, replace(record.cancelled(api.now), withdrawn=True))
    return await get_event(api, event_key)


async def changeable(api: ApiContext, event_key: EventKey, source: Literal["utility", "local"]) -> EventRecord:
    record = await api.event(event_key)
    if record.source != source:
        cause = Text("event.decline_only") if source == "local" else Text("event.cancel_only")
        raise ApiError(409, "event_key", cause)
    if not record.is_live(api.now):
        raise ApiError(409, "event_key", _ALREADY[state_of(record, api.now)])
    return record


async def summaries(api: ApiContext, records: Sequence[EventRecord]) -> list[EventSummary]:
    keys = [record.key for record in records]
    plans, settlements = await api.store.events.plans.many(keys), await api.store.settlements.table.many(keys)
    if api.caller.groups:
        return [_own_summary(api, each, plans.get(each.key), await own_rows(api, each)) for each in records]
    return [_summary(api, record, plans.get(record.key), settlements.get(record.key)) for record in records]


def state_of(record: EventRecord, now: datetime) -> State:
    state = record.state(now)
    return State.CANCELLED if state is EventState.VANISHED else State(state)


async def _stop(api: ApiContext, action: AuditAction, record: EventRecord, stopped: EventRecord) -> None:
    async with api.change(action, record.event_id) as tx:
        await api.store.events.expect_unchanged(tx, record)
        api.store.events.save(tx, stopped, None, api.now)


def _summary(api: ApiContext, record: EventRecord, plan: Plan | None, settlement: Settlement | None) -> EventSummary:
    event, program = record.event, api.programs.get(record.program or "")
    speaks_3 = api.settings.upstream and api.settings.upstream.protocol != "2.0b"
    return EventSummary(
        event_key=record.key,
        event_id=record.event_id,
        modification_number=record.modification_number,
        source=record.source,
        test=event.test,
        program=record.program,
        timezone=api.calendar_of(record.program).timezone,
        state=state_of(record, api.now),
        start=event.start,
        end=None if event.window.open_ended else event.window.end,
        meaning=meaning_of(program, event.signal_type) if program else Meaning.INSTRUCTION,
        unit=_unit(event, program),
        intervals=[] if record.refusal else [EventInterval(duration=s.duration, value=s.value) for s in event.steps],
        refusal=_refusal(record.refusal) if record.refusal else None,
        plan=PlanView.model_validate(plan) if plan else None,
        totals=settlement.totals if settlement else None,
        answerable=not speaks_3 or bool(program and program.openadr3.utility.acknowledgement),
    )


def _unit(event: Event, program: Program | None) -> str:
    if event.is_power:
        return "kW"
    return program.signal.unit if program and program.signal and program.signal.type == event.signal_type else ""


def _own_summary(api: ApiContext, record: EventRecord, plan: Plan | None, rows: Sequence[Row]) -> EventSummary:
    """The summary for a confined user. An amount to share out is the whole portfolio's, so it is left out."""
    summary = _summary(api, record, None, None)
    if summary.meaning is not Meaning.INSTRUCTION or record.program not in api.programs:
        summary.intervals = ()
    summary.plan = own_plan(plan, rows) if plan else None
    summary.totals = total(rows) if rows else None
    return summary


async def _own_detail(
    api: ApiContext, record: EventRecord, plan: Plan | None, settlement: Settlement | None
) -> EventDetail:
    rows = await own_rows(api, record)
    served = [row.site_id for row in rows if row.outcome in TAKING_PART]
    return EventDetail(
        **dict(_own_summary(api, record, plan, rows)),
        received_at=record.received_at,
        market_context=record.event.market_context,
        site_ids=sorted((await api.directory.sites()).keys() & record.site_ids),
        load=await load_of(api, served, settlement.curve.grid) if settlement else None,
        baseline=None,
        live=None,
        losses=(),
        forecast=None,
    )


def _refusal(error: StoredError) -> EventRefusal:
    return EventRefusal(code=error.cause.number, reason=error.reason, reason_text=LocalizedText.of(error.reason))


async def _losses(api: ApiContext, record: EventRecord) -> list[Text]:
    if record.refusal or not (program := api.programs.get(record.program or "")):
        return []
    template = (await api.store.events.template(record.key, record.event.revision)).template
    return losses_of(template, program, {site.profile for site in await api.store.sites.all(program.id)})


def _load(settlement: Settlement) -> Load:
    curve = settlement.curve
    return Load(
        start=curve.grid.start,
        step_s=curve.grid.step.total_seconds(),
        measured_kw=curve.measured_kw,
        baseline_kw=curve.baseline_kw,
        target_kw=curve.target_kw,
        coverage=curve.coverage,
    )
