"""A utility's OpenADR 3 event as the broker's own."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from urllib.parse import quote

from msgspec import structs

from broker.i18n import Text
from broker.oadr3 import messages as m
from broker.oadr3.codec import DecodedList
from broker.oadr3.mapping.school_event import OPEN_ENDED
from broker.oadr3.mapping.signals import STANDARD_KINDS, kind_of, read_signal
from broker.policy.events.full_event import (
    EventSignal,
    EventStatus,
    EventTarget,
    FullEvent,
    SignalInterval,
    TargetKind,
)
from broker.policy.programs.policy import Programs
from broker.policy.programs.program import Program
from broker.policy.rejection import Rejected, RejectionCause
from broker.policy.timeline import DAY, OPEN_END, ZERO, Span, Window, clip

# A loop is unrolled over these days around today. They move once a day, which modifies the event.
_DAYS_BEHIND, _DAYS_AHEAD = 3, 3
_LOWEST_PRIORITY = 2**32 - 1  # That 2.0b can write.
_YEARS = range(1970, 2200)


@dataclass(frozen=True, slots=True)
class UtilityEvent:
    """An event with what is needed to understand it."""

    event: m.EventObject
    program: m.ProgramObject
    version: m.ApiVersion
    first_seen: datetime
    """What a start of "now" means."""

    @property
    def id(self) -> str:
        return self.event.id or self.event.event_name or "event"

    @property
    def asks_only_for_reports(self) -> bool:
        return not any(interval.payloads for interval in self.event.intervals)


def events_in(file: DecodedList[m.JsonValue], program_name: str | None, now: datetime) -> list[UtilityEvent]:
    """Returns a file's events, each as first seen at its creation, or else no later than the day before it starts.

    Without `program_name`, an event's program is named by the file's program of that ID, or else by the ID itself.
    """
    programs = {each.value.id: each.value for each in file.objects if isinstance(each.value, m.ProgramObject)}
    events = []
    for each in file.objects:
        event = each.value.object if isinstance(each.value, m.NotificationObject) else each.value
        if isinstance(event, m.EventObject):
            program = programs.get(event.program_id) or m.ProgramObject(program_name=event.program_id)
            program = structs.replace(program, program_name=program_name or program.program_name)
            eves = [start - DAY for start in _first_starts(event) if start.year in _YEARS]
            created = event.created_date_time
            seen = created if created and created.year in _YEARS else min([now, *eves])
            events.append(UtilityEvent(event, program, each.version, seen.replace(microsecond=0)))
    return events


def program_of(source: UtilityEvent, programs: Programs) -> Program:
    """Returns the programme that the event is for. Raises Rejected."""
    name = source.program.program_name
    if program := programs.match_name(name, [target.value for target in source.event.targets]):
        return program
    raise Rejected(RejectionCause.TARGET_MISMATCH, Text("openadr3.no_program", name=name))


def is_cancelled(event: m.EventObject) -> bool:
    """Whether the event has been given no length, which is how one is cancelled without deleting it (Guide 7.9)."""
    default = event.interval_period or m.IntervalPeriod()
    if event.duration == ZERO or (default.start, default.duration) == (m.BEGINNING_OF_TIME, ZERO):
        return True
    periods = [interval.interval_period or default for interval in event.intervals if interval.payloads]
    durations = [default.duration if period.duration is None else period.duration for period in periods]
    return bool(durations) and all(duration == ZERO for duration in durations)


def starts_now(event: m.EventObject) -> bool:
    return _first_starts(event) == {m.BEGINNING_OF_TIME} and not is_cancelled(event)


def _first_starts(event: m.EventObject) -> set[datetime]:
    periods = [event.interval_period, *(interval.interval_period for interval in event.intervals[:1])]
    return {period.start for period in periods if period and period.start}


def is_over(source: UtilityEvent, now: datetime) -> bool:
    """Whether the event has been cancelled, or all its intervals have ended."""
    if is_cancelled(source.event):
        return not source.asks_only_for_reports
    try:
        timeline = _place(source, now, now)
    except Rejected:
        return False
    if not timeline.intervals or timeline.continues or all(each.start == each.end for each in timeline.intervals):
        return False
    return all(_end(each) <= now for each in timeline.intervals)


def cancellation(source: UtilityEvent) -> FullEvent:
    return FullEvent(
        event_id=source.id,
        market_context="",
        created_at=source.first_seen,
        status=EventStatus.CANCELLED,
        start=source.first_seen,
        duration=ZERO,
        signals=(),
        response_required=False,
    )


def read_event(source: UtilityEvent, program: Program, now: datetime) -> FullEvent:
    """Returns the event for a programme, with its `losses`. Raises Rejected if its main signal cannot be followed."""
    event, today = source.event, datetime.combine(now.astimezone(UTC).date(), datetime.min.time(), UTC)
    horizon = today + DAY * _DAYS_AHEAD
    timeline = _place(source, today - DAY * _DAYS_BEHIND, horizon)
    stated = _by_payload_type(timeline.intervals)
    if not stated:
        raise Rejected(RejectionCause.INVALID_DATA, Text("openadr3.no_length"))
    main, *others = sorted(stated, key=lambda payload_type: _preference(payload_type, program))
    if kind_of(main, program).name.startswith("x-") and (program.signal or program.strategy == "split"):
        reason = Text("openadr3.unknown_payload", payload_type=main, program=program.id)
        raise Rejected(RejectionCause.UNSUPPORTED_SIGNAL, reason)

    window = Window(min(each.start for each in stated[main]), max(_end(each) for each in stated[main]))
    is_cut = window.open_ended and len(stated[main]) > 1  # Only an event of one interval can be open-ended.
    if is_cut:
        window = Window(window.start, max(horizon, *(each.start + DAY for each in stated[main])))
    losses = [Text("openadr3.rolling_horizon", days=_DAYS_AHEAD)] if is_cut or timeline.continues else []
    signals = [_signal(source, main, stated[main], window, program, losses)]
    for payload_type in others:
        try:
            signals.append(_signal(source, payload_type, stated[payload_type], window, program, losses))
        except Rejected as error:
            losses.append(Text("openadr3.lost_payload", payload_type=payload_type, reason=error.text))
    created = event.created_date_time
    start_after = max(abs(each.randomize_start or ZERO) for each in stated[main])
    if start_after:
        losses.append(Text("openadr3.only_delayed"))
    return FullEvent(
        event_id=source.id,
        priority=None if event.priority is None else min(event.priority + 1, _LOWEST_PRIORITY),
        program_name=source.program.program_name,
        market_context=program.match.market_context or f"urn:oadr-broker:program:{quote(program.id, safe='')}",
        created_at=created if created and created.year in _YEARS else source.first_seen,
        start=window.start,
        duration=ZERO if window.open_ended else window.end - window.start,
        start_after=timedelta(seconds=int(start_after.total_seconds())) or None,
        signals=tuple(signals),
        targets=tuple(_targets(program)),
        losses=tuple(losses),
    )


def _place(source: UtilityEvent, since: datetime, until: datetime) -> m.EventTimeline:
    event = source.event
    default = event.interval_period or m.IntervalPeriod()
    if source.version is m.ApiVersion.V3_0 and default.duration == m.FOREVER and len(event.intervals) > 1:
        event = structs.replace(event, duration=m.FOREVER)  # 3.0.1 has no other way to make intervals loop.
    try:
        since = max(since, source.first_seen)
        timeline = m.place_event(event, first_seen=source.first_seen, since=since, until=until)
    except m.JsonMessageError as error:
        raise Rejected(RejectionCause.INVALID_DATA, error.text) from None
    if year := next((each.start.year for each in timeline.intervals if each.start.year not in _YEARS), None):
        raise Rejected(RejectionCause.INVALID_DATA, Text("openadr3.absurd_year", year=year))
    return timeline


def _by_payload_type(intervals: Sequence[m.PlacedInterval]) -> dict[str, list[m.PlacedInterval]]:
    """Returns each type's intervals in order of time, with that payload alone, and in whole seconds as in 2.0b."""
    by_type: dict[str, list[m.PlacedInterval]] = {}
    for interval in sorted(intervals, key=lambda each: each.start):
        start, end = interval.start.replace(microsecond=0), interval.end and interval.end.replace(microsecond=0)
        for payload in interval.payloads if start != end else ():
            alone = structs.replace(interval, start=start, end=end, payloads=(payload,))
            by_type.setdefault(payload.type, []).append(alone)
    return by_type


def _preference(payload_type: str, program: Program) -> tuple[bool, bool, int]:
    """Sorts the main signal first: the type that the programme names, then its own signal, then the standard ones."""
    is_own = program.is_own_signal(*kind_of(payload_type, program))
    rank = [*STANDARD_KINDS, payload_type].index(payload_type)
    return payload_type != program.openadr3.utility.payload_type, not is_own, rank


def _signal(
    source: UtilityEvent,
    payload_type: str,
    intervals: Sequence[m.PlacedInterval],
    window: Window,
    program: Program,
    losses: list[Text],
) -> EventSignal:
    """Returns one payload type as a signal that fills the window, and adds to `losses`. Raises Rejected."""
    stated = [_number(each.payloads[0]) for each in intervals]
    read = read_signal(_descriptor(source, payload_type), stated, program)
    spans = [Span(each.start, _end(each), value) for each, value in zip(intervals, read.values, strict=True)]
    inside = clip(spans, window.start, window.end)
    filled = list(_without_gaps(inside, window, read.idle_value, payload_type))
    if window.open_ended and len(filled) > 1:
        raise Rejected(RejectionCause.INVALID_DATA, Text("openadr3.changes_in_open_event", payload_type=payload_type))
    if len(filled) > len(inside):
        losses.append(Text("openadr3.filled_gaps", payload_type=payload_type))
    if spans[0].start < window.start or (spans[-1].end > window.end and spans[-1].end != OPEN_END):
        losses.append(Text("openadr3.cut_to_main", payload_type=payload_type))
    steps = (SignalInterval(ZERO if window.open_ended else span.end - span.start, span.value) for span in filled)
    return EventSignal(read.kind.name, read.kind.type, payload_type, tuple(steps), read.unit)


def _without_gaps(spans: Sequence[Span], window: Window, idle_value: float | None, payload_type: str) -> Iterator[Span]:
    reached = window.start
    for span in (*spans, Span(window.end, window.end, 0)):
        if span.start < reached:
            reason = Text("openadr3.overlap", payload_type=payload_type, time=f"{span.start:%FT%TZ}")
            raise Rejected(RejectionCause.INVALID_DATA, reason)
        if span.start > reached:
            if idle_value is None:
                reason = Text("openadr3.gap", payload_type=payload_type, time=f"{reached:%FT%TZ}")
                raise Rejected(RejectionCause.INVALID_DATA, reason)
            yield Span(reached, span.start, idle_value)
        if span.end > span.start:
            yield span
        reached = span.end


def _number(payload: m.ValuesMap) -> float:
    match payload.values:
        case (int() | float() as value,):  # True and false too, which 2.0b writes as 1 and 0.
            return value
    raise Rejected(RejectionCause.UNSUPPORTED_SIGNAL, Text("openadr3.not_one_number", payload_type=payload.type))


def _descriptor(source: UtilityEvent, payload_type: str) -> m.EventPayloadDescriptor:
    """The event's own descriptor of a type, or else its program's."""
    for descriptor in (*source.event.payload_descriptors, *source.program.payload_descriptors):
        if isinstance(descriptor, m.EventPayloadDescriptor) and descriptor.payload_type == payload_type:
            return descriptor
    return m.EventPayloadDescriptor(payload_type)


def _end(interval: m.PlacedInterval) -> datetime:
    return OPEN_END if interval.end is None or interval.end - interval.start >= OPEN_ENDED else interval.end


def _targets(program: Program) -> Iterator[EventTarget]:
    """What the programme's 2.0b schools expect, and what finds the programme again."""
    if program.match.mrid:
        yield EventTarget(TargetKind.DEVICE, program.match.mrid)
    if program.match.group_id:
        yield EventTarget(TargetKind.GROUP, program.match.group_id)
