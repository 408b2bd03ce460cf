"""What is believed of each school's lag and delivery ratio, pooled from the events in the schools' histories."""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import NamedTuple

import numpy as np

from broker.policy.dispatching.history import REMEMBERED_EVENTS
from broker.policy.event import Event
from broker.policy.metering.event_load import Floats
from broker.policy.programs.program import Program
from broker.policy.state import SiteState
from broker.policy.timeline import MINUTE

_USUAL_LAG = MINUTE * 3
"""A school's lag until it is learned: a minute to poll, and two for the compressors."""
_LEAST_RATIO, _MOST_RATIO = 0.2, 1.2
_UNMEASURED_SD = 0.1
"""The variance of a delivery ratio that is known only from a settlement."""


@dataclass(frozen=True, slots=True)
class Belief:
    """One quantity for each school, with its uncertainty as standard deviations."""

    mean: Floats
    shared_sd: float
    """The standard deviation of the error that all schools have in common."""
    own_sd: Floats


@dataclass(frozen=True, slots=True)
class ResponseModel:
    lag_s: Belief
    ratio: Belief
    """The kW that a school delivers, once it has ramped up, for each kW asked."""
    learned: bool = False
    """Whether any earlier event or drill went into the lags."""


class _Spread(NamedTuple):
    """Standard deviations of a quantity: what pooling assumes before it has seen any."""

    portfolio: float
    between_schools: float
    between_events: float
    """How much what all schools share varies from one event to the next."""
    within_school: float
    """How much one school varies from one event to the next."""


_RATIO_SPREAD = _Spread(portfolio=0.15, between_schools=0.06, between_events=0.08, within_school=0.15)
_SCHOOLS_OF_TRUST = 40
"""The assumed spread between schools counts for as many schools' evidence."""


def assumed_model(event: Event, program: Program, step: timedelta | None, schools: int) -> ResponseModel:
    """What is believed before any event: a full delivery, after the policy's `response_time`."""
    lag_s, spread = _assumed_lag(event, program, step)
    lag = Belief(np.full(schools, lag_s), spread.portfolio, np.full(schools, spread.between_schools))
    ratio = Belief(np.ones(schools), _RATIO_SPREAD.portfolio, np.full(schools, _RATIO_SPREAD.between_schools))
    return ResponseModel(lag, ratio)


def learned_model(event: Event, program: Program, step: timedelta | None, sites: Sequence[SiteState]) -> ResponseModel:
    """What the schools' other events and drills say. A school with none of its own is like the portfolio."""
    events = defaultdict[str, int](itertools.count().__next__)
    found: list[float] = []
    for school, state in enumerate(sites):
        for line in state.history[-REMEMBERED_EVENTS:]:
            if line.event_key == event.key:
                continue
            if seen := line.response:
                found += school, events[line.event_key], seen.ratio, seen.ratio_sd, seen.lag_s, seen.lag_sd_s
            elif line.asked_kwh and line.delivered_kwh is not None:
                ratio = min(max(line.delivered_kwh / line.asked_kwh, 0), 1.5)
                found += school, events[line.event_key], ratio, _UNMEASURED_SD, np.nan, np.nan
    rows = np.fromiter(found, np.float64, len(found)).reshape(-1, 6)
    ratios, lags = rows[:, :4], rows[~np.isnan(rows[:, 4])][:, [0, 1, 4, 5]]

    assumed = assumed_model(event, program, step, len(sites))
    lag, ratio_belief = assumed.lag_s, assumed.ratio
    if len(lags):
        lag = _pooled(lags, len(sites), *_assumed_lag(event, program, step))
        lag = Belief(lag.mean.clip(0), lag.shared_sd, lag.own_sd)
    if len(ratios):
        pooled = _pooled(ratios, len(sites), 1.0, _RATIO_SPREAD)
        ratio_belief = Belief(pooled.mean.clip(_LEAST_RATIO, _MOST_RATIO), pooled.shared_sd, pooled.own_sd)
    return ResponseModel(lag, ratio_belief, learned=len(lags) > 0)


def _assumed_lag(event: Event, program: Program, step: timedelta | None) -> tuple[float, _Spread]:
    # Nobody calls an event, or reads meters, on a much finer scale than that on which the schools can respond.
    usual = min(_USUAL_LAG, (event.window.end - event.start) / 10, step or _USUAL_LAG)
    # A policy that makes up for the ramp expects one, even if it does not say how long.
    expects_ramp = program.make_up_within and "response_time" not in program.model_fields_set
    lag = usual if expects_ramp else program.response_time
    scale_s = max(lag, usual).total_seconds()
    return lag.total_seconds(), _Spread(0.8 * scale_s, 0.5 * scale_s, 0.3 * scale_s, 0.2 * scale_s)


def _pooled(observations: Floats, schools: int, assumed: float, spread: _Spread) -> Belief:
    """A random-effects estimate. Each row of `observations` is a school, an event, a value and its deviation."""
    school, event = observations[:, :2].T.astype(int)
    values, variances = observations[:, 2], observations[:, 3] ** 2 + spread.within_school**2
    weights = 1 / (variances + spread.between_schools**2)
    event_weights = np.maximum(np.bincount(event, weights), 1e-30)
    event_means = np.bincount(event, weights * values) / event_weights
    precisions = 1 / (1 / event_weights + spread.between_events**2)
    precision = precisions.sum() + spread.portfolio**-2
    portfolio = (precisions @ event_means + assumed * spread.portfolio**-2) / precision

    # A school stands out as far as its events agree with one another, so chance failures do not mark it.
    deviations = (values - event_means[event]) / variances
    sums, own_precisions = np.bincount(school, deviations, schools), np.bincount(school, 1 / variances, schools)
    agreement = (sums**2).sum() - (deviations**2).sum()
    pairs = (own_precisions**2).sum() - (variances**-2.0).sum()
    trust = _SCHOOLS_OF_TRUST * spread.within_school**-4
    between = max((agreement + trust * spread.between_schools**2) / (pairs + trust), (spread.between_schools / 3) ** 2)
    own_variances = 1 / (own_precisions + 1 / between)
    return Belief(portfolio + sums * own_variances, float(precision**-0.5), np.sqrt(own_variances))
