"""Combines what a school's meters measured in one slot into the school's load."""

import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from broker.policy.metering.meters import source_of
from broker.policy.metering.validation.causes import Cause, Quality

_SAME_SOURCE_TOLERANCE = 0.03
_SEPARATE_TOLERANCE = 0.005
_PHASES = 3
_EXPORT = re.compile(r"export|receiv|revers|feed|generat|solar|pv|逆|售|發電", re.IGNORECASE)


class SlotLoad(NamedTuple):
    kwh: float = 0
    coverage: float = 0
    """The part of the slot that was measured, from 0 to 1."""
    fault: Cause | None = None
    validated: bool = False
    """A regional broker has judged it, school by school."""


def combine(loads: Mapping[str, SlotLoad], meter_count: int, weights: Mapping[str, float]) -> SlotLoad:
    """Returns the load of a school with `meter_count` meters, given by key those that have any readings."""
    if any(key in weights for key in loads):
        used = [(weight, loads.get(key, SlotLoad())) for key, weight in weights.items() if weight]
        coverage = sum(load.coverage for _, load in used) / max(len(used), 1)
        return SlotLoad(
            sum(weight * load.kwh for weight, load in used), coverage, worst(load.fault for _, load in used)
        )
    if meter_count == 1:
        return next(iter(loads.values()))
    by_source: dict[str, dict[str, SlotLoad]] = {}
    for key, load in loads.items():
        by_source.setdefault(source_of(key), {})[key] = load
    coverage = sum(load.coverage for load in loads.values()) / meter_count
    parts = [_one_source(points) for points in by_source.values()]
    fault = worst(part.fault for part in parts)
    shares_source = by_source.keys() != loads.keys()
    if shares_source and (len(loads) < meter_count or not all(load.coverage for load in loads.values())):
        fault = Cause.UNCLEAR_POINTS  # The missing point may be the total, or a part of it.
    elif len(parts) > _PHASES and _largest_is_total([part.kwh for part in parts], _SEPARATE_TOLERANCE, _PHASES):
        fault = Cause.UNCLEAR_POINTS  # Separate meters add up, but one of these seems to include the others.
    return SlotLoad(sum(part.kwh for part in parts), coverage, fault)


def worst(causes: Iterable[Cause | None]) -> Cause | None:
    return max(filter(None, causes), key=lambda cause: cause.quality is Quality.UNKNOWN, default=None)


def _one_source(points: Mapping[str, SlotLoad]) -> SlotLoad:
    """Points that claim the same load are tariffs, which take turns, or parts beside their total. Or it is unclear."""
    moving = {key: load.kwh for key, load in points.items() if load.kwh}
    fault = worst(load.fault for load in points.values())
    takes_turns = len(moving) <= 1 and not (len(points) > 1 and any(map(_EXPORT.search, moving)))
    has_total = len(points) > 2 and _largest_is_total(list(moving.values()), _SAME_SOURCE_TOLERANCE, 1)
    kwh = max(moving.values(), key=abs, default=0)
    return SlotLoad(kwh, fault=fault if takes_turns or has_total else Cause.UNCLEAR_POINTS)


def _largest_is_total(energies_kwh: list[float], tolerance: float, least_parts: int) -> bool:
    if sum(map(bool, energies_kwh)) <= least_parts:
        return False
    largest_kwh = max(energies_kwh, key=abs)
    return abs(sum(energies_kwh) - 2 * largest_kwh) <= tolerance * abs(largest_kwh)
