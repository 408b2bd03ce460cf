"""Which events are taken, and how the others are refused."""

import math
import re
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest

from broker.oadr2 import wire
from broker.simulator.events import plain_event, shed_event, temperature_event
from broker.store.queue.work import Kind
from tests.support.rig import PROGRAMS, eventually, site, values_of
from tests.support.upstream import HOUR, IN, OUT, answered, distribution, polled

DAY = timedelta(days=1)
CONTEXT = "http://utility.example/levels"
LEVELS = {"id": "levels", "strategy": "relay", "match": {"market_context": CONTEXT}}


async def codes_for(rig, events, edit=lambda body: body):
    """Distributes the events together, each under its name."""
    named = {name: replace(event, event_id=name) for name, event in events.items()}
    await polled(rig, 1)
    rig.utility.queue(edit(wire.encode(distribution(rig, *named.values()))))
    await eventually(lambda: named.keys() <= rig.utility.answers.keys())
    answers = {name: rig.utility.answers[name] for name in named}
    assert all(each.opt_type is OUT and each.description != "OK" for each in answers.values() if each.code != 200)
    assert all(message.response.ok for message in rig.utility.received_of(wire.CreatedEvent))
    return {name: answer.code for name, answer in answers.items()}


def with_signals(event, *changes):
    return replace(event, signals=tuple(replace(event.signals[0], **each) for each in changes))


@pytest.mark.rule(19, 33, 48, 109, 112, face="upstream")
async def test_each_bad_event_gets_its_own_code_and_spoils_no_other(rig):
    school, start = await rig.school(), rig.at("10:00")
    good = shed_event(start, kw=100)
    expected = {
        "good": (good, 200),
        "energy": (shed_event(start, unit=wire.KWH), 460),
        "custom-unit": (shed_event(start, unit=wire.Unit(wire.UnitKind.CUSTOM, "power", "hp")), 460),
        "custom-relayed": (temperature_event(start, unit=wire.Unit(wire.UnitKind.CUSTOM, "heat", "gas mark")), 460),
        "signal-name": (shed_event(start, name="x-dance"), 460),
        "signal-type": (shed_event(start, type=wire.SignalType.MULTIPLIER), 460),
        "no-programme": (plain_event(start), 462),
        "durations": (replace(good, duration=2 * HOUR), 454),
        "over": (shed_event(start - DAY), 451),
        "signal-target": (with_signals(good, {"target": wire.Target(resource_ids=("boiler",))}), 469),
        "two-plans": (with_signals(good, {}, {"target": wire.Target(end_device_assets=("x-TPC-03",))}), 469),
        "unreadable": (shed_event(start, type=wire.SignalType.PRICE_MULTIPLIER), 459),
    }
    events = {name: event for name, (event, _) in expected.items()}
    codes = await codes_for(rig, events, lambda body: body.replace(b">priceMultiplier<", b">sideways<"))
    assert codes == {name: code for name, (_, code) in expected.items()}
    assert [values_of(each) for each in await school.request_events()] == [[100]]
    refusals = {each.event_id: each.refusal.cause.number for each in await rig.store.events.starting() if each.refusal}
    assert refusals == {name: code for name, code in codes.items() if code != 200}


@pytest.mark.rule(22, 48, 111, 512, face="upstream")
async def test_any_one_match_of_the_target_counts_and_none_gets_462(make_rig):
    ours = {"group_ids": ["north"], "party_ids": ["county"], "resource_ids": ["feeder"]}
    rig = await make_rig(policy=[*PROGRAMS, LEVELS], settings={"upstream": ours})
    others = {"group_ids": ("south",), "party_ids": ("city",), "resource_ids": ("mill",), "ven_ids": ("agg_1",)}

    def aimed(market_context=CONTEXT, **target):
        return plain_event(rig.at("10:00"), market_context=market_context, target=wire.Target(**target))

    pumps = {"target": wire.Target(end_device_assets=("Pool_Pump",))}
    taken = {kind: aimed(**others | {kind: (*others[kind], *ids)}) for kind, ids in ours.items()} | {
        "ven": aimed(**others | {"ven_ids": ("AGG_1",)}),
        "everyone": aimed(),
        "host-case": aimed("HTTP://Utility.Example:80/levels"),
        "device-class": with_signals(aimed(), pumps),
    }
    refused = {
        "others": aimed(**others),
        "path-case": aimed("http://utility.example/LEVELS"),
        "device-class-of-others": with_signals(aimed(**others), pumps),
    }
    assert await codes_for(rig, taken | refused) == dict.fromkeys(taken, 200) | dict.fromkeys(refused, 462)


async def test_extreme_values_are_answered_and_stop_no_duty_and_no_job(make_rig, caplog):
    rig = await make_rig(policy="taipower-schools", sites=[site(1), site(2, program="temperature")])
    schools, start = await rig.schools(), rig.at("10:00")
    first, last = datetime(1, 1, 1, tzinfo=UTC), datetime(9999, 12, 31, 23, 59, 59, tzinfo=UTC)

    def drill(kw=100, duration=HOUR, unit=wire.KW, **fields):
        """A test event is dispatched whatever the calendar says, so it goes furthest."""
        return replace(shed_event(start, kw, duration, unit=unit, test_event="true"), **fields)

    expected = {
        "year-1": (drill(start=first), 454),
        "year-9999": (drill(start=last), 454),
        "since-1970": (drill(duration=timedelta(0), start=datetime(1970, 1, 1, tzinfo=UTC)), 451),
        "year-2200": (drill(start=datetime(2200, 12, 31, tzinfo=UTC)), 200),
        "created-in-year-1": (drill(created_at=first), 200),
        "created-in-year-9999": (drill(created_at=last), 200),
        "999-years": (drill(duration=999 * 365 * DAY), 454),
        "9-years": (drill(duration=9 * 365 * DAY), 200),
        "for-months": (drill(duration=timedelta(0), start=start - 300 * DAY), 200),
        "long-over": (drill(start=start - 300 * DAY, status=wire.EventStatus.COMPLETED), 200),
        "negative": (drill(duration=-HOUR), 454),
        "one-second": (drill(duration=timedelta(seconds=1)), 200),
        "ramp-for-ages": (drill(ramp_up=900 * 365 * DAY), 454),
        "negative-margins": (drill(start_after=-HOUR, notification=-HOUR, ramp_up=-HOUR), 200),
        "nan": (drill(math.nan), 454),
        "infinite": (drill(math.inf), 454),
        "huge": (drill(3e38), 454),
        "tera": (drill(5, unit=replace(wire.KW, scale=wire.Scale.TERA)), 454),
        "pico": (drill(1e-30, unit=replace(wire.KW, scale=wire.Scale.PICO)), 200),
        "zero": (drill(0), 200),
        "largest-numbers": (drill(modification_number=2**32 - 1, priority=2**32 - 1), 200),
        "hot": (temperature_event(start, 3e38), 200),
        "學校 <&> " + "x" * 200: (drill(), 200),
    }
    codes = await codes_for(rig, {name: event for name, (event, _) in expected.items()})
    assert codes == {name: code for name, (_, code) in expected.items()}
    rig.advance_to("12:30")
    for school in schools:
        await school.sync()

    async def caught_up():
        overdue = await rig.store.work.overdue(rig.at("12:30"))
        assert not [task for task in overdue if task.kind in (Kind.SPLIT, Kind.SETTLE)]
        return True

    await eventually(caught_up, within_s=60)
    assert [record.getMessage() for record in caplog.records if record.exc_info] == []


async def test_of_two_events_with_one_id_the_newer_holds_and_a_refusal_is_recorded_once(rig):
    school = await rig.school()
    older = shed_event(rig.at("10:00"), kw=50)
    newer = shed_event(older.start, kw=100, event_id=older.event_id, modification_number=1)
    absurd = replace(shed_event(older.start), start=datetime(9999, 1, 1, tzinfo=UTC))
    await polled(rig)
    for _ in range(3):
        rig.utility.queue(distribution(rig, newer, older, absurd))
    assert await answered(rig, newer) == (200, IN)
    await polled(rig, 5)
    assert [values_of(each) for each in await school.request_events()] == [[100]]
    assert len(await rig.store.events.starting()) == 2
    assert await rig.metric("errors_total", face="upstream", code=454) == 1


async def test_a_refused_event_is_taken_once_the_policy_has_its_programme(make_rig):
    rig = await make_rig(sites=[site(1, program="levels")], policy=[LEVELS | {"match": {"group_id": "typo"}}])
    school = await rig.school()
    event = rig.utility.issue(plain_event(rig.at("10:00"), [2], market_context=CONTEXT))
    assert await answered(rig, event) == (462, OUT)
    rig.policy = [LEVELS]
    await rig.restart()
    assert values_of(await rig.dispatch(school)) == [2]
    await eventually(lambda: rig.utility.answer_to(event).opt_type is IN)


async def test_a_breach_of_the_programme_is_declined_or_dispatched_with_a_warning(make_rig):
    rig = await make_rig(policy="taipower-schools", sites=[site(1)])
    school = await rig.school()
    evening = rig.utility.issue(shed_event(rig.at("18:00"), kw=100))
    sudden = rig.utility.issue(shed_event(rig.at("09:05"), kw=100))
    assert [await answered(rig, each) for each in (evening, sudden)] == [(200, OUT), (200, IN)]
    assert "not within the hours" in rig.utility.answer_to(evening).description
    assert [each.start for each in await school.request_events()] == [sudden.start]
    assert await rig.metric("event_warnings_total", program="shed") == 1


async def test_a_shortfall_is_told_as_the_policy_says(make_rig):
    strict = PROGRAMS[0] | {"id": "strict", "match": {"mrid": "x-strict"}, "on_shortfall": "opt_out"}
    rig = await make_rig(policy=[PROGRAMS[0], strict], sites=[site(1), site(2, program="strict")])
    willing, spared = await rig.schools()
    targets = [wire.Target(end_device_assets=(mrid,)) for mrid in ("x-TPC-01", "x-strict")]
    events = [rig.utility.issue(shed_event(rig.at("10:00"), kw=300, target=target)) for target in targets]
    assert [await answered(rig, each) for each in events] == [(200, IN), (200, OUT)]
    assert re.match("100 kW short of the 300 kW", rig.utility.answer_to(events[1]).description)
    assert values_of(await rig.dispatch(willing)) == [200]
    assert not await spared.request_events()


@pytest.mark.rule(116, 510, face="upstream")
async def test_the_shipped_price_policy_relays_levels_and_prices(make_rig):
    rig = await make_rig(policy="peak-pricing", sites=[site(1, program="peak-levels"), site(2, program="prices")])
    by_level, by_price = await rig.schools()
    start = rig.at("08:00", days=1)  # 17:00 on a Tuesday in Los Angeles
    dollars = wire.Unit(wire.UnitKind.CURRENCY_PER_KWH, "currencyPerKWh", "USD")
    price = {"name": "ELECTRICITY_PRICE", "type": wire.SignalType.PRICE}
    price["market_context"] = "http://utility.example/prices"
    level = {"market_context": "http://utility.example/peak-levels"}
    events = {
        "levels": plain_event(start, [1, 3], type=wire.SignalType.SETPOINT, **level),
        "prices": plain_event(start, [0.6, -0.05], unit=dollars, **price),
        "level-4": plain_event(start, [4], **level),
        "price-in-kw": plain_event(start, [1], unit=wire.KW, **price),
    }
    assert await codes_for(rig, events) == {"levels": 200, "prices": 200, "level-4": 454, "price-in-kw": 460}
    levels, prices = await rig.dispatch(by_level), await rig.dispatch(by_price)
    assert (values_of(levels), levels.signals[0].type) == ([1, 3], wire.SignalType.LEVEL)
    assert (values_of(prices), prices.signals[0].unit) == ([0.6, -0.05], dollars)
