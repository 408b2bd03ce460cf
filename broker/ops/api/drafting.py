"""Turns what the operator enters for a drill or a local event into an event like the utility's."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from typing import Annotated

from pydantic import AfterValidator, Field

from broker.context import Context
from broker.errors import BrokerError, OadrError
from broker.files.text import quoted
from broker.oadr2 import wire
from broker.oadr2.mapping.event import for_policy, main_signal, tidied
from broker.ops.api.events import EventInterval
from broker.ops.api.models import ApiModel
from broker.ops.problems import ApiError
from broker.policy.event import Event
from broker.policy.programs.program import Program
from broker.policy.programs.signal import SIGNAL_TYPES, SignalName
from broker.policy.site import SiteId
from broker.policy.timeline import DAY, MINUTE, OPEN_END, YEAR, Step, clip, spans_of, steps_of
from broker.store.records.events import EventRecord, new_key

_Type = wire.SignalType
_OWN_CONTEXT = "urn:oadr-broker:local"
_LONGEST = 7 * DAY


def _whole_seconds(intervals: Sequence[EventInterval]) -> Sequence[EventInterval]:
    if any(each.duration.microseconds or not timedelta(0) < each.duration <= _LONGEST for each in intervals):
        raise ValueError("each duration must be a whole number of seconds, from PT1S to P7D")
    return intervals


class Timing(ApiModel):
    start: datetime | None = None
    """Without an offset, in the programme's time zone. By default now, or for a modification as it was."""
    intervals: Annotated[list[EventInterval], Field(min_length=1, max_length=288), AfterValidator(_whole_seconds)]
    """From the start. Whatever has already passed stays as it was."""


class SignalChoice(ApiModel):
    name: SignalName
    type: wire.SignalType
    currency: Annotated[str, Field(pattern="^[A-Z]{3}$")] = "TWD"
    """Of a price per kWh."""


class NewEvent(Timing):
    program: str
    drill: bool = True
    """A drill is marked as a test: it may be held outside the programme's calendar, and uses no budget."""
    signal: SignalChoice | None = None
    """By default the programme's usual one."""
    site_ids: Sequence[SiteId] = ()
    """Only these schools. By default the whole programme."""


async def usual(context: Context, program: Program) -> tuple[SignalChoice, str]:
    """The programme's signal, and the market context of its latest event from the utility: those its schools know.

    Where the policy names no signal, it is that event's.
    """
    signal = SignalChoice(name="SIMPLE", type=_Type.LEVEL)
    if rule := program.signal:
        signal = SignalChoice(name=rule.name, type=_Type(rule.type), currency=rule.currency or signal.currency)
    elif program.strategy == "split":
        signal = SignalChoice(name="LOAD_DISPATCH", type=_Type.SETPOINT)
    for record in reversed(await context.store.events.starting(context.clock.now() - YEAR)):
        if record.program == program.id and record.source == "utility" and not record.refusal:
            _, template = await context.store.events.template(record.key, record.event.revision)
            last = main_signal(template, program) if program.strategy != "split" and not rule else None
            if last and last.type in SIGNAL_TYPES.get(last.name, ()):
                priced = last.unit and last.unit.kind is wire.UnitKind.CURRENCY_PER_KWH
                currency = {"currency": last.unit.units} if last.unit and priced else {}
                signal = SignalChoice.model_validate({"name": last.name, "type": last.type} | currency)
            return signal, template.market_context
    return signal, program.match.market_context or _OWN_CONTEXT


async def create(context: Context, body: NewEvent, program: Program, now: datetime) -> tuple[EventRecord, wire.EiEvent]:
    signal, market_context = await usual(context, program)
    signal, key = body.signal or signal, new_key()
    if signal.type not in SIGNAL_TYPES[signal.name]:
        raise ApiError(422, "signal.type", f"{signal.name} takes {', '.join(SIGNAL_TYPES[signal.name])}")
    _check_range(body.intervals, program, signal.name, signal.type)
    await _check_sites(context, body.site_ids, program)
    template = wire.EiEvent(
        event_id=wire.EventId(f"{'drill' if body.drill else 'local'}-{key}"),
        market_context=market_context,
        created_at=now,
        test_event="true" if body.drill else None,
        start=_start(body.start, program, now) if body.start else now.replace(microsecond=0),
        duration=timedelta(0),
        signals=(wire.Signal(signal.name, signal.type, "signal-1", (), _unit(signal)),),
        target=wire.Target(end_device_assets=(program.match.mrid,) if program.match.mrid else ()),
    )
    template = _with_steps(template, [Step(each.duration, each.value) for each in body.intervals], program)
    event = _for_policy(template, program, key, 0, now)
    record = EventRecord(event, template.event_id, 0, program.id, "local", now, site_ids=frozenset(body.site_ids))
    return record, template


async def modify(
    context: Context, body: Timing, record: EventRecord, program: Program, now: datetime
) -> tuple[EventRecord, wire.EiEvent]:
    before, steps = record.event, [Step(each.duration, each.value) for each in body.intervals]
    start = before.start
    if body.start and _aware(body.start, program) != start:
        if start <= now:
            raise ApiError(422, "start", "the event has begun, so its start cannot move")
        start = _start(body.start, program, now)
    if before.start < now:
        cut = start + (now - start) // MINUTE * MINUTE
        rest = clip(spans_of(start, steps), cut, OPEN_END)
        if not rest or rest[-1].end <= now:
            raise ApiError(422, "intervals", "the event would end in the past; to stop it now, cancel it")
        steps = list(steps_of([*clip(before.spans, start, cut), *rest]))
    _, template = await context.store.events.template(record.key, before.revision)
    _check_range(body.intervals, program, template.signals[0].name, template.signals[0].type)
    number = record.modification_number + 1
    template = _with_steps(replace(template, start=start, modification_number=number), steps, program)
    event = _for_policy(template, program, record.key, before.revision + 1, before.created)
    return replace(record, event=event, modification_number=number, received_at=now), template


def _aware(moment: datetime, program: Program) -> datetime:
    return moment if moment.tzinfo else moment.replace(tzinfo=program.zone)


def _start(written: datetime, program: Program, now: datetime) -> datetime:
    start = _aware(written, program)
    if not now - MINUTE <= start <= now + YEAR:
        raise ApiError(422, "start", "that time has passed" if start < now else "it is more than a year away")
    return start.astimezone(UTC).replace(microsecond=0)


def _unit(signal: SignalChoice) -> wire.Unit | None:
    if signal.type in (_Type.PRICE, _Type.PRICE_RELATIVE):
        return wire.Unit(wire.UnitKind.CURRENCY_PER_KWH, "currencyPerKWh", signal.currency)
    return wire.KW if signal.type in (_Type.SETPOINT, _Type.DELTA) else None


def _with_steps(template: wire.EiEvent, steps: Sequence[Step], program: Program) -> wire.EiEvent:
    signal = replace(template.signals[0], intervals=tuple(wire.Interval(s.duration, s.value) for s in steps))
    whole = replace(template, duration=sum((step.duration for step in steps), timedelta(0)), signals=(signal,))
    with _refusing():
        # What could not be written for a school is refused here, where it breaks no poll.
        wire.decode(
            wire.encode(wire.DistributeEvent(wire.RequestId("check"), wire.VtnId("check"), (whole,))), strict=True
        )
        return tidied(whole, program, strict=True)[0]


def _for_policy(template: wire.EiEvent, program: Program, key: str, revision: int, created: datetime) -> Event:
    with _refusing():
        return for_policy(template, program, key, revision, created)


@contextlib.contextmanager
def _refusing() -> Iterator[None]:
    try:
        yield
    except BrokerError as error:
        of_values = isinstance(error, OadrError) and error.code == wire.Code.INVALID_DATA
        raise ApiError(422, "intervals" if of_values else "signal", str(error)) from None


def _check_range(intervals: Sequence[EventInterval], program: Program, name: str, signal_type: str) -> None:
    """The policy's range is for its own signal, and says nothing of another that the operator chose."""
    if not (rule := program.signal) or (rule.name, rule.type) != (name, signal_type):
        return
    for value in (each.value for each in intervals):
        if not rule.allows(value):
            cause = f'{rule.shown(value)} is out of range: programme "{program.id}" takes {rule.range_text()}'
            raise ApiError(422, "intervals", cause)


async def _check_sites(context: Context, site_ids: Sequence[SiteId], program: Program) -> None:
    sites = await context.store.sites.table.many(site_ids)
    for site_id in site_ids:
        if not (site := sites.get(site_id)) or site.retired:
            raise ApiError(422, "site_ids", f"{quoted(site_id)} is not on the roster")
        if site.program != program.id:
            raise ApiError(422, "site_ids", f"{quoted(site_id)} is in programme {quoted(site.program)}")
