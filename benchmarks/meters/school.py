"""One school's metering in memory: the broker's own pure steps, with dictionaries in place of Redis."""

import numpy as np
from msgspec import structs

from broker.policy.metering.event_load import Floats
from broker.policy.metering.folding import RawPage
from broker.policy.metering.imports import LoadSeries, merge, slotted
from broker.policy.metering.ingest import Ingestion, IngestState, IngestTerms
from broker.policy.metering.load_page import SLOTS, LoadPage, measured_only
from broker.policy.metering.placement import ReadingBatch
from broker.policy.metering.rollup import Energy
from broker.policy.metering.validation.causes import Cause
from broker.policy.metering.validation.step import SiteLoad
from broker.policy.site import SiteId

STEP_S = 900
_RETENTION_S = 400 * 86_400


class MeteredSchool:
    def __init__(self, capacity_kw: float) -> None:
        self.capacity_kw = capacity_kw
        self.state = IngestState(SiteId("school"))
        self.loads: dict[int, bytes] = {}
        self._raw_pages: dict[int, RawPage] = {}

    def import_history(self, start_s: int, period_s: int, kwh: Floats) -> None:
        starts_s = start_s + period_s * np.arange(len(kwh))
        series = LoadSeries(starts_s, np.full(len(kwh), period_s), kwh, np.zeros(len(kwh), dtype=bool))
        load = SiteLoad(self.loads, STEP_S, self.capacity_kw)
        self.loads |= merge(load, slotted(series, STEP_S, 0), authoritative=False)[0]

    def report(self, batch: ReadingBatch, now: float) -> None:
        ingestion = Ingestion(self.state, [batch], IngestTerms(self.capacity_kw, STEP_S, now, now - _RETENTION_S))
        loads = {number: self.loads[number] for number in ingestion.loads_needed if number in self.loads}
        raw = {number: self._raw_pages[number] for number in ingestion.raw_pages_needed if number in self._raw_pages}
        change = ingestion.apply(loads, raw)
        self.loads |= change.loads
        self._raw_pages |= change.raw_pages
        self.state = structs.replace(self.state, watermark=change.watermark, doubt=change.doubt)

    def good_kwh(self, start_s: int, period_s: int, count: int) -> Floats:
        """Returns the energy of each interval, or NaN where it would not go to the utility as Good."""
        first, slots = start_s // STEP_S, count * period_s // STEP_S
        numbers = range(first // SLOTS, (first + slots - 1) // SLOTS + 1)
        energy = Energy.of_pages([measured_only(self.loads.get(number)) for number in numbers])
        kwh = np.where(energy.coverage == 1, energy.kwh, np.nan).ravel()
        return kwh[first % SLOTS :][:slots].reshape(count, -1).sum(axis=1)

    def cause(self, at_s: int) -> Cause | None:
        number, slot = divmod(at_s // STEP_S, SLOTS)
        return LoadPage.unpack(self.loads[number]).cause(slot) if number in self.loads else Cause.INCOMPLETE
