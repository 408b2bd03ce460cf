"""From a school's metadata report to its meters, and to the requests that the broker makes of it."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import fields, replace
from datetime import datetime, timedelta

from broker.errors import OadrError
from broker.oadr2 import wire
from broker.policy.metering.meters import Measure, Meter, Offer, OfferedReport, can_stand_in, choose
from broker.policy.metering.requests import ReadingsRequest, capacity_request, standing_request
from broker.policy.metering.subscription import Specifier
from broker.policy.programs.program import PORTFOLIO
from broker.services.ids import new_id
from broker.settings import Limits

USAGE, STATUS, HISTORY = "TELEMETRY_USAGE", "TELEMETRY_STATUS", "HISTORY_USAGE"
CAPACITY, CAPACITY_TYPE = "x-AVAILABLE_CAPACITY", "upRegulationCapacityAvailable"
"""The standard has the report type, in which shedding load is regulation up, but no well-known report that holds it."""

_MEASURES = {
    (wire.UnitKind.ENERGY_REAL, "usage"): Measure.USAGE,
    (wire.UnitKind.ENERGY_REAL, "reading"): Measure.REGISTER,
    **{(wire.UnitKind.POWER_REAL, kind): Measure.POWER for kind in ("usage", "reading", "demand", "avgDemand")},
}
_NOT_MEASURED = ("Projected", "Contract", "Peak")
_NO_END = timedelta(0)
_WHOLE_PORTFOLIO = wire.Target(resource_ids=(PORTFOLIO,))
_OWN_REPORTS = {specifier.value for specifier in Specifier}


def read_offer(
    reports: Sequence[wire.Report], step_s: int, limits: Limits, now: datetime
) -> tuple[Offer, tuple[ReadingsRequest, ...]]:
    """A report that the broker cannot use is accepted, and left unrequested."""
    by_id = _descriptions(reports, limits)
    names = {report.report_specifier_id: (report.name or USAGE).removeprefix("METADATA_") for report in reports}

    def points(name: str) -> Iterator[tuple[str, wire.ReportDescription]]:
        return ((spec, point) for spec, offered in by_id.items() if names[spec] == name for point in offered.values())

    meters, history = (choose(_meters(points(name), step_s), step_s) for name in (USAGE, HISTORY))
    history = history if can_stand_in(history, meters) else ()
    wanted: dict[tuple[str, int], list[str]] = {}
    for meter in meters:
        wanted.setdefault((meter.specifier_id, meter.period_s), []).append(meter.r_id)
    for specifier_id, point in points(STATUS):
        wanted.setdefault((specifier_id, _period_s(point, step_s)), []).append(point.r_id)
    requests = tuple(
        standing_request(new_id("rpt"), spec, r_ids, period_s, step_s, now)
        for (spec, period_s), r_ids in wanted.items()
    )

    capacity_periods_s = {
        spec: max(_period_s(point, step_s), 1)
        for spec, offered in by_id.items()
        if spec == Specifier.CAPACITY.value and len(offered) == 1
        for point in offered.values()
        if point.report_type == CAPACITY_TYPE and point.unit == wire.KW
    }
    requests += tuple(
        capacity_request(new_id("rpt"), spec, by_id[spec], period_s, now)
        for spec, period_s in capacity_periods_s.items()
    )

    def offered(report: wire.Report) -> OfferedReport:
        spec = report.report_specifier_id
        asked = tuple(request.id for request in requests if request.specifier_id == spec)
        stem = (new_id("hist"),) if any(meter.specifier_id == spec for meter in history) else ()
        buffer_s = (report.duration or _NO_END).total_seconds()
        return OfferedReport(names[spec], tuple(by_id[spec]), buffer_s, asked or stem, capacity_periods_s.get(spec))

    return Offer({report.report_specifier_id: offered(report) for report in reports}, meters, history), requests


def report_request(request: ReadingsRequest) -> wire.ReportRequest:
    return wire.ReportRequest(
        report_request_id=wire.ReportRequestId(request.id),
        report_specifier_id=wire.ReportSpecifierId(request.specifier_id),
        granularity=timedelta(seconds=request.period_s),
        report_back_duration=timedelta(seconds=request.report_every_s),
        window=wire.TimeSpan(request.start, request.duration),
        payloads=tuple(wire.SpecifierPayload(wire.RId(r_id)) for r_id in request.r_ids),
    )


def metadata_request(request_id: str, start: datetime) -> wire.ReportRequest:
    """Returns the request that asks a school to send its offer once (rule 327)."""
    return report_request(ReadingsRequest(request_id, "METADATA", ("0",), start))


def was_requested(report: OfferedReport, request_id: str) -> bool:
    """A request for history or for faster readings is known by its stem, so that asking stores nothing."""
    return request_id in report.request_ids or request_id.rpartition("-")[0] in report.request_ids


def _descriptions(
    reports: Sequence[wire.Report], limits: Limits
) -> dict[wire.ReportSpecifierId, dict[str, wire.ReportDescription]]:
    points = sum(len(report.descriptions) for report in reports)
    for count, what, most in ((len(reports), "reports", limits.reports), (points, "data points", limits.data_points)):
        if count > most:
            raise OadrError(wire.Code.INVALID_DATA, f"the offer has {count} {what}; the limit is {most}")
    by_id: dict[wire.ReportSpecifierId, dict[str, wire.ReportDescription]] = {}
    for report in reports:  # Rule 308: with an ID used twice, a reading could not be attributed.
        spec = report.report_specifier_id
        if spec in by_id:
            raise OadrError(wire.Code.INVALID_ID, f"reportSpecifierID {spec} is offered twice")
        by_id[spec] = {point.r_id: point for point in report.descriptions}
        if len(by_id[spec]) < len(report.descriptions):
            raise OadrError(wire.Code.INVALID_ID, f"report {spec} offers the same rID twice")
    return by_id


def _meters(points: Iterable[tuple[str, wire.ReportDescription]], step_s: int) -> Iterator[Meter]:
    for specifier_id, point in points:
        unit = point.unit
        if (
            unit
            and point.reading_type not in _NOT_MEASURED
            and (measure := _MEASURES.get((unit.kind, point.report_type)))
        ):
            devices = tuple(sorted(point.subject.end_device_assets)) if point.subject else ()
            period_s, resources = _period_s(point, step_s), _resources(point.data_source)
            # A broker offers its portfolio beside each programme's part of it, and only the name tells them apart.
            is_sum = point.r_id == PORTFOLIO and point.data_source == _WHOLE_PORTFOLIO and specifier_id in _OWN_REPORTS
            resources = () if is_sum else resources
            meter = Meter(specifier_id, point.r_id, measure, unit.to_kilo, period_s, resources, devices, is_sum=is_sum)
            yield replace(meter, least_period_s=_period_s(point, 1) if point.sampling_rate else None)


def _resources(source: wire.Target | None) -> tuple[str, ...]:
    """A venID names the whole school, so it narrows nothing."""
    kinds = (field.name for field in fields(wire.Target) if source and field.name != "ven_ids")
    return tuple(sorted({f"{kind.removesuffix('s')} {name}" for kind in kinds for name in getattr(source, kind)}))


def _period_s(point: wire.ReportDescription, step_s: int) -> int:
    """The step, or the nearest that the school offers (rule 317)."""
    if not (rate := point.sampling_rate):
        return step_s
    most_s = int(rate.max_period.total_seconds())
    return max(min(step_s, most_s) if most_s > 0 else step_s, math.ceil(rate.min_period.total_seconds()))
