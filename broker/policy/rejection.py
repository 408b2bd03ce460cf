"""Why the broker does not act on an event. Each protocol reports a cause in its own way."""

from enum import StrEnum

from broker.errors import BrokerError
from broker.i18n import Text


class RejectionCause(StrEnum):
    OUT_OF_SEQUENCE = "out_of_sequence"
    """A later modification is already known."""
    TOO_OLD = "too_old"
    INVALID_DATA = "invalid_data"
    UNREADABLE = "unreadable"
    UNSUPPORTED_SIGNAL = "unsupported_signal"
    TARGET_MISMATCH = "target_mismatch"
    """It is for another VEN, or for no programme in the policy."""
    SIGNAL_TARGET_MISMATCH = "signal_target_mismatch"
    """One of its signals is for another VEN or programme than the event is."""

    @property
    def number(self) -> int:
        """What the API, the metrics and the log call it."""
        return _NUMBERS[self]


_NUMBERS = {
    RejectionCause.OUT_OF_SEQUENCE: 450,
    RejectionCause.TOO_OLD: 451,
    RejectionCause.INVALID_DATA: 454,
    RejectionCause.UNREADABLE: 459,
    RejectionCause.UNSUPPORTED_SIGNAL: 460,
    RejectionCause.TARGET_MISMATCH: 462,
    RejectionCause.SIGNAL_TARGET_MISMATCH: 469,
}


class Rejected(BrokerError):
    """An event cannot be acted on."""

    def __init__(self, cause: RejectionCause, reason: Text) -> None:
        super().__init__(reason)
        self.cause = cause
