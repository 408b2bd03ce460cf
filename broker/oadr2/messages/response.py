"""Application-level results, and the two messages that belong to no one service."""

from dataclasses import dataclass
from enum import IntEnum

from broker.oadr2.messages.ids import NO_REQUEST, RequestId, VenId


class Code(IntEnum):
    """The response codes of section 8.7."""

    OK = 200
    OUT_OF_SEQUENCE = 450
    NOT_ALLOWED = 451
    INVALID_ID = 452
    NOT_RECOGNIZED = 453
    INVALID_DATA = 454
    COMPLIANCE_ERROR = 459
    SIGNAL_NOT_SUPPORTED = 460
    REPORT_NOT_SUPPORTED = 461
    TARGET_MISMATCH = 462
    NOT_AUTHORIZED = 463
    DEPLOYMENT_ERROR = 469


@dataclass(frozen=True, slots=True)
class EiResponse:
    """A peer may send any three digits, so `code` is a plain number that compares equal to a `Code`."""

    code: int = Code.OK
    description: str | None = None
    request_id: RequestId = NO_REQUEST

    @property
    def ok(self) -> bool:
        return 200 <= self.code < 300


def ok(request_id: RequestId = NO_REQUEST) -> EiResponse:
    return EiResponse(Code.OK, "OK", request_id)


@dataclass(frozen=True, slots=True)
class Response:
    response: EiResponse
    ven_id: VenId | None = None


@dataclass(frozen=True, slots=True)
class Poll:
    ven_id: VenId
