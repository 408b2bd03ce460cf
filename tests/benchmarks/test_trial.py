"""The trial's modelled response, and one short period of it on the measured schools."""

import os

import numpy as np
import pytest

from benchmarks.trial.period import Period, Variant
from benchmarks.trial.response import Behaviour, shed_when_asked_once
from benchmarks.trial.scores import score


def test_a_school_loses_its_lag_from_the_hour_and_sheds_no_more_than_half_its_load():
    behaviour = Behaviour(np.array([6.0]), np.array([False]), np.array([np.inf]), np.array([1.0]))
    within, beyond = shed_when_asked_once(behaviour, np.full((1, 60), 100.0), np.array([[30.0], [80.0]]))
    assert not within[:3].any()
    assert (within.mean(), beyond[-1]) == pytest.approx((27, 50), rel=0.002)


@pytest.mark.skipif("OADR_REFERENCE_DIR" not in os.environ, reason="needs the measured load in OADR_REFERENCE_DIR")
def test_on_measured_load_the_loop_beats_the_best_fixed_margin_within_every_limit():
    scores = score([list(Period(Variant(schools=10, history_days=45), seed=100).play())])
    fixed = scores.fixed[scores.best_margin]
    assert scores.delivery.last_30 + scores.delivery.hour < fixed.last_30 + fixed.hour
    assert (scores.events, scores.violations) == (8, 0)
    assert scores.modifications <= 3
