"""An event's load over time, summed over the schools that were dispatched."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from broker.policy.dispatching.feedback import PATIENCE
from broker.policy.event import Event, Meaning, meaning_of
from broker.policy.metering.event_load import EventLoad, Flags, Floats, Grid, ratio
from broker.policy.metering.live import LiveShed
from broker.policy.programs.program import Program
from broker.policy.state import SiteState

Series = tuple[float | None, ...]


@dataclass(frozen=True, slots=True)
class Curve:
    """Mean kW for each slot of the grid, summed over the schools that have a baseline; None where nothing is known."""

    grid: Grid
    baseline_kw: Series
    measured_kw: Series
    """A school whose reading is missing counts at its baseline, so that it is credited with nothing."""
    target_kw: Series
    """The load at which the event is met, for an event that names one."""
    coverage: tuple[float, ...] | None = None
    """The part of the dispatched schools whose readings are in `measured_kw`."""
    live: LiveShed | None = None


def curve_of(event: Event, program: Program, sites: Sequence[SiteState], now: datetime, event_load: EventLoad) -> Curve:
    grid, asked = event_load.grid, [number for number, state in enumerate(sites) if state.dispatch]
    baselines_kw, readings_kw = event_load.baseline_kw[asked], event_load.measured_kw[asked]
    has_baseline = np.isfinite(baselines_kw)
    # Both lines must sum the same schools, or their gap would show a shed that never was.
    readings_kw = np.where(has_baseline | ~has_baseline.any(axis=0), readings_kw, np.nan)
    coverage = np.isfinite(readings_kw).sum(axis=0) / max(len(asked), 1)
    overdue = np.arange(1, grid.slots + 1) + PATIENCE <= grid.position(now)
    shown = (coverage >= program.min_coverage) | (overdue & (coverage > 0))
    baseline_kw = _sum(baselines_kw, has_baseline.sum(axis=0) > 0)
    measured_kw = _sum(np.where(np.isnan(readings_kw), baselines_kw, readings_kw), shown)
    covered, weighted = grid.spread([event.spans])
    value = ratio(weighted[0], covered[0], np.nan)
    target_kw = {
        Meaning.REDUCTION: baseline_kw - np.abs(value),
        Meaning.CHANGE: baseline_kw + value,
        Meaning.CEILING: value,
        Meaning.INSTRUCTION: value * np.nan,
    }[meaning_of(program, event.signal_type)]
    return Curve(
        grid, _series(baseline_kw), _series(measured_kw), _series(target_kw), tuple(coverage.round(4).tolist())
    )


def _sum(values_kw: Floats, shown: Flags) -> Floats:
    return np.where(shown, np.nansum(values_kw, axis=0), np.nan)


def _series(values: Floats) -> Series:
    return tuple(None if math.isnan(value) else round(value, 3) for value in values.tolist())
