"""How a programme's schools performed in each event, and what its latest events say of the next."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

import numpy as np

from broker.policy.baseline.days import notice_of
from broker.policy.dispatching.dispatch import Reason
from broker.policy.dispatching.history import REMEMBERED_EVENTS, hours_of
from broker.policy.event import Event
from broker.policy.forecast.attendance import looking_shut
from broker.policy.metering.event_load import EventLoad, Floats
from broker.policy.programs.program import Program
from broker.policy.settlement.delivery import Row, total
from broker.policy.state import SiteState

SCHOOL_RATIO_SD = 0.1
"""The standard deviation of one school's delivery ratio, from one event to the next."""
_EVENTS_OF_TRUST = 8
"""The assumed spread between events counts for as many events' evidence."""
_EVENTS_OF_CHANCE = 2
"""The assumption that schools drop out by chance counts for as many events' evidence."""
_DROPPED_OUT = (Reason.SILENT, Reason.OFFLINE)


@dataclass(frozen=True, slots=True)
class Observed:
    """A mean over one event's schools, weighted by their size."""

    mean: float
    schools: float
    """How many schools of equal size would tell as much."""
    sd: float = 0.0
    """The standard deviation of the error in measuring it."""


@dataclass(frozen=True, slots=True)
class Performance:
    """One event that is over. Turnout is the part of its dispatch for which a school answered and stayed in."""

    hours: float
    turnout: Observed
    open_turnout: Observed | None
    shut_turnout: Observed | None
    """The turnout of the schools that looked shut at the notice. `open_turnout` is that of the others."""
    ratio: Observed | None
    """Energy delivered for each kWh asked, ramp included. Where the signal names no amount, capacity stands in."""


class PooledEstimate(NamedTuple):
    mean: float
    shared_sd: float
    """How far all schools together may be from the mean in the next event."""


class _Prior(NamedTuple):
    """What is assumed before any event."""

    mean: float
    sd: float
    between_events: float


_TURNOUT = _Prior(0.9, sd=0.05, between_events=0.01)
_SHUT_TURNOUT = _Prior(0.25, sd=0.25, between_events=0.1)
_RATIO = _Prior(0.9, sd=0.05, between_events=0.06)


@dataclass(frozen=True, slots=True)
class TrackRecord:
    turnout: PooledEstimate
    open_turnout: PooledEstimate
    shut_turnout: PooledEstimate
    ratio: PooledEstimate
    """The kW delivered for each kW asked, once the schools have ramped up."""
    dispersion: float
    """How much turnout varies, as a part of what it would if each school dropped out by chance. At most 1."""
    measured_events: int

    @classmethod
    def of(cls, events: Sequence[Performance], ramped: Floats) -> "TrackRecord":
        """`ramped` is the part of each event's energy that the schools' lag left them."""
        ratios = [
            Observed(event.ratio.mean / part, event.ratio.schools, event.ratio.sd / part)
            for event, part in zip(events, ramped.tolist(), strict=True)
            if event.ratio and part > 0.5
        ]
        return cls(
            turnout=_turnout([event.turnout for event in events], _TURNOUT),
            open_turnout=_turnout([event.open_turnout for event in events if event.open_turnout], _TURNOUT),
            shut_turnout=_turnout([event.shut_turnout for event in events if event.shut_turnout], _SHUT_TURNOUT),
            ratio=_pooled(ratios, _RATIO, SCHOOL_RATIO_SD**2),
            dispersion=_dispersion([event.open_turnout for event in events if event.open_turnout]),
            measured_events=len(ratios),
        )


def performance_of(
    event: Event, program: Program, sites: Sequence[SiteState], load: EventLoad, rows: Sequence[Row]
) -> Performance | None:
    """From an event's settlement. None for a drill, on which a school need not act, and for an event cut short."""
    if event.test or event.cancelled or event.window.open_ended:
        return None
    by_site = {row.site_id: row for row in rows}
    stayed = np.array([_part_served(state, by_site.get(state.site.id), event) for state in sites])
    capacity_kw = np.array([state.site.capacity_kw for state in sites])
    if not (turnout := _weighted(stayed, capacity_kw)):
        return None
    shut = looking_shut(sites, load, event.window, notice_of(event))
    return Performance(
        hours=event.window.hours,
        turnout=turnout,
        open_turnout=turnout if shut is None else _weighted(stayed, capacity_kw * ~shut),
        shut_turnout=None if shut is None else _weighted(stayed, capacity_kw * shut),
        ratio=_ratio([row for row in rows if row.hours and row.delivered_kwh is not None], program),
    )


def own_turnouts(sites: Sequence[SiteState], now: datetime) -> Floats:
    """Each school's record of staying in. It stands out as far as its events agree, so chance does not mark it."""
    seen = [
        (school, min(line.hours / line.window.hours, 1))
        for school, state in enumerate(sites)
        for line in state.history[-REMEMBERED_EVENTS:]
        # A drill has no hours either, but it asks for energy.
        if line.window.end <= now and (line.hours or line.asked_kwh == 0)
    ]
    if not seen:
        return np.ones(len(sites))
    schools, parts = np.array(seen).T
    counts, sums = (np.bincount(schools.astype(int), each, len(sites)) for each in (None, parts - parts.mean()))
    pairs = float(counts @ (counts - 1))
    between = min((sums @ sums - parts.var() * len(parts)) / pairs, parts.var()) if pairs else 0.0
    if between <= 0:
        return np.ones(len(sites))
    turnouts: Floats = parts.mean() + sums / (counts + max(parts.var() / between - 1, 1))
    return turnouts


def _part_served(state: SiteState, row: Row | None, event: Event) -> float:
    """NaN for a school that was not asked, or that the broker itself released before it had served."""
    if not (state.dispatch and row):
        return np.nan
    asked_hours = event.window.hours if state.dispatch.reason in _DROPPED_OUT else hours_of(state.dispatch.asked())
    return min(row.hours / asked_hours, 1) if asked_hours else np.nan


def _ratio(rows: Sequence[Row], program: Program) -> Observed | None:
    def asked_kwh(row: Row) -> float:
        if program.strategy == "split":
            return row.asked_kwh or 0
        return max(min((row.capacity_kw or 0) * row.hours, row.baseline_kwh or 0), 0)

    rows = [row for row in rows if asked_kwh(row)]
    if not rows:
        return None
    weights, totals = np.array([asked_kwh(row) for row in rows]), total(rows)
    all_kwh = float(weights.sum())
    mean = min(max((totals.delivered_kwh or 0) / all_kwh, -0.5), 2)
    return Observed(mean, _equal_schools(weights), (totals.uncertainty_kwh or 0) / all_kwh)


def _weighted(values: Floats, weights: Floats) -> Observed | None:
    known = np.isfinite(values) & (weights > 0)
    if not known.any():
        return None
    return Observed(float(np.average(values[known], weights=weights[known])), _equal_schools(weights[known]))


def _equal_schools(weights: Floats) -> float:
    return float(weights.sum() ** 2 / (weights @ weights))


def _turnout(events: Sequence[Observed], prior: _Prior) -> PooledEstimate:
    return _pooled(events, prior, prior.mean * (1 - prior.mean))


def _dispersion(events: Sequence[Observed]) -> float:
    if len(events) < 2:
        return 1.0
    values, schools = np.array([(event.mean, event.schools) for event in events]).T
    mean = float(np.average(values, weights=schools))
    seen = float(schools @ (values - mean) ** 2) / max(mean * (1 - mean), 1e-9)
    return min((seen + _EVENTS_OF_CHANCE) / (len(events) - 1 + _EVENTS_OF_CHANCE), 1.0)


def _pooled(events: Sequence[Observed], prior: _Prior, school_variance: float) -> PooledEstimate:
    """A random-effects estimate. The spread between events is what their schools and meters do not explain."""
    values = np.array([event.mean for event in events])
    noise = np.array([event.sd**2 + school_variance / event.schools for event in events])
    between = prior.between_events**2
    if len(events) > 1:
        weights = 1 / (noise + between)
        deviations = values - np.average(values, weights=weights)
        excess = deviations**2 * len(events) / (len(events) - 1) - noise
        # A noisy event says little of the spread, but the assumption never outweighs enough events that contradict it.
        trust = _EVENTS_OF_TRUST * np.mean(weights**2)
        between = max((weights**2 @ excess + trust * between) / (weights @ weights + trust), between / 4)
    weights = 1 / (noise + between)
    assumed = prior.sd**2
    if len(events):
        # A portfolio that is plainly unlike the assumption is not held to it.
        assumed = max(assumed, (np.average(values, weights=weights) - prior.mean) ** 2 - 1 / weights.sum())
    precision = weights.sum() + 1 / assumed
    mean = (weights @ values + prior.mean / assumed) / precision
    return PooledEstimate(max(float(mean), 0), float(np.sqrt(1 / precision + between)))
