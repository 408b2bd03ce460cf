"""The first split, modifications, cancellations and the programme's rules."""

from datetime import UTC, date, datetime, timedelta

import msgspec
import pytest

from broker.policy.decide import decide
from broker.policy.decision import Decision, DecisionCause
from broker.policy.dispatching.dispatch import Reason
from broker.policy.dispatching.history import budget_used
from broker.policy.dispatching.opts import OptSchedule
from broker.policy.state import Participation, SiteState
from broker.policy.timeline import DAY, Step, Window
from broker.store.redis.table import decoder, encode
from tests.support.policy import MINUTE, NOTICE, START, Portfolio, event, program, readings, shipped

SHED = shipped("taipower-schools")["shed"]


def test_split_is_proportional_and_a_modification_and_a_cancellation_follow():
    schools = Portfolio(SHED)
    decision = schools.decide(event(1000))
    assert schools.values() == [[100], [300], [600]]
    assert (decision.target_kw, decision.committed_kw, decision.shortfall_kw) == (1000, 1000, 0)
    assert decision.review_at == NOTICE + 3 * MINUTE
    assert [each.modification for each in schools.decide(event(500, revision=1)).dispatches] == [1, 1, 1]
    assert schools.values() == [[50], [150], [300]]
    assert [each.modification for each in schools.decide(event(500, revision=2)).dispatches] == [2, 2, 2]
    cancelled = schools.decide(event(500, revision=3, cancelled=True)).dispatches
    assert [(each.modification, each.cancelled) for each in cancelled] == [(3, True)] * 3
    assert [state.history for state in schools.schools] == [()] * 3


def test_shares_add_up_to_the_watt():
    schools = Portfolio(program(), [100] * 7)
    schools.decide(event(100))
    assert sum(round(values[0] * 1000) for values in schools.values()) == 100_000


@pytest.mark.parametrize(
    ("keys", "signal", "expected"),
    [
        ({"margin": "10%"}, event(1000), [[110], [330], [660]]),
        ({}, event(1000, 0, 500), [[100, 0, 50], [300, 0, 150], [600, 0, 300]]),
        ({}, event(5000), [[200], [600], [1200]]),
        ({}, event(0), [[0], [0], [0]]),
        ({"min_dispatch_kw": 150}, event(900), [None, [300], [600]]),
        ({"value_means": None}, event(-1000, signal_type="delta"), [[-100], [-300], [-600]]),
        ({"value_means": None}, event(1000, signal_type="delta"), [[100], [300], [600]]),
        ({"value_means": None}, event(5000), [[500], [1500], [3000]]),
        ({"strategy": "relay"}, event(-0.02, 0.3, signal_type="price", is_power=False), [[-0.02, 0.3]] * 3),
    ],
)
def test_each_kind_of_signal_reaches_the_schools_in_its_own_meaning(keys, signal, expected):
    schools = Portfolio(program(**keys))
    assert schools.decide(signal).opt_in
    assert schools.values() == expected


def test_a_capped_group_gives_no_more_than_its_cap():
    schools = Portfolio(program(group_caps_kw={"taipei": 200}))
    schools.set_site(0, group="taipei")
    schools.set_site(1, group="taipei")
    schools.decide(event(1000))
    assert schools.values() == [[50], [150], [800]]


def test_a_share_is_bounded_by_the_load_expected_at_that_hour():
    schools = Portfolio(program())
    schools.decide(event(1000), evidence=readings([40, 2000, 2000]))
    assert schools.values() == [[40], [320], [640]]


def test_a_ceiling_is_met_by_shedding_from_each_schools_own_load():
    schools = Portfolio(program(value_means="ceiling"))
    schools.decide(event(3000), evidence=readings([1000, 1000, 2000]))
    assert schools.values() == [[900], [700], [1400]]


def test_a_school_leaving_does_not_raise_the_others_ceilings():
    schools = Portfolio(program(value_means="ceiling"))
    schools.decide(event(1000))
    schools.answer(2, NOTICE, opt_in=False)
    assert schools.decide(event(1000)).dispatches == ()


def test_a_school_that_delivered_less_gets_less_and_the_target_is_still_expected():
    schools = Portfolio(program(), [500, 500])
    for number, delivered_kwh in enumerate([100, 40]):
        line = Participation("E0", Window.lasting(START - DAY, 60 * MINUTE), 1, 0, 100, delivered_kwh)
        schools.set(number, history=(line,))
    assert schools.decide(event(400)).committed_kw == pytest.approx(400, abs=0.01)
    assert schools.values()[0] > schools.values()[1]


def test_small_events_go_to_the_schools_in_turn():
    schools = Portfolio(program(min_dispatch_kw=50), [100] * 4)
    for day in range(4):
        start = START + day * DAY
        schools.decide(event(50, key=f"D{day}", start=start), start - MINUTE)
    assert [len(state.history) for state in schools.schools] == [1, 1, 1, 1]


@pytest.mark.parametrize(
    ("state", "site", "reason"),
    [
        ({"registered": False}, {}, Reason.UNREGISTERED),
        ({"online": False}, {}, Reason.OFFLINE),
        ({"report_only": True}, {}, Reason.REPORT_ONLY),
        ({}, {"retired": True}, Reason.RETIRED),
        ({}, {"program": "other"}, Reason.OTHER_PROGRAM),
        ({}, {"excluded_dates": (date(2026, 6, 10),)}, Reason.EXCLUDED_DATE),
        ({"opts": (OptSchedule("o", False, (Window(START, START + MINUTE),), NOTICE),)}, {}, Reason.OPTED_OUT),
    ],
)
def test_a_school_that_is_not_eligible_is_left_out_with_the_reason(state, site, reason):
    schools = Portfolio(SHED)
    schools.set(0, **state)
    schools.set_site(0, **site)
    assert schools.decide(event(900)).exclusions == {"S0": reason}
    assert schools.values() == [None, [300], [600]]


@pytest.mark.parametrize(
    ("signal", "cause", "words"),
    [
        (event(9, start=START + 30 * DAY), DecisionCause.OUTSIDE_DAYS, "months"),
        (event(9, start=START + 3 * DAY), DecisionCause.OUTSIDE_DAYS, "Saturday"),
        (event(9, start=START + 9 * DAY), DecisionCause.OUTSIDE_DAYS, "Dragon Boat"),
        (event(9, start=START + 121 * MINUTE), DecisionCause.OUTSIDE_HOURS, "08:00 to 16:00"),
        (event(9, minutes=61), DecisionCause.TOO_LONG, "1:01:00"),
        (event(9, is_power=False), DecisionCause.UNSUPPORTED_SIGNAL, "unit of power"),
        (event(9, signal_type="level"), DecisionCause.UNSUPPORTED_SIGNAL, "level"),
        (event(float("nan")), DecisionCause.INVALID_EVENT, "finite"),
        (event(1e30), DecisionCause.INVALID_EVENT, "1e+30"),
        (event(-5), DecisionCause.INVALID_EVENT, "negative"),
        (event(), DecisionCause.INVALID_EVENT, "no intervals"),
        (event(9, start=START - DAY), DecisionCause.OVER, "over"),
    ],
)
def test_an_event_that_breaks_the_programme_is_declined_with_the_reason(signal, cause, words):
    decision = Portfolio(SHED).decide(signal)
    assert (decision.opt_in, decision.cause, decision.dispatches) == (False, cause, ())
    assert words in decision.reason


def test_short_notice_and_tests_are_dispatched_with_a_warning_and_a_test_uses_no_budget():
    schools = Portfolio(SHED)
    decision = schools.decide(event(9, created=START - MINUTE))
    assert (decision.opt_in, [each.cause for each in decision.warnings]) == (True, [DecisionCause.SHORT_NOTICE])
    assert len(schools.decide(event(9, key="T", start=START + 3 * DAY, test=True)).dispatches) == 3
    assert budget_used(schools.schools[0].history, SHED, date(2026, 6, 1)).hours_used == 1


def test_the_second_event_of_a_day_and_the_ninth_hour_of_a_period_are_declined():
    schools = Portfolio(SHED)
    days = [START + DAY * back for back in (-9, -8, -7, -6, -5, -2, -1, 0)]
    for start in days:
        assert schools.decide(event(9, key=f"{start}", start=start), start - MINUTE).opt_in
    assert set(schools.decide(event(9, start=START + 90 * MINUTE)).exclusions.values()) == {Reason.DAY_LIMIT}
    ninth = schools.decide(event(9, start=START + DAY))
    assert (ninth.cause, set(ninth.exclusions.values())) == (DecisionCause.NO_ELIGIBLE_SITE, {Reason.PERIOD_LIMIT})
    assert schools.decide(event(9, start=datetime(2026, 9, 2, 5, tzinfo=UTC))).opt_in


def test_a_modification_while_running_keeps_the_past():
    schools = Portfolio(program())
    schools.decide(event(1000))
    changed = schools.decide(event(500, revision=1), START + 20 * MINUTE - timedelta(seconds=0.4)).dispatches[0]
    assert (changed.start, changed.steps) == (START, (Step(20 * MINUTE, 100), Step(40 * MINUTE, 50)))


def test_an_event_shortened_into_the_past_stops_now():
    schools = Portfolio(program())
    schools.decide(event(1000))
    changed = schools.decide(event(1000, minutes=10, revision=1), START + 20 * MINUTE).dispatches[0]
    assert changed.steps == (Step(20 * MINUTE, 100),)


def test_an_event_that_arrives_running_keeps_its_timing_and_a_late_school_starts_later():
    schools = Portfolio(program(strategy="relay"))
    schools.set(0, online=False)
    assert schools.decide(event(1, 2), START + 40 * MINUTE).dispatches[0].steps == event(1, 2).steps
    schools.set(0, online=True)
    (late,) = schools.decide(event(1, 2), START + 50 * MINUTE).dispatches
    assert (late.start, late.steps) == (START + 50 * MINUTE, (Step(10 * MINUTE, 2),))


def test_an_open_ended_event_stays_open_unless_a_limit_ends_it():
    free, limited = Portfolio(program()), Portfolio(SHED)
    assert free.decide(event(1000, minutes=0)).dispatches[0].steps == (Step(timedelta(0), 100),)
    changed = free.decide(event(500, minutes=0, revision=1), START + 30 * MINUTE).dispatches[0]
    assert [span.value for span in changed.asked()] == [100, 50]
    assert limited.decide(event(1000, minutes=0)).dispatches[0].steps == (Step(60 * MINUTE, 100),)


def test_overlap_is_refused_in_one_market_context_and_settled_by_priority_across_two():
    schools = Portfolio(program())
    first = event(100, market_context="http://a.example", priority=2)
    schools.decide(first)
    same = schools.decide(event(100, key="E2", market_context="HTTP://A.example:80/", priority=1))
    assert set(same.exclusions.values()) == {Reason.OVERLAP}
    assert schools.decide(event(100, key="E3", market_context="http://b.example", priority=1)).opt_in
    assert {(each.cancelled, each.reason) for each in schools.decide(first).dispatches} == {(True, Reason.SUPERSEDED)}


def test_hours_follow_the_wall_clock_across_midnight_and_daylight_saving():
    schools = Portfolio(program("America/New_York", hours="22:00-06:00"))
    evening = datetime(2026, 11, 1, 2, tzinfo=UTC)  # 22:00, on the night that has an extra hour.
    assert schools.decide(event(9, start=evening, minutes=9 * 60)).opt_in
    assert schools.decide(event(9, start=evening, minutes=9 * 60 + 1, revision=1)).cause is DecisionCause.OUTSIDE_HOURS


@pytest.mark.parametrize("target_kw", [1000, 10])
def test_a_decision_saved_in_part_is_completed_as_it_was(target_kw):
    whole, crashed = Portfolio(program()), Portfolio(program())
    for signal in event(target_kw), event(target_kw / 2, revision=1):
        crashed.save(signal, whole.decide(signal).dispatches[:1])
        crashed.decide(signal, NOTICE + MINUTE)
        assert crashed.values() == whole.values()
        assert {each.modification for each in crashed.dispatches.values()} == {signal.revision}


def test_what_is_stored_survives_json():
    schools = Portfolio(program())
    schools.set(0, opts=(OptSchedule("o", False, (Window.lasting(START + DAY, timedelta(0)),), NOTICE),))
    decision = schools.decide(event(1000), evidence=readings([900, 900, 900]))
    assert decoder(Decision).decode(encode(decision)) == decision
    assert msgspec.json.decode(msgspec.json.encode(schools.states()), type=list[SiteState]) == schools.states()


def test_a_programme_with_no_schools_opts_out():
    for rules in program(), program(strategy="relay"):
        assert decide(event(1), rules, [], NOTICE).cause is DecisionCause.NO_ELIGIBLE_SITE


def test_an_event_that_runs_past_the_hours_is_declined_for_its_end():
    decision = Portfolio(program(hours="08:00-16:00")).decide(event(1000, start=START.replace(hour=7, second=1)))
    assert decision.reason == "the event ends at 16:00:01, which is not within the hours, 08:00 to 16:00"
