"""An event's report descriptors as the broker's subscriptions (User Guide 7.5)."""

import hashlib
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import timedelta
from itertools import pairwise
from typing import NamedTuple

from msgspec import structs

from broker.errors import BrokerError
from broker.i18n import Text
from broker.oadr3 import messages as m
from broker.oadr3.mapping.utility_event import UtilityEvent, is_cancelled
from broker.policy.metering.subscription import Specifier, Subscription
from broker.policy.programs.program import PORTFOLIO, Program
from broker.policy.site import ProgramId
from broker.policy.timeline import YEAR, ZERO
from broker.settings import Settings

AGGREGATED = "AGGREGATED_REPORT"
_MOST_IRREGULAR_REPORTS = 100


class Offered(NamedTuple):
    specifier: Specifier
    units: str | None
    reading_type: str | None


OFFERED = {
    "USAGE": Offered(Specifier.ENERGY, "KWH", "DIRECT_READ"),
    "DEMAND": Offered(Specifier.POWER, "KW", "MEAN"),
    "OPERATING_STATE": Offered(Specifier.STATUS, None, None),
}


class IntervalTimes(NamedTuple):
    """One of the event's intervals, in POSIX seconds."""

    id: int
    start: int
    end: int


@dataclass(frozen=True, slots=True)
class DescribedReport:
    """A subscription, with what its reports must refer to."""

    subscription: Subscription
    event_id: str
    program_id: str
    payload_type: str
    intervals: tuple[IntervalTimes, ...] = ()
    """The event's own, of which a loop's first round. Empty if the broker chooses the intervals."""


class ReportRequests(NamedTuple):
    requests: list[DescribedReport]
    losses: list[Text]


class _Schedule(NamedTuple):
    start: int
    end: int | None
    granularity_s: int
    report_s: int


class _Counts(NamedTuple):
    """Which intervals go in which report, counted from the event's first."""

    first: int
    length: int
    every: int
    reports: int | None


class _Unserved(BrokerError):
    """Says why a descriptor gets no reports."""


def read_requests(
    source: UtilityEvent,
    program: Program | None,
    program_ids: Sequence[ProgramId],
    own_targets: Collection[str],
    settings: Settings,
) -> ReportRequests:
    """Returns what the event asks of the broker, and why the rest is not served.

    The load is that of the programmes that a descriptor targets, or else of the event's, or else of the portfolio.
    """
    requests, losses = [], []
    answered = ("DATA_QUALITY", program.openadr3.utility.acknowledgement if program else None)
    for descriptor in source.event.report_descriptors:
        targets = [target.value for target in descriptor.targets]
        if descriptor.payload_type in answered or (targets and not any(name in own_targets for name in targets)):
            continue
        # With no length, an event is cancelled, unless it only asks for reports at times of the VEN's choosing.
        is_standing = source.asks_only_for_reports and _is_free(descriptor) and source.event.duration != ZERO
        if is_cancelled(source.event) and not is_standing:
            continue
        try:
            intervals, schedules = _schedules(source, descriptor, settings)
        except (_Unserved, m.JsonMessageError) as error:
            losses.append(Text("openadr3.lost_report", payload_type=descriptor.payload_type, reason=error.text))
            continue
        points = _points(descriptor, program, program_ids)
        for schedule in schedules:
            digest = hashlib.sha256(repr((descriptor.payload_type, points, schedule)).encode()).hexdigest()[:16]
            subscription = Subscription(
                f"{source.id}/{digest}",
                OFFERED[descriptor.payload_type].specifier,
                points,
                source.first_seen.timestamp(),
                *schedule,
            )
            program_id = source.event.program_id
            requests.append(DescribedReport(subscription, source.id, program_id, descriptor.payload_type, intervals))
    return ReportRequests(requests, losses)


def _points(
    descriptor: m.ReportDescriptor, program: Program | None, program_ids: Sequence[ProgramId]
) -> dict[str, ProgramId | None]:
    offered: dict[str, ProgramId | None] = {PORTFOLIO: None, **{each: each for each in program_ids}}
    points = {target.value: offered[target.value] for target in descriptor.targets if target.value in offered}
    points = points or ({program.id: program.id} if program else {PORTFOLIO: None})
    if descriptor.aggregate and (PORTFOLIO in points or len(points) == 1):
        return {AGGREGATED: None if PORTFOLIO in points else next(iter(points.values()))}
    return points


def _schedules(
    source: UtilityEvent, descriptor: m.ReportDescriptor, settings: Settings
) -> tuple[tuple[IntervalTimes, ...], list[_Schedule]]:
    """Returns the event's intervals, if reports follow them, and the reports' times. Raises _Unserved."""
    _check_offered(descriptor)
    event, seen = source.event, int(source.first_seen.timestamp())
    step_s = int(settings.telemetry.interval.total_seconds())
    stated = _stated_intervals(source)
    start = min(each.start for each in stated)
    end = start + int(event.duration.total_seconds()) if event.duration and event.duration < m.FOREVER else None
    lengths = {each.end - each.start for each in stated}
    if event.intervals and event.duration is None and lengths != {0}:
        end = max(each.end for each in stated)
    if 0 in lengths and not source.asks_only_for_reports:
        return (), []
    if _is_free(descriptor) or not all(ZERO < timedelta(seconds=length) < YEAR for length in lengths):
        since, until = max(start, seen) // step_s * step_s, end and math.ceil(end / step_s) * step_s
        return (), [_Schedule(since, until, step_s, step_s)] if until is None or since < until else []

    if len(lengths) == 1 and all(before.end == after.start for before, after in pairwise(stated)):
        schedules = _regular(descriptor, start, end, lengths.pop(), len(stated) if event.intervals else None, seen)
    elif end is None or end > max(each.end for each in stated):
        raise _Unserved(Text("openadr3.report_irregular"))
    else:
        schedules = _irregular(_counts(descriptor, len(stated)), [each for each in stated if each.start < end])
    for each in schedules:
        is_too_long = each.report_s > max(settings.retention.readings.total_seconds(), step_s)
        if is_too_long or each.report_s // each.granularity_s > settings.limits.intervals:
            raise _Unserved(Text("openadr3.report_too_long"))
        if each.report_s < step_s and (each.end is None or each.end - each.start > each.report_s):
            raise _Unserved(Text("openadr3.report_too_often", seconds=step_s))
    return tuple(stated) if event.intervals else (), schedules


def _is_free(descriptor: m.ReportDescriptor) -> bool:
    """Whether the VEN chooses the intervals. The broker then reports each of its own."""
    return descriptor.frequency == 0 or descriptor.report_intervals is m.ReportIntervalMode.OPEN_INTERVALS


def _check_offered(descriptor: m.ReportDescriptor) -> None:
    if not (offered := OFFERED.get(descriptor.payload_type)):
        raise _Unserved(Text("openadr3.report_not_offered", offered=list(OFFERED)))
    if not descriptor.historical or descriptor.reading_type in ("FORECAST", "PEAK"):
        raise _Unserved(Text("openadr3.report_only_measured"))
    if offered.units and descriptor.units not in (None, offered.units):
        raise _Unserved(Text("openadr3.report_units", units=offered.units))


def _stated_intervals(source: UtilityEvent) -> list[IntervalTimes]:
    """The event's intervals, not looped or divided. An event with none implies them by its period."""
    event = source.event
    loops = event.duration if len(event.intervals) == 1 and not event.interval_period else None
    bare = tuple(structs.replace(each, payloads=()) for each in event.intervals) or (m.IntervalObject(0, ()),)
    period = event.interval_period or m.IntervalPeriod()
    period = structs.replace(period, start=period.start or m.BEGINNING_OF_TIME)
    event = structs.replace(event, intervals=bare, interval_period=period, duration=loops)
    placed = m.place_event(event, first_seen=source.first_seen, until=source.first_seen).intervals
    intervals = []
    for each in sorted(placed, key=lambda each: each.start):
        start = int(each.start.timestamp())
        end = int(each.end.timestamp()) if each.end else start + int(m.FOREVER.total_seconds())
        intervals.append(IntervalTimes(each.id, start, end))
    return intervals or [IntervalTimes(0, *[int(source.first_seen.timestamp())] * 2)]


def _counts(descriptor: m.ReportDescriptor, stated: int | None) -> _Counts:
    """Reads a descriptor of an event that states so many intervals, or None if it implies them.

    `startInterval` is the last interval of the first report, as the schema says. One example of the guide uses it as
    the first, and so it is read where too few intervals precede it.
    """
    at, length, every = descriptor.start_interval, descriptor.num_intervals, descriptor.frequency
    reports = None if descriptor.repeat < 0 else descriptor.repeat
    if length <= 0 and at < 0 and every > 0:
        return _Counts(0, every, every, None if reports == 1 else reports)
    if length <= 0:
        length = at + 1 if at >= 0 else stated or 1
    if at < 0:
        first = max((stated or 0) - length, 0) if reports == 1 else 0
    else:
        first = at + 1 - length if at + 1 >= length else at
    return _Counts(first, length, every if every > 0 else length, reports)


def _regular(
    descriptor: m.ReportDescriptor, start: int, end: int | None, length_s: int, stated: int | None, seen: int
) -> list[_Schedule]:
    """Returns the reports on consecutive intervals of one length. Of those due before `seen`, only the last is kept."""
    counts = _counts(descriptor, stated)
    since, report_s = start + counts.first * length_s, counts.length * length_s
    if counts.reports is not None:
        last_ends = since + (counts.reports - 1) * counts.every * length_s + report_s if counts.reports else since
        end = min(end or last_ends, last_ends)
    if end is not None and end <= since:
        return []
    if counts.every == counts.length:
        skipped = max((min(seen, end or seen) - since) // report_s - 1, 0)
        report_s = min(report_s, math.ceil((end - since) / length_s) * length_s) if end else report_s
        return [_Schedule(since + skipped * report_s, end, length_s, report_s)]
    starts = range(since, end or since, counts.every * length_s)[: counts.reports]
    if end is None or len(starts) > _MOST_IRREGULAR_REPORTS:
        raise _Unserved(Text("openadr3.report_irregular"))
    return [_Schedule(at, min(at + report_s, end), length_s, report_s) for at in starts]


def _irregular(counts: _Counts, intervals: Sequence[IntervalTimes]) -> list[_Schedule]:
    """Returns a schedule for each report, fine enough for every edge of its intervals."""
    firsts = range(counts.first, len(intervals), counts.every)[: counts.reports]
    if len(firsts) > _MOST_IRREGULAR_REPORTS:
        raise _Unserved(Text("openadr3.report_irregular"))
    schedules = []
    for first in firsts:
        edges = [edge for each in intervals[first : first + counts.length] for edge in (each.start, each.end)]
        start, end = min(edges), max(edges)
        schedules.append(_Schedule(start, end, math.gcd(*(edge - start for edge in edges)), end - start))
    return schedules
