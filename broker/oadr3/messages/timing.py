"""Places the intervals of events and reports in time (User Guide 7.3 to 7.5)."""

from collections import Counter
from collections.abc import Iterable, Iterator, Set
from datetime import datetime, timedelta
from fractions import Fraction
from itertools import islice, pairwise
from typing import TypeVar

from msgspec import Struct
from msgspec.structs import replace

from broker.i18n import Text
from broker.oadr3.messages.errors import JsonMessageError
from broker.oadr3.messages.objects import EventObject, ReportObject, ReportResource
from broker.oadr3.messages.payload_types import SINGLE_VALUE_TYPES
from broker.oadr3.messages.values import BEGINNING_OF_TIME, FOREVER, IntervalPeriod, ValuesMap

MAX_INTERVALS = 10_000
_ZERO = timedelta(0)
_NO_PERIOD = IntervalPeriod()
_T = TypeVar("_T")


class PlacedInterval(Struct, frozen=True):
    """An interval with absolute times. `end` is None if it never ends, and equals `start` if it has no length."""

    id: int
    start: datetime
    end: datetime | None
    payloads: tuple[ValuesMap, ...]
    randomize_start: timedelta | None = None


class EventTimeline(Struct, frozen=True):
    """An event's intervals, in the order given. `continues` says that they loop on beyond the last one."""

    intervals: tuple[PlacedInterval, ...]
    continues: bool = False


class PlacedResource(Struct, frozen=True):
    resource_name: str
    intervals: tuple[PlacedInterval, ...]


def place_event(
    event: EventObject,
    *,
    first_seen: datetime,
    until: datetime,
    since: datetime | None = None,
    single_value_types: Set[str] = SINGLE_VALUE_TYPES,
    limit: int = MAX_INTERVALS,
) -> EventTimeline:
    """Returns an event's intervals with absolute times, and with compact values divided into intervals of their own.

    A "now" start means `first_seen`. A loop gives the whole rounds that touch the time from `since` (by default
    `first_seen`) to `until`, and at least one. An event that does not loop is given whole, whatever its date.
    """
    stated = _place_stated(event, first_seen)
    intervals = _at_most(limit, _divide_all(stated, single_value_types, "intervals", limit))
    if event.duration is None or not intervals:
        return EventTimeline(intervals)

    start = min(interval.start for interval in intervals)
    end = _end_of(start, event.duration, "the event")
    length = _loop_length(stated, event.duration)
    if length is None:
        return EventTimeline(tuple(_cut(intervals, end)))

    final_round = -(-event.duration // length) - 1
    first = min(max(((since or first_seen) - start) // length, 0), final_round)
    last = min(max(-((start - until) // length) - 1, first), final_round)
    rounds = (_shift(interval, length * number) for number in range(first, last + 1) for interval in intervals)
    return EventTimeline(_at_most(limit, _cut(rounds, end)), continues=last < final_round)


def place_report(
    report: ReportObject, event: EventObject | None, *, first_seen: datetime, limit: int = MAX_INTERVALS
) -> tuple[PlacedResource, ...]:
    """Returns a report's intervals with absolute times, or refuses the report if one cannot be placed.

    An interval without a time takes that of the event's interval with its ID; several with one ID divide it.
    `first_seen` is when the event was first seen, which fixes a "now" start.
    """
    event_intervals = _intervals_by_id(event, first_seen) if event else {}
    resources = []
    count = 0
    for index, resource in enumerate(report.resources):
        path = f"resources[{index}].intervals"
        stated = _place_resource(resource, event_intervals, path)
        intervals = _at_most(limit, _divide_all(stated, SINGLE_VALUE_TYPES, path, limit))
        count += len(intervals)
        if count > limit:
            raise JsonMessageError(Text("json.too_many_intervals", limit=limit))
        resources.append(PlacedResource(resource.resource_name, intervals))
    return tuple(resources)


def _place_stated(event: EventObject, first_seen: datetime) -> list[PlacedInterval]:
    """Returns the event's intervals as stated: neither divided, looped nor cut."""
    default = event.interval_period or _NO_PERIOD
    placed: list[PlacedInterval] = []
    for index, interval in enumerate(event.intervals):
        path = f"intervals[{index}]"
        period = interval.interval_period or _NO_PERIOD
        start = _absolute_start(period) or (placed[-1].end if placed else _absolute_start(default))
        if start is None:
            if placed:
                raise JsonMessageError(Text("json.after_open_end"), path)
            if BEGINNING_OF_TIME not in (period.start, default.start):
                raise JsonMessageError(Text("json.no_start"), path)
            start = first_seen
        whole_event = event.duration if len(event.intervals) == 1 else None
        duration = _first_given(period.duration, default.duration, whole_event) or _ZERO
        randomize_start = _first_given(period.randomize_start, default.randomize_start)
        end = _end_of(start, duration, path)
        placed.append(PlacedInterval(interval.id, start, end, interval.payloads, randomize_start))
    return placed


def _intervals_by_id(event: EventObject, first_seen: datetime) -> dict[int, PlacedInterval | None]:
    """Returns the event's intervals by ID, with None for an ID that names no single, finite time."""
    try:
        stated = _place_stated(event, first_seen)
    except JsonMessageError:
        return {}  # a report with times of its own needs nothing of the event
    if stated and event.duration is not None:
        if _loop_length(stated, event.duration):
            return dict.fromkeys(interval.id for interval in stated)
        start = min(interval.start for interval in stated)
        stated = list(_cut(stated, _end_of(start, event.duration, "the event")))
    uses = Counter(interval.id for interval in stated)
    return {interval.id: interval if uses[interval.id] == 1 and interval.end else None for interval in stated}


def _place_resource(
    resource: ReportResource, event_intervals: dict[int, PlacedInterval | None], parent: str
) -> list[PlacedInterval]:
    default = resource.interval_period or _NO_PERIOD
    uses = Counter(interval.id for interval in resource.intervals)
    latest_by_id: dict[int, PlacedInterval] = {}
    placed: list[PlacedInterval] = []
    has_own_times = _absolute_start(default) is not None
    for index, interval in enumerate(resource.intervals):
        path = f"{parent}[{index}]"
        period = interval.interval_period or _NO_PERIOD
        start = _absolute_start(period)
        duration = _first_given(period.duration, default.duration)
        answered = event_intervals.get(interval.id)
        if start is not None:
            has_own_times = True
            if duration is None and (answered is None or answered.start != start):
                duration = _ZERO  # a sample
        elif has_own_times:
            start = placed[-1].end if placed else default.start
        elif interval.id in latest_by_id:
            start = latest_by_id[interval.id].end
        elif answered:
            start = answered.start
        if duration is None and answered:
            duration = _length(answered) / uses[interval.id]
        elif duration is None and len(resource.intervals) == 1:
            duration = _ZERO
        if start is None or duration is None:
            if interval.id in event_intervals:
                raise JsonMessageError(Text("json.ambiguous_interval", id=interval.id), path)
            raise JsonMessageError(Text("json.unknown_interval", id=interval.id), path)
        placed.append(PlacedInterval(interval.id, start, _end_of(start, duration, path), interval.payloads))
        latest_by_id[interval.id] = placed[-1]
    return placed


def _divide_all(
    intervals: list[PlacedInterval], single_value_types: Set[str], parent: str, limit: int
) -> Iterator[PlacedInterval]:
    """Yields the intervals, each divided wherever one of its compact payloads moves to its next value."""
    for index, interval in enumerate(intervals):
        counts = [len(p.values) if p.type in single_value_types else 1 for p in interval.payloads]
        if max(counts, default=1) <= 1 or interval.end == interval.start:
            yield interval
            continue
        if interval.end is None:
            raise JsonMessageError(Text("json.endless_compact_values"), f"{parent}[{index}]")
        if sum(set(counts)) > limit + 1 or max(counts) * len(counts) > limit * 10:
            raise JsonMessageError(Text("json.too_many_intervals", limit=limit), f"{parent}[{index}]")
        length = _length(interval)
        edges = sorted({Fraction(step, count) for count in set(counts) if count for step in range(count + 1)})
        for left, right in pairwise(edges):
            payloads = tuple(
                ValuesMap(payload.type, (payload.values[int(left * count)],)) if count > 1 else payload
                for payload, count in zip(interval.payloads, counts, strict=True)
            )
            start = interval.start + length * float(left)
            yield replace(interval, start=start, end=interval.start + length * float(right), payloads=payloads)


def _loop_length(intervals: list[PlacedInterval], event_duration: timedelta) -> timedelta | None:
    """Returns the length of one round of the intervals, or None if they do not loop."""
    ends = [interval.end for interval in intervals if interval.end]
    if len(ends) < len(intervals):
        return None
    length = max(ends) - min(interval.start for interval in intervals)
    return length if _ZERO < length < event_duration else None


def _cut(intervals: Iterable[PlacedInterval], end: datetime | None) -> Iterator[PlacedInterval]:
    for interval in intervals:
        if end is None:
            yield interval
        elif interval.start < end:
            yield replace(interval, end=min(interval.end or end, end))


def _shift(interval: PlacedInterval, offset: timedelta) -> PlacedInterval:
    try:
        start = interval.start + offset
    except OverflowError:
        raise JsonMessageError(Text("json.after_open_end"), "intervals") from None
    return replace(interval, start=start, end=_end_of(start, _length(interval), "intervals"))


def _at_most(limit: int, intervals: Iterable[PlacedInterval]) -> tuple[PlacedInterval, ...]:
    taken = tuple(islice(intervals, limit + 1))
    if len(taken) > limit:
        raise JsonMessageError(Text("json.too_many_intervals", limit=limit))
    return taken


def _end_of(start: datetime, duration: timedelta, path: str) -> datetime | None:
    if duration < _ZERO:
        raise JsonMessageError(Text("json.negative_duration"), path)
    try:
        return None if duration >= FOREVER else start + duration
    except OverflowError:
        return None


def _length(interval: PlacedInterval) -> timedelta:
    return FOREVER if interval.end is None else interval.end - interval.start


def _absolute_start(period: IntervalPeriod) -> datetime | None:
    return None if period.start == BEGINNING_OF_TIME else period.start


def _first_given(*values: _T | None) -> _T | None:
    return next((value for value in values if value is not None), None)
