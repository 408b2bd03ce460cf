"""What the engine says that its schools can deliver."""

import numpy as np
import pytest

from broker.engine import Engine, EngineError
from broker.policy.programs.policy import Programs
from broker.policy.timeline import DAY, HOUR, MINUTE
from tests.support.policy import START, program

QUARTER, NOTICE = 15 * MINUTE, START - 10 * MINUTE
IDS = [f"S{number}" for number in range(20)]
CAPACITY_KW, LOAD_KW = 100.0, 400.0


def engine_of(**keys):
    rules = program(strategy="split", value_means="reduction", **keys)
    return Engine(Programs([rules]), rules.id, dict.fromkeys(IDS, CAPACITY_KW))


def meter(engine, start, length, load_kw, ids=IDS):
    for site_id in ids:
        engine.add_readings(site_id, start, QUARTER, np.full(length // QUARTER, load_kw / 4))


def play(engine, start, *, shed_kw, silent=(), declining=(), drill=False):
    """Asks every school for all it has."""
    name, notice = start.isoformat(), start - 10 * MINUTE
    engine.add_event(name, start, HOUR, CAPACITY_KW * len(IDS), notice, drill=drill)
    for site_id, _ in engine.advance(notice):
        if site_id not in silent:
            engine.answer(site_id, name, site_id not in declining, notice)
    engine.advance(start - MINUTE)
    meter(engine, start, HOUR, LOAD_KW - shed_kw, set(IDS) - {*silent, *declining})
    engine.settle(name, start + 2 * HOUR)


def after_six_events(**how):
    engine = engine_of()
    meter(engine, START - 28 * DAY, 28 * DAY - QUARTER, LOAD_KW)
    for days_ago in range(6, 0, -1):
        play(engine, START - days_ago * DAY, **how)
    return engine


def test_with_no_history_it_is_flying_blind_and_promises_well_under_capacity():
    forecast = engine_of().forecast(START, HOUR, NOTICE)
    assert (forecast.flying_blind, forecast.schools) == (True, 20)
    assert 1000 < forecast.firm_kw < forecast.expected_kw < 1700


@pytest.mark.parametrize(
    ("how", "delivered_kw"),
    [
        ({"shed_kw": 100}, 2000),
        ({"shed_kw": 50}, 1000),
        ({"shed_kw": 100, "silent": IDS[:5], "declining": IDS[5:10]}, 1000),
    ],
)
def test_it_learns_what_is_delivered_and_who_drops_out(how, delivered_kw):
    forecast = after_six_events(**how).forecast(START, HOUR, NOTICE)
    assert forecast.expected_kw == pytest.approx(delivered_kw, rel=0.1)
    assert 0.7 * delivered_kw < forecast.firm_kw < delivered_kw
    assert not forecast.flying_blind


def test_a_drill_on_which_nobody_acts_is_not_held_against_the_schools():
    forecast = after_six_events(shed_kw=0, drill=True).forecast(START, HOUR, NOTICE)
    assert forecast == engine_of().forecast(START, HOUR, NOTICE)


def test_a_school_is_counted_on_for_no_more_than_it_draws_nor_a_group_for_more_than_its_cap():
    engine, whole_kw = engine_of(), engine_of().forecast(START, HOUR, NOTICE).expected_kw
    meter(engine, START - 14 * DAY, 14 * DAY - QUARTER, CAPACITY_KW / 4)
    assert engine.forecast(START, HOUR, NOTICE).expected_kw == pytest.approx(whole_kw / 4, abs=0.01)
    capped = engine_of(group_caps_kw={"": 200}).forecast(START, HOUR, NOTICE)
    assert capped.expected_kw == pytest.approx(whole_kw / 10, abs=0.01)


@pytest.mark.parametrize("load_kw", [0.4 * LOAD_KW, np.nan])
def test_schools_that_look_shut_today_are_hardly_counted_on(load_kw):
    engine = engine_of()
    meter(engine, START - 14 * DAY, 14 * DAY - 8 * HOUR, LOAD_KW)
    meter(engine, START - 8 * HOUR, 8 * HOUR - QUARTER, LOAD_KW, IDS[8:])
    meter(engine, START - 8 * HOUR, 8 * HOUR - QUARTER, load_kw, IDS[:8])
    whole_kw = engine_of().forecast(START, HOUR, NOTICE).expected_kw
    assert 0.6 < engine.forecast(START, HOUR, NOTICE).expected_kw / whole_kw < 0.75


def test_booked_schools_count_for_their_event_and_not_beyond_their_limits():
    engine = engine_of(events_per_day=1, hours_per_period=1.5)
    before = engine.forecast(START, HOUR, NOTICE)
    engine.add_event("E1", START, HOUR, 1000, NOTICE)
    engine.advance(NOTICE)
    assert engine.forecast(START, HOUR, NOTICE) == before
    assert engine.forecast(START + 2 * HOUR, HOUR / 2, NOTICE).expected_kw == 0
    assert engine.forecast(START + DAY, HOUR, NOTICE).expected_kw == 0
    assert engine.forecast(START + DAY, HOUR / 2, NOTICE).schools == 20


@pytest.mark.parametrize("start", [START + 14 * HOUR, START.replace(month=12)])
def test_nothing_is_promised_outside_the_programmes_hours_or_season(start):
    forecast = Engine("taipower-schools", "shed", {"A": 968.0}).forecast(start, HOUR, start - HOUR)
    assert (forecast.expected_kw, forecast.firm_kw, forecast.schools) == (0, 0, 0)


def test_an_engine_without_schools_promises_nothing():
    assert Engine("taipower-schools", "shed", {}).forecast(START, HOUR, NOTICE).firm_kw == 0


@pytest.mark.parametrize(
    "arguments", [(START.replace(tzinfo=None), HOUR, NOTICE), (START, 0 * HOUR, NOTICE), (START, 9999 * DAY, NOTICE)]
)
def test_bad_times_are_refused(arguments):
    with pytest.raises(EngineError):
        engine_of().forecast(*arguments)
