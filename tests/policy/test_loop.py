"""The closed loop: shares move when schools fail, and only then."""

from dataclasses import replace
from datetime import timedelta
from itertools import permutations

import numpy as np
import pytest

from broker.policy.capabilities import BY_PROFILE
from broker.policy.decision import DecisionCause
from broker.policy.dispatching.dispatch import Reason
from broker.policy.timeline import Step
from tests.support.policy import MINUTE, NOTICE, START, Portfolio, event, program, readings

SHED = event(1000)
LOADS = [1000, 2000, 3000]


def dispatched(capacities_kw=(200, 600, 1200), signal=SHED, **keys):
    schools = Portfolio(program(**keys), capacities_kw)
    schools.decide(signal)
    return schools


def present_kw(schools):
    return [values[-1] if values else 0 for values in schools.values()]


def test_an_opt_out_moves_the_share_stands_over_a_modification_and_can_be_taken_back():
    schools = dispatched()
    schools.answer(0, NOTICE, opt_in=False)
    assert schools.decide(event(1000)).exclusions == {"S0": Reason.DECLINED}
    assert schools.values() == [[100], [333.333], [666.667]]
    schools.decide(event(900, revision=1))
    assert (schools.values(), schools.dispatches["E1", 0].modification) == ([[90], [300], [600]], 1)
    schools.answer(0, NOTICE)
    schools.decide(event(900, revision=1))
    assert schools.values() == [[90], [270], [540]]


@pytest.mark.parametrize("order", list(permutations(range(3))))
def test_the_order_in_which_schools_connect_before_the_event_does_not_decide_their_shares(order):
    schools = Portfolio(program())
    for number in order:
        schools.set(number, registered=False)
    for number in order:
        schools.set(number, registered=True)
        schools.decide(SHED)
    assert schools.values() == [[100], [300], [600]]


@pytest.mark.parametrize(("capacity_kw", "now"), [(50, NOTICE), (1200, START - MINUTE)])
def test_a_small_or_last_minute_arrival_disturbs_nobody(capacity_kw, now):
    schools = Portfolio(program(), (500, 1500, capacity_kw))
    schools.set(2, online=False)
    schools.decide(SHED)
    schools.set(2, online=True)
    assert schools.decide(SHED, now).dispatches == ()


def test_a_silent_schools_share_moves_at_its_deadline_however_short():
    schools = Portfolio(program(answer_within="PT2S"))
    deadline = schools.decide(SHED, accept=False).review_at
    assert deadline == NOTICE + timedelta(seconds=2)
    schools.answer(1, NOTICE)
    schools.answer(2, NOTICE)
    assert schools.decide(SHED, deadline - timedelta.resolution, accept=False).dispatches == ()
    assert schools.decide(SHED, deadline).exclusions == {"S0": Reason.SILENT}
    assert schools.values() == [None, [333.333], [666.667]]


def test_a_school_that_does_not_acknowledge_keeps_its_share(monkeypatch):
    monkeypatch.setitem(BY_PROFILE, "2.0b", replace(BY_PROFILE["2.0b"], acknowledges=False))
    schools = Portfolio(program(answer_within="PT2S"))
    schools.decide(SHED, accept=False)
    assert schools.decide(SHED, NOTICE + MINUTE, accept=False).dispatches == ()


def test_an_unanswered_raise_is_taken_back_and_given_to_another():
    schools = dispatched([500, 500, 500], event(600))
    schools.answer(0, NOTICE, opt_in=False)
    schools.decide(event(600), accept=False)
    schools.answer(2, NOTICE)
    schools.decide(event(600), NOTICE + 3 * MINUTE, accept=False)
    assert schools.values()[1:] == [[200], [400]]


def test_a_school_that_comes_back_is_recruited_under_a_new_serial_from_now():
    schools = dispatched(signal=event(1900))
    schools.set(0, online=False)
    assert schools.decide(event(1900), START + 10 * MINUTE).shortfall_kw == 100
    schools.set(0, online=True)
    decision = schools.decide(event(1900), START + 20 * MINUTE)
    back = schools.dispatches["E1", 0]
    assert (back.serial, back.modification, back.start, back.steps) == (
        2,
        0,
        START + 20 * MINUTE,
        (Step(40 * MINUTE, 100),),
    )
    assert (decision.shortfall_kw, schools.schools[0].history[0].hours) == (0, pytest.approx(50 / 60))


def test_one_opt_out_among_many_changes_only_a_few():
    schools = dispatched([100] * 500, event(30_000))
    schools.answer(7, NOTICE, opt_in=False)
    decision = schools.decide(event(30_000))
    assert decision.committed_kw == 30_000
    assert 0 < len(decision.dispatches) <= 12


def test_a_target_out_of_reach_is_handled_as_on_shortfall_says():
    for policy, opt_in, live in ("best_effort", True, 3), ("opt_out", False, 0):
        schools = dispatched(on_shortfall=policy)
        schools.answer(2, NOTICE, opt_in=False)
        decision = schools.decide(SHED)
        assert (decision.opt_in, decision.shortfall_kw) == (opt_in, 200)
        assert DecisionCause.SHORTFALL in (decision.cause, *(warning.cause for warning in decision.warnings))
        assert sum(values is not None for values in schools.values()) == live


def test_a_school_that_delivers_half_is_made_up_for_by_the_others_and_then_nothing_moves():
    schools = dispatched()
    first = [900, 1850, 2400]
    schools.decide(SHED, START + 15 * MINUTE, readings(LOADS, first))
    shed_kw = np.array(present_kw(schools)) * [1, 0.5, 1]
    assert shed_kw.sum() == pytest.approx(1000, abs=25)  # One reading cannot tell a weak school from a slow one.
    assert [values[0] for values in schools.values()] == [100, 300, 600]
    second = LOADS - shed_kw
    schools.decide(SHED, START + 30 * MINUTE, readings(LOADS, first, second))
    shed_kw = np.array(present_kw(schools)) * [1, 0.5, 1]
    assert shed_kw.sum() == pytest.approx(1000, rel=0.01)
    assert schools.decide(SHED, START + 45 * MINUTE, readings(LOADS, first, second, LOADS - shed_kw)).dispatches == ()


def test_a_school_that_stops_delivering_halfway_is_noticed():
    schools, good = dispatched(), [900, 1700, 2400]
    schools.decide(SHED, START + 45 * MINUTE, readings(LOADS, good, good, [900, 2000, 2400]))
    assert np.dot(present_kw(schools), [1, 0, 1]) == pytest.approx(1000, abs=5)


def test_a_hot_day_is_not_mistaken_for_under_delivery():
    schools = dispatched()
    evidence = readings(LOADS, np.array(LOADS) * 1.2 - [100, 300, 600])
    evidence.measured_kw[:, :4] *= 1.2
    assert schools.decide(SHED, START + 15 * MINUTE, evidence).dispatches == ()


@pytest.mark.parametrize(
    "evidence",
    [
        readings(LOADS, [901, 1702, 2403]),
        readings(LOADS, [1000, np.nan, np.nan]),
        replace(readings(LOADS, LOADS), baseline_kw=np.full((3, 8), np.nan)),
    ],
    ids=["within the deadband", "too few readings", "no baseline"],
)
def test_readings_that_prove_little_change_nothing(evidence):
    assert dispatched().decide(SHED, START + 20 * MINUTE, evidence).dispatches == ()


def test_the_time_to_respond_is_not_mistaken_for_under_delivery_nor_its_absence_for_more():
    for part in 0.8, 1:
        evidence = readings(LOADS, LOADS - part * np.array([100, 300, 600]))
        assert dispatched(response_time="PT3M").decide(SHED, START + 15 * MINUTE, evidence).dispatches == ()


def test_a_school_that_accepted_only_a_zero_is_not_dropped_and_recruited_in_turn():
    schools, raised = dispatched([100], event(0)), event(50, revision=1)
    schools.decide(raised, accept=False)
    assert schools.decide(raised, START, accept=False).shortfall_kw == 50
    assert schools.values() == [[50]]  # Still offered, for no other school can take it.


def test_a_ceiling_of_zero_beyond_a_schools_limit_does_not_drop_the_school():
    schools = dispatched([100], event(50, 0), value_means="ceiling", longest_event="PT30M", on_breach="dispatch")
    assert schools.values() == [[50]]
