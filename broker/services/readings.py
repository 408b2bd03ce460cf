"""Records a school's readings, from any protocol, as its load."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial

from broker import metrics
from broker.context import Context
from broker.errors import BrokerError
from broker.policy.metering import folding
from broker.policy.metering.placement import Placement, ReadingBatch
from broker.policy.metering.series import RawReading
from broker.policy.metering.status import Status
from broker.policy.site import Site
from broker.services.threads import in_thread_if_large
from broker.store import Transaction
from broker.store.metering.readings import Watermark

_MOST_PAGES = 1000
_readings = cache(metrics.READINGS.labels)


class TooLongASpan(BrokerError):
    """The readings are spread over more time than one transaction may touch."""


@dataclass(frozen=True, slots=True)
class Gap:
    """Time that a school's readings have skipped, between two POSIX times."""

    since: float
    until: float


@dataclass(frozen=True, slots=True)
class ReadingsReceipt:
    outcomes: Counter[str]
    """How many readings were `stored`, and how many had `expired`."""
    refusals: list[str]
    """For each of the other readings, what was wrong with it, in words for the school's vendor."""
    repairs: set[str]
    gap: Gap | None


async def record(context: Context, tx: Transaction, site: Site, batches: Sequence[ReadingBatch]) -> ReadingsReceipt:
    """Adds to the transaction all that the readings change. Once it has committed, call `count`.

    The transaction conflicts if other readings of the school's came meanwhile: try again. Raises TooLongASpan.
    """
    settings = context.settings
    now = context.clock.now()
    step_s = int(settings.telemetry.interval.total_seconds())
    oldest = (now - settings.retention.readings).timestamp()
    slowest_s = max((meter.period_s for batch in batches for meter in batch.meters), default=0)
    reach_s = max(step_s * folding.SLOTS, 4 * slowest_s)
    pages = _pages(batches, oldest, step_s, reach_s)
    state = await context.store.readings.state(tx, site.id, step_s, pages)
    placement = Placement(folding.most_kw(site.capacity_kw), oldest, now.timestamp(), state.watermark.stamps_ends)
    size = len(pages) + sum(len(batch.readings) + len(batch.meters) for batch in batches)
    changed = await in_thread_if_large(size, partial(_fold, placement, batches, state.pages, step_s, reach_s))
    read_until = state.watermark.until
    until = max([reading.end for reading in placement.live] + [read_until or 0]) or None
    context.store.readings.save(tx, state, Watermark(until, placement.stamps_ends), changed, settings.retention, now)
    gap = _gap(max(read_until, oldest), placement.live) if read_until else None
    return ReadingsReceipt(placement.outcomes, placement.refusals, set(), gap)


def count(outcomes: Mapping[str, int], repairs: Iterable[str] = ()) -> None:
    """Adds what became of some readings to the metrics."""
    for outcome, number in outcomes.items():
        _readings(outcome).inc(number)
    for repair in repairs:
        metrics.REPAIRS.labels("downstream", repair).inc()


async def record_statuses(
    context: Context, tx: Transaction, site: Site, statuses: Iterable[tuple[str, Status]]
) -> None:
    """Keeps the latest status of each data point."""
    table = context.store.telemetry.statuses
    latest = await table.get(site.id) or {}
    for point, status in statuses:
        if point not in latest or latest[point].at <= status.at:
            latest[point] = status
    table.put(tx, site.id, latest)


def _fold(
    placement: Placement, batches: Sequence[ReadingBatch], stored: folding.SitePages, step_s: int, reach_s: float
) -> folding.SitePages:
    for batch in batches:
        placement.add(batch)
    return folding.fold(stored, placement.samples, step_s, reach_s, placement.most_kw)


def _pages(batches: Sequence[ReadingBatch], oldest: float, step_s: int, reach_s: float) -> set[int]:
    spans = ((each.at, each.at + each.seconds) for batch in batches for each in batch.readings)
    pages: set[int] = set()
    for page in folding.pages_around((span for span in spans if span[1] >= oldest), step_s, reach_s):
        pages.add(page)
        if len(pages) > _MOST_PAGES:
            raise TooLongASpan("the readings cover too long a time; send them in parts")
    return pages


def _gap(until: float, live: Sequence[RawReading]) -> Gap | None:
    """Returns the first to the last of the time that new readings skip, after the school's latest."""
    gap = None
    for reading in sorted(live):
        if reading.at - until > reading.seconds / 2:
            gap = Gap(gap.since if gap else until, reading.at)
        until = max(until, reading.end)
    return gap
