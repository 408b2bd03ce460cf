"""One page of a school's load: what its meters reported for each slot, what was made of that, and how it is stored.

Stored, it is each slot's accepted kWh as a little-endian float64, then each slot's coverage as a byte. Only if a slot
is imported, authoritative or in doubt does more follow: a mask for each of the first two, and each doubt.
That is 864 bytes, then 24 for the masks and 12 for each doubt. Raw readings, kept apart, take about 18 bytes each.
"""

import struct
from dataclasses import dataclass, field
from typing import NamedTuple

from broker.policy.metering.validation.causes import Cause, Quality

SLOTS = 96
"""The slots in a page: a day of quarter hours."""
FULL = 255
"""The coverage of a slot that every meter has reported in full."""
NEARLY_FULL = 230
"""The coverage from which a slot counts as measured."""
ACCEPTED_BYTES = 9 * SLOTS
BLANK = bytes(ACCEPTED_BYTES)

_KWH = struct.Struct(f"<{SLOTS}d")
_MASK_BYTES = SLOTS // 8
_DOUBTS_AT = ACCEPTED_BYTES + 2 * _MASK_BYTES
_DOUBT = struct.Struct("<BBBBd")
"""The slot, its verdict's cause, the cause found in its readings, and its coverage and kWh as reported."""
_CAUSES = (None, *Cause)
_CODES = {cause: code for code, cause in enumerate(_CAUSES)}


class Verdict(NamedTuple):
    cause: Cause
    estimate_kwh: float | None = None
    """The energy that stands in for what was reported."""


class LoadInterval(NamedTuple):
    """One slot, as the operator is shown it."""

    start_s: int
    seconds: int
    kwh: float | None
    """The accepted energy; None if it is unknown. An incomplete slot has what was measured of it."""
    quality: Quality
    cause: Cause | None
    reported_kwh: float
    """The energy before it was judged. For a register whose rise was spread, it is that share."""


@dataclass(slots=True)
class LoadPage:
    kwh: list[float] = field(default_factory=lambda: [0.0] * SLOTS)
    coverage: bytearray = field(default_factory=lambda: bytearray(SLOTS))
    """How much of each slot is covered, up to `FULL`. This and `kwh` are as reported."""
    faults: dict[int, Cause] = field(default_factory=dict)
    """By slot, what was found in the meters' own readings. It outlasts them."""
    verdicts: dict[int, Verdict] = field(default_factory=dict)
    """By slot, what validation made of each that is not simply measured."""
    imported: int = 0
    authoritative: int = 0
    """Like `imported`, a bit for each slot. Such load, the utility's or a regional broker's, is not judged again."""

    @classmethod
    def unpack(cls, packed: bytes) -> "LoadPage":
        page = cls(list(_KWH.unpack_from(packed)), bytearray(packed[_KWH.size : ACCEPTED_BYTES]))
        page.imported = int.from_bytes(packed[ACCEPTED_BYTES : ACCEPTED_BYTES + _MASK_BYTES])
        page.authoritative = int.from_bytes(packed[ACCEPTED_BYTES + _MASK_BYTES : _DOUBTS_AT])
        for slot, verdict, fault, coverage, kwh in _DOUBT.iter_unpack(packed[_DOUBTS_AT:]):
            if cause := _CAUSES[verdict]:
                page.verdicts[slot] = Verdict(cause, page.kwh[slot] if cause is Cause.SPIKE else None)
            if cause := _CAUSES[fault]:
                page.faults[slot] = cause
            page.kwh[slot], page.coverage[slot] = kwh, coverage
        return page

    def pack(self) -> bytes:
        kwh, coverage, doubts = self.kwh.copy(), self.coverage.copy(), []
        for slot, verdict in sorted(self.verdicts.items()):
            codes = _CODES[verdict.cause], _CODES[self.faults.get(slot)]
            doubts.append(_DOUBT.pack(slot, *codes, coverage[slot], kwh[slot]))
            kwh[slot] = self.accepted_kwh(slot) or 0.0
            # At half coverage an estimate can make no sum Good, and is too little for a baseline or a settlement.
            quality = verdict.cause.quality
            if quality is not Quality.MEASURED:
                coverage[slot] = (coverage[slot] + 1) // 2 if quality is Quality.ESTIMATED else 0
        accepted = _KWH.pack(*kwh) + coverage
        if not (doubts or self.imported or self.authoritative):
            return accepted
        return b"".join(
            [accepted, self.imported.to_bytes(_MASK_BYTES), self.authoritative.to_bytes(_MASK_BYTES), *doubts]
        )

    def report(self, slot: int, kwh: float, coverage: int, fault: Cause | None) -> None:
        """Replaces what was reported for a slot. The page must then be judged again."""
        self.kwh[slot], self.coverage[slot] = kwh, coverage
        if fault and coverage:
            self.faults[slot] = fault
        else:
            self.faults.pop(slot, None)

    def has_live_load(self, from_slot: int = 0) -> bool:
        return any(self.coverage[slot] and not self.imported >> slot & 1 for slot in range(from_slot, SLOTS))

    def accepted_kwh(self, slot: int) -> float | None:
        verdict = self.verdicts.get(slot)
        if not self.coverage[slot] or (verdict and verdict.cause.quality is Quality.UNKNOWN):
            return None
        return verdict.estimate_kwh if verdict and verdict.estimate_kwh is not None else self.kwh[slot]

    def cause(self, slot: int) -> Cause | None:
        if verdict := self.verdicts.get(slot):
            return verdict.cause
        return Cause.INCOMPLETE if self.coverage[slot] < NEARLY_FULL else None

    def intervals(self, start_s: int, step_s: int) -> list[LoadInterval]:
        """Returns the slots for which anything was reported, given when the page starts."""
        return [
            LoadInterval(
                start_s + slot * step_s,
                step_s,
                self.accepted_kwh(slot),
                cause.quality if (cause := self.cause(slot)) else Quality.MEASURED,
                cause,
                self.kwh[slot],
            )
            for slot in range(SLOTS)
            if self.coverage[slot]
        ]


def stored_coverage(part: float, kwh: float) -> int:
    """Returns the covered part of a slot in 255ths. A sliver with energy is rounded up, or its energy would be lost."""
    return max(round(part * FULL), 1 if part and kwh else 0)


def measured_only(packed: bytes | None) -> bytes | None:
    """Returns a stored page with its estimates blanked."""
    if not packed or len(packed) <= _DOUBTS_AT:
        return packed
    page = bytearray(packed[:ACCEPTED_BYTES])
    for slot, verdict, *_ in _DOUBT.iter_unpack(packed[_DOUBTS_AT:]):
        if _CAUSES[verdict] is not Cause.ACCEPTED:
            page[8 * slot : 8 * slot + 8] = bytes(8)
            page[_KWH.size + slot] = 0
    return bytes(page)


def doubted_only(packed: bytes | None) -> bytes | None:
    """Returns a page that covers just the doubted slots of a stored one, with no energy. None if it has no doubts."""
    if not packed or len(packed) <= _DOUBTS_AT:
        return None
    page = bytearray(BLANK)
    for slot, verdict, *_ in _DOUBT.iter_unpack(packed[_DOUBTS_AT:]):
        if _CAUSES[verdict] not in (Cause.ACCEPTED, Cause.LONG_GAP):  # A long gap's readings are only missing.
            page[_KWH.size + slot] = FULL
    return bytes(page)
