"""The learned baseline, and settlement by it, as a user of the engine sees them."""

from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from broker.engine import Engine
from broker.policy.baseline import training
from broker.policy.decision import DecisionCause
from broker.policy.metering.event_load import Fallback, mean_known
from broker.policy.programs.policy import Programs
from broker.policy.settlement.delivery import total
from broker.policy.timeline import DAY, HOUR, MINUTE
from tests.support.policy import program
from tests.support.school_load import DAY_SHAPE, school_days

QUARTER = 15 * MINUTE
MIDNIGHT = datetime(2027, 6, 16, tzinfo=ZoneInfo("Asia/Taipei"))  # A Wednesday.
START, NOTICE = MIDNIGHT + 13 * HOUR, MIDNIGHT + 13 * HOUR - 10 * MINUTE
EVENT_HOUR = np.s_[..., -1, 52:56]
"""Of an array by [school, day, quarter] whose last day is the event's."""
LEARNED = {"method": "learned"}


def engine_with(load_kw, step=QUARTER, meter_step=QUARTER, baseline=LEARNED, **rules):
    rules = {"school_days": {}, "baseline": baseline, "rate_per_kwh": 1} | rules
    engine = Engine(Programs([program(**rules)]), "shed", {str(n): 300 for n in range(len(load_kw))}, step)
    for number, days_kw in enumerate(load_kw):
        kwh = days_kw.reshape(-1, meter_step // QUARTER).sum(axis=1) / 4
        engine.add_readings(str(number), MIDNIGHT - DAY * (len(days_kw) - 1), meter_step, kwh)
    return engine


def event_load(load_kw, notice=NOTICE, **options):
    engine = engine_with(load_kw, **options)
    engine.add_event("E", START, HOUR, 100, notice)
    return engine.event_load("E", START + HOUR)


def baseline_kw(load_kw, **options):
    load = event_load(load_kw, **options)
    return mean_known(load.baseline_kw, load.grid.cover(START, START + HOUR))


def misses(load_kw, **options):
    return baseline_kw(load_kw, **options) / load_kw[EVENT_HOUR].mean(axis=1) - 1


def hot_day(schools=12, days=45, heat=1.25, seed=0):
    load_kw = school_days(schools, days, seed)
    load_kw[:, -1] *= heat * 1000 / load_kw[:, -1, 40:60].mean()
    return load_kw


def hold(engine, key="E", start=START, length=HOUR, kw=100):
    engine.add_event(key, start, length, kw, start - 10 * MINUTE)
    for site_id, _ in engine.advance(start - 10 * MINUTE):
        engine.answer(site_id, key, True, start - 9 * MINUTE)
    return engine


def rows(load_kw, start=START, **options):
    return hold(engine_with(load_kw, **options), start=start).settlement("E", start + 2 * HOUR)


@pytest.mark.parametrize("step", [5 * MINUTE, QUARTER, HOUR])
def test_on_a_hot_day_it_is_right_where_the_mean_of_earlier_days_is_far_too_low(step):
    assert np.abs(misses(hot_day(), step=step)).max() < 0.03
    assert misses(hot_day(), step=step, baseline={}).mean() < -0.1


@pytest.mark.parametrize(("days", "fallback"), [(45, None), (6, Fallback.TOO_LITTLE_HISTORY)])
@pytest.mark.parametrize("meter_step", [QUARTER, 2 * QUARTER, HOUR])
@pytest.mark.parametrize("notice", [10 * MINUTE, 2 * HOUR + 20 * MINUTE, DAY + 2 * HOUR], ids=str)
def test_nothing_that_a_school_draws_after_the_notice_changes_its_baseline(notice, meter_step, days, fallback):
    honest_kw = hot_day(6, days + 2 * (notice > DAY))[: 6 if days > 6 else 2]
    gamed_kw = honest_kw.copy()
    gamed_kw.reshape(len(gamed_kw), -1)[:, (START - notice - MIDNIGHT) // QUARTER - 96 :] *= 1.3
    options = {"notice": START - notice, "meter_step": meter_step}
    assert event_load(honest_kw, **options).fallback is fallback
    assert np.isfinite(honest := baseline_kw(honest_kw, **options)).all()
    assert baseline_kw(gamed_kw, **options).tolist() == honest.tolist()


def test_a_history_without_weather_does_not_teach_it_to_ignore_a_heat_wave():
    load_kw = 1000 * DAY_SHAPE * np.random.default_rng(0).normal(1, 0.002, (8, 45, 96))
    load_kw[:, -1] *= 1.3
    assert np.abs(misses(load_kw)).max() < 0.03


def test_a_school_with_three_days_has_a_baseline_and_one_with_two_has_none():
    load_kw = hot_day()
    load_kw[0, :-6] = load_kw[1, :-3] = np.nan  # A weekend lies between.
    first, second, *_ = misses(load_kw)
    assert abs(first) < 0.03
    assert np.isnan(second)


def test_gaps_and_absurd_readings_do_it_no_harm():
    load_kw, random = hot_day(), np.random.default_rng(1)
    broken_kw = np.where(random.random(load_kw.shape) < 0.1, np.nan, load_kw)
    broken_kw[0, -2, 53] = broken_kw[1, -1, 50] = 1e5
    broken_kw[2, -1, 47:] = np.nan
    assert np.abs(baseline_kw(broken_kw) / load_kw[EVENT_HOUR].mean(axis=1) - 1).max() < 0.04


def test_a_school_with_no_reading_today_follows_the_others_and_is_less_certain():
    load_kw = hot_day(heat=1.15)
    truth_kw, load_kw[0, -1] = load_kw[EVENT_HOUR][0].mean(), np.nan
    load = event_load(load_kw)
    assert load.baseline_kw[0, -4:].mean() == pytest.approx(truth_kw, rel=0.08)
    assert load.noise_kw[0, -1] > 3 * load.noise_kw[1:, -1].max()


def test_a_week_on_which_a_school_was_shut_is_left_out():
    load_kw = hot_day()
    shut_kw = load_kw.copy()
    shut_kw[0, -8:-1] = 200
    day_ahead = {"notice": START - 12 * HOUR}
    assert baseline_kw(shut_kw, **day_ahead)[0] == pytest.approx(baseline_kw(load_kw, **day_ahead)[0], rel=0.08)


def test_a_free_afternoon_each_week_is_learned():
    load_kw = hot_day(heat=1)
    load_kw[0, ::-7, 52:] *= 0.5
    assert abs(misses(load_kw)[0]) < 0.08


def test_a_weekday_on_which_a_school_is_always_shut_is_told_from_a_holiday_that_has_just_ended():
    load_kw = hot_day(heat=1)
    load_kw[0, ::-7] = load_kw[1, :-3] = 200
    first, second, *_ = baseline_kw(load_kw, notice=START - 12 * HOUR)
    assert (first, second) == pytest.approx((200, 1000), rel=0.2)


def test_a_schools_own_event_days_are_left_out():
    load_kw = hot_day()
    load_kw[:, -3:-1, 52:56] -= 300
    engine = engine_with(load_kw)
    for back in (2, 1, 0):
        hold(engine, str(back), START - back * DAY)
    assert np.abs(list(engine.settle("0", START + HOUR).values())).max() < 30
    assert misses(load_kw).mean() < -0.04


def test_on_the_first_day_of_term_it_follows_the_new_terms_load():
    load_kw = hot_day(days=100, heat=1.4)
    load_kw[:, -63:-1] = 200
    assert np.abs(misses(load_kw, school_days={"breaks": ["04-15..06-15"]})).max() < 0.04


def test_its_uncertainty_is_about_as_large_as_its_errors():
    scores = []
    for seed in range(3):
        settled = rows(school_days(20, 45, seed), value_means="reduction")
        scores += [row.delivered_kwh / row.uncertainty_kwh for row in settled]
        assert total(settled).uncertainty_kwh < sum(row.uncertainty_kwh for row in settled) / 2
    assert 0.4 < np.std(scores) < 1.3


def test_with_no_history_shares_follow_capacity_and_the_broker_says_that_it_is_flying_blind():
    engine = Engine("taipower-schools", "shed", {"A": 100, "B": 300})
    engine.add_event("E", START, HOUR, 200, NOTICE)
    assert [[each.kw for each in told] for told in engine.advance(NOTICE).values()] == [[50], [150]]
    assert (engine.decision("E").flying_blind, engine.decision("E").warnings) == (True, ())


def test_with_too_little_to_learn_from_adjusted_day_matching_stands_in_and_says_so():
    load_kw = hot_day(schools=2, days=6)
    assert [each.cause for each in hold(engine_with(load_kw)).decision("E").warnings] == [
        DecisionCause.BASELINE_FALLBACK
    ]
    assert np.abs(misses(load_kw)).max() < 0.03
    assert hold(engine_with(hot_day())).decision("E").warnings == ()


def test_a_model_that_backtests_worse_gives_way():
    """For weeks the afternoon did the opposite of the morning, and on the latest days it has followed it."""
    random = np.random.default_rng(0)
    swing = random.choice([-0.04, 0.04], (12, 64, 1))
    load_kw = 1000 * DAY_SHAPE * (1 + swing) * random.normal(1, 0.001, (12, 64, 96))
    load_kw[:, :-12, 52:] *= (1 - 2 * swing)[:, :-12]
    assert event_load(load_kw).fallback is Fallback.WORSE_THAN_PLAIN


def test_a_large_portfolio_is_fitted_on_a_sample(monkeypatch):
    monkeypatch.setattr(training, "_MOST_SCHOOLS", 4)
    assert np.abs(misses(hot_day())).max() < 0.03


FLAT_KW = np.full((4, 30, 96), 1000.0)


def shedding(*kw_by_school, slots=EVENT_HOUR):
    load_kw = FLAT_KW.copy()
    load_kw[slots] -= np.array([np.broadcast_to(kw, load_kw[slots].shape[1]) for kw in kw_by_school])
    return load_kw


def test_nobody_is_credited_with_more_than_they_could_shed_and_a_rise_is_not_hidden():
    settled = rows(shedding(100, 400, 600, -50))
    assert [row.delivered_kwh for row in settled] == pytest.approx([100, 400, 450, -50])
    assert [row.payment for row in settled] == pytest.approx([100, 400, 450, 0])
    assert [(row.baseline_kwh, row.measured_kwh) for row in settled][2] == pytest.approx((1000, 400))


def test_nobody_is_paid_on_doubted_readings():
    row, *_ = rows(shedding(1000, 0, 0, 0))
    assert (row.delivered_kwh, row.payment) == (None, None)


def test_with_no_method_a_missing_reading_is_paid_but_a_doubted_one_is_not():
    missing, doubted, *_ = rows(shedding([100, np.nan, 100, 100], [100, -9000, 100, 100], 0, 0), baseline={})
    assert (missing.delivered_kwh, missing.payment, doubted.delivered_kwh, doubted.payment) == (100, 100, 100, 75)


def test_a_missing_reading_is_estimated_but_not_paid():
    one, two, *_ = rows(shedding([100, np.nan, 100, 100], [100, np.nan, np.nan, 100], 0, 0))
    assert (one.delivered_kwh, one.payment, two.delivered_kwh, two.payment) == (100, 75, None, None)


def test_an_event_that_starts_within_an_interval_is_credited_with_its_whole_shed():
    shed_kw = [100 * 2 / 3, 100, 100, 100, 100 / 3]
    row, *_ = rows(shedding(shed_kw, 0, 0, 0, slots=np.s_[..., -1, 52:57]), start=START + 5 * MINUTE)
    assert (row.baseline_kwh, row.measured_kwh, row.delivered_kwh) == pytest.approx((1000, 900, 100))


def test_pre_cooling_in_the_interval_in_which_an_event_starts_does_not_hide_the_shed():
    shed_kw = [-300 / 3 + 100 / 3, 100, 100, 100, 100 / 3]  # Five minutes of pre-cooling, then five to respond.
    row, *_ = rows(shedding(shed_kw, 0, 0, 0, slots=np.s_[..., -1, 52:57]), start=START + 5 * MINUTE)
    assert row.delivered_kwh == pytest.approx(100 * 55 / 60, rel=0.03)


def test_once_settled_no_other_schools_readings_change_a_schools_delivery():
    engine = hold(engine_with(hot_day()))
    before = engine.settle("E", START + HOUR)
    for site_id in "1234":
        engine.add_readings(site_id, MIDNIGHT - 20 * DAY, HOUR, np.random.default_rng(0).uniform(500, 2000, 21 * 24))
        engine.add_readings(site_id, MIDNIGHT - 20 * DAY, QUARTER, np.random.default_rng(0).uniform(99, 500, 21 * 96))
    after = engine.settle("E", START + HOUR)
    assert (after["0"], after["1"] != before["1"]) == (before["0"], True)


@pytest.mark.parametrize(
    "load_kw",
    [np.empty((0, 20, 96)), np.zeros((6, 20, 96)), school_days(6, 20) - 600],
    ids=["no schools", "no load", "exporters"],
)
@pytest.mark.parametrize(
    ("start", "length", "notice"),
    [(13, 1, 0.2), (0, 1, 0), (0.25, 1, 0.2), (23.5, 1, 5.9), (13, 1, -0.5), (3, 50, 1)],
)
def test_odd_load_and_odd_times_give_a_baseline_without_a_warning_from_numpy(load_kw, start, length, notice):
    engine, start = engine_with(load_kw), MIDNIGHT + start * HOUR
    with np.errstate(divide="raise", invalid="raise", over="raise"):
        engine.add_event("E", start, length * HOUR, 100, start - notice * HOUR)
        load = engine.event_load("E", start)
        engine.settle("E", start + length * HOUR)
    if load_kw.any():
        assert np.abs(load.baseline_kw - load.measured_kw)[np.isfinite(load.measured_kw)].mean() < 150


def test_a_change_of_the_clocks_does_not_shift_the_usual_day():
    zone = ZoneInfo("America/New_York")
    engine = Engine(Programs([program("America/New_York", baseline=LEARNED)]), "shed", dict.fromkeys("AB", 300))
    for day in range(1, 16):  # They go forward on the 14th.
        for site_id in "AB":
            engine.add_readings(site_id, datetime(2027, 3, day, 4, tzinfo=zone), QUARTER, 250 * DAY_SHAPE[16:])
    start = datetime(2027, 3, 16, 7, tzinfo=zone)
    engine.add_event("E", start, HOUR, 100, start - 12 * HOUR)
    load = engine.event_load("E", start)
    assert load.fallback is None
    assert load.baseline_kw[0, -4:] == pytest.approx(1000 * DAY_SHAPE[28:32], rel=0.01)
