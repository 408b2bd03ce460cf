"""Which days a baseline rests on, and what it makes of their readings."""

from datetime import UTC, date, datetime, timedelta

import numpy as np
import pytest

from broker.policy.baseline.day_matching import candidate_grids, has_all_days, matched_load
from broker.policy.baseline.days import baseline_days, grid_for
from broker.policy.dispatching.opts import OptSchedule
from broker.policy.metering.event_load import Grid
from broker.policy.programs.baseline_rule import BaselineRule
from broker.policy.programs.site_calendar import SiteCalendar, calendars_of
from broker.policy.timeline import DAY, HOUR, Span, Window
from tests.support.policy import MINUTE, NOTICE, START, Portfolio, event, program, shipped

STEP = 15 * MINUTE


def starts(rules, start, event_days=()):
    signal = event(1, start=start)
    grids = candidate_grids(grid_for(signal, rules, STEP, NOTICE), signal, rules, event_days)
    return [f"{(grid.start + 4 * STEP).astimezone(rules.zone):%m-%d %H:%M}" for grid in grids]


def evidence_of(days_kw, today_kw=np.nan, **baseline):
    rules, signal = program(baseline=baseline), event(1)
    grid = grid_for(signal, rules, STEP, NOTICE)
    past_kw = np.tile(np.array(days_kw, dtype=float).reshape(-1, 1, 1), grid.slots)
    return matched_load(grid, signal, rules, past_kw, np.full((1, grid.slots), float(today_kw)))


def test_september_reaches_back_over_the_summer_and_skips_event_days():
    rules = shipped("taipower-schools")["shed"].model_copy(update={"baseline": BaselineRule()})
    found = starts(rules, datetime(2026, 9, 2, 5, tzinfo=UTC), {date(2026, 6, 29)})
    assert found[:4] == ["09-01 13:00", "06-30 13:00", "06-26 13:00", "06-25 13:00"]


def test_earlier_days_keep_the_wall_clock_across_daylight_saving_and_midnight():
    found = starts(program("America/New_York"), datetime(2026, 3, 11, 3, 30, tzinfo=UTC))
    assert found[:3] == ["03-08 23:30", "03-07 23:30", "03-06 23:30"]


def test_a_grid_of_seconds_covers_a_short_event():
    grid = grid_for(event(1, minutes=0.1), program(), timedelta(seconds=2), NOTICE)
    assert (grid.slots, grid.end) == (7, START + timedelta(seconds=6))


@pytest.mark.parametrize(
    ("days_kw", "rule", "expected_kw"),
    [
        ([10, 20, 30, 40, 50, 90], {}, 30),
        ([10, np.nan, 20, 30, 40, 50], {}, 30),
        ([10, np.inf, 20, 1e12, 30, 9000, 40, 50], {}, 30),
        ([10, 50, 30, 40, 20, 90], {"highest": 2}, 45),
        ([-10, -20, -30], {}, -20),
        ([10, 20], {}, np.nan),
        ([10, 20], {"min_days": 2}, 15),
        ([40, 9, 40, 40, 40, 90], {}, 50),
        ([40, 10, 40, 40, 40, 90], {}, 34),
        ([40, 0, 0, 40, 40, 5, 90, 40], {}, 50),
        ([40, 0, 40, 40, 40, 90], {"shut_below": 0}, 32),
        ([40, -10, 40, 40, 40, 90], {}, 30),
        ([0, 0, 0], {}, 0),
        ([0, 0, 0, 10, 10], {}, 4),
        ([10, 10, 10, 10, 200], {}, 48),
        ([0.5, 0.5, 0.5, 0.5, 11], {}, 0.5),
        ([10, 10, 900, 900], {"min_days": 1}, 10),
        ([1e6, 1e6, 1e6], {}, np.nan),
        ([100, 100, 20, 20], {}, 60),
        ([40, 40, 40, 5, np.nan, 40, 90, -10], {}, 50),
        ([5, 5, 5, 40, 40, 40, 40, 40], {}, 19),
        ([], {}, np.nan),
    ],
)
def test_the_baseline_averages_the_last_believable_days(days_kw, rule, expected_kw):
    assert evidence_of(days_kw, **rule).baseline_kw[0, -1] == pytest.approx(expected_kw, nan_ok=True)


@pytest.mark.parametrize(("today_kw", "expected_kw"), [(110, 110), (200, 120), (10, 80), (np.nan, 100), (1e5, 100)])
def test_the_same_day_adjustment_is_capped(today_kw, expected_kw):
    assert evidence_of([100] * 5, today_kw, adjustment={}).baseline_kw[0, -1] == pytest.approx(expected_kw)


def baseline_of(past_kw, measured_kw, **baseline):
    """One school's baseline in the event's last slot. Both arrays end with the event's four slots."""
    rules, signal = program(baseline=baseline), event(1)
    grid = grid_for(signal, rules, STEP, NOTICE)
    past_kw = np.array([np.broadcast_to(day, grid.slots) for day in past_kw], dtype=float)[:, None]
    measured_kw = np.array([np.broadcast_to(measured_kw, grid.slots)], dtype=float)
    return matched_load(grid, signal, rules, past_kw, measured_kw).baseline_kw[0, -1]


@pytest.mark.parametrize(("missing", "expected_kw"), [(1, 200), (2, 100), (3, 100)])
def test_a_baseline_day_needs_three_quarters_of_its_readings(missing, expected_kw):
    gappy = [200] * 4 + [np.nan] * missing + [200] * (4 - missing)
    assert baseline_of([gappy, 100], np.nan, days=1) == expected_kw


def test_the_adjustment_reads_its_window_and_not_the_gap_after_it():
    today_kw = [104, 108, 112, 116] + [300] * 2 + [50] * 4
    assert baseline_of([100] * 5, today_kw, adjustment={"window": "PT1H", "gap": "PT30M"}) == pytest.approx(110)


def test_the_adjustment_is_a_part_of_the_baseline_where_there_are_readings():
    assert baseline_of([10] * 5, [np.nan, 11, 11, 11] + [0] * 4, adjustment={}) == pytest.approx(11)
    assert baseline_of([-10] * 5, -9, adjustment={}) == pytest.approx(-9)


@pytest.mark.parametrize(
    ("usual_kw", "today_kw", "believed"),
    [(10, 200, True), (10, 201, False), (0.5, 11, False), (0, 500, True), (np.nan, 500, True), (np.nan, 1e6, False)],
)
def test_a_reading_is_believed_up_to_twenty_times_the_usual_peak(usual_kw, today_kw, believed):
    assert np.isfinite(evidence_of([usual_kw] * 5, today_kw).measured_kw).all() == believed


@pytest.mark.parametrize(("now", "end"), [(NOTICE, START + HOUR), (START + 2 * HOUR, START + 3 * HOUR)])
def test_an_open_ended_event_is_read_until_a_little_after_now(now, end):
    signal = event(1, minutes=0)
    grid = grid_for(signal, program(), STEP, now)
    assert grid.end == end
    assert next(baseline_days(grid, signal, program())).hours == Window(START - DAY, end - DAY)


def test_grids_lie_on_the_meters_intervals_even_when_the_event_does_not():
    signal = event(1, start=START + 5 * MINUTE)
    grid = grid_for(signal, program(), STEP, NOTICE)
    assert grid == Grid(START - HOUR, STEP, 9)
    assert candidate_grids(grid, signal, program(), ())[0] == Grid(START - DAY - HOUR, STEP, 9)
    # Lord Howe Island moves its clocks by half an hour, which is less than this interval.
    rules, signal = program("Australia/Lord_Howe"), event(1, start=datetime(2026, 10, 4, 2, tzinfo=UTC))
    assert candidate_grids(grid_for(signal, rules, HOUR, NOTICE), signal, rules, ())[0].start.minute == 0


def test_baseline_days_reach_back_120_days_and_twice_as_many_as_needed_are_looked_at():
    grid = grid_for(event(1), program(), STEP, NOTICE)
    assert list(baseline_days(grid, event(1), program()))[-1].hours.start == START - 120 * DAY
    assert len(starts(program(), START)) == 10


def test_an_event_over_midnight_needs_two_school_days_running():
    tuesday_night = datetime(2026, 6, 9, 15, 30, tzinfo=UTC)
    assert starts(program(school_days={}), tuesday_night)[0] == "06-04 23:30"


def test_older_days_are_needed_by_the_schools_that_lack_a_usable_one():
    rules = program(baseline={"days": 2})
    grid = grid_for(event(1), rules, STEP, NOTICE)
    past_kw = np.repeat(np.array([[10, 10, 10], [10, np.nan, 10]])[:, :, None], grid.slots, axis=2)
    assert has_all_days(grid, event(1), rules.baseline, past_kw).tolist() == [True, False, True]


def test_a_day_off_is_an_excluded_date_or_an_opt_out_of_all_the_events_hours():
    schools = Portfolio(program(), [1] * 4)
    schools.set_site(0, excluded_dates=(date(2026, 6, 9),))
    for number, length in (1, HOUR), (2, HOUR / 2):
        schools.set(number, opts=(OptSchedule("o", False, (Window.lasting(START - DAY, length),), NOTICE),))
    day = next(baseline_days(grid_for(event(1), program(), STEP, NOTICE), event(1), program()))
    assert [day.is_day_off(state, "") for state in schools.schools] == [True, True, False, False]


def test_a_calendar_holds_what_lies_between_the_oldest_baseline_day_and_the_events_end():
    schools, today = Portfolio(program()), START.date()
    dates = tuple(today - DAY * back for back in (122, 121, 0, -1))
    windows = tuple(Window.lasting(START - DAY * back, HOUR) for back in (122, 120, 0, -1))
    schools.set_site(0, excluded_dates=dates)
    schools.set(1, opts=(OptSchedule("o", False, windows, NOTICE), OptSchedule("p", False, windows[:1], NOTICE)))
    assert calendars_of(schools.schools, event(1), program()) == {
        "S0": SiteCalendar(excluded_dates=dates[1:3]),
        "S1": SiteCalendar(opts=(OptSchedule("o", False, windows[1:3], NOTICE),)),
    }


def test_a_signal_is_spread_over_the_slots_that_it_covers():
    spans = [Span(START + 5 * MINUTE, START + 20 * MINUTE, 30), Span(START + 20 * MINUTE, START + 30 * MINUTE, 60)]
    covered, weighted = Grid(START, STEP, 3).spread([spans, []])
    assert covered == pytest.approx(np.array([[2 / 3, 1, 0], [0, 0, 0]]))
    assert weighted[0] == pytest.approx([20, 50, 0])


@pytest.mark.parametrize(("minutes", "missing", "expected_kw"), [(15, 0, 200), (45, 1, 100)])
def test_the_three_quarters_are_of_the_events_own_slots(minutes, missing, expected_kw):
    rules, signal = program(baseline={"days": 1}), event(1, minutes=minutes)
    grid = grid_for(signal, rules, STEP, NOTICE)
    past_kw = np.repeat([[[200.0]], [[100.0]]], grid.slots, axis=2)
    past_kw[0, 0, : 4 + missing] = np.nan
    assert matched_load(grid, signal, rules, past_kw, past_kw[1]).baseline_kw[0, -1] == expected_kw


def test_a_school_that_exports_at_times_is_never_taken_for_shut():
    sunny = [40] * 4 + [-4, 4, 4, 4]
    assert baseline_of([40, 40, sunny, 40, 40, 90], np.nan) == pytest.approx((4 * 40 + 4) / 5)


def test_a_gap_in_one_day_leaves_that_slot_to_the_other_days():
    assert baseline_of([[200] * 7 + [np.nan], 100], np.nan, days=2) == 100


@pytest.mark.parametrize(
    ("kind", "cap", "baseline_kw"), [("additive", 1, 1100), ("additive", 0.05, 1050), ("scaled", 1, 1200)]
)
def test_an_additive_adjustment_adds_the_gap_and_a_scaled_one_multiplies(kind, cap, baseline_kw):
    rules, signal = program(baseline={"days": 1, "adjustment": {"kind": kind, "cap": cap}}), event(1)
    past_kw = np.array([[[500.0] * 4 + [1000] * 4]])
    seen = matched_load(grid_for(signal, rules, STEP, NOTICE), signal, rules, past_kw, np.full((1, 8), 600.0))
    assert seen.baseline_kw[0, -1] == pytest.approx(baseline_kw)


def test_the_uncertainty_of_day_matching_is_the_scatter_of_its_days():
    assert evidence_of([900, 1000, 1100], days=3).spread_kw == pytest.approx([100 * np.sqrt(1 + 1 / 3)])
    assert evidence_of([900, 1000, 1100], days=3, adjustment={}).spread_kw == pytest.approx([0])
    assert np.isnan(evidence_of([900], days=1).spread_kw)
