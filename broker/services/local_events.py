"""Drills and local events: makes what the operator enters into an event like the utility's."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Literal, NamedTuple

from broker.context import Context
from broker.errors import BrokerError
from broker.i18n import Text
from broker.policy.dispatching.drills import gives_way
from broker.policy.event import Event
from broker.policy.events.full_event import EventSignal, EventTarget, FullEvent, SignalInterval, SignalType, TargetKind
from broker.policy.events.main_signal import for_policy, main_signal
from broker.policy.events.normalise import normalise
from broker.policy.events.units import KILOWATT, Dimension, SignalUnit, price_per_kwh
from broker.policy.programs.program import Program
from broker.policy.programs.signal import SIGNAL_TYPES
from broker.policy.rejection import Rejected, RejectionCause
from broker.policy.site import SiteId
from broker.policy.timeline import MINUTE, OPEN_END, YEAR, ZERO, Step, clip, spans_of, steps_of
from broker.store.records.events import EventRecord, new_key

DEFAULT_CURRENCY = "TWD"
_OWN_MARKET_CONTEXT = "urn:oadr-broker:local"


class InvalidLocalEvent(BrokerError):
    """What the operator entered cannot be sent. `field` is the part to correct."""

    def __init__(self, field: Literal["start", "intervals", "signal", "signal.type", "site_ids"], reason: Text) -> None:
        super().__init__(reason)
        self.field = field


class DrillOverlaps(InvalidLocalEvent):
    """A real event is in the drill's way."""


@dataclass(frozen=True, slots=True)
class LocalSignal:
    name: str
    type: SignalType
    currency: str = DEFAULT_CURRENCY
    """The currency, if the signal is a price per kWh."""

    @property
    def unit(self) -> SignalUnit | None:
        if self.type in (SignalType.PRICE, SignalType.PRICE_RELATIVE):
            return price_per_kwh(self.currency)
        return KILOWATT if self.type in (SignalType.SETPOINT, SignalType.DELTA) else None


class ProgramDefaults(NamedTuple):
    """What a programme's schools are used to receiving."""

    signal: LocalSignal
    market_context: str


class EventDraft(NamedTuple):
    """A revision of a local event that has been checked, and is ready to be previewed or saved."""

    record: EventRecord
    template: FullEvent


async def defaults(context: Context, program: Program) -> ProgramDefaults:
    """The policy's signal, or else that of the utility's latest event; and that event's market context."""
    signal = LocalSignal("SIMPLE", SignalType.LEVEL)
    if rule := program.signal:
        signal = LocalSignal(rule.name, SignalType(rule.type), rule.currency or DEFAULT_CURRENCY)
    elif program.strategy == "split":
        signal = LocalSignal("LOAD_DISPATCH", SignalType.SETPOINT)
    if not (latest := await _latest_from_utility(context, program)):
        return ProgramDefaults(signal, program.match.market_context or _OWN_MARKET_CONTEXT)
    if program.strategy != "split" and not rule:
        main = main_signal(latest, program)
        if main.type in SIGNAL_TYPES.get(main.name, ()):
            currency = main.unit.symbol if main.unit and main.unit.dimension is Dimension.CURRENCY_PER_KWH else None
            signal = LocalSignal(main.name, main.type, currency or DEFAULT_CURRENCY)
    return ProgramDefaults(signal, latest.market_context)


async def draft_new(
    context: Context,
    program: Program,
    steps: Sequence[Step],
    now: datetime,
    *,
    start: datetime | None = None,
    drill: bool = True,
    signal: LocalSignal | None = None,
    site_ids: Sequence[SiteId] = (),
) -> EventDraft:
    """A new event: by default from now, with the programme's usual signal, for all its schools.

    Raises InvalidLocalEvent.
    """
    usual = await defaults(context, program)
    signal = signal or usual.signal
    if signal.type not in SIGNAL_TYPES[signal.name]:
        raise InvalidLocalEvent(
            "signal.type", Text("local_event.signal_type", signal=signal.name, types=list(SIGNAL_TYPES[signal.name]))
        )
    _check_range(steps, program, signal.name, signal.type)
    await _check_sites(context, site_ids, program)
    key = new_key()
    template = FullEvent(
        event_id=f"{'drill' if drill else 'local'}-{key}",
        market_context=usual.market_context,
        created_at=now,
        test=drill,
        start=_checked_start(start, program, now) if start else now.replace(microsecond=0),
        duration=ZERO,
        signals=(EventSignal(signal.name, signal.type, "signal-1", (), signal.unit),),
        targets=(EventTarget(TargetKind.DEVICE, program.match.mrid),) if program.match.mrid else (),
    )
    with _blaming_a_field():
        template = _with_steps(context, template, steps, program)
        event = for_policy(template, program, key, 0, now)
    record = EventRecord(event, template.event_id, 0, program.id, "local", now, site_ids=frozenset(site_ids))
    await _check_overlap(context, record, program, now)
    return EventDraft(record, template)


async def draft_modification(
    context: Context,
    record: EventRecord,
    program: Program,
    steps: Sequence[Step],
    now: datetime,
    *,
    start: datetime | None = None,
) -> EventDraft:
    """The event's next revision, in which whatever has passed stays as it was. Raises InvalidLocalEvent."""
    before = record.event
    if not start or _aware(start, program) == before.start:
        start = before.start
    elif before.start <= now:
        raise InvalidLocalEvent("start", Text("local_event.begun"))
    else:
        start = _checked_start(start, program, now)
    whole = _after_the_past(before, steps, now) if before.start < now else steps
    template = (await context.store.events.template(record.key, before.revision)).template
    _check_range(steps, program, template.signals[0].name, template.signals[0].type)
    number = record.modification_number + 1
    with _blaming_a_field():
        template = _with_steps(context, replace(template, start=start, modification_number=number), whole, program)
        event = for_policy(template, program, record.key, before.revision + 1, before.created)
    record = replace(record, event=event, modification_number=number, received_at=now)
    await _check_overlap(context, record, program, now)
    return EventDraft(record, template)


async def _latest_from_utility(context: Context, program: Program) -> FullEvent | None:
    for record in reversed(await context.store.events.starting(context.clock.now() - YEAR)):
        if record.program == program.id and record.source == "utility" and not record.refusal:
            return (await context.store.events.template(record.key, record.event.revision)).template
    return None


def _after_the_past(running: Event, steps: Sequence[Step], now: datetime) -> Sequence[Step]:
    """The running event's own steps up to its last whole minute, and `steps` from there on."""
    cut = running.start + (now - running.start) // MINUTE * MINUTE
    rest = clip(spans_of(running.start, steps), cut, OPEN_END)
    if not rest or rest[-1].end <= now:
        raise InvalidLocalEvent("intervals", Text("local_event.ends_in_past"))
    return steps_of([*clip(running.spans, running.start, cut), *rest])


def _aware(moment: datetime, program: Program) -> datetime:
    return moment if moment.tzinfo else moment.replace(tzinfo=program.zone)


def _checked_start(entered: datetime, program: Program, now: datetime) -> datetime:
    start = _aware(entered, program)
    if not now - MINUTE <= start <= now + YEAR:
        raise InvalidLocalEvent("start", Text("local_event.passed") if start < now else Text("local_event.too_far"))
    return start.astimezone(UTC).replace(microsecond=0)


def _with_steps(context: Context, template: FullEvent, steps: Sequence[Step], program: Program) -> FullEvent:
    intervals = tuple(SignalInterval(step.duration, step.value) for step in steps)
    duration = sum((step.duration for step in steps), ZERO)
    event = replace(template, duration=duration, signals=(replace(template.signals[0], intervals=intervals),))
    for check in context.event_checks:
        check(event)
    return normalise(event, program, strict=True).template


@contextlib.contextmanager
def _blaming_a_field() -> Iterator[None]:
    """Turns Rejected into InvalidLocalEvent."""
    try:
        yield
    except Rejected as error:
        of_values = error.cause is RejectionCause.INVALID_DATA
        raise InvalidLocalEvent("intervals" if of_values else "signal", error.text) from None


def _check_range(steps: Sequence[Step], program: Program, name: str, signal_type: str) -> None:
    """Checks the values against the policy's range, which is for the policy's own signal and no other."""
    if not (rule := program.signal) or (rule.name, rule.type) != (name, signal_type):
        return
    for step in steps:
        if not rule.allows(step.value):
            reason = Text(
                "local_event.out_of_range", value=rule.shown(step.value), program=program.label, range=rule.range_text()
            )
            raise InvalidLocalEvent("intervals", reason)


async def _check_sites(context: Context, site_ids: Sequence[SiteId], program: Program) -> None:
    sites = await context.store.sites.table.many(site_ids)
    for site_id in site_ids:
        if not (site := sites.get(site_id)) or site.retired:
            raise InvalidLocalEvent("site_ids", Text("local_event.unknown_site", site=site_id))
        if site.program != program.id:
            raise InvalidLocalEvent("site_ids", Text("local_event.other_program", site=site_id, program=site.program))


async def _check_overlap(context: Context, record: EventRecord, program: Program, now: datetime) -> None:
    if not record.is_drill:
        return
    for other in await context.store.events.open():
        if other.program == program.id and gives_way(record.event, other.event, program, now):
            raise DrillOverlaps("start", Text("local_event.drill_overlaps", event=other.event_id))
