"""Puts load that was read from a file into a school's pages."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from broker.policy.metering.event_load import Flags, Floats
from broker.policy.metering.load_page import FULL, SLOTS, LoadPage
from broker.policy.metering.validation.causes import Cause, Quality
from broker.policy.metering.validation.step import SiteLoad, validate

_SAME_KWH = 1e-6
"""An export is rounded to this."""


@dataclass(frozen=True, slots=True)
class LoadSeries:
    """One school's intervals, in order of time and not overlapping. Those with no finite kWh are ignored."""

    start_s: NDArray[np.int64]
    seconds: NDArray[np.int64]
    kwh: Floats
    estimated: Flags
    """Whether the file says so."""


@dataclass(slots=True)
class ImportOutcome:
    """Counts of slots of `telemetry.interval`."""

    added: int = 0
    replaced: int = 0
    unchanged: int = 0
    kept: int = 0
    """The stored slot stays, since it is fuller or is the utility's own."""
    expired: int = 0
    doubted: int = 0
    """How many of the slots added or replaced are in doubt."""


@dataclass(frozen=True, slots=True)
class Slotted:
    """A series shared among the slots of whole pages. Each array is by [page, slot]."""

    first_page: int
    kwh: Floats
    coverage: NDArray[np.uint8]
    estimated: Flags
    expired: int

    @property
    def pages(self) -> range:
        return range(self.first_page, self.first_page + len(self.kwh))


def slotted(series: LoadSeries, step_s: int, oldest_s: float) -> Slotted:
    """Shares each interval among the slots that it overlaps, from the slot that holds `oldest_s` on."""
    usable = np.isfinite(series.kwh) & (series.seconds > 0)
    start_s, seconds = series.start_s[usable], series.seconds[usable]
    first_slots = start_s // step_s
    counts = (start_s + seconds - 1) // step_s - first_slots + 1
    source = np.repeat(np.arange(len(counts)), counts)
    slots = first_slots[source] + np.arange(len(source)) - (np.cumsum(counts) - counts)[source]
    is_kept = slots >= oldest_s // step_s
    expired = len(np.unique(slots[~is_kept]))
    source, slots = source[is_kept], slots[is_kept]
    ends_s = np.minimum((start_s + seconds)[source], (slots + 1) * step_s)
    overlap_s = ends_s - np.maximum(start_s[source], slots * step_s)
    first_page = int(slots.min()) // SLOTS if len(slots) else 0
    size = (int(slots.max()) // SLOTS + 1 - first_page) * SLOTS if len(slots) else 0

    def summed(values: Floats | NDArray[np.int64] | Flags) -> Floats:
        return np.bincount(slots - first_page * SLOTS, values, size).astype(np.float64).reshape(-1, SLOTS)

    kwh = summed(series.kwh[usable][source] * (overlap_s / seconds[source]))
    coverage = np.rint(np.minimum(summed(overlap_s) / step_s, 1) * FULL).astype(np.uint8)
    return Slotted(first_page, kwh, coverage, summed(series.estimated[usable][source]) > 0, expired)


def merge(load: SiteLoad, new: Slotted, *, authoritative: bool) -> tuple[dict[int, bytes], ImportOutcome]:
    """Writes the slots into `load` and validates it. Returns the pages that have changed, packed."""
    outcome = ImportOutcome(expired=new.expired)
    written: dict[int, int] = {}
    for row, number in enumerate(new.pages):
        if new.coverage[row].any():
            page = load.page(number)
            written[number] = mask = _merge_page(page, new, row, authoritative, outcome)
            page.imported |= mask
            page.authoritative |= mask if authoritative else 0
    changed = validate(load, [number for number, mask in written.items() if mask])
    for number, mask in written.items():
        verdicts = load.page(number).verdicts
        outcome.doubted += sum(mask >> slot & 1 for slot, each in verdicts.items() if each.cause.needs_attention)
    return changed, outcome


def _merge_page(page: LoadPage, new: Slotted, row: int, authoritative: bool, outcome: ImportOutcome) -> int:
    """Returns a mask of the slots that it wrote."""
    if not (any(page.coverage) or page.faults or new.estimated[row].any()):  # As nearly all of a first import is.
        page.kwh, page.coverage = new.kwh[row].tolist(), bytearray(new.coverage[row].tobytes())
        mask = int.from_bytes(np.packbits(new.coverage[row], bitorder="little").tobytes(), "little")
        outcome.added += mask.bit_count()
        return mask
    mask = 0
    values = zip(new.kwh[row].tolist(), new.coverage[row].tolist(), new.estimated[row].tolist(), strict=True)
    for slot, (kwh, coverage, estimated) in enumerate(values):
        if not coverage:
            continue
        is_authoritative = page.authoritative >> slot & 1
        if not page.coverage[slot]:
            outcome.added += 1
        elif _says_the_same(page, slot, kwh, coverage, estimated) and is_authoritative >= authoritative:
            outcome.unchanged += 1
            continue
        elif is_authoritative > authoritative or coverage < page.coverage[slot]:
            outcome.kept += 1
            continue
        else:
            outcome.replaced += 1
        page.report(slot, kwh, coverage, Cause.IMPORTED_ESTIMATE if estimated else None)
        mask |= 1 << slot
    return mask


def _says_the_same(page: LoadPage, slot: int, kwh: float, coverage: int, estimated: bool) -> bool:
    """Returns whether a value repeats what was reported for the slot, or what an export says of it."""
    fault = Cause.IMPORTED_ESTIMATE if estimated else None
    is_same = math.isclose(kwh, page.kwh[slot], abs_tol=_SAME_KWH)
    if is_same and coverage == page.coverage[slot] and page.faults.get(slot) is fault:
        return True
    cause, accepted_kwh = page.cause(slot), page.accepted_kwh(slot)
    if accepted_kwh is None or estimated != bool(cause and cause.quality is Quality.ESTIMATED):
        return False
    return coverage == FULL and math.isclose(kwh, accepted_kwh, abs_tol=_SAME_KWH)
