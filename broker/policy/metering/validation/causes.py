"""Why an interval is not simply measured, and what that leaves of it."""

from enum import StrEnum


class Quality(StrEnum):
    MEASURED = "measured"
    ESTIMATED = "estimated"
    """It is in the utility's sums, as uncertain, and counts for nothing else."""
    UNKNOWN = "unknown"


class Cause(StrEnum):
    """Pages store a cause by its position here, so add new ones at the end."""

    STRAY_READING = "stray_reading"
    """A register left its course and came back: a passing zero, a dip or an error value."""
    ROLLED_OVER = "rolled_over"
    RESET = "reset"
    FELL = "fell"
    LEAPT = "leapt"
    FROZEN = "frozen"
    CAUGHT_UP = "caught_up"
    LONG_GAP = "long_gap"
    NOT_A_TOTAL = "not_a_total"
    """It was offered as a register, and reads like usage."""
    RUNNING_TOTAL = "running_total"
    """It was offered as usage, and reads like a register."""
    UNCLEAR_POINTS = "unclear_points"
    SPIKE = "spike"
    TOO_HIGH = "too_high"
    TOO_LOW = "too_low"
    ZERO = "zero"
    STUCK = "stuck"
    WRONG_SIGN = "wrong_sign"
    WRONG_CLOCK = "wrong_clock"
    IMPORTED_ESTIMATE = "imported_estimate"
    INCOMPLETE = "incomplete"
    """Readings cover only part of the interval, or only some of the meters."""
    VOIDED = "voided"
    ACCEPTED = "accepted"
    """It was in doubt, and the operator has vouched for it."""

    @property
    def quality(self) -> Quality:
        if self is Cause.ACCEPTED:
            return Quality.MEASURED
        return Quality.ESTIMATED if self in _ESTIMATED else Quality.UNKNOWN

    @property
    def needs_attention(self) -> bool:
        """Whether it points to a fault of the meter's that the operator has yet to rule on."""
        return self not in _NO_FAULT


_ESTIMATED = {
    Cause.STRAY_READING,
    Cause.ROLLED_OVER,
    Cause.RESET,
    Cause.CAUGHT_UP,
    Cause.LONG_GAP,
    Cause.SPIKE,
    Cause.IMPORTED_ESTIMATE,
    Cause.INCOMPLETE,
}
_NO_FAULT = {Cause.ROLLED_OVER, Cause.LONG_GAP, Cause.IMPORTED_ESTIMATE, Cause.INCOMPLETE, Cause.VOIDED, Cause.ACCEPTED}
