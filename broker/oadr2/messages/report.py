"""The messages of the EiReport service."""

from dataclasses import dataclass
from datetime import datetime, timedelta

from broker.oadr2.messages.ids import ReportRequestId, ReportSpecifierId, RequestId, RId, VenId
from broker.oadr2.messages.response import EiResponse
from broker.oadr2.messages.target import Target
from broker.oadr2.messages.units import Feed, Unit
from broker.oadr2.messages.window import TimeSpan

UNREQUESTED = ReportRequestId("0")
"""The reportRequestID inside an offer that nobody asked for."""


@dataclass(frozen=True, slots=True)
class SamplingRate:
    min_period: timedelta
    max_period: timedelta
    on_change: bool = False


@dataclass(frozen=True, slots=True, kw_only=True)
class ReportDescription:
    """One data point on offer."""

    r_id: RId
    report_type: str
    reading_type: str
    unit: Unit | None = None
    subject: Target | None = None
    data_source: Target | None = None
    market_context: str | None = None
    sampling_rate: SamplingRate | None = None


@dataclass(frozen=True, slots=True)
class LoadControlState:
    current: float
    min: float | None = None
    max: float | None = None
    normal: float | None = None


@dataclass(frozen=True, slots=True)
class ResourceStatus:
    online: bool
    manual_override: bool = False
    capacity: LoadControlState | None = None
    level_offset: LoadControlState | None = None
    percent_offset: LoadControlState | None = None
    set_point: LoadControlState | None = None


@dataclass(frozen=True, slots=True)
class Reading:
    """An oadrReportPayload: it has either a `value` or a `status`."""

    r_id: RId
    value: float | None = None
    status: ResourceStatus | None = None
    confidence: int | None = None
    accuracy: float | None = None
    quality: str | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class ReportInterval:
    """`signal_values` holds bare signal payloads, which the schema allows here though they name no data point."""

    start: datetime | None = None
    duration: timedelta | None = None
    uid: str | None = None
    readings: tuple[Reading, ...] = ()
    feeds: tuple[Feed, ...] = ()
    signal_values: tuple[float, ...] = ()


@dataclass(frozen=True, slots=True, kw_only=True)
class Report:
    """An offer, with `descriptions`, or data, with `intervals`."""

    report_specifier_id: ReportSpecifierId
    report_request_id: ReportRequestId = UNREQUESTED
    created_at: datetime
    name: str | None = None
    report_id: str | None = None
    start: datetime | None = None
    duration: timedelta | None = None
    descriptions: tuple[ReportDescription, ...] = ()
    intervals: tuple[ReportInterval, ...] = ()


@dataclass(frozen=True, slots=True)
class SpecifierPayload:
    r_id: RId
    reading_type: str = "x-notApplicable"
    unit: Unit | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class ReportRequest:
    report_request_id: ReportRequestId
    report_specifier_id: ReportSpecifierId
    granularity: timedelta
    report_back_duration: timedelta
    window: TimeSpan | None = None
    payloads: tuple[SpecifierPayload, ...]


@dataclass(frozen=True, slots=True)
class RegisterReport:
    request_id: RequestId
    reports: tuple[Report, ...] = ()
    ven_id: VenId | None = None
    report_request_id: ReportRequestId | None = None


@dataclass(frozen=True, slots=True)
class RegisteredReport:
    response: EiResponse
    requests: tuple[ReportRequest, ...] = ()
    ven_id: VenId | None = None


@dataclass(frozen=True, slots=True)
class CreateReport:
    request_id: RequestId
    requests: tuple[ReportRequest, ...]
    ven_id: VenId | None = None


@dataclass(frozen=True, slots=True)
class CreatedReport:
    response: EiResponse
    pending: tuple[ReportRequestId, ...] = ()
    ven_id: VenId | None = None


@dataclass(frozen=True, slots=True)
class CancelReport:
    request_id: RequestId
    report_request_ids: tuple[ReportRequestId, ...]
    report_to_follow: bool = False
    ven_id: VenId | None = None


@dataclass(frozen=True, slots=True)
class CanceledReport:
    response: EiResponse
    pending: tuple[ReportRequestId, ...] = ()
    ven_id: VenId | None = None


@dataclass(frozen=True, slots=True)
class UpdateReport:
    request_id: RequestId
    reports: tuple[Report, ...] = ()
    ven_id: VenId | None = None


@dataclass(frozen=True, slots=True)
class UpdatedReport:
    response: EiResponse
    cancel_report: CancelReport | None = None
    ven_id: VenId | None = None
