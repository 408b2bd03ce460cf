"""Settlement rows, their totals, and a programme's standing over the season."""

from dataclasses import replace
from datetime import date

import numpy as np
import pytest
from msgspec import structs

from broker.policy.dispatching.dispatch import Answer, Reason
from broker.policy.dispatching.history import budget_used, reliability
from broker.policy.dispatching.opts import OptSchedule
from broker.policy.metering.curve import curve_of
from broker.policy.programs.baseline_rule import BaselineRule
from broker.policy.programs.season import available_kw, period_progress, unavailable_dates, why_plan_locked
from broker.policy.settlement.delivery import Outcome, record_settlement, settle, terms_of, total
from broker.policy.timeline import DAY, HOUR, Span, Window
from tests.support.policy import MINUTE, NOTICE, START, Portfolio, event, program, readings, shipped

LOADS, AFTER = [1000, 2000, 3000], START + DAY
SHED = shipped("taipower-schools")["shed"]


def settled(schools, *slots_kw, signal=None):
    return settle(signal or event(1000), schools.rules, schools.states(), AFTER, readings(LOADS, *slots_kw))


def test_rows_add_up_to_the_portfolio_and_teach_reliability():
    schools = Portfolio(program(rate_per_kwh=2))
    schools.decide(event(1000))
    rows = settled(schools, *[[1010, 1850, 2400]] * 4)
    assert [(row.asked_kwh, row.delivered_kwh, row.payment) for row in rows] == [
        (100, -10, 0),
        (300, 150, 300),
        (600, 600, 1200),
    ]
    totals = total(rows)
    assert (totals.asked_kw, totals.delivered_kw, totals.payment, totals.coverage) == (1000, 740, 1500, 1)
    assert reliability(record_settlement(schools.schools[1].history, rows[1])) == pytest.approx(2.5 / 3)


def test_too_little_data_is_unknown_and_never_zero():
    schools = Portfolio(program(rate_per_kwh=2))
    schools.decide(event(1000))
    rows = settled(schools, [900, 1700, 2400], [900, 1700, 2400], [np.nan, 1700, 2400], [np.nan, np.nan, 2400])
    assert [(row.coverage, row.delivered_kwh, row.payment) for row in rows] == [
        (0.5, None, None),
        (0.75, 300, 600),
        (1, 600, 1200),
    ]
    assert (total(rows).unknown, total(rows).delivered_kwh) == (1, 900)
    assert total(rows).unknown_asked_kwh == 100
    nothing = total(settled(schools))
    assert (nothing.delivered_kwh, nothing.payment, nothing.asked_kwh) == (None, None, 1000)


def test_opt_outs_are_marked_late_and_give_the_hours_back():
    schools = Portfolio(SHED)
    for number, at in (0, START - 2 * DAY), (1, NOTICE):
        schools.set(number, opts=(OptSchedule("o", False, (event(1).window,), at),))
    schools.decide(event(1000))
    schools.answer(2, START + 15 * MINUTE, opt_in=False)
    rows = settled(schools, [1000, 2000, 2000], LOADS, LOADS, LOADS)
    assert [row.outcome for row in rows] == [Outcome.OPTED_OUT, Outcome.OPTED_OUT_LATE, Outcome.OPTED_OUT_LATE]
    assert (rows[2].asked_kwh, rows[2].delivered_kwh, total(rows).opt_outs, total(rows).unknown) == (250, 250, 3, 0)
    history = record_settlement(schools.schools[2].history, rows[2])
    assert budget_used(history, SHED, date(2026, 5, 1)).hours_used == 0.25


def test_a_cancelled_event_is_settled_for_as_long_as_it_ran():
    schools, cancelled = Portfolio(program()), event(1000, revision=1, cancelled=True)
    schools.decide(event(1000))
    schools.decide(cancelled, START + 30 * MINUTE)
    schools.answer(0, START + 31 * MINUTE, opt_in=False)  # "Cannot cancel", which is no opt-out.
    totals = total(settled(schools, *[[900, 1700, 2400]] * 2, signal=cancelled))
    assert (totals.asked_kwh, totals.delivered_kwh, totals.delivered_kw, totals.opt_outs) == (500, 500, 1000, 0)


def test_a_test_event_is_measured_but_not_paid():
    schools, drill = Portfolio(program(rate_per_kwh=2)), event(1000, test=True)
    schools.decide(drill)
    totals = total(settled(schools, *[[900, 1700, 2400]] * 4, signal=drill))
    assert (totals.delivered_kwh, totals.payment) == (1000, 0)


def test_a_silent_school_is_not_settled_as_taking_part_but_its_hours_stay_spent():
    schools = Portfolio(program(strategy="relay", rate_per_kwh=2))
    schools.decide(event(1000), accept=False)
    schools.answer(1, NOTICE)
    silent, answered, _ = settled(schools, *[[900, 1700, 2400]] * 4)
    assert (silent.outcome, silent.hours, silent.delivered_kwh, silent.payment) == (Outcome.NO_ANSWER, 0, None, 0)
    assert (answered.outcome, answered.payment) == (Outcome.TOOK_PART, 600)
    assert record_settlement(schools.schools[0].history, silent)[0].hours == 1


@pytest.mark.parametrize(
    "rule",
    [
        {"baseline": {"days": 4}},
        {"baseline": {"shut_below": 0}},
        {"baseline": {"adjustment": {}}},
        {"rate_per_kwh": 1},
        {"min_coverage": 1},
        {"school_days": {}},
        {"timezone": "UTC"},
        {"opt_out_notice": "P1D"},
        {"periods": [{"name": "june", "months": [6]}]},
    ],
    ids=str,
)
def test_each_rule_that_a_settlement_depends_on_changes_its_terms(rule):
    assert terms_of(program(**rule)) != terms_of(program()) == terms_of(program(margin=0.1))


def test_the_terms_of_an_unchanged_policy_are_those_that_version_1_stored():
    assert terms_of(SHED.model_copy(update={"baseline": BaselineRule(days=5)})) == "426f2e5a"


@pytest.mark.parametrize(("minutes", "measured_kw"), [(16, None), (18, 5600)])
def test_the_curve_shows_what_is_known_once_the_other_readings_are_overdue(minutes, measured_kw):
    schools = Portfolio(program())
    schools.decide(event(1000))
    seen = readings(LOADS, [900, 1700, np.nan])
    curve = curve_of(event(1000), schools.rules, schools.states(), START + minutes * MINUTE, seen)
    assert (curve.baseline_kw[4], curve.measured_kw[4], curve.target_kw[4]) == (6000, measured_kw, 5000)
    assert curve.coverage[3:6] == (1, 0.6667, 0)


def test_a_school_with_no_baseline_is_in_neither_line_of_the_curve():
    schools = Portfolio(program())
    schools.decide(event(1000))
    seen = readings([1000, 2000, np.nan], [900, 1700, 2400])
    curve = curve_of(event(1000), schools.rules, schools.states(), AFTER, seen)
    assert (curve.baseline_kw[4], curve.measured_kw[4]) == (3000, 2600)


def row_of(answer=None, rules=None, version=2, now=AFTER, slots=4, **changes):
    """The row of one school that draws 100 kW less, with its dispatch changed and the given answer."""
    schools = Portfolio(rules or program(rate_per_kwh=2, opt_out_notice="PT10M"), [2000])
    schools.decide(event(1000))
    (state,) = schools.states()
    state = structs.replace(state, dispatch=structs.replace(state.dispatch, **changes), answer=answer)
    (row,) = settle(event(1000), schools.rules, [state], now, readings([1000], *[[900]] * slots), version)
    return row


def said(opt_in, minutes):
    return Answer(1, 0, opt_in, START + minutes * MINUTE)


def stopped(reason):
    return {"cancelled": True, "changed_at": START + 30 * MINUTE, "reason": reason}


RECRUITED = {"serial": 2, "issued_at": START + 30 * MINUTE, "earlier": (Span(START, START + 15 * MINUTE, 1000),)}


@pytest.mark.parametrize(
    ("answer", "changes", "outcome", "hours"),
    [
        (said(True, -30), {}, "took_part", 1),
        (None, {}, "no_answer", 0),
        (None, stopped(Reason.SILENT), "no_answer", 0),
        (said(True, 40), stopped(Reason.SILENT), "no_answer", 0),
        (said(True, -30), RECRUITED, "no_answer", 0.25),
        (None, RECRUITED, "no_answer", 0),
        (said(True, -30), stopped(Reason.OFFLINE), "withdrawn", 0.5),
        (said(True, -30), stopped(Reason.OPTED_OUT), "opted_out", 0.5),
        (said(False, -10), {}, "opted_out", 0),
        (said(False, -9), {}, "opted_out_late", 0),
        (said(False, 15), stopped(Reason.EVENT_CANCELLED), "opted_out_late", 0.25),
        (said(False, 30), stopped(Reason.EVENT_CANCELLED), "opted_out_late", 0.5),
    ],
)
def test_a_school_is_paid_for_the_time_that_it_served_under_an_answered_dispatch(answer, changes, outcome, hours):
    row = row_of(answer, **changes)
    assert (row.outcome, row.hours, row.payment) == (outcome, hours, 200 * hours)
    assert row.window == (Window(START, START + HOUR * hours) if hours else None)


def test_version_1_paid_a_silent_school():
    assert row_of(version=1).payment == 200


def test_without_a_notice_period_no_opt_out_is_late():
    assert row_of(said(False, 5), program()).outcome is Outcome.OPTED_OUT
    schools = Portfolio(program())
    schools.set(0, opts=(OptSchedule("o", False, (event(1).window,), START),))
    schools.set(1, online=False)
    schools.decide(event(1000))
    assert [(row.site_id, row.outcome) for row in settled(schools)] == [("S0", "opted_out"), ("S2", "took_part")]


def test_a_payment_is_rounded_to_the_cent():
    assert row_of(said(True, -30), program(rate_per_kwh=0.12344)).payment == 12.34


def test_the_hours_that_a_school_did_not_serve_go_back_to_its_budget():
    schools = Portfolio(program(), [2000])
    schools.decide(event(1000))
    for row, hours in (row_of(said(False, -10)), 0), (row_of(said(True, -30), **RECRUITED), 0.25):
        assert record_settlement(schools.schools[0].history, row)[0].hours == hours


def test_a_kw_is_a_mean_over_the_whole_event_even_for_a_school_that_served_part_of_it():
    schools = Portfolio(program())
    schools.decide(event(1000, minutes=30))
    schools.answer(0, START + 15 * MINUTE, opt_in=False)
    schools.dispatches["E1", 1] = structs.replace(schools.dispatches["E1", 1], issued_at=START + 15 * MINUTE)
    totals = total(settled(schools, *[[900, 1700, 2400]] * 2, signal=event(1000, minutes=30)))
    assert (totals.asked_kw, totals.delivered_kw, totals.late_opt_outs) == (800, 800, 0)


def test_under_a_ceiling_a_school_is_asked_for_its_baseline_less_its_ceiling():
    assert row_of(said(True, -30), program(value_means="ceiling"), baseline_kw=1150).asked_kwh == 150


def test_totals_tell_nothing_owed_from_unknown():
    paid, out = row_of(said(True, -30)), row_of(said(False, -10))
    unknown = structs.replace(row_of(said(True, -30), slots=0), coverage=None)
    assert [total(rows).payment for rows in ([out], [out, unknown], [paid, unknown])] == [0, None, 200]
    assert (total([paid, unknown]).coverage, total([out]).coverage, total([out]).asked_kw) == (0.5, None, None)
    assert total([structs.replace(paid, asked_kwh=None)]).asked_kw is None


def test_once_an_event_is_over_or_cancelled_no_reading_is_waited_for():
    assert row_of(said(True, -30), now=START + HOUR, slots=3).coverage == 0.75
    schools, cancelled = Portfolio(program()), event(1000, revision=1, cancelled=True)
    schools.decide(event(1000))
    schools.decide(cancelled, START + 30 * MINUTE)
    rows = settle(cancelled, schools.rules, schools.states(), START + 30 * MINUTE, readings(LOADS, LOADS))
    assert total(rows).coverage == 0.5


def test_history_stays_bounded():
    schools = Portfolio(program(), [100])
    for number in range(100):
        start = START + number * DAY
        schools.decide(event(10, key=f"D{number}", start=start), start - MINUTE)
    assert len(schools.schools[0].history) == 64


def test_only_events_that_really_ran_count_toward_the_required_activations():
    ran, autumn = event(1).window, event(1, start=START + 90 * DAY)
    events = [(event(1), ran), (event(1, test=True), ran), (event(1, cancelled=True), None), (autumn, autumn.window)]
    progress = period_progress(SHED, events, date(2026, 5, 4))
    assert (progress.period, progress.activations, progress.required) == ("2026-may-june", 1, 2)


def test_the_plan_is_locked_from_may_to_october():
    days = date(2026, 4, 30), date(2026, 5, 1), date(2026, 10, 31), date(2026, 11, 1)
    assert [bool(why_plan_locked(SHED, day)) for day in days] == [False, True, True, False]


def test_a_programme_is_unavailable_only_when_every_school_is_out_for_all_its_hours():
    schools, today, tomorrow = Portfolio(SHED), date(2026, 6, 10), date(2026, 6, 11)
    schools.set_site(0, excluded_dates=(today, tomorrow))
    schools.set_site(1, retired=True)
    windows = Window.of_day(today, SHED.zone), Window.lasting(START + DAY, MINUTE)
    assert available_kw(SHED, schools.states(), START) == 1200
    schools.set(2, opts=(OptSchedule("o", False, windows, NOTICE),))
    assert unavailable_dates(SHED, schools.states(), today, 30) == [today]
    assert available_kw(SHED, schools.states(), START) == 0


@pytest.mark.parametrize(("minutes", "delivered_kw"), [(16, 100), (29, 100), (31, 100), (33, None), (34, None)])
def test_while_an_event_runs_a_reading_is_missing_only_once_it_is_due(minutes, delivered_kw):
    schools = Portfolio(program())
    schools.decide(event(1000))
    seen = readings(LOADS, [900, 1700, 2400])
    row, *_ = settle(event(1000), schools.rules, schools.states(), START + minutes * MINUTE, seen)
    assert total([row]).delivered_kw == (delivered_kw and pytest.approx(delivered_kw))


def test_a_school_that_only_draws_is_credited_with_no_more_than_its_baseline():
    schools = Portfolio(program(baseline={"method": "day_matching"}))
    schools.decide(event(100))
    # Served for a third of a slot, so each gap stands for three times the shed. The last two schools export.
    seen = readings([60, -50, 30], [20, -90, -10])
    rows = settle(event(100), schools.rules, schools.states(), START + 5 * MINUTE, seen)
    assert [row.delivered_kwh for row in rows] == pytest.approx([5, 10, 10])


@pytest.mark.parametrize("baseline", [{}, {"method": "day_matching"}], ids=["no method", "a method"])
@pytest.mark.parametrize("strategy", ["split", "relay"])
@pytest.mark.parametrize(
    ("capacity_kw", "baseline_kw", "measured_kw", "delivered_kwh"),
    [(20, 40, 16, 24), (20, 40, 0, 30), (20, 5, -15, 20), (20, 40, 50, -10), (0, 40, 5, 35), (0, 40, -40, 40)],
    ids=["beats its capacity", "twice its capacity", "solar", "drew more", "no capacity", "beyond its baseline"],
)
def test_a_school_is_paid_for_what_it_shed_but_no_more_than_it_could_have(
    baseline, strategy, capacity_kw, baseline_kw, measured_kw, delivered_kwh
):
    schools = Portfolio(program(strategy=strategy, rate_per_kwh=2, baseline=baseline), [20])
    schools.decide(event(20))
    schools.set_site(0, capacity_kw=capacity_kw)
    seen = readings([baseline_kw], *[[measured_kw]] * 4)
    (row,) = settle(event(20), schools.rules, schools.states(), AFTER, seen)
    assert (row.measured_kwh, row.delivered_kwh) == (measured_kw, delivered_kwh)
    assert row.payment == 2 * max(delivered_kwh, 0)
    (first_release,) = settle(event(20), schools.rules, schools.states(), AFTER, seen, version=1)
    assert first_release.delivered_kwh == baseline_kw - measured_kw


def test_the_cap_leaves_room_for_a_baseline_that_is_uncertain():
    schools = Portfolio(program(baseline={"method": "day_matching"}), [20])
    schools.decide(event(20))
    seen = replace(readings([100], *[[50]] * 4), spread_kw=np.array([15.0]))
    (row,) = settle(event(20), schools.rules, schools.states(), AFTER, seen)
    assert (row.uncertainty_kwh, row.delivered_kwh) == (15, 35)
