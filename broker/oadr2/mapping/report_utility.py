"""The reports that the utility is offered, its requests as subscriptions, and the sums as reports."""

import hashlib
import math
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np

from broker.errors import OadrError
from broker.oadr2 import wire
from broker.oadr2.mapping.report_offers import HISTORY, STATUS, USAGE
from broker.policy.metering.event_load import Floats
from broker.policy.metering.rollup import COMPLETE, Energy
from broker.policy.metering.subscription import Specifier, Subscription
from broker.policy.programs.program import PORTFOLIO
from broker.policy.site import ProgramId
from broker.settings import Settings

MOST_READINGS = 2000
"""In one message of history."""

_KINDS = {
    Specifier.ENERGY: (USAGE, "usage", wire.KWH, "Direct Read"),
    Specifier.POWER: (USAGE, "usage", wire.KW, "Direct Read"),
    Specifier.STATUS: (STATUS, "x-resourceStatus", None, "x-notApplicable"),
    Specifier.HISTORY: (HISTORY, "usage", wire.KWH, "Direct Read"),
}
_GOOD, _PARTIAL = "Quality Good - Non Specific", "Quality Uncertain - Non Specific"
_MISSING, _UNCHANGED = "Quality Bad - Non Specific", "No New Value - Previous Value Used"


def metadata(program_ids: Sequence[ProgramId], settings: Settings, now: datetime) -> tuple[wire.Report, ...]:
    step = settings.telemetry.interval
    kept = max(settings.retention.readings, step)
    rate = wire.SamplingRate(step, min(timedelta(days=1), kept), on_change=True)
    return tuple(
        wire.Report(
            report_specifier_id=wire.ReportSpecifierId(specifier.value),
            created_at=now,
            name=f"METADATA_{name}",
            duration=kept,
            descriptions=tuple(
                wire.ReportDescription(
                    r_id=wire.RId(r_id),
                    report_type=report_type,
                    reading_type=reading_type,
                    unit=unit,
                    data_source=wire.Target(resource_ids=(r_id,)),
                    sampling_rate=rate,
                )
                for r_id in _points(program_ids)
            ),
        )
        for specifier, (name, report_type, unit, reading_type) in _KINDS.items()
    )


def subscription_of(
    request: wire.ReportRequest, program_ids: Sequence[ProgramId], settings: Settings, now: float
) -> tuple[Subscription, bool]:
    """Also whether its rID had to be repaired. Raises OadrError."""
    try:
        specifier = Specifier(request.report_specifier_id)
    except ValueError:
        reason = f"no report {request.report_specifier_id} is offered; expected one of {', '.join(Specifier)}"
        raise OadrError(wire.Code.INVALID_ID, reason) from None
    offered, asked = _points(program_ids), dict.fromkeys(payload.r_id for payload in request.payloads)
    unknown = [r_id for r_id in asked if r_id not in offered and specifier is not Specifier.METADATA]  # Rule 308.
    if unknown and (settings.strict or len(asked) > 1):
        raise OadrError(wire.Code.INVALID_ID, f"no rID {unknown[0]} is offered; expected one of {', '.join(offered)}")
    step_s = int(settings.telemetry.interval.total_seconds())
    latest = Subscription(
        request.report_request_id,
        specifier,
        {r_id: offered.get(r_id) for r_id in asked},
        made_at=now,
        start=now // step_s * step_s,
        end=None,
        granularity_s=step_s,
        report_s=step_s,
        fingerprint=hashlib.sha256(repr(request).encode()).hexdigest()[:16],
    )
    if specifier is Specifier.HISTORY:
        return _history(latest, request, settings), bool(unknown)
    if not request.report_back_duration:  # Rule 324: granularity and window are then ignored.
        return replace(latest, once=True), bool(unknown)
    return _periodic(latest, request, settings), bool(unknown)


def _history(latest: Subscription, request: wire.ReportRequest, settings: Settings) -> Subscription:
    step_s, kept = latest.granularity_s, settings.retention.readings
    if not (window := request.window) or window.duration < timedelta(0):
        raise _invalid("history needs a reportInterval with a start and a duration")
    since = window.start.timestamp()
    if since < latest.start - kept.total_seconds() or window.duration > kept:  # Rule 340.
        raise _invalid(f"only {wire.format_duration(kept)} of history is kept")
    start = since // step_s * step_s
    until = math.ceil((since + window.duration.total_seconds()) / step_s) * step_s if window.duration else math.inf
    if (end := min(until, latest.start)) <= start:
        raise _invalid("the reportInterval holds no interval that has ended")
    granularity_s = max(int(request.granularity.total_seconds()), step_s)
    report_s = granularity_s * max(MOST_READINGS // len(latest.points), 1)
    return replace(latest, start=start, end=end, granularity_s=granularity_s, report_s=report_s)


def _periodic(latest: Subscription, request: wire.ReportRequest, settings: Settings) -> Subscription:
    step_s, report_s = latest.granularity_s, int(request.report_back_duration.total_seconds())
    granularity_s = int(request.granularity.total_seconds()) or step_s
    window = request.window
    if report_s < 1 or (window and window.duration < timedelta(0)):
        raise _invalid("a duration is negative")
    if latest.specifier is Specifier.METADATA:
        granularity_s = report_s
    elif not step_s <= granularity_s <= report_s:  # Rule 317.
        least = wire.format_duration(settings.telemetry.interval)
        raise _invalid(f"granularity must be at least {least}, and no more than reportBackDuration")
    elif request.report_back_duration > max(settings.retention.readings, settings.telemetry.interval):  # Rule 340.
        raise _invalid(f"only {wire.format_duration(settings.retention.readings)} of readings is kept")
    elif report_s // granularity_s * len(latest.points) > settings.limits.intervals:
        raise _invalid(f"a report would have more than {settings.limits.intervals} intervals")
    start = window.start.timestamp() if window else latest.made_at // granularity_s * granularity_s
    end = start + window.duration.total_seconds() if window and window.duration else None
    on_change = not request.granularity
    return replace(latest, start=start, end=end, granularity_s=granularity_s, report_s=report_s, on_change=on_change)


def as_sent(energy: Energy) -> Energy:
    """Rounded as it is written, so that only a change that the utility would see is sent again."""
    percent = np.where(energy.coverage >= COMPLETE, 100, np.clip(np.rint(energy.coverage * 100), 1, 99))
    return Energy(np.round(energy.kwh, 6) + 0.0, np.where(energy.coverage > 0, percent, 0) / 100)


def digest_of(energy: Energy) -> int:
    return zlib.crc32(energy.kwh.tobytes() + energy.coverage.tobytes())


def data_report(
    subscription: Subscription, edges: Floats, energy: Energy, before: Energy | None, now: datetime
) -> wire.Report:
    """`energy` is by [data point, interval]; for status, 1 stands for online. `before` is the interval before."""
    status = subscription.specifier is Specifier.STATUS
    times = [datetime.fromtimestamp(edge, UTC) for edge in edges.tolist()]
    rows = [
        (index, reading)
        for row, r_id in enumerate(subscription.points)
        for index, reading in _readings(subscription, wire.RId(r_id), edges, energy, before, row)
    ]
    rows.sort(key=lambda row: row[0])
    # One reading to an interval, which is all that some VTNs can read. Rule 342: point data has no duration.
    intervals = tuple(
        wire.ReportInterval(start=times[n], duration=None if status else times[n + 1] - times[n], readings=(reading,))
        for n, reading in rows
    )
    first, last = rows[0][0], rows[-1][0]
    return wire.Report(
        report_specifier_id=wire.ReportSpecifierId(subscription.specifier.value),
        report_request_id=wire.ReportRequestId(subscription.id),
        created_at=now,
        name=_KINDS[subscription.specifier][0],
        start=times[first],
        duration=None if status else times[last + 1] - times[first],
        intervals=intervals,
    )


def _readings(
    subscription: Subscription, r_id: wire.RId, edges: Floats, energy: Energy, before: Energy | None, row: int
) -> Iterator[tuple[int, wire.Reading]]:
    def reading(index: int, quality: str | None = None) -> wire.Reading:
        value, coverage = values[index]
        quality = _MISSING if not coverage else quality or (_GOOD if coverage == 1 else _PARTIAL)  # Rule 318.
        if subscription.specifier is Specifier.STATUS:
            return wire.Reading(r_id, status=wire.ResourceStatus(online=bool(value)), quality=quality)
        if subscription.specifier is Specifier.POWER:
            value = round(value * 3600 / float(edges[index + 1] - edges[index]), 6)
        return wire.Reading(r_id, value, confidence=round(coverage * 100), quality=quality)

    values = list(zip(energy.kwh[row].tolist(), energy.coverage[row].tolist(), strict=True))
    previous = [(before.kwh[row, -1], before.coverage[row, -1]) if before else None, *values]
    shown = [n for n, value in enumerate(values) if not subscription.on_change or value != previous[n]]
    yield from ((index, reading(index)) for index in shown)
    if not shown:  # Rule 317.
        yield len(values) - 1, reading(len(values) - 1, _UNCHANGED)


def _points(program_ids: Sequence[ProgramId]) -> dict[str, ProgramId | None]:
    return {PORTFOLIO: None} | {program: program for program in program_ids if program != PORTFOLIO}


def _invalid(reason: str) -> OadrError:
    return OadrError(wire.Code.INVALID_DATA, reason)
