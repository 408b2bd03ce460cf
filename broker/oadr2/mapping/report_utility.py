"""The reports that the utility is offered, its requests as subscriptions, and the sums as reports."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, timedelta

from broker.errors import OadrError
from broker.oadr2 import wire
from broker.oadr2.mapping.report_offers import CAPACITY, CAPACITY_TYPE, HISTORY, STATUS, USAGE
from broker.policy.metering.report_content import MOST_READINGS, ReportContent, ReportQuality, ReportValue
from broker.policy.metering.subscription import Specifier, Subscription
from broker.policy.programs.program import PORTFOLIO
from broker.policy.site import ProgramId
from broker.policy.timeline import SECOND
from broker.settings import Settings
from broker.store.records.reports import PendingReply

_KINDS = {
    Specifier.ENERGY: (USAGE, "usage", wire.KWH, "Direct Read"),
    Specifier.POWER: (USAGE, "usage", wire.KW, "Direct Read"),
    Specifier.STATUS: (STATUS, "x-resourceStatus", None, "x-notApplicable"),
    Specifier.HISTORY: (HISTORY, "usage", wire.KWH, "Direct Read"),
    Specifier.CAPACITY: (CAPACITY, CAPACITY_TYPE, wire.KW, "Projected"),
}
_QUALITIES = {
    ReportQuality.GOOD: "Quality Good - Non Specific",
    ReportQuality.UNCERTAIN: "Quality Uncertain - Non Specific",
    ReportQuality.MISSING: "Quality Bad - Non Specific",
}
_UNCHANGED = "No New Value - Previous Value Used"


def metadata(program_ids: Sequence[ProgramId], settings: Settings, now: datetime) -> tuple[wire.Report, ...]:
    step = settings.telemetry.interval
    kept = max(settings.retention.readings, step)
    rate = wire.SamplingRate(step, min(timedelta(days=1), kept), on_change=True)
    rates = dict.fromkeys(_KINDS.keys() - {Specifier.CAPACITY}, rate)
    if every := capacity_period(settings):
        rates[Specifier.CAPACITY] = wire.SamplingRate(every, every)
    return tuple(
        wire.Report(
            report_specifier_id=wire.ReportSpecifierId(specifier.value),
            created_at=now,
            name=f"x-METADATA_{name[2:]}" if name.startswith("x-") else f"METADATA_{name}",
            duration=kept,
            descriptions=tuple(
                wire.ReportDescription(
                    r_id=wire.RId(r_id),
                    report_type=report_type,
                    reading_type=reading_type,
                    unit=unit,
                    data_source=wire.Target(resource_ids=(r_id,)),
                    sampling_rate=rates[specifier],
                )
                for r_id in _points(specifier, program_ids)
            ),
        )
        for specifier, (name, report_type, unit, reading_type) in _KINDS.items()
        if specifier in rates
    )


def capacity_period(settings: Settings) -> timedelta | None:
    """Returns how often available capacity is reported, in whole seconds, if it is offered."""
    every = settings.upstream.report_capacity_every if settings.upstream else None
    return every // SECOND * SECOND if every else None


def subscription_of(
    request: wire.ReportRequest, program_ids: Sequence[ProgramId], settings: Settings, now: float
) -> tuple[Subscription, bool]:
    """Returns the request as a subscription, and whether its rID had to be repaired. Raises OadrError."""
    specifiers = [each.value for each in Specifier if each is not Specifier.CAPACITY or capacity_period(settings)]
    if request.report_specifier_id not in specifiers:
        reason = f"no report {request.report_specifier_id} is offered; expected one of {', '.join(specifiers)}"
        raise OadrError(wire.Code.INVALID_ID, reason)
    specifier = Specifier(request.report_specifier_id)
    offered, asked = _points(specifier, program_ids), dict.fromkeys(payload.r_id for payload in request.payloads)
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
    if latest.specifier in (Specifier.METADATA, Specifier.CAPACITY):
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
    on_change = not request.granularity and latest.specifier is not Specifier.CAPACITY
    return replace(latest, start=start, end=end, granularity_s=granularity_s, report_s=report_s, on_change=on_change)


def data_report(content: ReportContent, now: datetime) -> wire.Report:
    subscription = content.subscription
    is_status = subscription.specifier is Specifier.STATUS
    values = content.values()
    # One reading to an interval, which is all that some VTNs can read. Rule 342: point data has no duration.
    intervals = tuple(
        wire.ReportInterval(
            start=value.start,
            duration=None if is_status else value.end - value.start,
            readings=(_reading(value, is_status),),
        )
        for value in values
    )
    return wire.Report(
        report_specifier_id=wire.ReportSpecifierId(subscription.specifier.value),
        report_request_id=wire.ReportRequestId(subscription.id),
        created_at=now,
        name=_KINDS[subscription.specifier][0],
        start=values[0].start,
        duration=None if is_status else values[-1].end - values[0].start,
        intervals=intervals,
    )


def _reading(value: ReportValue, is_status: bool) -> wire.Reading:
    quality = _UNCHANGED if value.unchanged and value.coverage else _QUALITIES[value.quality]  # Rules 317 and 318.
    if is_status:
        return wire.Reading(wire.RId(value.point), status=wire.ResourceStatus(bool(value.value)), quality=quality)
    return wire.Reading(wire.RId(value.point), value.value, confidence=round(value.coverage * 100), quality=quality)


def stored_reply(
    message: wire.CreatedReport | wire.CanceledReport, holds: Sequence[str], made_at: float
) -> PendingReply:
    response = message.response
    return PendingReply(
        answers="request" if isinstance(message, wire.CreatedReport) else "cancellation",
        in_reply_to=response.request_id,
        code=int(response.code),
        description=response.description,
        pending=message.pending,
        ven_id=message.ven_id,
        holds=tuple(holds),
        made_at=made_at,
    )


def reply_message(reply: PendingReply) -> wire.CreatedReport | wire.CanceledReport:
    kind = wire.CreatedReport if reply.answers == "request" else wire.CanceledReport
    response = wire.EiResponse(reply.code, reply.description, wire.RequestId(reply.in_reply_to))
    ven_id = None if reply.ven_id is None else wire.VenId(reply.ven_id)
    return kind(response, tuple(map(wire.ReportRequestId, reply.pending)), ven_id)


def _points(specifier: Specifier, program_ids: Sequence[ProgramId]) -> dict[str, ProgramId | None]:
    if specifier is Specifier.CAPACITY:
        return {PORTFOLIO: None}
    return {PORTFOLIO: None} | {program: program for program in program_ids if program != PORTFOLIO}


def _invalid(reason: str) -> OadrError:
    return OadrError(wire.Code.INVALID_DATA, reason)
