"""The series that OpenADR 3 schools add to the counters of errors, repairs and tokens."""

from broker import metrics
from broker.oadr3.codec.repairs import JsonRepair

_STATUSES = (400, 401, 403, 404, 405, 409, 413, 429, 500, 503)


def start_at_zero() -> None:
    """Creates each series, since Prometheus's increase() does not see the step from no series to 1."""
    for status in _STATUSES:
        metrics.ERRORS.labels("downstream", str(status))
    for repair in JsonRepair:
        metrics.REPAIRS.labels("downstream", repair)
    for outcome in ("granted", "refused"):
        metrics.TOKENS.labels(outcome)
