"""Records a school's readings, from any protocol, as its load."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import cache, partial

from msgspec import Struct

from broker import metrics
from broker.context import Context
from broker.policy.metering.ingest import Ingestion, IngestState, IngestTerms
from broker.policy.metering.placement import ReadingBatch
from broker.policy.metering.series import TimeRange
from broker.policy.metering.status import Status
from broker.policy.site import Site
from broker.services.threads import in_thread_if_large
from broker.store import Transaction

_readings = cache(metrics.READINGS.labels)


class ReadingsReceipt(Struct, frozen=True):
    outcomes: Counter[str]
    """How many readings were `stored`, and how many had `expired`."""
    refusals: list[str]
    """For each of the other readings, what was wrong with it, in words for the school's vendor."""
    repairs: set[str]
    gap: TimeRange | None
    """Time that the school's readings have skipped."""


async def record(
    context: Context, tx: Transaction, site: Site, state: IngestState, batches: Sequence[ReadingBatch]
) -> ReadingsReceipt:
    """Adds to the transaction all that the readings change. Once it has committed, call `count`.

    `state` was read for this transaction, which conflicts if other readings of the school's came meanwhile: try again.
    Raises TooLongASpan.
    """
    settings, readings = context.settings, context.store.readings
    now = context.clock.now()
    step_s = int(settings.telemetry.interval.total_seconds())
    oldest = (now - settings.retention.readings).timestamp()
    terms = IngestTerms(site.capacity_kw, step_s, now.timestamp(), oldest, settings.strict)
    size = sum(len(batch.readings) + len(batch.meters) for batch in batches)
    ingestion = await in_thread_if_large(size, partial(Ingestion, state, batches, terms))
    needed = ingestion.loads_needed, ingestion.raw_pages_needed
    loads, raw_pages = await readings.loads_and_raw_pages(site.id, step_s, *needed)
    change = await in_thread_if_large(size + len(loads), partial(ingestion.apply, loads, raw_pages))
    readings.save(tx, step_s, [change], settings.retention, now)
    placement = ingestion.placement
    return ReadingsReceipt(placement.outcomes, placement.refusals, placement.repairs, ingestion.gap())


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
