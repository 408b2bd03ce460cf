"""Lays a load curve out for the template that draws it. Every position is a percentage of the plot."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta, tzinfo
from typing import NamedTuple

import numpy as np

from broker.policy.metering.event_load import Floats, Grid
from broker.policy.timeline import DAY, HOUR, MINUTE, Window

_MOST_TIME_LABELS = 5
"""As many as fit on a telephone."""
_TIME_STEPS = (15 * MINUTE, 30 * MINUTE, HOUR, 2 * HOUR, 3 * HOUR, 6 * HOUR, 12 * HOUR, DAY)
_KW_LINES = 4


class Tick(NamedTuple):
    at: float
    label: str


class Band(NamedTuple):
    left: float
    width: float


@dataclass(frozen=True, slots=True)
class Chart:
    measured: str
    """An SVG path, broken where a reading is missing."""
    baseline: str
    bands: Sequence[Band]
    """The times of events."""
    times: Sequence[Tick]
    levels: Sequence[Tick]


def chart_of(
    grid: Grid, zone: tzinfo, events: Sequence[Window], measured_kw: Floats, baseline_kw: Floats | None = None
) -> Chart | None:
    """Returns None if there is nothing to draw."""
    values_kw = measured_kw if baseline_kw is None else np.concatenate([measured_kw, baseline_kw])
    if not (known_kw := values_kw[np.isfinite(values_kw)]).size:
        return None
    levels_kw = _levels(min(float(known_kw.min()), 0), max(float(known_kw.max()), 1))

    def height(kw: float) -> float:
        return round(100 * (levels_kw[-1] - kw) / (levels_kw[-1] - levels_kw[0]), 2)

    return Chart(
        measured=_path([height(kw) for kw in measured_kw.tolist()]),
        baseline="" if baseline_kw is None else _path([height(kw) for kw in baseline_kw.tolist()]),
        bands=[_band(grid, window) for window in events if window.overlaps(Window(grid.start, grid.end))],
        times=_times(grid, zone),
        levels=[Tick(height(kw), f"{kw:,.10g}") for kw in levels_kw],
    )


def _levels(least_kw: float, most_kw: float) -> list[float]:
    """Returns round numbers that span the values."""
    rough_kw = (most_kw - least_kw) / _KW_LINES
    power = 10.0 ** math.floor(math.log10(rough_kw))
    step_kw = next(factor * power for factor in (1, 2, 2.5, 5, 10) if factor * power >= rough_kw)
    return [step_kw * number for number in range(math.floor(least_kw / step_kw), math.floor(most_kw / step_kw) + 2)]


def _path(heights: Sequence[float]) -> str:
    """Returns a flat step for each slot, since a value is the slot's mean."""
    commands, width = [], 100 / len(heights)
    for slot, height in enumerate(heights):
        if math.isfinite(height):
            is_joined = slot > 0 and math.isfinite(heights[slot - 1])
            commands += [f"V{height}" if is_joined else f"M{slot * width:.2f} {height}", f"H{(slot + 1) * width:.2f}"]
    return "".join(commands)


def _band(grid: Grid, window: Window) -> Band:
    left = 100 * max(grid.position(window.start), 0) / grid.slots
    right = 100 * min(grid.position(window.end), grid.slots) / grid.slots
    return Band(round(left, 2), round(right - left, 2))


def _times(grid: Grid, zone: tzinfo) -> list[Tick]:
    length = grid.end - grid.start
    longest = DAY * math.ceil(length / DAY / (_MOST_TIME_LABELS - 1))
    step = next((step for step in _TIME_STEPS if length / step < _MOST_TIME_LABELS), longest)
    local = grid.start.astimezone(zone)
    at = grid.start + -timedelta(hours=local.hour, minutes=local.minute, seconds=local.second) % min(step, DAY)
    ticks = []
    while at <= grid.end:
        label = f"{at.astimezone(zone):{'%H:%M' if step < DAY else '%m-%d'}}"
        ticks.append(Tick(round(100 * grid.position(at) / grid.slots, 2), label))
        at += step
    return ticks
