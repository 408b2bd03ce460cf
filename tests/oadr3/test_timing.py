"""Intervals are placed in time as the User Guide describes."""

from datetime import UTC, datetime, timedelta

import pytest

from broker.oadr3 import messages as m
from tests.oadr3.support.timelines import with_timeline

NOON = datetime(2030, 7, 1, 12, tzinfo=UTC)
HOUR = timedelta(hours=1)


def period(start=None, hours=None):
    """A period in hours from noon; the start may be "now", and the length "forever"."""
    start = m.BEGINNING_OF_TIME if start == "now" else None if start is None else NOON + start * HOUR
    return m.IntervalPeriod(start, m.FOREVER if hours == "forever" else None if hours is None else hours * HOUR)


def interval(number, *values, at=None, payload_type="PRICE"):
    return m.IntervalObject(number, (m.ValuesMap(payload_type, values),), at)


def event(default, *intervals, hours=None):
    duration = period(hours=hours).duration
    return m.EventObject(program_id="p", interval_period=default, intervals=intervals, duration=duration)


def place(value, until=4, **options):
    return m.place_event(value, first_seen=NOON, until=NOON + until * HOUR, **options)


def spans(intervals):
    return [((i.start - NOON) / HOUR, i.end and (i.end - NOON) / HOUR, *i.payloads[0].values) for i in intervals]


A, B = interval(0, 10), interval(1, 20)
EVENTS = {
    "inherited": (event(period(1, 1), A, B), [(1, 2, 10), (2, 3, 20)]),
    "own duration": (event(period(1, 1), A, interval(1, 20, at=period(hours=2))), [(1, 2, 10), (2, 4, 20)]),
    "gap": (event(period(1, 1), interval(0, 10, at=period(5)), B), [(5, 6, 10), (6, 7, 20)]),
    "now": (event(period("now", 1), A), [(0, 1, 10)]),
    "now defers to the event": (event(period(3, 1), interval(0, 10, at=period("now"))), [(3, 4, 10)]),
    "after the previous": (event(period(1, 1), A, interval(1, 20, at=period("now"))), [(1, 2, 10), (2, 3, 20)]),
    "open end": (event(period("now", "forever"), A), [(0, None, 10)]),
    "zero length is not an open end": (event(period("now", 0), A), [(0, 0, 10)]),
    "own zero length": (event(period(0, 1), interval(0, 10, at=period(hours=0))), [(0, 0, 10)]),
    "only asks for reports": (event(period(0, 1), hours="forever"), []),
    "compact": (event(period(0, 3), interval(0, 1, 2, 3)), [(0, 1, 1), (1, 2, 2), (2, 3, 3)]),
    "private values stay together": (event(period(0, 2), interval(0, 1, 2, payload_type="X")), [(0, 2, 1, 2)]),
    "cut": (event(period(0, 2), A, B, interval(2, 30), hours=3), [(0, 2, 10), (2, 3, 20)]),
    "open end cut": (event(period(0, "forever"), A, hours=3), [(0, 3, 10)]),
    "length from the event": (event(period(0), A, hours=3), [(0, 3, 10)]),
    "loop": (event(period(0, 1), A, B, hours=2.5), [(0, 1, 10), (1, 2, 20), (2, 2.5, 10)]),
    "nothing to loop": (event(period(0, 0), A, hours="forever"), [(0, 0, 10)]),
}


@pytest.mark.parametrize(("value", "expected"), EVENTS.values(), ids=EVENTS)
def test_event_is_placed(value, expected):
    timeline = place(value)
    assert (spans(timeline.intervals), timeline.continues) == (expected, False)
    assert spans(place(with_timeline(value, timeline)).intervals) == expected


def test_old_endless_loop_gives_only_the_rounds_up_to_the_horizon():
    timeline = place(event(period(-100_001, 1), A, B, hours="forever"), until=3)
    assert spans(timeline.intervals) == [(-1, 0, 10), (0, 1, 20), (1, 2, 10), (2, 3, 20)]
    assert timeline.continues


def test_compact_payloads_of_different_lengths_share_their_edges():
    payloads = (m.ValuesMap("PRICE", (1, 2)), m.ValuesMap("GHG", (7, 8, 9)))
    placed = place(event(period(0, 6), m.IntervalObject(0, payloads))).intervals
    assert spans(placed) == [(0, 2, 1), (2, 3, 1), (3, 4, 2), (4, 6, 2)]
    assert [each.payloads[1].values for each in placed] == [(7,), (8,), (8,), (9,)]


@pytest.mark.parametrize(
    ("value", "code"),
    [
        (event(None, A), "no_start"),
        (event(period(0, -1), A), "negative_duration"),
        (event(period(0, "forever"), A, B), "after_open_end"),
        (event(period(0, "forever"), interval(0, 1, 2)), "endless_compact_values"),
        (event(period(0, 1e-9), A, hours="forever"), "too_many_intervals"),
        (event(period(0, 1), interval(0, *range(20_000))), "too_many_intervals"),
    ],
)
def test_event_that_cannot_be_placed_is_refused(value, code):
    with pytest.raises(m.JsonMessageError) as caught:
        place(value)
    assert caught.value.problem.code == f"json.{code}"


def place_readings(answered, default, *intervals):
    report = m.ReportObject(event_id="e", client_name="c", resources=(m.ReportResource("r", intervals, default),))
    return spans(m.place_report(report, answered, first_seen=NOON)[0].intervals)


def test_report_is_placed_by_its_own_times_or_else_by_the_event():
    hourly = event(period(1, 1), A, B)
    assert place_readings(hourly, None, B, A) == [(2, 3, 20), (1, 2, 10)]
    assert place_readings(hourly, None, B, B) == [(2, 2.5, 20), (2.5, 3, 20)]
    assert place_readings(hourly, period(hours=0.25), B, B) == [(2, 2.25, 20), (2.25, 2.5, 20)]
    assert place_readings(hourly, period(-2, 0.5), A, B) == [(-2, -1.5, 10), (-1.5, -1, 20)]
    assert place_readings(None, period(0, 2), interval(0, 1, 2)) == [(0, 1, 1), (1, 2, 2)]
    assert place_readings(hourly, None, interval(0, 5, at=period(7))) == [(7, 7, 5)]


@pytest.mark.parametrize(
    ("answered", "code"),
    [
        (None, "unknown_interval"),
        (event(period(0, 1), B), "unknown_interval"),
        (event(period(0, "forever"), A), "ambiguous_interval"),
        (event(period(0, 1), A, hours=5), "ambiguous_interval"),
        (event(period(0, 1), A, A), "ambiguous_interval"),
    ],
)
def test_reading_without_a_certain_time_is_refused(answered, code):
    with pytest.raises(m.JsonMessageError) as caught:
        place_readings(answered, None, A)
    assert (caught.value.problem.code, caught.value.field) == (f"json.{code}", "resources[0].intervals[0]")
