"""The engine's public methods, as a script would use them."""

from datetime import timedelta

import numpy as np
import pytest

from broker.engine import Engine
from tests.support.policy import MINUTE, START

HOUR, QUARTER, NOTICE = 60 * MINUTE, 15 * MINUTE, START - 10 * MINUTE
CAPACITIES_KW = {"A": 100.0, "B": 300.0}


def announced(history_step=None):
    engine = Engine("taipower-schools", "shed", CAPACITIES_KW)
    for site_id, capacity_kw in CAPACITIES_KW.items() if history_step else ():
        kwh = np.full(timedelta(days=21) // history_step, 4 * capacity_kw * (history_step / HOUR))
        engine.add_readings(site_id, START - timedelta(days=21), history_step, kwh)
    engine.add_event("E1", START, HOUR, 200, NOTICE)
    return engine


def accepted(engine):
    for site_id, event_id in engine.advance(NOTICE):
        engine.answer(site_id, event_id, True, NOTICE)
    return engine


def test_with_no_history_the_split_is_proportional_and_is_reported_once():
    engine = announced()
    assert engine.advance(NOTICE) == {
        ("A", "E1"): [(START, START + HOUR, 50)],
        ("B", "E1"): [(START, START + HOUR, 150)],
    }
    assert engine.advance(NOTICE) == {}


def test_a_silent_school_is_cancelled_and_its_share_moves():
    engine = announced()
    engine.advance(NOTICE)
    engine.answer("B", "E1", True, NOTICE)
    assert engine.advance(NOTICE + 3 * MINUTE) == {("A", "E1"): [], ("B", "E1"): [(START, START + HOUR, 200)]}


def test_a_school_may_opt_out_before_anyone_has_advanced():
    engine = announced()
    engine.answer("A", "E1", False, NOTICE)
    assert engine.advance(NOTICE)["B", "E1"] == [(START, START + HOUR, 200)]


def test_an_event_is_modified_by_adding_it_again_and_can_be_cancelled():
    engine = accepted(announced())
    engine.add_event("E1", START, HOUR, 200, NOTICE + MINUTE)
    assert engine.advance(NOTICE + MINUTE) == {}
    engine.add_event("E1", START, HOUR, 100, NOTICE + MINUTE)
    assert engine.advance(NOTICE)["A", "E1"] == [(START, START + HOUR, 25)]
    engine.cancel_event("E1", START)
    assert engine.advance(START) == {("A", "E1"): [], ("B", "E1"): []}


@pytest.mark.parametrize("minutes", [1, 5, 15, 20, 60])
def test_readings_of_any_step_settle_alike_and_a_missing_one_is_unknown(minutes):
    step = minutes * MINUTE
    engine = accepted(announced(step))
    for number in reversed(range(HOUR // step)):
        engine.add_readings("A", START + number * step, step, [350 * (step / HOUR)])
    engine.add_readings("B", START, step, [np.nan])
    assert engine.settle("E1", START + 2 * HOUR) == {"A": pytest.approx(50, abs=0.01), "B": None}


def test_a_dead_meter_is_not_paid_as_a_shed():
    engine = accepted(announced(QUARTER))
    engine.add_readings("A", START, QUARTER, [0] * 4)
    assert engine.settle("E1", START + HOUR)["A"] is None


def test_a_corrected_reading_settles_again():
    engine = accepted(announced(QUARTER))
    engine.add_readings("A", START, QUARTER, [90] * 4)
    assert engine.settle("E1", START + HOUR)["A"] == pytest.approx(40, abs=0.01)
    engine.add_readings("A", START, QUARTER, [80, np.nan])
    assert engine.settle("E1", START + HOUR)["A"] == pytest.approx(50, abs=0.01)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda engine: engine.advance(START.replace(tzinfo=None)), "naive"),
        (lambda engine: engine.add_readings("C", START, QUARTER, [1]), 'unknown school "C"'),
        (lambda engine: engine.add_readings("A", START, QUARTER * 0, [1]), "above zero"),
        (lambda engine: engine.add_readings("A", START, QUARTER, ["much"]), "not all numbers"),
        (lambda engine: engine.add_event("E2", START, HOUR, np.inf, NOTICE), "finite"),
        (lambda engine: engine.add_event("E2", START, HOUR, -1, NOTICE), "negative"),
        (lambda engine: engine.settle("E2", START), 'unknown event "E2"'),
        (lambda _: Engine("taipower-schools", "shade", {}), "shed, cycle"),
        (lambda _: Engine("taipower-schools", "shed", {"A": np.nan}), "capacity"),
    ],
)
def test_a_bad_argument_is_refused_and_changes_nothing(call, words):
    engine = announced()
    with pytest.raises(ValueError, match=words):
        call(engine)
    assert engine.advance(NOTICE) == announced().advance(NOTICE)
