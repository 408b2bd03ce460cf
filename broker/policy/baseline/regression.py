"""How the day's last readings move a school's usual load: a robust ridge regression, pooled over the schools."""

import math
from dataclasses import dataclass
from datetime import timedelta
from itertools import pairwise

import numpy as np

from broker.policy.baseline.days import LEARNED_LEAD_IN
from broker.policy.metering.event_load import Floats, mean_known, ratio
from broker.policy.timeline import HOUR, MINUTE

HORIZONS = (0, 1, 2, 3, 4, 5, 7, 11, 17, 25)
"""The quarters of an hour, counted from the last reading, for which weights are fitted. Others are interpolated."""

_LAGS = (0 * MINUTE, 15 * MINUTE, 30 * MINUTE, HOUR, LEARNED_LEAD_IN)
"""The edges of the stretches of time, counted back from the last reading, whose gaps to the profile are features."""
_PRIOR = np.array([0.5, 0.25, 0.25, 0, 1, 0.5, 0, 0])
"""The weights of `features` with nothing to learn from: the last hour's gap lasts, and half grows with load."""
_PRIOR_SAMPLES = 20
_RIDGE = 0.01
_ORDINARY_SPREADS = 3
_HUBER_MEDIANS = 3
_REWEIGHTINGS = 2
_CROWD = 5
"""With fewer schools than this, what they share cannot be told from what is their own."""
_MOST_DRIFT = 0.25
_SHUT_DRIFT = -0.3
_MEAN_TO_SIGMA = math.sqrt(math.pi / 2)


@dataclass(frozen=True, slots=True)
class Weights:
    """What was learned for notices at one hour of the day."""

    coefficients: tuple[tuple[float, ...], ...]
    """The regression's weights, by [horizon, feature]."""
    noise: tuple[float, ...]
    """By horizon: one standard deviation of a school's error, in its own spreads."""
    blind_noise: float
    """The same when there is no reading from the day."""
    common_noise: float
    """One standard deviation of the error that all schools share, as a part of their load."""
    blind_common_noise: float


@dataclass(frozen=True, slots=True)
class RecentLoad:
    """What some schools' readings say of the day so far. Each array starts with [site]."""

    gaps_kw: Floats
    """Load less profile, by [site, lag]. A lag without readings takes its neighbour's; NaN if none has any."""
    usual_kw: Floats
    """The profile over the last half hour."""

    @classmethod
    def of(cls, usual_kw: Floats, measured_kw: Floats, step: timedelta) -> "RecentLoad":
        """Both are by [site, slot], and end with the last slot that may be read."""
        gap_kw = (measured_kw - usual_kw)[:, ::-1]
        lags = [slice(near // step, math.ceil(far / step)) for near, far in pairwise(_LAGS)]
        gaps_kw = [mean_known(gap_kw[:, lag]) for lag in lags]
        for order in (range(len(lags) - 2, -1, -1), range(1, len(lags))):
            for lag in order:
                gaps_kw[lag] = np.where(np.isnan(gaps_kw[lag]), gaps_kw[lag - order.step], gaps_kw[lag])
        return cls(np.stack(gaps_kw, axis=1), mean_known(usual_kw[:, ::-1][:, : lags[1].stop]))

    @property
    def gap_kw(self) -> Floats:
        """Over the last half hour."""
        return (self.gaps_kw[:, 0] + self.gaps_kw[:, 1]) / 2

    @property
    def drift(self) -> Floats:
        """That gap as a part of the usual load."""
        return ratio(self.gap_kw, np.abs(self.usual_kw), np.nan)


def common_drift(drifts: Floats) -> float | None:
    """How far the open schools run above their profiles, which is mostly the weather. None if too few tell."""
    drifts = drifts[drifts > _SHUT_DRIFT]
    if len(drifts) < _CROWD:
        return None
    middle = np.median(drifts)
    return float(drifts.clip(middle - _MOST_DRIFT, middle + _MOST_DRIFT).mean().clip(-_MOST_DRIFT, _MOST_DRIFT))


def features(recent: RecentLoad, usual_kw: Floats, spread_kw: Floats, common: Floats | float) -> list[Floats]:
    """Each in kW by [site, slot], over the slots of `usual_kw`. A school's own drift serves for a NaN `common`.

    The part of a gap beyond the ordinary has a weight of its own, so that a history of ordinary days cannot teach the
    model to ignore a heat wave. Likewise only so much of a step in the profile can be put down to its noise. A true
    rise is shrunk with it, which puts a smoothly rising load a little low; centring the step cost more on real load.
    """
    gap_kw, ordinary_kw = recent.gap_kw, _ORDINARY_SPREADS * spread_kw
    unusual_kw = gap_kw - gap_kw.clip(-ordinary_kw, ordinary_kw)
    before_kw = np.broadcast_to(recent.usual_kw[:, None], usual_kw.shape)
    growth = ratio(usual_kw, before_kw, 1.0).clip(0.3, 2) - 1
    drift = np.where(np.isnan(common), recent.drift.clip(-_MOST_DRIFT, _MOST_DRIFT), common)
    columns = (
        *(recent.gaps_kw - unusual_kw[:, None]).T[:, :, None],
        unusual_kw[:, None],
        gap_kw[:, None] * growth,
        (usual_kw - before_kw).clip(-spread_kw[:, None], spread_kw[:, None]),
        drift[:, None] * np.abs(usual_kw),
    )
    return list(np.broadcast_arrays(*map(np.nan_to_num, columns)))


def fit(inputs: Floats, gaps: Floats) -> Floats:
    """Coefficients by [horizon, feature], from [sample, horizon, feature] and [sample, horizon], which may be NaN.

    Huber's weights keep an odd day from pulling the fit, and the ridge keeps it near the prior while samples are few.
    """
    inputs, known = np.ascontiguousarray(inputs.transpose(1, 0, 2)), np.isfinite(gaps.T)
    targets = np.where(known, gaps.T - inputs @ _PRIOR, 0)[:, :, None]
    ridge = (_RIDGE * known.sum(axis=1) + _PRIOR_SAMPLES)[:, None, None] * np.eye(len(_PRIOR))
    errors = np.abs(targets[:, :, 0])
    for _ in range(_REWEIGHTINGS):
        medians = [np.median(each[seen]) if seen.any() else 0 for each, seen in zip(errors, known, strict=True)]
        limit = np.maximum(_HUBER_MEDIANS * np.array(medians), 1e-3)[:, None]
        weighted = inputs.transpose(0, 2, 1) * (known * limit / np.maximum(errors, limit))[:, None]
        change = np.linalg.solve(weighted @ inputs + ridge, weighted @ targets)
        errors = np.abs(targets - inputs @ change)[:, :, 0]
    coefficients: Floats = _PRIOR + change[:, :, 0]
    return coefficients


def sigma_of(errors: Floats) -> Floats:
    """One standard deviation along the first axis, from the mean error, which a few odd days sway less."""
    return _MEAN_TO_SIGMA * mean_known(np.abs(errors), axis=0)


def at_horizons(by_horizon: Floats, quarters: Floats) -> Floats:
    """Values by [horizon, ...] interpolated to [slot, ...], for slots that many quarters after the last reading."""
    shares = np.array([np.interp(quarters, HORIZONS, unit) for unit in np.eye(len(HORIZONS))])
    values: Floats = shares.T @ by_horizon
    return values
