"""Decides whether a school has news: what it is asked now, against what it was last told."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from enum import StrEnum

from broker.policy.dispatching.dispatch import Dispatch
from broker.policy.settlement.delivery import Row
from broker.policy.timeline import HOUR, MINUTE, OPEN_END, Span, clip, spans_of

READINGS_DUE_WITHIN = HOUR
"""How long after an event's end its result waits for readings that would complete it."""
COMPLETE = 0.999
"""The coverage at which no reading is missing."""


class NoticeKind(StrEnum):
    """What a notice is about. They are stored, so none is ever removed or renamed."""

    CALLED = "called"
    MOVED = "moved"
    CHANGED = "changed"
    RELEASED = "released"
    RESULT = "result"
    NO_READINGS = "no_readings"
    LINK_DOWN = "link_down"
    METER_DOWN = "meter_down"
    LOG_IN = "log_in"
    EVENT = "event"
    SHORTFALL = "shortfall"
    UTILITY_DOWN = "utility_down"
    UTILITY_BACK = "utility_back"
    TEST = "test"


@dataclass(frozen=True, slots=True)
class LastNotice:
    """The latest notice to one address about one event."""

    kind: NoticeKind
    notice_id: str
    schedule: tuple[Span, ...] = ()
    """What the school then knew it was to do. Empty once it is released."""
    first: bool = False
    """No earlier notice of the event can have reached the address."""


def schedule_of(dispatch: Dispatch) -> tuple[Span, ...]:
    """Returns what the dispatch asks, with neighbours of one value joined. A cancelled one asks nothing."""
    return () if dispatch.cancelled else _joined(spans_of(dispatch.start, dispatch.steps))


def news(known: Sequence[Span], asked: Sequence[Span], now: datetime, *, automated: bool) -> NoticeKind | None:
    """Returns what to tell a school that knows of one schedule and is now asked another.

    Only what lies ahead counts. A new amount is news only where a person carries it out.
    """
    known, asked = clip(known, now, OPEN_END), clip(asked, now, OPEN_END)
    if not asked:
        return NoticeKind.RELEASED if known and known[-1].end - now >= MINUTE else None
    if not known:
        return NoticeKind.CALLED
    if max(abs(known[0].start - asked[0].start), abs(known[-1].end - asked[-1].end)) >= MINUTE:
        return NoticeKind.MOVED
    return NoticeKind.CHANGED if not automated and known != asked else None


def result_news(last: NoticeKind, row: Row, since_end: timedelta) -> NoticeKind | None:
    """Returns what to tell a school of an event that is over. A result is sent once; later corrections are not."""
    if not row.hours or last is NoticeKind.RESULT:
        return None
    overdue = since_end >= READINGS_DUE_WITHIN
    if row.delivered_kwh is None:
        return NoticeKind.NO_READINGS if overdue and last is not NoticeKind.NO_READINGS else None
    return NoticeKind.RESULT if overdue or (row.coverage or 0) >= COMPLETE else None


def _joined(spans: Sequence[Span]) -> tuple[Span, ...]:
    joined: list[Span] = []
    for span in spans:
        start = joined.pop().start if joined and joined[-1].value == span.value else span.start
        joined.append(Span(start, span.end, span.value))
    return tuple(joined)
