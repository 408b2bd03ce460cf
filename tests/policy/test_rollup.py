import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from broker.policy.metering.load_page import SLOTS
from broker.policy.metering.rollup import Energy, add_shares, total_of


@settings(derandomize=True, max_examples=60, deadline=None)
@given(cuts=st.sets(st.integers(1, 3599), max_size=12))
def test_energy_is_conserved_however_the_intervals_fall(cuts):
    edges = np.array([0, *sorted(cuts), 3600], dtype=float)
    shared = Energy.unknown(1, len(edges) - 1)
    for start, kwh in ((0, [1.0, 2.0]), (1800, [-3.0, 10.0])):
        add_shares(shared, edges, Energy(np.array([kwh]), np.ones((1, 2))), start, 900)
    assert shared.kwh.sum() == pytest.approx(10)
    assert shared.coverage == pytest.approx(1)


def test_a_retired_school_is_not_missed_once_it_stops_reporting():
    schools = Energy.unknown(2, SLOTS)
    schools.coverage[0, :2] = schools.coverage[1, :1] = 1
    assert total_of(schools, retired=np.array([False, True])).coverage[:3].tolist() == [1, 1, 0]
    assert total_of(schools, retired=np.array([False, False])).coverage[:3].tolist() == [1, 0.5, 0]
