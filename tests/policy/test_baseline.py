"""Which days a baseline rests on, and what it makes of their readings."""

from datetime import UTC, date, datetime, timedelta

import numpy as np
import pytest

from broker.policy.baseline import candidate_grids, gather_evidence, grid_for
from tests.support.policy import MINUTE, NOTICE, START, event, program, shipped

STEP = 15 * MINUTE


def starts(rules, start, event_days=()):
    signal = event(1, start=start)
    grids = candidate_grids(grid_for(signal, rules, STEP, NOTICE), signal, rules, event_days)
    return [f"{(grid.start + 4 * STEP).astimezone(rules.zone):%m-%d %H:%M}" for grid in grids]


def evidence_of(days_kw, today_kw=np.nan, **baseline):
    rules, signal = program(baseline=baseline), event(1)
    grid = grid_for(signal, rules, STEP, NOTICE)
    past_kw = np.tile(np.array(days_kw, dtype=float).reshape(-1, 1, 1), grid.slots)
    return gather_evidence(grid, signal, rules, past_kw, np.full((1, grid.slots), float(today_kw)))


def test_september_reaches_back_over_the_summer_and_skips_event_days():
    found = starts(shipped("taipower-schools")["shed"], datetime(2026, 9, 2, 5, tzinfo=UTC), {date(2026, 6, 29)})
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
    return gather_evidence(grid, signal, rules, past_kw, measured_kw).baseline_kw[0, -1]


@pytest.mark.parametrize(("missing", "expected_kw"), [(1, 200), (2, 100), (3, 100)])
def test_a_baseline_day_needs_three_quarters_of_its_readings(missing, expected_kw):
    gappy = [200] * 4 + [np.nan] * missing + [200] * (4 - missing)
    assert baseline_of([gappy, 100], np.nan, days=1) == expected_kw


def test_the_adjustment_reads_its_window_and_not_the_gap_after_it():
    today_kw = [104, 108, 112, 116] + [300] * 2 + [50] * 4
    assert baseline_of([100] * 5, today_kw, adjustment={"window": "PT1H", "gap": "PT30M"}) == pytest.approx(110)
