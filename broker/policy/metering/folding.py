"""Folds a school's readings into its load, so that each counts exactly once whenever and however often it comes."""

import math
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import msgspec
from msgspec import Struct

from broker.policy.metering.load_page import FULL, SLOTS, stored_coverage
from broker.policy.metering.meters import source_of
from broker.policy.metering.series import (
    SHORTEST_S,
    TIME,
    EnergySegment,
    RawReading,
    SeriesKind,
    TimeRange,
    insert,
    segments,
)
from broker.policy.metering.validation import registers
from broker.policy.metering.validation.causes import Cause
from broker.policy.metering.validation.load import LONGEST_EVENT_S
from broker.policy.metering.validation.points import SlotLoad, combine, worst
from broker.policy.metering.validation.registers import RegisterRules
from broker.policy.metering.validation.step import SiteLoad


class SeriesId(NamedTuple):
    layout: str
    """The meters that together make up the site. Those of different layouts are never added."""
    meter_count: int
    meter: str
    """Its `Meter.key`."""
    kind: SeriesKind


class Sample(NamedTuple):
    series: SeriesId
    reading: RawReading


class RawPage(msgspec.Struct):
    """The meters' own readings that begin in one page."""

    series: list[tuple[SeriesId, list[RawReading]]] = msgspec.field(default_factory=list, name="tracks")
    """The latest written comes last."""
    partial: bool = False
    """The page holds load whose readings are no longer here."""


class Folded(Struct, frozen=True):
    raw_pages: dict[int, RawPage]
    """The pages of raw readings that have changed, by number."""
    load_pages: set[int]
    """The numbers of the pages of load that must now be validated."""


def reach_of(step_s: int, slowest_period_s: float) -> float:
    """Returns how far apart two readings may be and still say something of the time between."""
    return max(step_s * SLOTS, 4 * slowest_period_s)


def pages_around(times: Iterable[TimeRange], step_s: int, reach_s: float) -> Iterator[int]:
    """Yields the pages that `fold` must be given: a reading bears on its neighbours' slots, and those on theirs."""
    page_s = step_s * SLOTS
    margin = 2 * math.ceil(reach_s / page_s) + 1
    for first, last in {(int(since // page_s), int(until // page_s)) for since, until in times}:
        yield from range(first - margin, last + margin + 1)


def fold(
    load: SiteLoad,
    raw_pages: Mapping[int, RawPage],
    samples: Iterable[Sample],
    reach_s: float,
    withdrawn: TimeRange | None = None,
) -> Folded:
    """Adds readings, after dropping any that begin in the time `withdrawn`. It changes `load` in place."""
    folding = _Folding(load, raw_pages, reach_s)
    if withdrawn:
        folding.withdraw(withdrawn)
    for sample in samples:
        folding.add(sample)
    return folding.finish()


def refold(load: SiteLoad, raw_pages: Mapping[int, RawPage], reach_s: float) -> None:
    """Works out afresh all the load that has readings, as after a correction. It changes `load` in place."""
    folding = _Folding(load, raw_pages, reach_s)
    for name, readings in folding.series.items():
        for reading in readings:
            folding.touch(name, TimeRange(reading.at - reading.seconds, reading.end))
    folding.finish()


class _Folding:
    def __init__(self, load: SiteLoad, raw_pages: Mapping[int, RawPage], reach_s: float) -> None:
        self._load = load
        self._raw_pages = raw_pages
        self._reach_s = reach_s
        self._step_s = load.step_s
        self._touched: dict[SeriesId, set[int]] = {}
        self._reported: set[int] = set()
        """The slots that new readings are about, as against those that they merely bear on."""
        self.series: dict[SeriesId, list[RawReading]] = {}
        for _, raw in sorted(raw_pages.items()):
            for name, readings in raw.series:
                self.series[name] = self.series.pop(name, []) + readings

    def add(self, sample: Sample) -> None:
        name, reading = sample
        readings = self.series[name] = self.series.pop(name, [])
        for part in _no_longer_than(self._step_s * SLOTS, reading) if name.kind.has_intervals else (reading,):
            self.touch(name, insert(readings, name.kind, part, self._reach_s))
        start = reading.at - reading.seconds if name.kind is SeriesKind.REGISTER else reading.at
        self._reported.update(self._slots(TimeRange(start, start + reading.seconds)))

    def withdraw(self, times: TimeRange) -> None:
        for name, readings in self.series.items():
            first, stop = (bisect_left(readings, time, key=TIME) for time in times)
            for reading in readings[first:stop]:
                self.touch(name, TimeRange(reading.at - reading.seconds, reading.end))
            del readings[first:stop]

    def touch(self, name: SeriesId, times: TimeRange) -> None:
        self._touched.setdefault(name, set()).update(self._slots(times))

    def finish(self) -> Folded:
        series = {
            name: self._load.corrections.corrected(name.meter, name.kind, each) for name, each in self.series.items()
        }
        slots = {slot for touched in self._touched.values() for slot in touched}
        for name, touched in self._touched.items():
            kind, readings = series[name]
            for run in _runs(touched) if SeriesKind.REGISTER in (kind, name.kind) else ():
                slots.update(self._slots(self._borne_on(name, readings, run)))
        raw_pages = {number: self._raw_page(number) for number in {slot // SLOTS for slot in slots}}
        for run in _runs(slots):
            for slot, found in zip(run, self._site_load(series, run), strict=True):
                self._report(slot, found, raw_pages[slot // SLOTS])
        changed = {
            number: raw
            for number, raw in raw_pages.items()
            if raw != self._raw_pages.get(number, RawPage(partial=raw.partial))
        }
        return Folded(changed, set(raw_pages))

    def _borne_on(self, name: SeriesId, readings: Sequence[RawReading], run: range) -> TimeRange:
        """A register's new reading can show what a standstill or a fall was, as far back as its reach."""
        since, until = run.start * self._step_s, run.stop * self._step_s
        period_s = readings[0].seconds if readings else 0
        if not readings or registers.is_steady(readings, since, until, self._register_rules(name, run)):
            return TimeRange(since - period_s, until)
        first, stop = (bisect_left(readings, time, key=TIME) for time in (since - self._reach_s, until + self._reach_s))
        if first == stop:
            return TimeRange(since, until)
        return TimeRange(min(since, readings[first].at), max(until, readings[stop - 1].at))

    def _register_rules(self, name: SeriesId, run: range) -> RegisterRules:
        usual = self._load.usual(run[-1] // SLOTS)
        if usual.rests or source_of(name.meter) != name.meter:  # One tariff stands still while another runs.
            idle_after_s = 0.0
        else:  # One of several meters may serve a room that is shut.
            idle_after_s = LONGEST_EVENT_S if name.meter_count > 1 else math.inf
        return RegisterRules(self._step_s, self._reach_s, self._load.capacity_kw, usual, idle_after_s)

    def _site_load(self, series: Mapping[SeriesId, tuple[SeriesKind, list[RawReading]]], run: range) -> list[SlotLoad]:
        """Returns each slot's load. Of two accounts of the same load, the fuller counts."""
        since, until = run.start * self._step_s, run.stop * self._step_s
        layouts: dict[tuple[str, int], dict[str, list[SlotLoad]]] = {}
        covered: dict[SeriesId, list[SlotLoad]] = {}
        for name, (kind, readings) in series.items():
            if kind is SeriesKind.REGISTER:
                found = registers.segments(readings, since, until, self._register_rules(name, run))
            else:
                found = list(segments(readings, kind, since, until))
            spread, meters = _spread(found, run, self._step_s), layouts.setdefault((name.layout, name.meter_count), {})
            if kind is SeriesKind.COVERAGE:
                covered[name] = spread
            else:
                meters[name.meter] = _fuller(meters.get(name.meter), spread)
        for name, spread in covered.items():
            meters = layouts[name.layout, name.meter_count]
            meters[name.meter] = _as_sums(meters[name.meter], spread, self._step_s)
        best = None
        weights = self._load.corrections.weights
        for (_, meter_count), meters in layouts.items():
            by_slot = (dict(zip(meters, loads, strict=True)) for loads in zip(*meters.values(), strict=True))
            best = _fuller(best, [combine(loads, meter_count, weights) for loads in by_slot])
        return best or [SlotLoad()] * len(run)

    def _report(self, slot: int, found: SlotLoad, raw: RawPage) -> None:
        number, index = divmod(slot, SLOTS)
        page, bit, coverage = self._load.page(number), 1 << index, stored_coverage(found.coverage, found.kwh)
        if page.imported & bit:
            if page.authoritative & bit or slot not in self._reported or found.fault or coverage < page.coverage[index]:
                return
            page.imported ^= bit
        elif found.validated and slot in self._reported:
            pass  # A region's latest word stands even if it covers less: it has taken some load back.
        elif raw.partial:  # Readings that went into the slot have expired, so only a fuller account replaces it.
            if coverage < min(page.coverage[index] + 1, FULL):
                return
        elif number - 1 in self._load.stored and number - 1 not in self._raw_pages and coverage < page.coverage[index]:
            return
        page.report(index, found.kwh, coverage, found.fault)
        page.authoritative = page.authoritative | bit if found.validated and coverage else page.authoritative & ~bit

    def _raw_page(self, number: int) -> RawPage:
        before = self._raw_pages.get(number)
        raw = RawPage(partial=before.partial if before else self._has_lost_readings(number))
        page_s = self._step_s * SLOTS
        for name, readings in self.series.items():
            first, stop = (bisect_left(readings, edge * page_s, key=TIME) for edge in (number, number + 1))
            if first < stop:
                raw.series.append((name, readings[first:stop]))
        return raw

    def _has_lost_readings(self, number: int) -> bool:
        """Whether a page with no readings once had some. Its first slot's load may be the page before's overhang."""
        earlier = self._raw_pages.get(number - 1)
        return self._load.page(number).has_live_load(from_slot=1 if earlier and not earlier.partial else 0)

    def _slots(self, times: TimeRange) -> range:
        return range(int(times.since // self._step_s), math.ceil(times.until / self._step_s))


def _no_longer_than(most_s: int, interval: RawReading) -> list[RawReading]:
    at, seconds, kwh = interval
    if seconds <= most_s:
        return [interval]
    count = math.ceil(seconds / most_s)
    return [RawReading(at + seconds * part / count, seconds / count, kwh / count) for part in range(count)]


def _runs(slots: set[int]) -> Iterator[range]:
    for first in slots:
        if first - 1 not in slots:
            end = first + 1
            while end in slots:
                end += 1
            yield range(first, end)


def _fuller(older: list[SlotLoad] | None, newer: list[SlotLoad]) -> list[SlotLoad]:
    """An account with a fault counts as half as full."""
    if not older:
        return newer
    return [
        old if old.coverage / (2 if old.fault else 1) > new.coverage / (2 if new.fault else 1) + 1e-9 else new
        for old, new in zip(older, newer, strict=True)
    ]


def _as_sums(loads: list[SlotLoad], covered: list[SlotLoad], step_s: int) -> list[SlotLoad]:
    """Gives a region's sums their coverage. `covered` is its COVERAGE series, whose amounts are seconds."""
    return [
        load._replace(coverage=min(part.kwh / step_s, load.coverage), validated=True) if part.coverage else load
        for load, part in zip(loads, covered, strict=True)
    ]


def _spread(found: Iterable[EnergySegment], run: range, step_s: int) -> list[SlotLoad]:
    kwh, covered_s = [0.0] * len(run), [0.0] * len(run)
    faults: list[Cause | None] = [None] * len(run)
    for start, end, energy_kwh, known_until, cause in found:
        last = math.ceil(max(end, known_until) / step_s)
        for slot in range(max(int(start // step_s), run.start), min(last, run.stop)):
            index, since, until = slot - run.start, max(start, slot * step_s), (slot + 1) * step_s
            kwh[index] += energy_kwh * (max(min(end, until) - since, 0) / (end - start))
            covered_s[index] += max(min(known_until, until) - since, 0)
            if cause:
                faults[index] = worst((faults[index], cause))
    coverages = (min(seconds / step_s, 1) if seconds >= SHORTEST_S else 0.0 for seconds in covered_s)
    return list(map(SlotLoad, kwh, coverages, faults))
