"""What each school would be drawing during an event, and when its next readings are due."""

from collections.abc import Sequence
from datetime import datetime

import numpy as np

from broker.policy.baseline.day_matching import drift_of
from broker.policy.baseline.days import LEAD_IN_SLOTS
from broker.policy.event import Event
from broker.policy.metering.event_load import EventLoad, Floats, Grid, ratio
from broker.policy.state import SiteState
from broker.policy.timeline import OPEN_END, Span

_MOST_DRIFT = 0.6
_CROWD = 10
"""With fewer schools than this, their mean says more of them than of the weather."""
_WEATHER_DRIFT = 0.006
"""How far, as one standard deviation, the weather is taken to move all load off its baseline in a slot."""
_TREND_KEPT = 0.35
_MEMORY = 0.25
"""Before the event, the weight of a slot beside the one after it."""
PATIENCE = 0.2
"""The part of a slot for which late readings are waited for."""
_MAD_TO_SIGMA = 1.4826


def expected_load(event_load: EventLoad, event: Event, sites: Sequence[SiteState]) -> Floats:
    """The baseline, corrected for today: by the load just before the event, then by the schools outside it.

    A plain baseline misses the day's weather by more than a target's tolerance, so control cannot rest on it.
    """
    grid, baseline_kw = event_load.grid, event_load.baseline_kw
    undisturbed_kw = np.where(disturbed(grid, event, sites), np.nan, event_load.measured_kw)
    before = min(max(int(grid.position(event.start)), 0), grid.slots)
    age = before - 1 - np.arange(grid.slots)
    recent = np.where((age >= 0) & (age < LEAD_IN_SLOTS), _MEMORY ** age.clip(0, LEAD_IN_SLOTS), 0)
    own = drift_of(baseline_kw, undisturbed_kw, recent)
    common = drift_of(baseline_kw.ravel(), undisturbed_kw.ravel(), np.tile(recent, len(sites)))
    seen = np.isfinite(undisturbed_kw - baseline_kw) @ recent > 0
    drift = np.where(seen, own, common).clip(-_MOST_DRIFT, _MOST_DRIFT)
    expected_kw = baseline_kw + np.abs(baseline_kw) * drift[:, None]
    excess = ratio(undisturbed_kw - expected_kw, np.abs(expected_kw), np.nan)
    corrected: Floats = expected_kw + np.abs(expected_kw) * _weather(excess, np.abs(expected_kw), before)
    return corrected


def next_reading(grid: Grid, now: datetime) -> datetime:
    """When the readings of the next slot will have been waited for long enough."""
    return grid.start + grid.step * (int(grid.position(now) - PATIENCE + 1e-9) + 1 + PATIENCE)


def disturbed(grid: Grid, event: Event, sites: Sequence[SiteState], *, by_own_dispatch: bool = True) -> Floats:
    """Slots that do not show a school's natural load: during its other events, and from its dispatch on."""
    start, end = grid.start, grid.end

    def times(state: SiteState) -> list[Span]:
        spans = [
            Span(line.window.start, line.window.end, 0)
            for line in state.history
            if line.window.end > start and line.window.start < end and line.event_key != event.key
        ]
        if by_own_dispatch and (own := state.served(OPEN_END)):
            spans.append(Span(own[0].start, OPEN_END, 0))
        return spans

    return grid.spread([times(state) for state in sites])[0]


def _weather(excess: Floats, size_kw: Floats, before: int) -> Floats:
    """The drift that all schools share in each slot, tracked by a Kalman filter from just before the event."""
    drift = np.zeros(excess.shape[1])
    level = trend = variance = 0.0
    for slot in range(max(before - 2, 0), len(drift)):
        level += trend
        trend *= _TREND_KEPT
        variance = variance + _WEATHER_DRIFT**2 if slot >= before else 0.0
        seen = np.isfinite(excess[:, slot])
        if seen.sum() >= _CROWD:
            sample, weight = excess[seen, slot], size_kw[seen, slot]
            middle = np.median(sample)
            sigma = _MAD_TO_SIGMA * np.median(np.abs(sample - middle))
            mean = np.average(sample.clip(middle - 3 * sigma, middle + 3 * sigma), weights=weight)
            if slot < before:
                # Every school is a witness until the event starts. Buildings warm slowly, so a change carries on.
                level, trend = mean, _TREND_KEPT * (mean - level) * (slot == before - 1)
            else:
                gain = variance / (variance + sigma**2 * (weight @ weight) / weight.sum() ** 2)
                level, variance = level + gain * (mean - level), variance * (1 - gain)
        drift[slot] = level
    return drift.clip(-_MOST_DRIFT, _MOST_DRIFT)
