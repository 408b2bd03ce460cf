"""Records a school's readings, from any protocol, as its load."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

from broker import metrics
from broker.context import Context
from broker.errors import BrokerError
from broker.policy.metering import folding
from broker.policy.metering.load_page import SLOTS
from broker.policy.metering.placement import Placement, ReadingBatch
from broker.policy.metering.series import RawReading, TimeRange
from broker.policy.metering.status import Status
from broker.policy.metering.validation.causes import Cause
from broker.policy.metering.validation.load import most_kw
from broker.policy.metering.validation.step import MeterDoubt, SiteLoad, latest_doubt, validate
from broker.policy.metering.validation.usual import pages_remembered
from broker.policy.site import Site
from broker.services.threads import in_thread_if_large
from broker.store import Transaction
from broker.store.metering.readings import IngestState, ReadingsChange, Watermark

_MOST_PAGES = 1000
_readings = cache(metrics.READINGS.labels)


class TooLongASpan(BrokerError):
    """The readings are spread over more time than one transaction may touch."""


@dataclass(frozen=True, slots=True)
class ReadingsReceipt:
    outcomes: Counter[str]
    """How many readings were `stored`, and how many had `expired`."""
    refusals: list[str]
    """For each of the other readings, what was wrong with it, in words for the school's vendor."""
    repairs: set[str]
    gap: TimeRange | None
    """Time that the school's readings have skipped."""


async def record(context: Context, tx: Transaction, site: Site, batches: Sequence[ReadingBatch]) -> ReadingsReceipt:
    """Adds to the transaction all that the readings change. Once it has committed, call `count`.

    The transaction conflicts if other readings of the school's came meanwhile: try again. Raises TooLongASpan.
    """
    settings, readings = context.settings, context.store.readings
    now = context.clock.now()
    step_s = int(settings.telemetry.interval.total_seconds())
    reach_s = folding.reach_of(step_s, max((meter.period_s for batch in batches for meter in batch.meters), default=0))
    size = sum(len(batch.readings) + len(batch.meters) for batch in batches)
    state = await readings.state(tx, site.id)
    placement = await in_thread_if_large(size, partial(_place, context, site, state, batches))

    spans = [TimeRange(sample.reading.at, sample.reading.end) for sample in placement.samples]
    near = _pages_around([*spans, *filter(None, [placement.withdrawn])], step_s, reach_s)
    own = {int(span.since // (step_s * SLOTS)) for span in spans}
    usuals = state.watermark.usuals
    needs_history = not usuals or any(number not in usuals or number - 1 not in usuals for number in own)
    history = {number - back for number in near for back in range(pages_remembered(step_s))} if needs_history else ()
    stored = await readings.loads(site.id, step_s, near.union(history))
    raw_pages = await readings.raw_pages(site.id, step_s, near)
    load = site_load(site, state, stored, step_s)
    if not needs_history:
        load.usuals, load.has_history = usuals, False

    def fold_and_validate() -> tuple[folding.Folded, dict[int, bytes]]:
        folded = folding.fold(load, raw_pages, placement.samples, reach_s, placement.withdrawn)
        return folded, validate(load, folded.load_pages)

    folded, loads = await in_thread_if_large(size + len(near), fold_and_validate)
    read_until = state.watermark.until
    watermark = Watermark(
        until=max([reading.end for reading in placement.live] + [read_until or 0]) or None,
        stamps_ends=placement.stamps_ends,
        stamps_interval_ends=placement.stamps_interval_ends,
        clock=placement.clock,
        usuals={number: load.usual(number) for number in (max(own) - 1, max(own))} if own else usuals,
    )
    if placement.has_wrong_clock:
        doubt: MeterDoubt | None = _wrong_clock(state.doubt, now.timestamp())
    else:
        doubt = current_doubt(load, replace(state, doubt=_without_wrong_clock(state.doubt, placement)), watermark, own)
    change = ReadingsChange(state, watermark, doubt, loads, stored.keys(), folded.raw_pages, raw_pages.keys())
    readings.save(tx, step_s, [change], settings.retention, now)
    gap = _gap(max(read_until, placement.oldest), placement.live) if read_until else None
    return ReadingsReceipt(placement.outcomes, placement.refusals, placement.repairs, gap)


def site_load(site: Site, state: IngestState, stored: Mapping[int, bytes], step_s: int) -> SiteLoad:
    return SiteLoad(stored, step_s, site.capacity_kw, state.corrections)


def current_doubt(
    load: SiteLoad, state: IngestState, watermark: Watermark, pages: Collection[int]
) -> MeterDoubt | None:
    """Returns the school's doubt once some pages have been validated. Only its latest readings can change that."""
    latest_live = int((watermark.until or 0) // (load.step_s * SLOTS))
    has_wrong_clock = state.doubt and state.doubt.cause is Cause.WRONG_CLOCK
    if has_wrong_clock or not pages or max(pages) < latest_live - 1:
        return state.doubt
    return latest_doubt(load, max(*pages, latest_live) if load.has(latest_live) else max(pages), state.doubt)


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


def _place(context: Context, site: Site, state: IngestState, batches: Sequence[ReadingBatch]) -> Placement:
    now, watermark = context.clock.now(), state.watermark
    placement = Placement(
        most_kw=most_kw(site.capacity_kw),
        oldest=(now - context.settings.retention.readings).timestamp(),
        now=now.timestamp(),
        corrections=state.corrections,
        strict=context.settings.strict,
        clock=watermark.clock,
        stamps_ends=watermark.stamps_ends,
        stamps_interval_ends=watermark.stamps_interval_ends,
    )
    for batch in batches:
        placement.add(batch)
    return placement


def _wrong_clock(earlier: MeterDoubt | None, now_s: float) -> MeterDoubt:
    since = earlier.since if earlier and earlier.cause is Cause.WRONG_CLOCK else now_s
    return MeterDoubt(Cause.WRONG_CLOCK, since, now_s, ongoing=True)


def _without_wrong_clock(doubt: MeterDoubt | None, placement: Placement) -> MeterDoubt | None:
    """A live reading that needed no mending shows that the clock is right again."""
    return None if doubt and doubt.cause is Cause.WRONG_CLOCK and placement.live else doubt


def _pages_around(spans: Sequence[TimeRange], step_s: int, reach_s: float) -> set[int]:
    pages: set[int] = set()
    for page in folding.pages_around(spans, step_s, reach_s):
        pages.add(page)
        if len(pages) > _MOST_PAGES:
            raise TooLongASpan("the readings cover too long a time; send them in parts")
    return pages


def _gap(until: float, live: Sequence[RawReading]) -> TimeRange | None:
    """Returns the first to the last of the time that new readings skip, after the school's latest."""
    gap = None
    for reading in sorted(live):
        if reading.at - until > reading.seconds / 2:
            gap = TimeRange(gap.since if gap else until, reading.at)
        until = max(until, reading.end)
    return gap
