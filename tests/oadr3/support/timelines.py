"""Writes an event's timeline back into it."""

from msgspec.structs import replace

from broker.oadr3 import messages as m


def with_timeline(event, timeline):
    """The event with a full period on every interval, numbered from 0: the form that both versions share."""
    intervals = []
    for number, placed in enumerate(timeline.intervals):
        length = m.FOREVER if placed.end is None else placed.end - placed.start
        period = m.IntervalPeriod(placed.start, length, placed.randomize_start)
        intervals.append(m.IntervalObject(number, placed.payloads, period))
    return replace(event, duration=None, intervals=tuple(intervals))
