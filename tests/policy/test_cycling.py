"""Cycles are relayed, or staggered among groups."""

from datetime import timedelta

import numpy as np

from broker.policy.decision import DecisionCause
from tests.support.policy import MINUTE, START, Portfolio, event, program, readings, shipped

CYCLES = event(0, 1, 0, 1, minutes=120, signal_type="x-loadControlSetpoint", is_power=False)
ROTATING = program(strategy="cycle", rotate={"off_value": 0})


def test_cycles_are_relayed_unchanged_unless_the_policy_rotates():
    schools = Portfolio(shipped("taipower-schools")["cycle"])
    schools.decide(CYCLES)
    assert schools.values() == [[0, 1, 0, 1]] * 3


def test_a_third_cycle_is_declined():
    decision = Portfolio(shipped("taipower-schools")["cycle"]).decide(event(0, 1, 0, 1, 0, 1, minutes=120))
    assert decision.cause is DecisionCause.TOO_MANY_CYCLES


def test_rotation_keeps_the_same_load_off_at_all_times():
    capacities_kw = np.random.default_rng(0).integers(20, 200, 40)
    schools = Portfolio(ROTATING, capacities_kw.tolist())
    schools.decide(CYCLES)
    assert {tuple(values) for values in schools.values()} == {(0, 1, 0, 1), (1, 0, 1, 0)}
    off_kw = capacities_kw @ (np.array(schools.values()) == 0)
    assert np.ptp(off_kw) < 0.01 * off_kw.mean()


def test_groups_are_balanced_by_expected_load_when_it_is_known():
    schools = Portfolio(ROTATING)
    schools.decide(CYCLES, evidence=readings([900, 400, 500]))
    assert schools.values() == [[0, 1, 0, 1], [1, 0, 1, 0], [1, 0, 1, 0]]


def test_a_third_of_the_time_off_makes_three_groups():
    schools = Portfolio(ROTATING, [100] * 3)
    schools.decide(event(0, 1, 1, 0, 1, 1))
    assert (np.array(schools.values()) == 0).sum(axis=0).tolist() == [1] * 6


def test_a_modification_cannot_keep_a_school_off_for_longer_than_the_plan():
    schools = Portfolio(ROTATING, [100])
    schools.decide(CYCLES)
    schools.decide(event(1, 0, 1, 0, minutes=120, revision=1), START + 30 * MINUTE)
    assert schools.values() == [[0, 1, 1, 0]]


def test_the_time_off_is_cut_on_a_whole_second_when_the_event_arrives_running():
    schools = Portfolio(program(strategy="cycle", rotate={"off_value": 0, "longest_off": "PT10M"}), [100])
    (dispatch,) = schools.decide(CYCLES, START + timedelta(seconds=0.3)).dispatches
    assert [step.duration.total_seconds() for step in dispatch.steps if step.value == 0] == [1, 599, 600]
