"""Each school's energy over the time that it served in an event: its baseline, what was metered, and the gap."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import NamedTuple

import numpy as np

from broker.policy.dispatching.feedback import PATIENCE, expected_load
from broker.policy.dispatching.history import hours_of
from broker.policy.event import Event
from broker.policy.metering.event_load import EventLoad, Floats, Grid, mean_known, ratio
from broker.policy.programs.program import Program
from broker.policy.state import SiteState
from broker.policy.timeline import HOUR, Span


class SchoolEnergy(NamedTuple):
    """One school's amounts, rounded, with None for unknown. `Row` describes them."""

    hours: float
    coverage: float | None
    baseline_kwh: float | None
    measured_kwh: float | None
    delivered_kwh: float | None
    estimated_kwh: float | None
    payable_kwh: float | None
    uncertainty_kwh: float | None
    common_uncertainty_kwh: float | None


@dataclass(frozen=True, slots=True)
class ServedEnergy:
    """The same for all schools: arrays by site, with NaN for unknown."""

    hours: Floats
    coverage: Floats
    baseline_kwh: Floats
    measured_kwh: Floats
    delivered_kwh: Floats
    estimated_kwh: Floats
    payable_kwh: Floats
    uncertainty_kwh: Floats
    common_uncertainty_kwh: Floats
    dilution: Floats
    """The part of a steady shed that shows when each slot counts only as far as it was served."""

    def bounded(self, capacity_kw: Floats) -> "ServedEnergy":
        """With the whole shed of slots that were partly served, no more than was possible, and gaps left unpaid.

        The cap lies one standard deviation above capacity. A tighter one would cut the baseline's errors on one side
        only, and so underpay every school that is asked for all it has. For the same reason there is no floor.
        """
        shed_kwh = self.delivered_kwh / self.dilution
        most_kwh = np.where(capacity_kw > 0, capacity_kw * self.hours + np.nan_to_num(self.uncertainty_kwh), np.inf)
        most_kwh = np.where(self.baseline_kwh >= 0, np.minimum(most_kwh, self.baseline_kwh), most_kwh)
        delivered_kwh = np.minimum(shed_kwh, most_kwh)
        return replace(
            self,
            measured_kwh=self.baseline_kwh - shed_kwh,
            delivered_kwh=delivered_kwh,
            estimated_kwh=self.estimated_kwh / self.dilution,
            payable_kwh=delivered_kwh * self.coverage.clip(max=1),
        )

    def by_school(self) -> Iterator[SchoolEnergy]:
        amounts = np.array([getattr(self, name) for name in SchoolEnergy._fields[1:]]).round(6) + 0.0
        known = amounts.astype(object)
        known[np.isnan(amounts)] = None
        return map(SchoolEnergy, self.hours.tolist(), *known.tolist())


def energy_of(
    event: Event,
    program: Program,
    sites: Sequence[SiteState],
    served: Sequence[Sequence[Span]],
    now: datetime,
    load: EventLoad,
) -> ServedEnergy:
    """A slot counts as far as it was served, and a gap in the readings is filled at the school's mean."""
    covered, _ = load.grid.spread(served)
    hours = np.array([hours_of(spans) for spans in served], dtype=np.float64)
    known = covered * np.isfinite(load.baseline_kw - load.measured_kw)
    slot_hours = load.grid.step / HOUR
    awaited_hours = (covered - known) @ _not_yet_due(event, load.grid, now) * slot_hours
    coverage = ratio(known.sum(axis=1) * slot_hours, (hours - awaited_hours).round(9), np.nan).round(6)
    known_hours = np.where(coverage >= program.min_coverage, hours, np.nan)

    def kwh(load_kw: Floats) -> Floats:
        return mean_known(load_kw, known) * known_hours

    baseline_kwh, measured_kwh = kwh(load.baseline_kw), kwh(load.measured_kw)
    if load.noise_kw is not None:
        # A school's errors in neighbouring slots go so closely together that they are added in full.
        uncertainty_kwh = kwh(load.noise_kw)
        common_kwh = np.minimum((load.common_noise or 0) * np.abs(baseline_kwh), uncertainty_kwh)
    else:
        # Day matching misses mostly by the weather, which all schools share.
        spread_kw = np.nan if load.spread_kw is None else load.spread_kw
        uncertainty_kwh = common_kwh = np.where(np.isnan(baseline_kwh), np.nan, spread_kw * hours)
    return ServedEnergy(
        hours=hours,
        coverage=coverage,
        baseline_kwh=baseline_kwh,
        measured_kwh=measured_kwh,
        delivered_kwh=baseline_kwh - measured_kwh,
        estimated_kwh=kwh(expected_load(load, event, sites)) - measured_kwh,
        payable_kwh=baseline_kwh - measured_kwh,
        uncertainty_kwh=uncertainty_kwh,
        common_uncertainty_kwh=common_kwh,
        dilution=ratio((known * covered).sum(axis=1), known.sum(axis=1), 1.0),
    )


def _not_yet_due(event: Event, grid: Grid, now: datetime) -> Floats:
    """While the event runs, the slots whose readings cannot be called missing yet."""
    if event.cancelled or now >= event.window.end:
        return np.zeros(grid.slots)
    return (np.arange(1, grid.slots + 1) + PATIENCE > grid.position(now)).astype(np.float64)
