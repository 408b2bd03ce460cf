"""What a school's event holds."""

import re
from dataclasses import replace
from datetime import timedelta

from lxml import etree

from broker.oadr2 import wire
from broker.simulator.events import MARKET_CONTEXT, plain_event, shed_event
from tests.support.rig import QUARTER, eventually, site, values_of
from tests.support.vtn import HOUR, MINUTE, OUT, asked_for, relayed, rule

RELAY = wire.Target(end_device_assets=("x-TPC-03",))
PER_KWH = wire.Unit(wire.UnitKind.CURRENCY_PER_KWH, "currencyPerKWh", "TWD")


async def as_written(rig):
    return (await rig.post("EiEvent", wire.RequestEvent("asked", "VEN_S001"))).body


def texts(body, path):
    return [node.text for node in etree.fromstring(body).iterfind(".//{*}" + path.replace("/", "/{*}"))]


@rule(1, 2, 8, 32, 45, 63, 100, 102, 103, 105, 509)
async def test_event_is_written_by_the_rules_however_the_utility_wrote_it(rig):
    schools = await rig.schools()
    start = rig.at("10:00")
    loose = (wire.EiInterval(QUARTER, 1000, "7", start), wire.EiInterval(3 * QUARTER, 500, "9", start + QUARTER))
    event = shed_event(start, notification=None, ramp_up=5 * MINUTE, recovery=-5 * MINUTE, test_event="false")
    target = replace(event.target, ven_ids=("AGG_1", "AGG_2"), group_ids=("north",))
    event = replace(event, signals=(replace(event.signals[0], intervals=loose),), target=target)
    await rig.registered()
    written = wire.encode(wire.DistributeEvent("asked", "UTILITY", (event,), wire.ok()))
    rig.utility.events[event.event_id] = event
    rig.utility.queue(written.replace(b"02:00:00Z", b"10:00:00.000000000+08:00"))
    got = await rig.dispatch(schools[0])

    assert got.signals[0].intervals == (wire.EiInterval(QUARTER, 100, "0"), wire.EiInterval(3 * QUARTER, 50, "1"))
    assert (got.start, got.duration, got.ramp_up, got.recovery) == (start, HOUR, 5 * MINUTE, -5 * MINUTE)
    assert (got.market_context, got.signals[0].unit) == (MARKET_CONTEXT, wire.KW)
    assert got.target == wire.Target(ven_ids=("VEN_S001",), end_device_assets=("x-TPC-01",))
    assert 50 * MINUTE < got.notification <= HOUR
    body = await as_written(rig)
    assert texts(body, "date-time") == ["2027-06-15T02:00:00Z"]
    assert texts(body, "createdDateTime")[0].endswith("Z")
    assert all(re.fullmatch(r"-?PT(\d+[HMS])+", text) for text in texts(body, "duration") if text)
    assert texts(body, "interval/uid/text") == ["0", "1"]
    assert len(texts(body, "interval/signalPayload/payloadFloat/value")) == 2
    assert b'schemaVersion="2.0b"' in body
    assert not re.search(rb"schemaLocation|S002|S003|AGG_", body)


@rule(9, 104, 106, 107, 111, 116, 510)
async def test_several_signals_are_relayed_each_in_its_proper_form(make_rig):
    rig = await make_rig(sites=relayed(1))
    school, start = await rig.school(), rig.at("10:00")
    thermostats = wire.Target(end_device_assets=("Thermostat",))
    price = plain_event(start, (4.5, -0.25), name="ELECTRICITY_PRICE", type=wire.SignalType.PRICE, unit=PER_KWH)
    simple = plain_event(start, (0, 1, 2, 3), type=wire.SignalType.DELTA)
    load = plain_event(start, (80,), name="LOAD_DISPATCH", type=wire.SignalType.SETPOINT, unit=wire.KW)
    aimed = replace(load.signals[0], target=replace(thermostats, group_ids=("north",)))
    rig.utility.issue(replace(price, signals=(*price.signals, *simple.signals, aimed), target=RELAY))
    out_of_range = rig.utility.issue(plain_event(rig.at("12:00"), (4,), target=RELAY))
    await eventually(lambda: rig.utility.answer_to(out_of_range))

    signals = (await rig.dispatch(school)).signals
    assert len(await school.request_events()) == 1
    assert [(each.name, each.type, each.unit, each.target) for each in signals] == [
        ("ELECTRICITY_PRICE", "price", PER_KWH, None),
        ("SIMPLE", "level", None, None),
        ("LOAD_DISPATCH", "setpoint", wire.KW, thermostats),
    ]
    assert [[step.value for step in each.intervals] for each in signals] == [[4.5, -0.25], [0, 1, 2, 3], [80]]
    assert len({each.signal_id for each in signals}) == 3


@rule(20)
async def test_second_quantity_is_shared_like_the_first_and_keeps_its_past(make_rig):
    rig = await make_rig(sites=[site(1, 1000), site(2, 1000)])
    school, other = await rig.schools()
    megawatts = replace(wire.KW, scale=wire.Scale.MEGA)
    event = shed_event(rig.at("10:00"), 0.5, unit=megawatts)
    second = plain_event(event.start, (200,), name="x-reserve", type=wire.SignalType.SETPOINT, unit=wire.KW)
    rig.utility.issue(replace(event, signals=(*event.signals, *second.signals)))
    await rig.dispatch(school)
    theirs = await rig.dispatch(other)
    rig.advance_to("10:20")
    await other.answer(theirs, OUT)
    raised = await asked_for(rig, school, 0.5)
    assert [[step.value for step in each.intervals] for each in raised.signals] == [[0.25, 0.5], [100, 200]]


@rule(100, 101, 102, 103, 108)
async def test_school_is_sent_its_own_baseline_never_the_portfolios(make_rig):
    rig = await make_rig(sites=[site(1), site(2)])
    measured, unmeasured = await rig.schools()
    for days in range(3):
        rig.advance_to(rig.at("12:00", days))
        await measured.report(rig.at("09:00", days), QUARTER, *[75] * 12)
    start = rig.at("10:00", days=3)
    rig.advance_to(start - HOUR)
    intervals = (wire.EiInterval(HOUR / 2, 9000, "5", start), wire.EiInterval(HOUR / 2, 9000, "6", start + HOUR / 2))
    given = wire.Baseline(baseline_id="b", name="usual", start=start, duration=HOUR, intervals=intervals)
    rig.utility.issue(shed_event(start, 100, baseline=replace(given, resource_ids=("portfolio",), unit=wire.KW)))
    event = await rig.dispatch(measured)
    assert event.baseline == replace(given, intervals=(wire.EiInterval(HOUR, 300, "0"),), unit=wire.KW)
    assert (await rig.dispatch(unmeasured)).baseline is None


async def test_extreme_events_never_break_a_poll(make_rig):
    rig = await make_rig(sites=relayed(1))
    school, start, year = await rig.school(), rig.at("10:00"), timedelta(days=365)
    extremes = [
        {"start": start.replace(year=2200), "ramp_up": year, "start_after": year, "notification": -year},
        {"start": start, "duration": 9 * year, "ramp_up": -year, "start_after": -year, "priority": 2**32 - 1},
        {"start": start, "values": (3e38, -3e38, 1e-45), "name": "x-odd", "vtn_comment": "<&>\"' 停課"},
    ]
    for number, fields in enumerate(extremes):
        rig.utility.issue(plain_event(**fields, target=RELAY, market_context=f"urn:context:{number}"))
    await rig.dispatch(school, lambda _: len(school.events) == 3)
    rig.advance_to("10:30")
    assert [3e38, -3e38, 1e-45] in [values_of(event) for event in await school.request_events()]
