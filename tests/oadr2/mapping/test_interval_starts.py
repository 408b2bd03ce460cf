"""An event's intervals that carry their own starts are followed, or the event is refused."""

from dataclasses import replace

import pytest

from broker.oadr2 import wire
from broker.oadr2.mapping.event import from_wire
from broker.policy.events.normalise import normalise
from broker.policy.programs.program import stand_in
from broker.policy.rejection import Rejected, RejectionCause
from tests.oadr2.codec.samples import HOUR, NOW, event


def steps(*intervals, hours=2):
    """Each interval is its start in hours after the event's, its hours and its value."""
    made = tuple(
        wire.EiInterval(length and length * HOUR, value, start=None if at is None else NOW + at * HOUR)
        for at, length, value in intervals
    )
    sent = replace(event(), start=NOW, duration=hours * HOUR, signals=(replace(event().signals[0], intervals=made),))
    template, _ = normalise(from_wire(sent), stand_in("shed", "split"), strict=False)
    return [(each.duration / HOUR, each.value) for each in template.signals[0].intervals]


@pytest.mark.parametrize(
    "intervals",
    [
        [(0, 1, 20), (1, 1, 80)],
        [(1, 1, 80), (0, 1, 20)],
        [(None, 1, 20), (1, 1, 80)],
        [(0, 1, 20), (None, 1, 80)],
        [(1, None, 80), (0, None, 20)],
        [(0.0001, 1, 20), (1.0001, 1, 80)],
    ],
)
def test_intervals_are_put_in_the_order_of_their_starts(intervals):
    assert steps(*intervals) == [(1, 20), (1, 80)]


@pytest.mark.parametrize(
    "intervals",
    [
        [(0, 1, 20), (2, 1, 80)],
        [(0, 1, 20), (0.5, 1, 80)],
        [(0, 1, 20), (0, 1, 80)],
        [(1, 1, 20), (2, 1, 80)],
        [(1, 2, 20)],
        [(-1, None, 20)],
    ],
)
def test_a_pause_an_overlap_or_another_start_is_refused(intervals):
    with pytest.raises(Rejected, match="starts at") as refused:
        steps(*intervals)
    assert refused.value.cause is RejectionCause.INVALID_DATA
