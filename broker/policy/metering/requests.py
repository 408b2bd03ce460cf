"""What the broker asks a site to report."""

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from broker.policy.metering.meters import Offer
from broker.policy.timeline import ZERO, Window

STATUS = "TELEMETRY_STATUS"
"""The name of an offered report that gives the state of resources, and no load."""
_FAST = "fast"


@dataclass(frozen=True, slots=True)
class ReadingsRequest:
    """A request for some data points of one report that the site offers."""

    id: str
    specifier_id: str
    r_ids: tuple[str, ...]
    start: datetime
    duration: timedelta = ZERO
    """How long it lasts. Zero means that it has no end."""
    period_s: int = 0
    """The time between readings. Zero means as they were recorded."""
    report_every_s: int = 0
    """The time between reports. Zero means once."""


def standing_request(
    request_id: str, specifier_id: str, r_ids: Iterable[str], period_s: int, step_s: int, now: datetime
) -> ReadingsRequest:
    """Returns a request without an end, from the start of the present step, for about one report a step."""
    start = datetime.fromtimestamp(now.timestamp() // step_s * step_s, UTC)
    report_every_s = period_s * max(step_s // period_s, 1)
    return ReadingsRequest(request_id, specifier_id, tuple(r_ids), start, ZERO, period_s, report_every_s)


def capacity_request(
    request_id: str, specifier_id: str, r_ids: Iterable[str], period_s: int, now: datetime
) -> ReadingsRequest:
    """Returns a request without an end, for a report in every period: a shortfall cannot wait for the step."""
    return standing_request(request_id, specifier_id, r_ids, period_s, period_s, now)


def standing_requests(offer: Offer, step_s: int, now: datetime) -> list[ReadingsRequest]:
    """Returns the requests first made of the offer, from now on. They keep their IDs, so no site reports twice."""
    requests = []
    for specifier_id, report in offer.reports.items():
        if report.period_s:
            requests.append(capacity_request(report.request_ids[0], specifier_id, report.r_ids, report.period_s, now))
            continue
        by_period: dict[int, list[str]] = {step_s: list(report.r_ids)} if report.name == STATUS else {}
        for meter in offer.meters:
            if meter.specifier_id == specifier_id:
                by_period.setdefault(meter.period_s, []).append(meter.r_id)
        for request_id, (period_s, r_ids) in zip(report.request_ids, by_period.items(), strict=False):
            requests.append(standing_request(request_id, specifier_id, r_ids, period_s, step_s, now))
    return requests


def fast_requests(offer: Offer, period_s: int, window: Window) -> list[ReadingsRequest]:
    """Returns the requests for readings every `period_s` over a window, if all the site's meters offer that."""
    if any((meter.least_period_s or math.inf) > period_s for meter in offer.meters):
        return []
    start_s = int(window.start.timestamp()) // period_s * period_s
    end_s = math.ceil(window.end.timestamp() / period_s) * period_s
    slower: dict[str, list[str]] = {}
    for meter in offer.meters:
        if meter.period_s > period_s:
            slower.setdefault(meter.specifier_id, []).append(meter.r_id)
    return [
        ReadingsRequest(
            f"{offer.reports[specifier_id].request_ids[0]}-{_FAST}{end_s}",
            specifier_id,
            tuple(r_ids),
            datetime.fromtimestamp(start_s, UTC),
            timedelta(seconds=end_s - start_s),
            period_s,
            period_s,
        )
        for specifier_id, r_ids in slower.items()
        if offer.reports[specifier_id].request_ids
    ]


def fast_until_s(request_id: str) -> int | None:
    """Returns the POSIX time at which a request for faster readings ends, or None for any other request."""
    found = re.search(rf"-{_FAST}([0-9]{{1,12}})$", request_id)
    return int(found[1]) if found else None


def history_requests(offer: Offer, since_s: float, until_s: float, now_s: float) -> Iterator[ReadingsRequest]:
    """Yields the requests that fill a gap between two POSIX times, no further back than the site keeps (rule 340)."""
    for specifier_id in dict.fromkeys(meter.specifier_id for meter in offer.history):
        report = offer.reports[specifier_id]
        start_s = math.ceil(max(since_s, now_s - report.buffer_s) if report.buffer_s else since_s)
        if start_s < until_s:
            yield ReadingsRequest(
                f"{report.request_ids[0]}-{start_s}",
                specifier_id,
                tuple(meter.r_id for meter in offer.history if meter.specifier_id == specifier_id),
                datetime.fromtimestamp(start_s, UTC),
                timedelta(seconds=math.ceil(until_s - start_s)),
            )
