"""Reads from the meters how much of its share each school is really delivering."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from broker.policy.baseline import LEAD_IN_SLOTS, drift_of
from broker.policy.event import Event, Meaning
from broker.policy.evidence import Evidence, Floats, Grid, ratio
from broker.policy.state import SiteState
from broker.policy.timeline import OPEN_END, Span

_MOST_DRIFT = 0.6
_CROWD = 10
"""With fewer schools than this, their mean says more of them than of the weather."""
_WEATHER_DRIFT = 0.015
"""How far, as one standard deviation, the weather is taken to move all load off its baseline in a slot."""
_MEMORY = 0.5
"""The weight of a slot beside the one after it."""
_PATIENCE = 0.2
"""The part of a slot for which late readings are waited for."""
_MAD_TO_SIGMA = 1.4826


@dataclass(frozen=True, slots=True)
class Feedback:
    yields: Floats
    """For each school, the kW that it delivers for each kW asked."""
    noise_kw: float
    """The standard error of the portfolio's measured shed."""


def expected_load(evidence: Evidence, event: Event, sites: Sequence[SiteState]) -> Floats:
    """The baseline, corrected for today: by the load just before the event, then by the schools outside it.

    A plain baseline misses the day's weather by more than a target's tolerance, so control cannot rest on it.
    """
    grid, baseline_kw = evidence.grid, evidence.baseline_kw
    undisturbed_kw = np.where(_disturbed(grid, event, sites), np.nan, evidence.measured_kw)
    before = min(max(int(grid.position(event.start)), 0), grid.slots)
    age = before - 1 - np.arange(grid.slots)
    recent = np.where((age >= 0) & (age < LEAD_IN_SLOTS), _MEMORY ** age.clip(0, LEAD_IN_SLOTS), 0)
    own = drift_of(baseline_kw, undisturbed_kw, recent)
    common = drift_of(baseline_kw.ravel(), undisturbed_kw.ravel(), np.tile(recent, len(sites)))
    seen = np.isfinite(undisturbed_kw - baseline_kw) @ recent > 0
    drift = np.where(seen, own, common).clip(-_MOST_DRIFT, _MOST_DRIFT)
    expected_kw = baseline_kw + np.abs(baseline_kw) * drift[:, None]
    excess = ratio(undisturbed_kw - expected_kw, np.abs(expected_kw), np.nan)
    corrected: Floats = expected_kw + np.abs(expected_kw) * _weather(excess, np.abs(expected_kw), max(before - 1, 0))
    return corrected


def measure(
    evidence: Evidence, expected_kw: Floats, meaning: Meaning, sites: Sequence[SiteState], prior: Floats, now: datetime
) -> Feedback | None:
    """None until a slot of the event has been read. `prior` is each school's yield on its record."""
    grid = evidence.grid
    covered, values = grid.spread([state.served(now) for state in sites])
    if meaning is Meaning.CEILING:
        asked_kw = np.nan_to_num(expected_kw * covered - values).clip(0)
    else:
        asked_kw = np.abs(values) if meaning is Meaning.REDUCTION else (-values).clip(0)
    shed_kw = expected_kw - evidence.measured_kw
    known = np.isfinite(shed_kw) & (asked_kw > 0)
    coverage = ratio((asked_kw * known).sum(axis=0), asked_kw.sum(axis=0), 0)
    waited = grid.position(now) - np.arange(1, grid.slots + 1) + 1e-9
    read = np.flatnonzero(((coverage >= 0.9) & (waited >= 0)) | ((coverage >= 0.5) & (waited >= _PATIENCE)))
    # A sliver of a slot holds a whole slot's noise and next to no signal.
    read = read[covered.max(axis=0, initial=0)[read] >= 1 / 3][-LEAD_IN_SLOTS:]
    if not len(read):
        return None
    weights = known[:, read] * _MEMORY ** np.arange(len(read))[::-1]
    weights = ratio(weights, weights.sum(axis=1, keepdims=True), 0)
    asked, shed, size = (
        (np.nan_to_num(each[:, read]) * weights).sum(axis=1) for each in (asked_kw, shed_kw, np.abs(expected_kw))
    )
    return _yields(asked, shed, np.maximum(size, asked), prior)


def next_reading(grid: Grid, now: datetime) -> datetime:
    """When the readings of the next slot will have been waited for long enough."""
    return grid.start + grid.step * (int(grid.position(now) - _PATIENCE + 1e-9) + 1 + _PATIENCE)


def _yields(asked_kw: Floats, shed_kw: Floats, size_kw: Floats, prior: Floats) -> Feedback:
    """One school's meter is noisy and the sum is not: a school is believed as far as it stands out from the rest."""
    seen = asked_kw > 0
    asked_kw, shed_kw, size_kw = asked_kw[seen], shed_kw[seen], size_kw[seen]
    yields = prior * np.median(shed_kw / (asked_kw * prior[seen]))
    surprise = (shed_kw - yields[seen] * asked_kw) / size_kw
    sigma = _MAD_TO_SIGMA * float(np.median(np.abs(surprise)))
    belief = ratio(surprise**2, surprise**2 + (2 * sigma) ** 2, 0)
    yields[seen] += belief * surprise * size_kw / asked_kw
    yields = yields.clip(0, 2)
    yields += (shed_kw.sum() - yields[seen] @ asked_kw) / asked_kw.sum()
    noise_kw = sigma * float(np.linalg.norm(size_kw)) if seen.sum() >= _CROWD else 0.0
    return Feedback(yields.clip(0.01, 2), noise_kw)


def _disturbed(grid: Grid, event: Event, sites: Sequence[SiteState]) -> Floats:
    """Slots that do not show a school's natural load: from its dispatch on, and during its other events."""
    start, end = grid.start, grid.end

    def times(state: SiteState) -> list[Span]:
        others = (line.window for line in state.history if line.window.end > start and line.event_key != event.key)
        spans = [Span(window.start, window.end, 0) for window in others if window.start < end]
        return spans + [Span(span.start, OPEN_END, 0) for span in state.served(OPEN_END)[:1]]

    return grid.spread([times(state) for state in sites])[0]


def _weather(excess: Floats, size_kw: Floats, first: int) -> Floats:
    """The drift that all schools share in each slot from `first` on, tracked by a Kalman filter."""
    drift = np.zeros(excess.shape[1])
    level, variance = 0.0, 0.0
    for slot in range(first, len(drift)):
        variance += _WEATHER_DRIFT**2
        seen = np.isfinite(excess[:, slot])
        if seen.sum() >= _CROWD:
            sample, weight = excess[seen, slot], size_kw[seen, slot]
            middle = np.median(sample)
            sigma = _MAD_TO_SIGMA * np.median(np.abs(sample - middle))
            mean = np.average(sample.clip(middle - 3 * sigma, middle + 3 * sigma), weights=weight)
            gain = variance / (variance + sigma**2 * (weight @ weight) / weight.sum() ** 2)
            level, variance = level + gain * (mean - level), variance * (1 - gain)
        drift[slot] = level
    return drift.clip(-_MOST_DRIFT, _MOST_DRIFT)
