"""The loop on a few schools with a steady load, whose lag and delivery the engine is never told."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from broker.engine import Engine
from broker.policy.site import Site
from tests.support.policy import MINUTE, START

QUARTER, DAY = 15 * MINUTE, timedelta(days=1)
DAYS = [START + DAY * count for count in (0, 1, 2, 5)]
SITES = [Site(f"S{number}", "", "", "shed", 100) for number in range(8)]
TARGET_KW, LOAD_KW = 400, 400


class Schools:
    def __init__(self, lag_minutes, ratio=1.0, sites=SITES):
        self.engine, self.sites = Engine("taipower-schools", "shed", sites), sites
        self.lag_minutes, self.ratio = lag_minutes, np.broadcast_to(ratio, len(sites))
        self._random, self._read_until = np.random.default_rng(0), START - 35 * DAY

    def read(self, until, change_kw=0):
        shape = len(self.sites), (until - self._read_until) // QUARTER
        load_kw = LOAD_KW * self._random.normal(1, 0.004, shape) + np.reshape(change_kw, (-1, 1))
        for site, row in zip(self.sites, load_kw, strict=True):
            self.engine.add_readings(site.id, self._read_until, QUARTER, row / 4)
        self._read_until = until

    def play(self, start, pre_cooling=0.0, drill=False):
        """Returns the true shed in each half hour, as a part of the target."""
        engine, key, half = self.engine, f"{start}", self.lag_minutes / 2
        asked_kw, shed_kw = np.zeros((2, len(self.sites), 60))
        self.dispatches = {site.id: [] for site in self.sites}
        self.read(start - QUARTER)
        engine.add_event(key, start, 60 * MINUTE, TARGET_KW, start - 10 * MINUTE, drill=drill)
        for minute in range(-10, 61):
            now = start + minute * MINUTE
            if minute % 15 == 0:
                self.read(now, -shed_kw[:, minute - 15 : minute].mean(axis=1) if minute else pre_cooling * LOAD_KW)
            for (site_id, _), intervals in engine.advance(now).items():
                engine.answer(site_id, key, True, now)
                self.dispatches[site_id].append(intervals)
                for begins, ends, kw in intervals:
                    asked_kw[int(site_id[1:]), (begins - start) // MINUTE : (ends - start) // MINUTE] = kw
            if half <= minute < 60:
                aim_kw = asked_kw[:, minute - int(half)] * self.ratio
                shed_kw[:, minute] = aim_kw + (shed_kw[:, minute - 1] - aim_kw) * np.exp(-1 / max(half, 1e-9))
        engine.settle(key, start + 61 * MINUTE)
        return shed_kw.sum(axis=0).reshape(2, 30).mean(axis=1) / TARGET_KW

    def first_kw(self, site_id):
        return [interval.kw for interval in self.dispatches[site_id][0]]


@pytest.mark.parametrize(("lag_minutes", "extra"), [(0, (0.99, 1.04)), (8, (1.2, 1.45))])
def test_the_ramp_is_made_up_for_as_far_as_the_schools_have_proved_slow(lag_minutes, extra):
    schools = Schools(lag_minutes)
    schools.play(DAYS[0])
    assert schools.first_kw("S0") == [50]
    schools.play(DAYS[1])
    assert schools.play(DAYS[2]) == pytest.approx([1, 1], abs=0.025)
    assert extra[0] < schools.first_kw("S0")[0] / 50 < extra[1]


def test_even_a_small_opt_out_moves_at_once_when_the_ramp_is_being_made_up_for():
    schools = Schools(8, sites=[replace(SITES[0], capacity_kw=0.5), *SITES[1:]])
    schools.play(DAYS[0])
    engine, notice = schools.engine, DAYS[1] - 10 * MINUTE
    engine.add_event("E2", DAYS[1], 60 * MINUTE, TARGET_KW, notice)
    for site_id, _ in engine.advance(notice):
        engine.answer(site_id, "E2", site_id != "S0", notice + MINUTE)
    assert len(engine.advance(notice + MINUTE).keys() - {("S0", "E2")}) in (1, 2)


def test_a_drill_teaches_the_lag():
    schools = Schools(8)
    schools.play(DAYS[0], drill=True)
    schools.play(DAYS[1])
    assert schools.first_kw("S0")[0] > 58


def test_a_school_that_keeps_delivering_half_is_asked_for_less_and_the_target_is_met():
    schools = Schools(2, ratio=[0.5] + [1] * 7)
    parts = [schools.play(day) for day in DAYS]
    assert schools.first_kw("S0")[-1] < 0.85 * schools.first_kw("S1")[-1]
    assert parts[-1] == pytest.approx([1, 1], abs=0.025)


def test_pre_cooling_is_not_taken_for_a_hot_day():
    assert Schools(4, 0.85).play(START, pre_cooling=0.2) == pytest.approx(Schools(4, 0.85).play(START), abs=0.02)


def test_a_school_that_is_dispatched_by_notice_is_told_one_share_once():
    schools = Schools(6, 0.8, [replace(SITES[0], profile="manual"), *SITES[1:]])
    for day in DAYS[:2]:
        _, second_half = schools.play(day)
        assert [len(intervals) for intervals in schools.dispatches["S0"]] == [1]
        assert len(schools.dispatches["S1"]) > 1
        assert 0.98 < second_half < 1.06  # It also makes up a little of what the first half missed.


def test_the_engine_says_when_it_is_flying_blind():
    for schools, blind in (Schools(2), False), (Schools(2), True):
        if not blind:
            schools.read(START - QUARTER)
        schools.engine.add_event("E1", START, 60 * MINUTE, TARGET_KW, START - 10 * MINUTE)
        schools.engine.advance(START - 10 * MINUTE)
        assert schools.engine.decision("E1").flying_blind is blind
