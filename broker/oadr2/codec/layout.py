"""Where each field of each value lies in the XML; the schema gives the namespaces, the order and what repeats."""

import types
import typing
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from broker.oadr2.codec.grammar import Child, Element
from broker.oadr2.messages import event, opt, registration, report, target, units, window

_FLOAT = "payloadFloat/value"
_ANY_UNIT = "*"

# A field of one of these names lies here, unless its class says otherwise.
_USUAL = {
    "request_id": "requestID",
    "response": "eiResponse",
    "ven_id": "venID",
    "vtn_id": "vtnID",
    "registration_id": "registrationID",
    "event_id": "eventID",
    "modification_number": "modificationNumber",
    "opt_id": "optID",
    "opt_type": "optType",
    "r_id": "rID",
    "report_request_id": "reportRequestID",
    "report_specifier_id": "reportSpecifierID",
    "reading_type": "readingType",
    "code": "responseCode",
    "description": "responseDescription",
    "created_at": "createdDateTime",
    "market_context": "marketContext",
    "start": "dtstart/date-time",
    "duration": "duration/duration",
    "uid": "uid/text",
    "intervals": "intervals/interval",
    "target": "eiTarget",
    "resource_ids": "resourceID",
    "unit": _ANY_UNIT,
    "reports": "oadrReport",
    "requests": "oadrReportRequest",
    "pending": "oadrPendingReports/reportRequestID",
    "info": "oadrInfo",
}


def _under(wrapper: str, *usual: str, **paths: str) -> dict[str, str]:
    return {name: f"{wrapper}/{path}" for name, path in ({name: _USUAL[name] for name in usual} | paths).items()}


_WINDOW = _under(
    "properties",
    "start",
    "duration",
    start_after="tolerance/tolerate/startafter",
    notification="x-eiNotification/duration",
    ramp_up="x-eiRampUp/duration",
    recovery="x-eiRecovery/duration",
)

_PATHS: dict[type, dict[str, str]] = {
    window.TimeSpan: _WINDOW,
    target.Target: {
        "aggregated_pnodes": "aggregatedPnode/node",
        "end_device_assets": "endDeviceAsset/mrid",
        "meter_assets": "meterAsset/mrid",
        "pnodes": "pnode/node",
        "service_areas": "serviceArea",
        "service_delivery_points": "serviceDeliveryPoint/node",
        "service_locations": "serviceLocation",
        "transport_interfaces": "transportInterface",
        "group_ids": "groupID",
        "group_names": "groupName",
        "ven_ids": "venID",
        "party_ids": "partyID",
    },
    target.TransportInterface: {"point_of_receipt": "pointOfReceipt", "point_of_delivery": "pointOfDelivery"},
    units.Unit: {
        "description": "itemDescription",
        "units": "itemUnits",
        "scale": "siScaleCode",
        "power_attributes": "powerAttributes",
        "pulse_factor": "pulseFactor",
    },
    units.PowerAttributes: {"hertz": "hertz", "voltage": "voltage", "ac": "ac"},
    event.EiInterval: {"value": f"signalPayload/{_FLOAT}"},
    event.Signal: {
        "name": "signalName",
        "type": "signalType",
        "signal_id": "signalID",
        "current_value": f"currentValue/{_FLOAT}",
    },
    event.Baseline: {"baseline_id": "baselineID", "name": "baselineName"},
    event.EiEvent: {
        **_under(
            "eiEvent/eventDescriptor",
            "event_id",
            "modification_number",
            "created_at",
            modified_at="modificationDateTime",
            modification_reason="modificationReason",
            priority="priority",
            market_context="eiMarketContext/marketContext",
            status="eventStatus",
            test_event="testEvent",
            vtn_comment="vtnComment",
        ),
        **_under("eiEvent/eiActivePeriod", **_WINDOW),
        **_under("eiEvent/eiEventSignals", signals="eiEventSignal", baseline="eiEventBaseline"),
        **_under("eiEvent", "target"),
        "response_required": "oadrResponseRequired",
    },
    event.EventResponse: _under("qualifiedEventID", "event_id", "modification_number"),
    event.DistributeEvent: {"events": "oadrEvent"},
    event.CreatedEvent: _under("eiCreatedEvent", "response", "ven_id", event_responses="eventResponses/eventResponse"),
    event.RequestEvent: _under("eiRequestEvent", "request_id", "ven_id", reply_limit="replyLimit"),
    opt.CreateOpt: {
        "opt_reason": "optReason",
        "windows": "vavailability/components/available",
        "event": "qualifiedEventID",
        "device_class": "oadrDeviceClass",
    },
    report.SamplingRate: {"min_period": "oadrMinPeriod", "max_period": "oadrMaxPeriod", "on_change": "oadrOnChange"},
    report.ReportDescription: {
        "report_type": "reportType",
        "subject": "reportSubject",
        "data_source": "reportDataSource",
        "sampling_rate": "oadrSamplingRate",
    },
    report.LoadControlState: {"current": "oadrCurrent", "min": "oadrMin", "max": "oadrMax", "normal": "oadrNormal"},
    report.ResourceStatus: {
        "online": "oadrOnline",
        "manual_override": "oadrManualOverride",
        **_under(
            "oadrLoadControlState",
            capacity="oadrCapacity",
            level_offset="oadrLevelOffset",
            percent_offset="oadrPercentOffset",
            set_point="oadrSetPoint",
        ),
    },
    report.Reading: {
        "value": _FLOAT,
        "status": "oadrPayloadResourceStatus",
        "confidence": "confidence",
        "accuracy": "accuracy",
        "quality": "oadrDataQuality",
    },
    report.ReportInterval: {
        "readings": "oadrReportPayload",
        "feeds": "oadrGBPayload",
        "signal_values": f"signalPayload/{_FLOAT}",
    },
    report.Report: {"name": "reportName", "report_id": "eiReportID", "descriptions": "oadrReportDescription"},
    report.ReportRequest: _under(
        "reportSpecifier",
        "report_specifier_id",
        granularity="granularity/duration",
        report_back_duration="reportBackDuration/duration",
        window="reportInterval",
        payloads="specifierPayload",
    ),
    report.CancelReport: {"report_request_ids": "reportRequestID", "report_to_follow": "reportToFollow"},
    report.UpdatedReport: {"cancel_report": "oadrCancelReport"},
    registration.Profile: {"name": "oadrProfileName", "transports": "oadrTransports/oadrTransport/oadrTransportName"},
    registration.Info: {"key": "oadrKey", "value": "oadrValue"},
    registration.ServiceInfo: {"service": "oadrServiceName"},
    registration.Extension: {"name": "oadrExtensionName"},
    registration.CreatePartyRegistration: {
        "profile_name": "oadrProfileName",
        "transport_name": "oadrTransportName",
        "transport_address": "oadrTransportAddress",
        "report_only": "oadrReportOnly",
        "xml_signature": "oadrXmlSignature",
        "ven_name": "oadrVenName",
        "http_pull_model": "oadrHttpPullModel",
    },
    registration.CreatedPartyRegistration: {
        "profiles": "oadrProfiles/oadrProfile",
        "poll_every": "oadrRequestedOadrPollFreq/duration",
        "service_info": "oadrServiceSpecificInfo/oadrService",
        "extensions": "oadrExtensions/oadrExtension",
    },
}


@dataclass(frozen=True, slots=True)
class Binding:
    """One field: its type without `tuple` or `None` around it, and the elements that lead to it."""

    name: str
    type: Any
    repeats: bool
    optional: bool
    path: tuple[Child, ...]


def bindings(cls: type, element: Element) -> Iterator[Binding]:
    """The fields of `cls` that `element` has room for. A unit gets one binding for each kind."""
    paths = _USUAL | _PATHS.get(cls, {})
    for name, hint in typing.get_type_hints(cls).items():
        repeats = typing.get_origin(hint) is tuple
        optional = typing.get_origin(hint) in (types.UnionType, typing.Union)
        inner = typing.get_args(hint)[0] if repeats or optional else hint
        if cls is units.Unit and paths.get(name) not in element.children:
            continue
        for path in list(units.UnitKind) if paths[name] == _ANY_UNIT else [paths[name]]:
            yield Binding(name, inner, repeats, optional, tuple(_steps(element, path)))


def _steps(element: Element, path: str) -> Iterator[Child]:
    for name in path.split("/"):
        yield element.children[name]
        element = element.children[name].element
