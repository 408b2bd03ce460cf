"""The measures still run. That takes minutes, so it is left to `pytest benchmarks`."""

import pytest

from benchmarks.scale import release
from tests.support.scale import tiny_run


@pytest.mark.parametrize(
    ("measure", "figures"),
    [
        ("mix", 3),
        ("cpu", 12),
        ("growth", 13),
        ("split", 24),
        ("event-day", 9),
        ("settlement", 3),
        ("openadr3", 7),
        ("regions", 5),
    ],
)
def test_measure_runs_at_a_tiny_size_and_leaves_nothing_behind(measure, figures):
    if measure in ("split", "settlement") and not release.archive():
        figures -= 1  # The ratio to the release's time.
    assert len(tiny_run(measure)) == figures
