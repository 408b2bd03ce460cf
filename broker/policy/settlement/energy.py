"""Each school's energy over the time that it served in an event: its baseline, what was metered, and the gap.

A slot in which the event starts may hold pre-cooling, so it is credited with at least the school's later rate, from
five minutes after the start.
"""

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
from broker.policy.timeline import HOUR, MINUTE, Span

_RAMP = 5 * MINUTE
"""How long a school is taken to need before it sheds, where its readings cannot tell."""
_HEADROOM = 1.5
"""How many times its capacity a school may be credited with."""


class SchoolEnergy(NamedTuple):
    """One school's amounts, rounded, with None for unknown. `Row` describes them."""

    hours: float
    coverage: float | None
    baseline_kwh: float | None
    measured_kwh: float | None
    delivered_kwh: float | None
    estimated_kwh: float | None
    uncertainty_kwh: float | None
    common_uncertainty_kwh: float | None
    doubted: float | None


@dataclass(frozen=True, slots=True)
class ServedEnergy:
    """The same for all schools: arrays by site, with NaN for unknown."""

    hours: Floats
    coverage: Floats
    baseline_kwh: Floats
    measured_kwh: Floats
    delivered_kwh: Floats
    estimated_kwh: Floats
    uncertainty_kwh: Floats
    common_uncertainty_kwh: Floats
    doubted: Floats
    whole_shed_kwh: Floats
    """`delivered_kwh` with the whole shed of the slots that were partly served, which proportion would dilute."""

    def with_whole_shed(self) -> "ServedEnergy":
        """With `whole_shed_kwh` as the delivery. A school that does not export sheds no more than its baseline."""
        only_draws = (self.baseline_kwh >= 0) & (self.measured_kwh >= 0)
        shed_kwh = np.where(only_draws, np.minimum(self.whole_shed_kwh, self.baseline_kwh), self.whole_shed_kwh)
        return replace(
            self,
            measured_kwh=self.baseline_kwh - shed_kwh,
            delivered_kwh=shed_kwh,
            estimated_kwh=self.estimated_kwh + shed_kwh - self.delivered_kwh,
        )

    def capped(self, capacity_kw: Floats) -> "ServedEnergy":
        """With no more than each school could have shed.

        Capacity is what a school agreed to, and it may do better, or export what it sheds. So the cap leaves room
        for both, and only a school with no stated capacity is held to its baseline. A tight cap would also cut the
        baseline's errors on one side only, and underpay every school that is asked for all it has. For the same
        reason there is no floor.
        """
        agreed_kwh = capacity_kw * self.hours
        most_kwh = np.fmax(_HEADROOM * agreed_kwh, agreed_kwh + self.uncertainty_kwh)
        most_kwh = np.where(capacity_kw > 0, most_kwh, np.where(self.baseline_kwh >= 0, self.baseline_kwh, np.inf))
        return replace(self, delivered_kwh=np.minimum(self.delivered_kwh, most_kwh))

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

    doubted = np.full(len(sites), np.nan)
    if load.doubted is not None:
        doubted = ratio(((covered - known) * load.doubted).sum(axis=1), covered.sum(axis=1), np.nan)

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
        uncertainty_kwh=uncertainty_kwh,
        common_uncertainty_kwh=common_kwh,
        doubted=doubted,
        whole_shed_kwh=_shed_kw(event, load, covered, known) * known_hours,
    )


def _shed_kw(event: Event, load: EventLoad, covered: Floats, known: Floats) -> Floats:
    """The steady shed that best explains each school's readings, by least squares, so that a sliver adds no noise."""
    gap_kw = np.nan_to_num(load.baseline_kw - load.measured_kw)

    def fitted(weights: Floats) -> Floats:
        return ratio((weights * gap_kw).sum(axis=1), (weights * covered).sum(axis=1), np.nan)

    first, part_before = divmod(load.grid.position(event.start), 1)
    if part_before and event.created < event.start:
        # Pre-cooling in the same slot would hide the shed.
        slot = int(first)
        least_kw = fitted(known * (np.arange(load.grid.slots) > slot))
        least_kw *= (covered[:, slot] - _RAMP / load.grid.step).clip(0)
        gap_kw[:, slot] = np.fmax(gap_kw[:, slot], least_kw)
    return fitted(known)


def _not_yet_due(event: Event, grid: Grid, now: datetime) -> Floats:
    """While the event runs, the slots whose readings cannot be called missing yet."""
    if event.cancelled or now >= event.window.end:
        return np.zeros(grid.slots)
    return (np.arange(1, grid.slots + 1) + PATIENCE > grid.position(now)).astype(np.float64)
