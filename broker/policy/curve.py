"""An event's load over time, summed over the schools that were dispatched."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from broker.policy.event import Event, Meaning, meaning_of
from broker.policy.evidence import Evidence, Floats, Grid, ratio
from broker.policy.program import Program
from broker.policy.state import SiteState

Series = tuple[float | None, ...]


@dataclass(frozen=True, slots=True)
class Curve:
    """Mean kW for each slot of the grid, or None where too few schools are known."""

    grid: Grid
    baseline_kw: Series
    measured_kw: Series
    """A school whose reading is missing counts at its baseline, so that it is credited with nothing."""
    target_kw: Series
    """The load at which the event is met, for an event that names one."""


def curve_of(event: Event, program: Program, sites: Sequence[SiteState], evidence: Evidence) -> Curve:
    asked = [number for number, state in enumerate(sites) if state.dispatch]
    baselines_kw, readings_kw = evidence.baseline_kw[asked], evidence.measured_kw[asked]
    baseline_kw = _sum(baselines_kw, baselines_kw, program)
    measured_kw = _sum(np.where(np.isnan(readings_kw), baselines_kw, readings_kw), readings_kw, program)
    covered, weighted = evidence.grid.spread([event.spans])
    value = ratio(weighted[0], covered[0], np.nan)
    target_kw = {
        Meaning.REDUCTION: baseline_kw - np.abs(value),
        Meaning.CHANGE: baseline_kw + value,
        Meaning.CEILING: value,
        Meaning.INSTRUCTION: value * np.nan,
    }[meaning_of(program, event.signal_type)]
    return Curve(evidence.grid, _series(baseline_kw), _series(measured_kw), _series(target_kw))


def _sum(values_kw: Floats, known_by: Floats, program: Program) -> Floats:
    enough = np.isfinite(known_by).sum(axis=0) >= max(program.min_coverage * len(known_by), 1)
    return np.where(enough, np.nansum(values_kw, axis=0), np.nan)


def _series(values: Floats) -> Series:
    return tuple(None if math.isnan(value) else round(value, 3) for value in values.tolist())
