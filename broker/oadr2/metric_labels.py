"""The series that OpenADR 2 adds to the counters of messages, errors and repairs."""

from itertools import product

from broker import metrics
from broker.oadr2 import wire
from broker.oadr2.codec.repairs import REPAIRS
from broker.oadr2.messages.message import SERVICES

_FACES = ("downstream", "upstream")
_OTHER_REPAIRS = ("xml-declaration", "none-address", "error-only", "dispatch_without_unit", "r_id", "report_request_id")


def start_at_zero() -> None:
    """Creates each series, since Prometheus's increase() does not see the step from no series to 1."""
    values = {
        metrics.RECEIVED: [f"oadr{message.__name__}" for message in SERVICES],
        metrics.ERRORS: [f"{code:d}" for code in wire.Code if code is not wire.Code.OK],
        metrics.REPAIRS: [*(name for name, _, _ in REPAIRS), *_OTHER_REPAIRS],
    }
    for counter, names in values.items():
        for face, name in product(_FACES, names):
            counter.labels(face, name)
