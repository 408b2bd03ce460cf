"""Leaving out a required element is repaired if only one value is possible, and otherwise costs the smallest part."""

import random
from dataclasses import replace

import pytest

from broker.oadr2 import wire
from tests.oadr2.codec.samples import HOUR, MESSAGE_TYPES, NOW, distribution, edited, event, random_value
from tests.oadr2.support.omissions import omissions, without

PARTS = ("oadrEvent", "oadrReportRequest", "oadrReport", "eventResponse", "available", "oadrCancelReport")
PARTS += ("oadrServiceSpecificInfo", "oadrExtensions", "oadrRequestedOadrPollFreq")
ALWAYS_KNOWN = ("requestID", "oadrPendingReports", "components", "itemDescription", "oadrProfiles")
OPT = wire.CreateOpt(
    request_id="", opt_id="day-off", opt_type=wire.OptType.OPT_OUT, opt_reason="x-schedule", ven_id="V",
    created_at=NOW, windows=(wire.TimeSpan(NOW, HOUR), wire.TimeSpan(NOW + 9 * HOUR, HOUR)),
)  # fmt: skip


def request(name="R", specifier="METADATA", r_id="0"):
    return wire.ReportRequest(
        report_request_id=name,
        report_specifier_id=specifier,
        granularity=0 * HOUR,
        report_back_duration=0 * HOUR,
        payloads=(wire.SpecifierPayload(r_id),),
    )


def report(*intervals, **fields):
    return wire.Report(report_specifier_id="usage", created_at=NOW, intervals=intervals, **fields)


def interval(hour, *values):
    readings = tuple(wire.Reading(f"meter{number}", value) for number, value in enumerate(values))
    return wire.ReportInterval(start=None if hour is None else NOW + hour * HOUR, duration=HOUR, readings=readings)


@pytest.mark.parametrize("kind", MESSAGE_TYPES, ids=lambda kind: kind.__name__)
def test_every_omission_is_repaired_or_costs_one_part_or_can_be_answered(kind):
    rng, seen = random.Random(kind.__name__), set()
    for message in (random_value(rng, kind) for _ in range(12)):
        if hasattr(message, "response") and message.response:
            message = replace(message, response=wire.ok("R"))
        for path, data in omissions(message):
            if path in seen:
                continue
            seen.add(path)
            *above, name = path.split("/")
            with pytest.raises(wire.WireError):
                wire.decode(data, strict=True)
            try:
                decoded = wire.decode(data)
            except wire.InvalidMessage as error:
                assert name not in ALWAYS_KNOWN, path
                alone = kind is wire.RegisterReport and len(message.reports) == 1
                assert alone or not set(above) & set(PARTS), path
                assert error.message_type is kind
                continue
            lost = len(decoded.unreadable_parts) + len(decoded.unreadable_events)
            assert type(decoded.message) is kind
            assert lost == 1 or (not lost and {"missing-filler", "empty-element"} & set(decoded.repairs)), path
            assert not (lost and name in ALWAYS_KNOWN), path
    assert seen


@pytest.mark.parametrize(
    ("message", "path"),
    [
        (OPT, "eiTarget"),
        (OPT, "requestID"),
        (distribution(event(target=wire.Target())), "oadrEvent/eiEvent/eiTarget"),
        (distribution(), "oadrEvent/eiEvent/eiEventSignals/eiEventSignal/powerReal/itemUnits"),
        (wire.Response(wire.ok()), "eiResponse/requestID"),
        (wire.CreatedReport(wire.ok("R")), "oadrPendingReports"),
        (wire.RegisterReport("R", (report(),)), "oadrReport/reportRequestID"),
        (wire.CreateReport("R", (request(),)), "oadrReportRequest/reportSpecifier/specifierPayload"),
        (wire.CreateReport("R", (request(),)), "oadrReportRequest/reportSpecifier/specifierPayload/rID"),
        (wire.CreateReport("R", (request(),)), "oadrReportRequest/reportSpecifier/granularity"),
        (
            wire.CreateReport("R", (request(specifier="usage", r_id="meter"),)),
            "oadrReportRequest/reportSpecifier/specifierPayload/readingType",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_only_possible_value_is_filled_in(message, path):
    assert wire.decode(without(message, path)) == wire.Decoded(message, repairs=("missing-filler",))


@pytest.mark.parametrize("name", ["specifierPayload", "granularity"])
def test_a_request_for_data_is_not_guessed_and_spoils_no_other(name):
    message = wire.CreateReport("R", (request("bad", "usage", "meter"), request("good")))
    decoded = wire.decode(without(message, f"oadrReportRequest/reportSpecifier/{name}"))
    assert decoded.message == replace(message, requests=message.requests[1:])
    assert "oadrReportRequest bad" in decoded.fault and name in decoded.fault


def test_a_bad_window_leaves_the_other_days_off():
    decoded = wire.decode(without(OPT, "vavailability/components/available/properties/duration"))
    assert decoded.message == replace(OPT, windows=OPT.windows[1:])


def test_a_bad_reading_leaves_its_interval_in_place_for_those_that_follow_it():
    sent = report(interval(None, 1.5), interval(None, 2.5, 3.5), start=NOW)
    decoded = wire.decode(edited(wire.UpdateReport("R", (sent,)), (">1.5<", ">n/a<"), (">2.5<", "><")))
    first, second = decoded.message.reports[0].intervals
    assert (first.readings, second.readings) == ((), sent.intervals[1].readings[1:])
    assert "oadrReportPayload meter0" in decoded.fault and "1 more" in decoded.fault


@pytest.mark.parametrize(("second_hour", "kept"), [(1, 1), (None, 0)])
def test_a_bad_interval_costs_its_report_only_if_others_take_their_time_from_it(second_hour, kept):
    bad, good = report(interval(0, 1), interval(second_hour, 2)), report(interval(5, 3))
    decoded = wire.decode(edited(wire.UpdateReport("R", (bad, good)), ("06-01T05", "02-30T05")))
    assert decoded.message.reports == (replace(bad, intervals=bad.intervals[1:]),) * kept + (good,)


def test_an_event_with_no_id_spoils_no_other():
    decoded = wire.decode(without(distribution(event("bad"), event()), "oadrEvent/eiEvent/eventDescriptor/eventID"))
    assert decoded.message == distribution(event())
    assert "eventID" in decoded.fault


@pytest.mark.parametrize("kind", [kind for kind in MESSAGE_TYPES if "response" in kind.__annotations__])
def test_a_peers_own_error_is_never_hidden(kind):
    error = wire.EiResponse(463, "who are you?", "R")
    for path, data in omissions(replace(random_value(random.Random(1), kind), response=error)):
        if not path.endswith(("eiResponse", "eiResponse/responseCode", "eiCreatedEvent")):
            response = wire.decode(data).message.response
            assert (response.code, response.description) == (463, "who are you?"), path
            with pytest.raises(wire.WireError, match="463 who are you"):
                wire.decode(data, strict=True)
