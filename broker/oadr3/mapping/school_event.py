"""A site's event as an OpenADR 3 object.

Every interval has a full start and duration, in days or less: the only form that all known clients read.
"""

import zlib
from bisect import bisect_right
from collections.abc import Collection, Iterator, Sequence
from datetime import datetime, timedelta
from itertools import pairwise
from typing import NamedTuple

from broker.i18n import Text
from broker.oadr3 import messages as m
from broker.oadr3.mapping.ids import object_id
from broker.oadr3.mapping.signals import SETPOINT, STANDARD_KINDS, WrittenSignal, write_signal
from broker.policy.events.full_event import EventSignal, FullEvent, SignalType, TargetKind, names_of
from broker.policy.events.main_signal import main_signal
from broker.policy.programs.program import Program
from broker.policy.rejection import Rejected, RejectionCause
from broker.policy.timeline import SECOND, ZERO

OPEN_ENDED = timedelta(days=3650)
"""Stands for no end, since P9999Y crashes one client and means zero to another."""


class SchoolEvent(NamedTuple):
    event: m.EventObject
    losses: tuple[Text, ...]


class _Payloads(NamedTuple):
    signal: WrittenSignal
    edges: list[timedelta]
    """Where its intervals begin and end, from the event's start."""


def write_event(event: FullEvent, program: Program, version: m.ApiVersion, issued_at: datetime) -> SchoolEvent:
    """Returns a site's event, and what it does not say. Raises Rejected if the version cannot say its main signal.

    A cancelled event has no form: it is no longer listed.
    """
    main = _main(event, program)
    written: dict[str, _Payloads] = {}
    losses = list(_lost_fields(event, program))
    for signal in (main, *(each for each in event.signals if each is not main)):
        payloads = write_signal(signal, program, version)
        if payloads and payloads.descriptor.payload_type not in written:
            written[payloads.descriptor.payload_type] = _Payloads(payloads, _edges(signal))
            losses += [Text("openadr3.lost_fractions", signal=signal.name)] * payloads.rounded
        elif signal is main:
            reason = Text("openadr3.cannot_say", version=version, signal=signal.name, type=signal.type)
            raise Rejected(RejectionCause.UNSUPPORTED_SIGNAL, reason)
        else:
            losses.append(Text("openadr3.lost_signal", signal=signal.name, type=signal.type))
    intervals = tuple(_intervals(event.start + _delay(event), list(written.values())))
    school_event = m.EventObject(
        id=object_id(event.event_id),
        created_date_time=issued_at,
        modification_date_time=event.modified_at or issued_at,
        program_id=object_id(program.id),
        event_name=event.event_id,
        priority=event.priority - 1 if event.priority else None,
        targets=tuple(m.TargetLabel(name[:128], "VEN_NAME") for name in names_of(event.targets, TargetKind.VEN)),
        payload_descriptors=tuple(each.signal.descriptor for each in written.values()),
        interval_period=intervals[0].interval_period,
        intervals=intervals,
    )
    return SchoolEvent(school_event, tuple(losses))


def write_program(program: Program, created_at: datetime) -> m.ProgramObject:
    """Returns a programme as its schools see it."""
    return m.ProgramObject(
        id=object_id(program.id),
        created_date_time=created_at,
        modification_date_time=created_at,
        program_name=program.match.program_name or program.id[:128],
    )


def losses_of(template: FullEvent, program: Program, profiles: Collection[str]) -> list[Text]:
    """Returns what was lost in reading an event, and what is lost in writing it for schools of these profiles."""
    versions = [version for version in m.ApiVersion if version in profiles]
    return [*template.losses, *(loss for version in versions for loss in _losses_in(version, template, program))]


def standing_losses(program: Program, profiles: Collection[str]) -> Iterator[Text]:
    """Yields what schools of these profiles would lose of every event that has the programme's own signal."""
    versions = [version for version in m.ApiVersion if version in profiles]
    if rule := program.signal:
        signal = EventSignal(rule.name, SignalType(rule.type), "", ())
        for version in versions:
            if not write_signal(signal, program, version):
                yield Text("openadr3.cannot_say", version=version, signal=rule.name, type=rule.type)
    named = program.openadr3.schools.payload_type
    if versions and named and program.value_means == "reduction" and STANDARD_KINDS.get(named) == SETPOINT:
        yield Text("openadr3.reduction_as_ceiling", payload_type=named)


def _losses_in(version: m.ApiVersion, template: FullEvent, program: Program) -> tuple[Text, ...]:
    try:
        losses = write_event(template, program, version, template.created_at).losses
    except Rejected as error:
        return (error.text,)
    return tuple(Text("openadr3.for_schools", version=version, loss=loss) for loss in losses)


def _main(event: FullEvent, program: Program) -> EventSignal:
    try:
        return main_signal(event, program)
    except Rejected:  # A level that stands for a share.
        return event.signals[0]


def _edges(signal: EventSignal) -> list[timedelta]:
    edges = [ZERO]
    for interval in signal.intervals:
        edges.append(edges[-1] + (interval.duration or ZERO))
    return edges if edges[-1] else [ZERO, OPEN_ENDED]


def _intervals(start: datetime, signals: Sequence[_Payloads]) -> Iterator[m.IntervalObject]:
    """Yields an interval for each time in which no signal changes, since all payloads share their intervals."""
    edges = sorted({edge for each in signals for edge in each.edges if edge <= signals[0].edges[-1]})
    for number, (begins, ends) in enumerate(pairwise(edges)):
        payloads = tuple(
            m.ValuesMap(signal.descriptor.payload_type, (signal.values[bisect_right(own_edges, begins) - 1],))
            for signal, own_edges in signals
            if begins < own_edges[-1]
        )
        yield m.IntervalObject(number, payloads, m.IntervalPeriod(start + begins, ends - begins))


def _delay(event: FullEvent) -> timedelta:
    """The site's part of a randomised start, the same at each reading. `randomizeStart` would let it start early."""
    return zlib.crc32(event.event_id.encode()) % ((event.start_after or ZERO) // SECOND + 1) * SECOND


def _lost_fields(event: FullEvent, program: Program) -> Iterator[Text]:
    if event.test:
        yield Text("openadr3.lost_test")
    if event.ramp_up or event.recovery:
        yield Text("openadr3.lost_ramps")
    if event.baseline:
        yield Text("openadr3.lost_baseline")
    if event.comment:
        yield Text("openadr3.lost_comment")
    if event.start_after:
        yield Text("openadr3.delayed_start")
    if not event.duration:
        yield Text("openadr3.long_end", days=OPEN_ENDED.days)
    devices = {name for signal in event.signals for name in names_of(signal.targets, TargetKind.DEVICE)}
    if devices := devices - {program.match.mrid}:
        yield Text("openadr3.lost_devices", devices=sorted(devices))
