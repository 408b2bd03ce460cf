"""Reading is lenient and names its repairs; writing is strict."""

import json
from datetime import UTC, datetime, timedelta, timezone

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from broker.oadr3 import messages as m
from broker.oadr3.codec import JsonLimits, decode, decode_file, decode_list, encode, to_json
from tests.oadr3.support.openapi import schema_faults

V3_0, V3_1 = m.ApiVersion
NOON = datetime(2030, 7, 1, 12, tzinfo=UTC)
seeded = settings(max_examples=60, derandomize=True, database=None, deadline=None, suppress_health_check=HealthCheck)


def event(payload_type="SIMPLE", values=(1,), start="2030-07-01T12:00:00Z", length="PT1H", **fields):
    return {
        "programID": "p",
        "intervalPeriod": {"start": start, "duration": length},
        "intervals": [{"id": 0, "payloads": [{"type": payload_type, "values": values}]}],
    } | fields


def read(data, kind=m.EventObject, version=V3_1, **options):
    return decode(data if isinstance(data, bytes) else json.dumps(data).encode(), kind, version, **options)


CELSIUS = {"objectType": "EVENT_PAYLOAD_DESCRIPTOR", "payloadType": "T", "units": "CELSIUS"}


@pytest.mark.parametrize(
    ("faulty", "proper", "repair"),
    [
        (b"\xef\xbb\xbf" + json.dumps(event()).encode(), event(), "byte_order_mark"),
        (event(event_name="a"), event(eventName="a"), "field_name"),
        (event(priority="1"), event(priority=1), "number_as_text"),
        (event(priority=""), event(), "empty_text"),
        (event(programID=7), event(programID="7"), "text_as_number"),
        (event(values=[1.0]), event(), "integer_as_float"),
        (event(values=1), event(), "lone_value"),
        (event(start="2030-07-01 20:00:00+08:00"), event(), "time_format"),
        (event(start="0000-00-00"), event(start="0001-01-01T00:00:00Z"), "time_format"),
        (event(length="pt1h"), event(length="P0Y0M0DT1H0M0S"), "duration_format"),
        (event(length="P1Y"), event(length="P365D"), "calendar_duration"),
        (event(createdDateTime="12:22:12"), event(), "unreadable_timestamp"),
        (event(id="e"), event(id="e", objectType="EVENT"), "missing_object_type"),
        (event("X", [{"a": None}]), event("X", ['{"a": null}']), "structured_value"),
        (event(intervals=[{"payloads": []}]), event(intervals=[{"id": 0, "payloads": []}]), "missing_interval_id"),
        (
            event(payloadDescriptors=[CELSIUS | {"units": "CELCIUS"}]),
            event(payloadDescriptors=[CELSIUS]),
            "unit_spelling",
        ),
    ],
)
def test_harmless_fault_is_repaired_and_named(faulty, proper, repair):
    assert read(faulty).value == read(proper).value
    assert read(faulty).repairs == {repair}
    assert read(proper).repairs == set()


@pytest.mark.parametrize(
    ("data", "text"),
    [
        (b'{\n"programID": }', "the message is not JSON: Expecting value at line 2, column 14"),
        (b'{"programID": "p", "eventName": "\xff"}', "eventName is not valid Unicode"),
        (b"[" * 100_000, "nested more than 16 levels"),
        (b'{"a":' + b"[" * 16 + b"]" * 16 + b"}", "nested more than 16 levels"),
        (b"9" * 5000, "too many digits"),
        (b" " * (2**22 + 1), "at most 4194304"),
        (event(values=[1] * 50_000), "more than 50000 values"),
        ({}, "programID is missing"),
        (event(programID="a/b"), 'programID is "a/b"; expected only ASCII letters'),
        (event(programID="a\n"), "expected only ASCII letters"),
        (event(objectType="REPORT"), 'objectType is "REPORT"; expected EVENT'),
        (event(priority=-1), "priority is -1; expected 0 to"),
        (event("PRICE", ["0.17"]), 'intervals[0].payloads[0].values[0] is "0.17"; expected a number'),
        (event("PRICE", [float("nan")]), "is NaN; expected a number"),
        (event("USAGE", [None]), "is null; expected a number"),
        (event(values=[1.5]), "is 1.5; expected a whole number"),
        (event(values=[True]), "is true; expected a whole number"),
        (event(start="2030-07-01T12:00:00"), "add Z or an offset"),
        (event(start="2030-02-30T12:00:00Z"), "expected a time"),
        (event(length=""), 'intervalPeriod.duration is ""; expected a duration'),
        (event(targets=[{"type": "GROUP", "values": []}]), "targets[0].values is empty"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusal_gives_the_field_and_cause(data, text):
    with pytest.raises(m.JsonMessageError) as caught:
        read(data)
    assert text in str(caught.value)


def test_time_without_an_offset_is_in_the_given_zone():
    decoded = read(event(start="2030-07-01T20:00:00"), zone=timezone(timedelta(hours=8)))
    assert (decoded.value.interval_period.start, decoded.repairs) == (NOON, {"time_without_offset"})


def test_unreadable_event_spoils_no_other_and_keeps_its_id():
    items = [event(id="a"), event("PRICE", [float("inf")], id="b"), None, event(), event(id="c")]
    page = decode_list(json.dumps(items).encode(), m.EventObject, V3_0)
    assert [decoded.value.id for decoded in page.objects] == ["a", "c"]
    assert [(item.index, item.id) for item in page.unreadable] == [(1, "b"), (2, None), (3, None)]
    assert page.count == 5


@pytest.mark.parametrize("body", [b"null", b'{"events": []}', b"", b"[{}, {}, {}]"])
def test_what_is_no_list_or_too_long_is_never_an_empty_list(body):
    with pytest.raises(m.JsonMessageError):
        decode_list(body, m.EventObject, V3_1, limits=JsonLimits(max_objects=2))


def test_typed_targets_take_lists_and_numbers():
    value = read(event(targets=[{"type": "VEN_NAME", "values": [12, "a"]}]), version=V3_0).value
    assert to_json(value, V3_0)["targets"] == [{"type": "VEN_NAME", "values": ["12", "a"]}]
    assert to_json(value, V3_1, request=True)["targets"] == ["12", "a"]


def test_level_is_written_as_an_integer_and_the_object_type_always():
    value = m.EventObject(program_id="p", intervals=(m.IntervalObject(0, (m.ValuesMap("SIMPLE", (2.0,)),)),))
    assert b'"values":[2]' in encode(value, V3_0)
    assert to_json(value, V3_0)["objectType"] == "EVENT"


@pytest.mark.parametrize(
    ("data", "changes", "version", "field"),
    [
        (event(), {}, V3_1, "id"),
        (event(), {"program_id": "a b"}, V3_0, "programID"),
        (event(intervals=[]), {}, V3_0, "intervals"),
        (event(duration="P1D"), {}, V3_0, "duration"),
        (event(start=None), {}, V3_0, "intervalPeriod.start"),
        (event("PRICE", [1, 2]), {}, V3_0, "intervals[0].payloads[0].values"),
    ],
)
def test_what_a_version_cannot_say_is_not_written(data, changes, version, field):
    with pytest.raises(m.JsonMessageError) as caught:
        encode(replace(read(data).value, **changes), version)
    assert caught.value.field == field


def test_program_fields_of_3_0_are_attributes_in_3_1():
    program = read({"programName": "a", "country": "TW"}, m.ProgramObject, V3_0).value
    assert to_json(program, V3_0)["country"] == "TW"
    assert to_json(program, V3_1, request=True)["attributes"] == [{"type": "COUNTRY", "values": ["TW"]}]


def test_token_is_read_in_any_case_written_as_bearer_and_never_shown():
    token = read({"access_token": "s3cret", "token_type": "bearer", "expires_in": "60"}, m.TokenReply).value
    assert to_json(token, V3_1) == {"access_token": "s3cret", "token_type": "Bearer", "expires_in": 60}
    assert "s3cret" not in repr(token)


def test_notifiers_may_leave_out_webhook():
    assert read({}, m.NotifiersReply).value == m.NotifiersReply(webhook=False)


@pytest.mark.parametrize(
    ("value", "schema"),
    [
        (m.ProblemReply("Not found", 404, "No such event"), "problem"),
        (m.TokenReply("t", 60), "clientCredentialResponse"),
        (m.TokenErrorReply("invalid_client", "Wrong secret"), "authError"),
        (m.AuthServerReply("https://vtn.example/auth/token"), "authServerInfo"),
        (m.NotifiersReply(True), "notifiersResponse"),
    ],
)
def test_reply_is_valid_and_recognised(value, schema):
    assert schema_faults(V3_1, schema, to_json(value, V3_1)) == []
    assert decode_file(encode(value, V3_1)).objects[0].value == value


@pytest.mark.parametrize(
    ("data", "version"),
    [
        (event(targets=[{"type": "GROUP", "values": ["a"]}]), V3_0),
        (event(start="0000-00-00"), V3_0),
        (event(targets=["a"]), V3_1),
        ({"programID": "p", "eventID": "e", "clientName": "c", "resources": []}, V3_0),
        ({"eventID": "e", "clientName": "c", "resources": []}, V3_1),
        ({"venName": "v"}, V3_0),
        ({"venName": "v", "objectType": "VEN_VEN_REQUEST"}, V3_1),
    ],
)
def test_version_of_a_lone_file_is_detected(data, version):
    assert decode_file(json.dumps(data).encode()).objects[0].version is version


def tuples(strategy, min_size=0):
    return st.lists(strategy, min_size=min_size, max_size=3).map(tuple)


names = st.text("abc_-09", min_size=1, max_size=8)
times = st.datetimes(min_value=datetime.min.replace(year=2), timezones=st.just(UTC))  # noqa: DTZ901
durations = st.timedeltas(timedelta(0), timedelta(days=4000)) | st.just(m.FOREVER)
numbers = st.floats(allow_nan=False, allow_infinity=False) | st.integers(-(2**63), 2**63)
periods = st.none() | st.builds(m.IntervalPeriod, times | st.just(m.BEGINNING_OF_TIME), st.none() | durations)
private_values = tuples(numbers | st.booleans() | st.text('a校"\\\n') | st.builds(m.CurvePoint, numbers, numbers))
payloads = st.builds(m.ValuesMap, names, private_values) | st.builds(m.ValuesMap, st.just("PRICE"), st.tuples(numbers))
intervals = tuples(st.builds(m.IntervalObject, st.integers(-5, 5), tuples(payloads), periods), min_size=1)


@pytest.mark.parametrize("version", m.ApiVersion)
@seeded
@given(data=st.data())
def test_what_is_written_is_valid_and_reads_back_unchanged(version, data):
    draw = data.draw
    stored = {"id": draw(names), "created_date_time": draw(times), "modification_date_time": draw(times)}
    own = {"program_id": "p"} if version is V3_0 else {"client_id": "c"}
    resources = (m.ReportResource(draw(names), draw(intervals), draw(periods)),)
    report = m.ReportObject(**stored, **own, event_id=draw(names), client_name="學校", resources=resources)
    sent = m.EventObject(
        **stored,
        program_id=draw(names),
        priority=draw(st.none() | st.integers(0, 9)),
        targets=(m.TargetLabel(draw(names), "VEN_NAME" if version is V3_0 else None),),
        report_descriptors=(m.ReportDescriptor("USAGE", units="KWH", historical=draw(st.booleans())),),
        interval_period=draw(periods),
        intervals=draw(intervals),
    )
    notification = m.NotificationObject(draw(st.sampled_from(m.CrudOperation)), sent)
    for schema, value in (("report", report), ("notification", notification)):
        written = encode(value, version)
        assert schema_faults(version, schema, json.loads(written)) == []
        decoded = decode(written, type(value), version)
        assert (decoded.value, decoded.repairs) == (value, set())


def mutations(node):
    """Yields the message with each of its values in turn replaced by each kind of wrong one."""
    yield from (
        None,
        True,
        -1,
        1e300,
        10**400,
        "",
        "\ud800",
        "P99999999999D",
        "9999-12-31T23:59:59-12:00",
        [],
        [[]],
        {},
    )
    if isinstance(node, dict):
        yield from (node | {name: changed} for name in node for changed in mutations(node[name]))
    elif isinstance(node, list):
        yield from ([changed] for changed in mutations(node[0]))


@pytest.mark.parametrize(
    "message",
    [
        event(values=[1], duration="P1D", targets=[{"type": "GROUP", "values": ["a"]}], payloadDescriptors=[CELSIUS]),
        {"operation": "PUT", "objectType": "PROGRAM", "object": {"programName": "a", "payloadDescriptors": [CELSIUS]}},
        {"clientName": "c", "objectOperations": [{"objects": ["EVENT"], "operations": ["PUT"], "callbackUrl": "ab"}]},
        {
            "eventID": "e",
            "clientName": "c",
            "resources": [event(values=[1], resourceName="r", payloadDescriptors=[CELSIUS])],
        },
    ],
)
def test_any_wrong_value_is_read_or_refused_in_printable_words(message):
    refusals = []
    for changed in mutations(message):
        try:
            for decoded in decode_file(json.dumps(changed).encode()).objects:
                if isinstance(decoded.value, m.EventObject):
                    m.place_event(decoded.value, first_seen=NOON, until=NOON + timedelta(days=1))
                if isinstance(decoded.value, m.ReportObject):
                    m.place_report(decoded.value, None, first_seen=NOON)
        except m.JsonMessageError as error:
            refusals.append(str(error))
    assert refusals
    assert all(text.isprintable() for text in refusals)
