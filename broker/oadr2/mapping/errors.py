"""The response code (section 8.7) for each cause of a rejected event."""

from broker.oadr2 import wire
from broker.policy.rejection import RejectionCause

CODES = {
    RejectionCause.OUT_OF_SEQUENCE: wire.Code.OUT_OF_SEQUENCE,
    RejectionCause.TOO_OLD: wire.Code.NOT_ALLOWED,
    RejectionCause.INVALID_DATA: wire.Code.INVALID_DATA,
    RejectionCause.UNREADABLE: wire.Code.COMPLIANCE_ERROR,
    RejectionCause.UNSUPPORTED_SIGNAL: wire.Code.SIGNAL_NOT_SUPPORTED,
    RejectionCause.TARGET_MISMATCH: wire.Code.TARGET_MISMATCH,
    RejectionCause.SIGNAL_TARGET_MISMATCH: wire.Code.DEPLOYMENT_ERROR,
}


def code_of(cause: RejectionCause | None) -> int:
    """200 if there is no cause."""
    return (CODES[cause] if cause else wire.Code.OK).value
