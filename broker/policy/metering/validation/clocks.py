"""Finds how far a school's clock is out, and whether it stamps an interval with its start or its end."""

from msgspec import Struct
from msgspec.structs import replace

from broker.policy.metering.series import TimeRange

_FAST_S = 300
_SLOW_S = 1800
"""A report that is less late than this may only have been slow to leave."""
_JITTER_S = 60


class SchoolClock(Struct, frozen=True):
    behind_s: int = 0
    """How far it was behind the broker's, if that was far enough to matter."""
    seen_at: float = 0
    confirmed: bool = False
    """Two reports, some time apart, were out by the same amount. One could have been waiting in a queue."""
    filed: TimeRange | None = None
    """Where the first report's readings were filed, until the clock's error is confirmed."""

    @property
    def correction_s(self) -> int:
        return self.behind_s if self.confirmed else 0


def observe(clock: SchoolClock, sent_at: float, now: float, stamped: TimeRange, period_s: float) -> SchoolClock:
    """Returns what is known of the clock after a report whose readings are `stamped` so."""
    behind_s = now - sent_at
    if -_FAST_S <= behind_s <= _SLOW_S:
        return SchoolClock()
    drift_s = abs(behind_s - clock.behind_s)
    if clock.confirmed and drift_s <= _FAST_S:
        return clock
    if not -2 * period_s <= stamped.until - sent_at <= period_s + _JITTER_S:
        return SchoolClock()  # The readings were stamped by some other clock.
    waited_s = now - clock.seen_at
    if clock.behind_s and waited_s >= period_s / 2 and drift_s <= min(_JITTER_S, waited_s / 4):
        return replace(clock, behind_s=_on_the_period(clock.behind_s, period_s), confirmed=True, filed=None)
    return SchoolClock(round(behind_s), now, filed=stamped)


def stamps_ends(known: bool, sent_at: float, start: float, seconds: float) -> bool:
    """Returns whether a school stamps intervals with their end, given the latest of a report and what was `known`."""
    slack_s = seconds / 20
    if abs(sent_at - start) <= slack_s:
        return True  # It has only just begun, so it cannot have been measured.
    return known and abs(sent_at - start - seconds) > slack_s


def _on_the_period(seconds: int, period_s: float) -> int:
    """Takes out the time that the report spent on its way, where the error is a whole number of periods."""
    whole_s = round(round(seconds / period_s) * period_s)
    return whole_s if abs(whole_s - seconds) <= _JITTER_S else seconds
