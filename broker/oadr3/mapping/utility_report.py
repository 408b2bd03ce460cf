"""The broker's sums, and its answer to an event, as OpenADR 3 reports."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from typing import NamedTuple

from broker.oadr3 import messages as m
from broker.oadr3.mapping.report_requests import OFFERED, DescribedReport
from broker.policy.metering.report_content import ReportContent, ReportQuality, ReportValue
from broker.policy.metering.subscription import Specifier

_QUALITIES = {ReportQuality.GOOD: "OK", ReportQuality.UNCERTAIN: "ESTIMATED", ReportQuality.MISSING: "MISSING"}


class _ReportInterval(NamedTuple):
    id: int
    values: Sequence[ReportValue]


def write_report(request: DescribedReport, content: ReportContent, client_name: str) -> m.ReportObject:
    """Returns a report whose name is the same when it is corrected."""
    offered, values = OFFERED[request.payload_type], content.values()
    resources = []
    for point in content.subscription.points:
        own = [value for value in values if value.point == point]
        intervals = tuple(_written(request, interval) for interval in _intervals(request, own))
        resources.append(m.ReportResource(point[:128], intervals))
    start = datetime.fromtimestamp(content.edges[0], UTC)
    return m.ReportObject(
        program_id=request.program_id,
        event_id=request.event_id,
        client_name=client_name,
        report_name=f"{request.payload_type}-{start:%Y%m%dT%H%M%SZ}-{request.subscription.id[-8:]}",
        payload_descriptors=(
            m.ReportPayloadDescriptor(request.payload_type, offered.reading_type, offered.units),
            m.ReportPayloadDescriptor("DATA_QUALITY"),
        ),
        resources=tuple(resources),
    )


def write_answer(event: m.EventObject, payload_type: str, opt_in: bool, client_name: str) -> m.ReportObject | None:
    """Returns the acknowledgement of an event, or None if the event does not ask for one of that type."""
    descriptor = next((each for each in event.report_descriptors if each.payload_type == payload_type), None)
    if not descriptor or not event.id:
        return None
    state = "RUNNING_CURTAILED" if opt_in else "RUNNING_OPTED_OUT"
    payload = m.ValuesMap(payload_type, (state if payload_type == "OPERATING_STATE" else opt_in,))
    named = [target.value for target in (*descriptor.targets, *event.targets) if target.type == "RESOURCE_NAME"]
    intervals = tuple(m.IntervalObject(number, (payload,)) for number in dict.fromkeys(i.id for i in event.intervals))
    return m.ReportObject(
        program_id=event.program_id,
        event_id=event.id,
        client_name=client_name,
        payload_descriptors=(m.ReportPayloadDescriptor(payload_type),),
        resources=(m.ReportResource(named[0] if len(named) == 1 else client_name, intervals),),
    )


def _intervals(request: DescribedReport, values: Sequence[ReportValue]) -> Iterator[_ReportInterval]:
    """Yields the event's intervals, in every round that the values touch; or else one interval for each value."""
    starts = [value.start.timestamp() for value in values]
    if not request.intervals:
        for start, value in zip(starts, values, strict=True):
            yield _ReportInterval(request.subscription.interval_at(start) % 2**31, [value])
        return
    origin = request.intervals[0].start
    round_s = max(each.end for each in request.intervals) - origin
    for number in range(int(starts[0] - origin) // round_s, int(starts[-1] - origin) // round_s + 1):
        for each in request.intervals:
            since, until = each.start + number * round_s, each.end + number * round_s
            if starts[0] <= since <= starts[-1]:
                yield _ReportInterval(each.id, values[bisect_left(starts, since) : bisect_left(starts, until)])


def _written(request: DescribedReport, interval: _ReportInterval) -> m.IntervalObject:
    """Builds a report's interval. One of which nothing is known has no value, since a zero would be a claim."""
    values, specifier = interval.values, request.subscription.specifier
    known = [value.value for value in values if value.quality is not ReportQuality.MISSING]
    qualities = {value.quality for value in values}
    quality = qualities.pop() if len(qualities) == 1 else ReportQuality.UNCERTAIN
    payloads = [m.ValuesMap("DATA_QUALITY", (_QUALITIES[quality],))]
    if known:
        amount = round(sum(known) / (len(known) if specifier is Specifier.POWER else 1), 6)
        state = "NORMAL" if known[-1] else "ERROR"
        payloads.insert(0, m.ValuesMap(request.payload_type, (state if specifier is Specifier.STATUS else amount,)))
    period = m.IntervalPeriod(values[0].start, values[-1].end - values[0].start)
    return m.IntervalObject(interval.id, tuple(payloads), period)
