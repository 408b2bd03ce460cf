"""Takes one message of a school's readings all the way to the pages that must be written."""

from collections.abc import Collection, Mapping, Sequence

from msgspec import Struct, field

from broker.errors import BrokerError
from broker.policy.metering import folding
from broker.policy.metering.folding import RawPage
from broker.policy.metering.load_page import SLOTS
from broker.policy.metering.placement import Placement, ReadingBatch
from broker.policy.metering.series import TimeRange
from broker.policy.metering.validation.causes import Cause
from broker.policy.metering.validation.clocks import SchoolClock
from broker.policy.metering.validation.corrections import NO_CORRECTIONS, Corrections
from broker.policy.metering.validation.load import most_kw
from broker.policy.metering.validation.step import MeterDoubt, SiteLoad, latest_doubt, validate
from broker.policy.metering.validation.usual import Usual, pages_remembered
from broker.policy.site import SiteId

_MOST_PAGES = 1000


class TooLongASpan(BrokerError):
    """The readings are spread over more time than one transaction may touch."""


class Watermark(Struct, frozen=True):
    """Where a site's readings have got to, and what they have shown of its habits."""

    until: float | None = None
    """The POSIX time at which its latest live reading ends."""
    stamps_ends: bool = False
    """The school stamps usage that has no duration with the end of its interval."""
    stamps_interval_ends: bool = False
    """The school does the same with usage that has a duration."""
    clock: SchoolClock = SchoolClock()
    usuals: dict[int, Usual] = field(default_factory=dict)
    """The usual load before each of its latest pages, so that a reading need not read the weeks before."""
    stamp: int = 0
    """New at each write, to tell it even from a watermark that a failover has lost: it guards the site's pages."""


class IngestState(Struct, frozen=True):
    """All that is stored of a site's metering but its pages."""

    site_id: SiteId
    watermark: Watermark = field(default_factory=Watermark)
    corrections: Corrections = NO_CORRECTIONS
    doubt: MeterDoubt | None = None


class ReadingsChange(Struct, frozen=True):
    """All that is to be written for one site. Pages are by number."""

    state: IngestState
    watermark: Watermark
    doubt: MeterDoubt | None
    loads: Mapping[int, bytes]
    old_loads: Collection[int]
    raw_pages: Mapping[int, RawPage] = field(default_factory=dict)
    old_raw_pages: Collection[int] = ()


class IngestTerms(Struct, frozen=True):
    capacity_kw: float
    step_s: int
    now: float
    oldest: float
    """The POSIX time before which readings are not kept."""
    strict: bool = False


class Ingestion:
    """Making one places the readings, and says which pages they need; `apply` then takes those.

    Raises TooLongASpan.
    """

    def __init__(self, state: IngestState, batches: Sequence[ReadingBatch], terms: IngestTerms) -> None:
        self._state = state
        self._terms = terms
        watermark = state.watermark
        self.placement = Placement(
            most_kw=most_kw(terms.capacity_kw),
            oldest=terms.oldest,
            now=terms.now,
            corrections=state.corrections,
            strict=terms.strict,
            clock=watermark.clock,
            stamps_ends=watermark.stamps_ends,
            stamps_interval_ends=watermark.stamps_interval_ends,
        )
        for batch in batches:
            self.placement.add(batch)
        slowest_s = max((meter.period_s for batch in batches for meter in batch.meters), default=0)
        self._reach_s = folding.reach_of(terms.step_s, slowest_s)
        spans = [TimeRange(sample.reading.at, sample.reading.end) for sample in self.placement.samples]
        self._own_pages = {int(span.since // (terms.step_s * SLOTS)) for span in spans}
        self._needs_history = any(not {number - 1, number} <= watermark.usuals.keys() for number in self._own_pages)
        self.raw_pages_needed = self._pages_around([*spans, *filter(None, [self.placement.withdrawn])])

    @property
    def loads_needed(self) -> set[int]:
        remembered = pages_remembered(self._terms.step_s) if self._needs_history else 1
        return {number - back for number in self.raw_pages_needed for back in range(remembered)}

    def apply(self, loads: Mapping[int, bytes], raw_pages: Mapping[int, RawPage]) -> ReadingsChange:
        """Returns what must be written, given those of the needed pages that exist."""
        placement, before = self.placement, self._state.watermark
        load = SiteLoad(loads, self._terms.step_s, self._terms.capacity_kw, self._state.corrections)
        if before.usuals and not self._needs_history:
            load.usuals, load.has_history = before.usuals, False
        folded = folding.fold(load, raw_pages, placement.samples, self._reach_s, placement.withdrawn)
        changed = validate(load, folded.load_pages)
        newest = max(self._own_pages, default=None)
        watermark = Watermark(
            until=max([reading.end for reading in placement.live] + [before.until or 0]) or None,
            stamps_ends=placement.stamps_ends,
            stamps_interval_ends=placement.stamps_interval_ends,
            clock=placement.clock,
            usuals=before.usuals if newest is None else {page: load.usual(page) for page in (newest - 1, newest)},
        )
        doubt = self._doubt(load, watermark)
        return ReadingsChange(self._state, watermark, doubt, changed, loads.keys(), folded.raw_pages, raw_pages.keys())

    def gap(self) -> TimeRange | None:
        """Returns the first to the last of the time that the readings skip, after the school's latest."""
        if not self._state.watermark.until:
            return None
        gap, until = None, max(self._state.watermark.until, self._terms.oldest)
        for reading in sorted(self.placement.live):
            if reading.at - until > reading.seconds / 2:
                gap = TimeRange(gap.since if gap else until, reading.at)
            until = max(until, reading.end)
        return gap

    def _doubt(self, load: SiteLoad, watermark: Watermark) -> MeterDoubt | None:
        earlier, now = self._state.doubt, self._terms.now
        clock_doubt = earlier if earlier and earlier.cause is Cause.WRONG_CLOCK else None
        if self.placement.has_wrong_clock:
            return MeterDoubt(Cause.WRONG_CLOCK, clock_doubt.since if clock_doubt else now, now, ongoing=True)
        is_mended = clock_doubt and self.placement.live
        return current_doubt(load, None if is_mended else earlier, watermark, self._own_pages)

    def _pages_around(self, spans: Sequence[TimeRange]) -> set[int]:
        pages: set[int] = set()
        for page in folding.pages_around(spans, self._terms.step_s, self._reach_s):
            pages.add(page)
            if len(pages) > _MOST_PAGES:
                raise TooLongASpan("the readings cover too long a time; send them in parts")
        return pages


def current_doubt(
    load: SiteLoad, earlier: MeterDoubt | None, watermark: Watermark, pages: Collection[int]
) -> MeterDoubt | None:
    """Returns the school's doubt once some pages have been validated. Only its latest readings can change that."""
    latest_live = int((watermark.until or 0) // (load.step_s * SLOTS))
    if (earlier and earlier.cause is Cause.WRONG_CLOCK) or not pages or max(pages) < latest_live - 1:
        return earlier
    return latest_doubt(load, max(*pages, latest_live) if load.has(latest_live) else max(pages), earlier)
