"""Events keep their meaning between OpenADR 2 and 3."""

import json
from dataclasses import replace
from datetime import timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from broker.oadr2 import wire
from broker.oadr2.mapping.event import check_writable, from_wire
from broker.oadr3 import messages as m
from broker.oadr3.codec import decode, decode_file, encode, to_json
from broker.oadr3.mapping.ids import object_id
from broker.oadr3.mapping.school_event import write_event
from broker.oadr3.mapping.utility_event import UtilityEvent, events_in, is_cancelled, read_event
from broker.policy.capabilities import BY_PROFILE
from broker.policy.dispatching.dispatch import Reason
from broker.policy.event import meaning_of
from broker.policy.events.full_event import EventSignal, SignalInterval, SignalType
from broker.policy.events.main_signal import for_policy
from broker.policy.events.normalise import normalise
from broker.policy.programs.policy import Programs
from broker.policy.rejection import Rejected
from broker.simulator.events import plain_event, shed_event, temperature_event
from tests.oadr3.support.openapi import schema_faults
from tests.support.policy import MINUTE, NOTICE, START, Portfolio, event, program, shipped
from tests.support.reference import reference_dir

V3_0, V3_1 = m.ApiVersion
HOUR = 60 * MINUTE
TAIPOWER = shipped("taipower-schools")
SHED, CEILING = TAIPOWER["shed"], program(value_means="ceiling")
RELAY = program(strategy="relay", value_means=None)
RELATIVE = "DISPATCH_SETPOINT_RELATIVE"


def written(event_2, rules, version=V3_1):
    return write_event(normalise(from_wire(event_2), rules, strict=False).template, rules, version, NOTICE)


def payloads(event_3):
    return [{payload.type: payload.values[0] for payload in each.payloads} for each in event_3.intervals]


def interval(minute=None, minutes=None, **values):
    period = {"start": None if minute is None else (START + minute * MINUTE).isoformat()}
    period["duration"] = minutes if minutes is None or isinstance(minutes, str) else f"PT{minutes}M"
    listed = [{"type": name, "values": each if isinstance(each, list) else [each]} for name, each in values.items()]
    return {"id": 0, "intervalPeriod": period, "payloads": listed}


def source(*intervals, units=(), version=V3_1, **fields):
    body = {"id": "E1", "programID": "1", "intervalPeriod": {"start": START.isoformat(), "duration": "PT1H"}}
    body |= {
        "intervals": intervals,
        "payloadDescriptors": [{"payloadType": t, "units": u} for t, u in dict(units).items()],
    }
    event_3 = decode(json.dumps(body | fields).encode(), m.EventObject, version).value
    return UtilityEvent(event_3, m.ProgramObject(program_name="any"), version, NOTICE)


def read(rules, *intervals, now=NOTICE, **fields):
    full = normalise(read_event(source(*intervals, **fields), rules, now), rules, strict=False).template
    check_writable(full)
    return full


def steps(signal):
    return [(each.duration / MINUTE, each.value) for each in signal.intervals]


def codes(losses):
    return [loss.code.removeprefix("openadr3.") for loss in losses]


def test_an_amount_to_shed_is_a_negative_change_and_a_ceiling_a_set_point():
    assert payloads(written(shed_event(START, 12), SHED).event) == [{RELATIVE: -12}]
    assert payloads(written(shed_event(START, 12), CEILING).event) == [{"DISPATCH_SETPOINT": 12}]
    [signal] = read(SHED, interval(**{RELATIVE: -12})).signals
    assert (signal.name, signal.type, steps(signal)) == ("LOAD_DISPATCH", "setpoint", [(60, 12)])
    [signal] = read(CEILING, interval(**{RELATIVE: -12})).signals
    assert (signal.type, steps(signal)) == ("delta", [(60, -12)])


@pytest.mark.parametrize(
    ("payload", "advice"),
    [
        ({"DISPATCH_SETPOINT": 12}, "payload_type"),
        ({"IMPORT_CAPACITY_LIMIT": 12}, "payload_type"),
        ({RELATIVE: 12}, "shed_sign"),
        ({"SHED_KW": 12}, "payload_type"),
    ],
)
def test_what_does_not_say_shed_is_never_taken_as_an_amount_to_shed(payload, advice):
    with pytest.raises(Rejected, match=f"openadr3.utility.{advice}"):
        read(SHED, interval(**payload))


def test_each_face_may_have_its_own_payload_type_and_sign():
    rules = program(openadr3={"utility": {"payload_type": "DISPATCH_SETPOINT", "shed_sign": "positive"}})
    full = read(rules, interval(DISPATCH_SETPOINT=12))
    assert payloads(write_event(full, rules, V3_1, NOTICE).event) == [{RELATIVE: -12}]
    rules = program(openadr3={"schools": {"payload_type": "SHED_KW", "shed_sign": "positive"}})
    assert payloads(written(shed_event(START, 12), rules).event) == [{"SHED_KW": 12}]


def test_temperatures_carry_their_unit():
    rules = TAIPOWER["temperature"]
    assert written(temperature_event(START), rules).event.payload_descriptors[0].units == "CELSIUS"
    full = read(rules, interval(CONTROL_SETPOINT=78.8), units={"CONTROL_SETPOINT": "FAHRENHEIT"})
    assert (full.signals[0].unit.symbol, steps(full.signals[0])) == ("celsius", [(60, 26)])


def test_three_to_three_keeps_limits_private_types_and_priority():
    values = {"GHG": 410, "IMPORT_CAPACITY_LIMIT": 80, "ALERT_OTHER": "hot"}
    full = read(RELAY, interval(**values), units={"GHG": "GHG", "IMPORT_CAPACITY_LIMIT": "KW"}, priority=0)
    again = write_event(full, RELAY, V3_1, NOTICE).event
    assert (full.priority, again.priority) == (1, 0)
    assert payloads(again) == [{"IMPORT_CAPACITY_LIMIT": 80, "GHG": 410}]
    assert [each.units for each in again.payload_descriptors] == ["KW", "GHG"]
    assert list(full.losses) == ["ALERT_OTHER is left out: ALERT_OTHER does not hold one number for each interval"]


@pytest.mark.parametrize("units", ["KW", "KWH", "KVA", "KVAH", "KVAR", "KVARH", "VOLTS", "AMPS", "THERMS", "PERCENT"])
def test_every_unit_can_be_written_in_2_and_comes_back(units):
    full = read(RELAY, interval(SIMPLE=1, OTHER=2), units={"OTHER": units})
    assert write_event(full, RELAY, V3_1, NOTICE).event.payload_descriptors[1].units == units


def test_inherited_and_compact_intervals_follow_one_another():
    full = read(RELAY, interval(PRICE=1), interval(PRICE=[2, 3, 4]))
    assert steps(full.signals[0]) == [(60, 1), (20, 2), (20, 3), (20, 4)]


def test_a_gap_is_idle_where_that_has_a_value_and_otherwise_refused():
    full = read(SHED, interval(0, 10, **{RELATIVE: -5}), interval(30, 10, **{RELATIVE: -7}))
    assert (steps(full.signals[0]), codes(full.losses)) == ([(10, 5), (20, 0), (10, 7)], ["filled_gaps"])
    with pytest.raises(Rejected, match="DISPATCH_SETPOINT has no value from 2026-06-10T05:10:00Z"):
        read(CEILING, interval(0, 10, DISPATCH_SETPOINT=5), interval(30, 10, DISPATCH_SETPOINT=7))
    with pytest.raises(Rejected, match="overlap"):
        read(RELAY, interval(0, 30, SIMPLE=1), interval(10, 30, SIMPLE=2))


def test_now_and_for_ever():
    full = read(RELAY, interval(SIMPLE=2), intervalPeriod={"start": "0001-01-01", "duration": "P9999Y"})
    assert (full.start, full.duration) == (NOTICE, timedelta(0))
    sent = write_event(full, RELAY, V3_0, NOTICE)
    assert to_json(sent.event, V3_0)["intervals"][0]["intervalPeriod"]["duration"] == "P3650D"
    assert codes(sent.losses) == ["long_end"]


def test_a_loop_is_unrolled_to_a_horizon_that_moves_daily():
    def on(day, hours=0):
        now = NOTICE + timedelta(day, hours=hours)
        return read(RELAY, interval(PRICE=1), interval(PRICE=2), duration="P9999Y", now=now)

    assert on(0) == on(0, hours=5)
    assert (on(0).start, codes(on(0).losses)) == (START, ["rolling_horizon"])
    assert on(1).duration - on(0).duration == timedelta(1)
    assert on(400).duration < timedelta(7)


@pytest.mark.parametrize(
    ("fields", "cancelled"),
    [
        ({"intervalPeriod": {"start": "0001-01-01", "duration": "PT0S"}}, True),
        ({"intervalPeriod": {"start": START.isoformat(), "duration": "PT0S"}}, True),
        ({"duration": "PT0S"}, True),
        ({}, False),
    ],
)
def test_no_length_is_a_cancellation_and_never_an_open_end(fields, cancelled):
    assert is_cancelled(source(interval(SIMPLE=1), **fields).event) == cancelled


def test_an_event_that_gives_no_duration_is_refused():
    with pytest.raises(Rejected, match="no interval of the event has a duration"):
        read(RELAY, interval(SIMPLE=1), intervalPeriod={"start": START.isoformat()})


def test_a_randomised_start_only_delays_and_is_the_same_at_each_reading():
    events = [plain_event(START, start_after=10 * MINUTE, event_id=f"E{n}") for n in range(20)]
    starts = [written(each, RELAY).event.interval_period.start for each in events * 2]
    assert starts[:20] == starts[20:]
    assert len(set(starts)) > 10
    assert START <= min(starts) <= max(starts) <= START + 10 * MINUTE


def test_ids_are_valid_and_distinct():
    ids = [object_id(name) for name in ("evt-1-S1", "大安", "信義", "a b", "a_b", "x" * 200, "x" * 201)]
    assert (ids[0], len(set(ids))) == ("evt-1-S1", 7)
    assert all(object_id(each) == each for each in ids)


@pytest.mark.parametrize("version", m.ApiVersion)
def test_the_policy_leaves_out_exactly_the_schools_that_cannot_be_told(version):
    names = ["SIMPLE", "LOAD_DISPATCH", "LOAD_CONTROL", "ELECTRICITY_PRICE", "ENERGY_PRICE", "BID_LOAD", "x-own"]
    for name in names:
        for signal_type in SignalType:
            signal = EventSignal(name, signal_type, "1", (SignalInterval(HOUR, 1),))
            full = replace(from_wire(plain_event(START)), signals=(signal,))
            if BY_PROFILE[version].can_receive(for_policy(full, RELAY, "E", 0, NOTICE), RELAY):
                write_event(full, RELAY, version, NOTICE)
            else:
                with pytest.raises(Rejected, match="cannot express"):
                    write_event(full, RELAY, version, NOTICE)


def test_a_school_is_left_out_with_the_reason():
    def exclusions(rules, asked):
        portfolio = Portfolio(rules)
        portfolio.set_site(0, profile="3.1")
        portfolio.set_site(1, profile="3.1", signals="simple")
        return portfolio.decide(asked).exclusions

    multiplier = event(0.5, signal_name="LOAD_DISPATCH", signal_type="multiplier", is_power=False)
    assert exclusions(RELAY, multiplier) == {"S0": Reason.UNSUPPORTED_SIGNAL}
    assert exclusions(program(), event(100, test=True)) == {"S0": Reason.NO_TESTS, "S1": Reason.NO_TESTS}
    assert exclusions(program(openadr3={"send_tests": True}), event(100, test=True)) == {}


def test_programmes_are_matched_by_name():
    named = program(id="named", match={"program_name": "School AC"})
    north = program(id="north", match={"program_name": "School AC", "group_id": "north"})
    programs = Programs([*TAIPOWER, named, north])
    cases = [("School AC", []), ("School AC", ["north"]), ("x-TPC-02", []), ("shed", []), ("other", [])]
    assert [getattr(programs.match_name(*case), "id", None) for case in cases] == [
        "named",
        "north",
        "cycle",
        "shed",
        None,
    ]
    assert programs.match([], "urn:any", ["north"]) is None
    with pytest.raises(ValueError, match="match the same events"):
        Programs([named, program(match={"program_name": "School AC", "mrid": "x"})])


def test_every_reference_event_is_translated_or_clearly_refused():
    outcomes = {}
    for path in (reference_dir() / "openadr3" / "payloads").glob("*/event-*.json"):
        [found] = events_in(decode_file(path.read_bytes()), None, NOTICE)
        if found.asks_only_for_reports or is_cancelled(found.event):
            continue
        try:
            full = normalise(read_event(found, RELAY, found.first_seen), RELAY, strict=False).template
        except Rejected as error:
            outcomes[path.stem] = error.text.code
            continue
        check_writable(full)
        outcomes[path.stem] = "read"
        assert schema_faults("3.1", "event", to_json(write_event(full, RELAY, V3_1, NOTICE).event, V3_1)) == []
    assert outcomes["event-guide-multipriceevent-L683"] == outcomes["event-toadr3-powerlimit-L7"] == "read"
    assert outcomes["event-guide-alertevent-L1270"] == "openadr3.not_one_number"
    assert None not in outcomes.values()


@st.composite
def events_2(draw):
    """A 2.0b event with a main signal of power, and perhaps another on intervals of its own."""
    signal_type = draw(st.sampled_from([wire.SignalType.SETPOINT, wire.SignalType.DELTA]))
    unit = replace(wire.KW, scale=draw(st.sampled_from([wire.Scale.NONE, wire.Scale.KILO, wire.Scale.MEGA])))
    values = st.integers(0 if signal_type == "setpoint" else -(10**6), 10**6).map(lambda count: count / 100)
    minutes = draw(st.lists(st.integers(1, 90), min_size=1, max_size=5) | st.just([0]))
    intervals = tuple(wire.EiInterval(each * MINUTE, draw(values)) for each in minutes)
    signals = [wire.Signal("LOAD_DISPATCH", signal_type, "main", intervals, unit)]
    total = sum(minutes) * MINUTE
    others = [("SIMPLE", "level"), ("LOAD_CONTROL", "x-loadControlPercentOffset"), ("LOAD_DISPATCH", "multiplier")]
    for name, other_type in draw(st.lists(st.sampled_from(others), max_size=2, unique=True)):
        count = draw(st.integers(1, 3)) if total else 1
        own = tuple(wire.EiInterval(total / count, draw(st.integers(0, 3))) for _ in range(count))
        signals.append(wire.Signal(name, wire.SignalType(other_type), other_type, own))
    priority = draw(st.none() | st.integers(1, 9))
    return plain_event(START, duration=total, signals=tuple(signals), priority=priority, event_id="E1")


def value_at(full, name, signal_type, moment):
    [signal] = [each for each in full.signals if (each.name, each.type) == (name, signal_type)]
    start = full.start
    for each in signal.intervals:
        if (start := start + each.duration) > moment or not each.duration:
            return each.value
    return None


@settings(derandomize=True, max_examples=150, deadline=None, database=None)
@given(events_2(), st.sampled_from([SHED, CEILING]), st.sampled_from(m.ApiVersion))
def test_from_2_to_3_and_back_gives_the_same_kw_at_the_same_times_or_a_named_loss(event_2, rules, version):
    before = normalise(from_wire(event_2), rules, strict=True).template
    sent = write_event(before, rules, version, NOTICE)
    body = encode(sent.event, version)
    assert schema_faults(version, "event", json.loads(body)) == []
    again = UtilityEvent(
        decode(body, m.EventObject, version, strict=True).value, m.ProgramObject(program_name="any"), version, NOTICE
    )
    after = normalise(read_event(again, rules, NOTICE), rules, strict=True).template
    check_writable(after)
    assert (after.start, after.duration, after.priority) == (before.start, before.duration, before.priority)

    asked = [for_policy(each, rules, "E", 0, NOTICE) for each in (before, after)]
    meanings = [meaning_of(rules, each.signal_type) for each in asked]
    assert meanings[0] == meanings[1]
    for moment in {span.start for each in asked for span in each.spans}:
        kw = [next(span.value for span in each.spans if moment < span.end) for each in asked]
        assert (abs(kw[0]) if rules is SHED else kw[0]) == pytest.approx(kw[1], rel=1e-9)
        for other in before.signals[1:]:
            if not any(loss.params.get("type") == other.type for loss in sent.losses):
                assert value_at(after, other.name, other.type, moment) == value_at(
                    before, other.name, other.type, moment
                )
