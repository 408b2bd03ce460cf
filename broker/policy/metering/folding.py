"""Folds a school's readings into its load, so that each counts exactly once whenever and however often it comes."""

import math
import struct
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import msgspec

from broker.policy.metering.series import TIME, EnergySegment, RawReading, SeriesKind, insert, segments

SLOTS = 96
"""In a page: a day of quarter hours."""
FULL = 255
"""The coverage of a slot that every meter has reported in full."""
BLANK = bytes(9 * SLOTS)
"""A page of load: each slot's kWh as a little-endian float64, then each slot's coverage as a byte."""

_KWH = struct.Struct("<d")
_COVERAGE_AT = 8 * SLOTS


class SeriesId(NamedTuple):
    layout: str
    """The meters that together make up the site. Those of different layouts are never added."""
    meter_count: int
    source: str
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


@dataclass(frozen=True, slots=True)
class SitePages:
    """One site's pages, by their number since 1970."""

    raw_pages: Mapping[int, RawPage]
    loads: Mapping[int, bytes]


def most_kw(capacity_kw: float) -> float:
    """Load beyond this is a fault. A school draws more than it agreed to shed, but not this much more."""
    return max(50 * capacity_kw, 5000)


def pages_around(times: Iterable[tuple[float, float]], step_s: int, reach_s: float) -> Iterator[int]:
    """The pages that `fold` must be given: a reading bears on its neighbours' slots, and those on theirs."""
    page_s = step_s * SLOTS
    margin = 2 * math.ceil(reach_s / page_s)
    for first, last in {(int(start // page_s), int(end // page_s)) for start, end in times}:
        yield from range(first - margin, last + margin + 1)


def fold(stored: SitePages, samples: Iterable[Sample], step_s: int, reach_s: float, most_kw: float) -> SitePages:
    """The pages that `samples` change. Readings further apart than `reach_s` say nothing of the time between."""
    page_s = step_s * SLOTS
    series: dict[SeriesId, list[RawReading]] = {}
    for _, raw in sorted(stored.raw_pages.items()):
        for name, readings in raw.series:
            series[name] = series.pop(name, []) + readings
    slots: set[int] = set()
    for name, reading in samples:
        readings = series[name] = series.pop(name, [])
        for part in _no_longer_than(page_s, reading) if name.kind is SeriesKind.INTERVAL else (reading,):
            since, until = insert(readings, name.kind, part, reach_s)
            slots.update(range(int(since // step_s), math.ceil(until / step_s)))

    pages = {slot // SLOTS for slot in slots}
    raw_pages = {page: _raw_page(stored, series, page, page_s) for page in pages}
    loads = {page: bytearray(stored.loads.get(page, BLANK)) for page in raw_pages}
    for run in _runs(slots):
        for slot, (kwh, coverage) in zip(run, _site_load(series, run, step_s, reach_s, most_kw), strict=True):
            page, index = divmod(slot, SLOTS)
            load, covered = loads[page], round(coverage * FULL)
            if covered >= _least_coverage(stored, raw_pages[page], page, load[_COVERAGE_AT + index]):
                _KWH.pack_into(load, 8 * index, kwh)
                load[_COVERAGE_AT + index] = covered
    return SitePages(
        {page: raw for page, raw in raw_pages.items() if raw != stored.raw_pages.get(page)},
        {page: bytes(load) for page, load in loads.items() if load != stored.loads.get(page, BLANK)},
    )


def _least_coverage(stored: SitePages, raw: RawPage, page: int, covered: int) -> int:
    """What it takes to replace a slot's load, when readings that went into it may have expired."""
    if raw.partial:
        return min(covered + 1, FULL)
    return covered if page - 1 in stored.loads and page - 1 not in stored.raw_pages else 0


def _no_longer_than(most_s: int, interval: RawReading) -> list[RawReading]:
    at, seconds, kwh = interval
    if seconds <= most_s:
        return [interval]
    count = math.ceil(seconds / most_s)
    return [RawReading(at + seconds * part / count, seconds / count, kwh / count) for part in range(count)]


def _raw_page(stored: SitePages, series: Mapping[SeriesId, list[RawReading]], page: int, page_s: int) -> RawPage:
    before = stored.raw_pages.get(page)
    raw = RawPage(partial=before.partial if before else page in stored.loads)
    for name, readings in series.items():
        first, last = (bisect_left(readings, edge * page_s, key=TIME) for edge in (page, page + 1))
        if first < last:
            raw.series.append((name, readings[first:last]))
    return raw


def _runs(slots: set[int]) -> Iterator[range]:
    for first in slots:
        if first - 1 not in slots:
            end = first + 1
            while end in slots:
                end += 1
            yield range(first, end)


def _site_load(
    series: Mapping[SeriesId, list[RawReading]], run: range, step_s: int, reach_s: float, most_kw: float
) -> list[tuple[float, float]]:
    """Each slot's kWh and coverage. Separate meters add up; of two accounts of the same load, the fuller counts."""
    layouts: dict[tuple[str, int], dict[str, list[tuple[float, float]]]] = {}
    for name, readings in series.items():
        found = segments(readings, name.kind, run.start * step_s, run.stop * step_s, reach_s, most_kw)
        sources = layouts.setdefault((name.layout, name.meter_count), {})
        sources[name.source] = _fuller(sources.get(name.source), _spread(found, run, step_s))
    best = None
    for (_, meter_count), sources in layouts.items():
        by_slot = (zip(*meters, strict=True) for meters in zip(*sources.values(), strict=True))
        best = _fuller(best, [(sum(kwh), sum(coverage) / meter_count) for kwh, coverage in by_slot])
    return best or []


def _fuller(older: list[tuple[float, float]] | None, newer: list[tuple[float, float]]) -> list[tuple[float, float]]:
    if not older:
        return newer
    return [old if old[1] > new[1] + 1e-9 else new for old, new in zip(older, newer, strict=True)]


def _spread(found: Iterable[EnergySegment], run: range, step_s: int) -> list[tuple[float, float]]:
    kwh, covered_s = [0.0] * len(run), [0.0] * len(run)
    for start, end, energy_kwh, known_until, trust in found:
        last = math.ceil(max(end, known_until) / step_s)
        for slot in range(max(int(start // step_s), run.start), min(last, run.stop)):
            since, until = max(start, slot * step_s), (slot + 1) * step_s
            kwh[slot - run.start] += energy_kwh * (max(min(end, until) - since, 0) / (end - start))
            covered_s[slot - run.start] += trust * max(min(known_until, until) - since, 0)
    return [(energy_kwh, min(seconds / step_s, 1)) for energy_kwh, seconds in zip(kwh, covered_s, strict=True)]
