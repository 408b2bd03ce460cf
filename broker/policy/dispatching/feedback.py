"""Reads from the meters how much of its share each school is really delivering."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from broker.policy.baseline.day_matching import drift_of
from broker.policy.baseline.days import LEAD_IN_SLOTS
from broker.policy.dispatching.eligibility import Eligibility
from broker.policy.event import Event, Meaning, meaning_of
from broker.policy.metering.event_load import EventLoad, Floats, Grid, ratio
from broker.policy.state import SiteState
from broker.policy.timeline import OPEN_END, Span

_MOST_DRIFT = 0.6
_CROWD = 10
"""With fewer schools than this, their mean says more of them than of the weather."""
_WEATHER_DRIFT = 0.006
"""How far, as one standard deviation, the weather is taken to move all load off its baseline in a slot."""
_TREND_KEPT = 0.35
_SIGMAS = 2.5
_MEMORY = 0.25
"""Before the event, the weight of a slot beside the one after it."""
PATIENCE = 0.2
"""The part of a slot for which late readings are waited for."""
_MAD_TO_SIGMA = 1.4826


@dataclass(frozen=True, slots=True)
class Feedback:
    yields: Floats
    """For each school, the kW that it delivers for each kW asked."""
    noise_kw: float
    """The standard error of the portfolio's measured shed."""


def expected_load(evidence: EventLoad, event: Event, sites: Sequence[SiteState]) -> Floats:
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
    corrected: Floats = expected_kw + np.abs(expected_kw) * _weather(excess, np.abs(expected_kw), before)
    return corrected


def measure(
    evidence: EventLoad, expected_kw: Floats, gate: Eligibility, sites: Sequence[SiteState], prior: Floats
) -> Feedback | None:
    """None until a slot of the event has been read. `prior` is each school's yield on its record."""
    grid, now, meaning = evidence.grid, gate.now, meaning_of(gate.program, gate.event.signal_type)
    served = [state.served(now) for state in sites]

    def asked_by(grid: Grid) -> Floats:
        covered, values = grid.spread(served)
        if meaning is Meaning.CEILING:
            return np.nan_to_num(expected_kw * covered - values).clip(0)
        return np.abs(values) if meaning is Meaning.REDUCTION else (-values).clip(0)

    asked_kw, shed_kw = asked_by(grid), expected_kw - evidence.measured_kw
    known = np.isfinite(shed_kw) & (asked_kw > 0)
    coverage = ratio((asked_kw * known).sum(axis=0), asked_kw.sum(axis=0), 0)
    waited = grid.position(now) - np.arange(1, grid.slots + 1) + 1e-9
    complete = ((coverage >= 0.9) & (waited >= 0)) | ((coverage >= 0.5) & (waited >= PATIENCE))
    # A sliver of a slot holds a whole slot's noise and next to no signal.
    began = min((spans[0].start for spans in served if spans), default=now)
    telling = grid.cover(began + gate.program.response_time, gate.event.window.end)
    read = np.flatnonzero(complete & (telling >= 1 / 3))[-LEAD_IN_SLOTS:]
    if not len(read):
        return None
    if gate.program.response_time:
        # Slowness to respond may excuse a school's shortfall, but is not taken to mean that it will over-deliver.
        excused_kw = (asked_kw - asked_by(replace(grid, start=grid.start - gate.program.response_time))).clip(0)
        short_kw = np.where(known, asked_kw - shed_kw, 0).sum(axis=0)
        asked_kw = asked_kw - excused_kw * ratio(short_kw, (excused_kw * known).sum(axis=0), 0).clip(0, 1)
    asked, shed, size = (np.where(known, each, 0)[:, read] for each in (asked_kw, shed_kw, np.abs(expected_kw)))

    def weighing(by_slot: Floats) -> Feedback:
        weights = known[:, read] * by_slot
        weights = ratio(weights, weights.sum(axis=1, keepdims=True), 0)
        asked_kw, shed_kw, size_kw = ((each * weights).sum(axis=1) for each in (asked, shed, size))
        return _yields(asked_kw, shed_kw, np.maximum(size_kw, asked_kw), prior)

    # The baseline ages as the weather moves on, so early slots are trusted most, until the latest differs from them
    # by more than weather would explain.
    age = np.maximum(read + 1 - grid.position(gate.event.start), 1)
    steady = weighing(age**-3.0)
    surprise_kw = abs(shed[:, -1].sum() - steady.yields @ asked[:, -1])
    if surprise_kw <= _SIGMAS * _WEATHER_DRIFT * size[:, -1].sum() * np.sqrt(len(read)):
        return steady
    return weighing(np.where(read == read[-1], 1, 1e-3))


def next_reading(grid: Grid, now: datetime) -> datetime:
    """When the readings of the next slot will have been waited for long enough."""
    return grid.start + grid.step * (int(grid.position(now) - PATIENCE + 1e-9) + 1 + PATIENCE)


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
