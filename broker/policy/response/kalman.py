"""Tells a school's delivery ratio and lag from its baseline's error, and from what all schools have in common.

Each school has a Kalman filter of three states: its own ratio, its own lag, and its baseline's drift. What the schools
share (a loss of ratio, a longer lag, the weather, pre-cooling) is fitted by least squares to the filters' innovations,
so that a quiet meter counts for more than a noisy one.
"""

from dataclasses import dataclass

import numpy as np

from broker.policy.metering.event_load import Floats
from broker.policy.response.model import ResponseModel
from broker.policy.response.noise import Noise

# Each school is filtered as each of three kinds: doing as usual, failing, or having a load unlike its baseline.
_USUAL, _FAILING = 0, 1
_CHANCE = np.array([[0.8], [0.1], [0.1]])
_RATIO_SHIFT = np.array([[0.04], [-0.36], [0.04]])
"""Each kind's shift, as a part of the school's ratio. The mean is zero: the learned ratio includes failures."""
_RATIO_SD = np.array([[0.05], [0.3], [0.05]])
_RATIO_STEP_SD = np.array([[0.015], [0.12], [0.015]])
_NOISE_SCALE = np.array([[0.7], [0.7], [6.0]])
_OWN_PRE_COOLING_SD = np.array([[0.0], [0.0], [0.2]])

_SHARED_RATIO_SD, _SHARED_RATIO_STEP_SD = 0.08, 0.01
_PRE_COOLING_SD = 0.5
_SAMPLE = 1000
"""More schools than this say nothing more of what they share."""
_ROUNDS = 4


@dataclass(frozen=True, slots=True)
class Signals:
    """What the meters show, and what would explain it. All are fractions of the school's load, by [slot, school]."""

    surprise: Floats
    """The measured shed less the predicted one; NaN where there is no reading."""
    per_ratio: Floats
    """What the shed gains when the ratio rises by one."""
    per_lag_s: Floats
    pre_cooling: Floats
    """The part of the slot in which the school knew of the event and had not begun."""


@dataclass(frozen=True, slots=True)
class Estimate:
    """Each school's ratio and lag in this event."""

    ratio: Floats
    lag_s: Floats
    """Both are the best guess, given what was believed before."""
    own_ratio: Floats
    own_ratio_sd: Floats
    own_lag_s: Floats
    own_lag_sd_s: Floats
    """These four are what the school's own meter says, for learning. Where it says nothing the deviation is huge."""


@dataclass(frozen=True, slots=True)
class _Filtered:
    """The filters' results for several columns of data at once."""

    innovations: Floats
    """The standardised innovations, by [column, slot, kind, school]."""
    log_spread: Floats
    """By [kind, school]: the log of the product of the innovations' standard deviations."""
    states: Floats
    """The filters' last states, by [state, column, kind, school]."""
    variances: Floats
    """The states' variances, by [state, kind, school]."""

    def chances(self, innovations: Floats) -> Floats:
        """How likely each school is to be of each kind, given innovations by [slot, kind, school]."""
        log_odds = np.log(_CHANCE) - self.log_spread - (innovations**2).sum(axis=0) / 2
        odds = np.exp(log_odds - log_odds.max(axis=0))
        chances: Floats = odds / odds.sum(axis=0)
        return chances


def estimate(signals: Signals, noise: Noise, model: ResponseModel) -> Estimate:
    slots = len(signals.surprise)
    shared = _fit_shared(signals, noise, model)
    ratios, weather, lag_s, pre_cooling = shared[:slots, None], shared[slots:-2, None], shared[-2], shared[-1]
    explained = signals.per_ratio * ratios + weather + signals.per_lag_s * lag_s - signals.pre_cooling * pre_cooling
    filtered = _filter((signals.surprise - explained)[None], signals, noise, model, slice(None))
    chances = filtered.chances(filtered.innovations[0])
    own_ratio, own_lag_s = filtered.states[0, 0], filtered.states[1, 0]
    ratio, lag = model.ratio.mean + ratios[-1], model.lag_s.mean + lag_s

    # The filter that assumed least of each quantity is the one from which its assumption can best be taken out again.
    shift = _RATIO_SHIFT[_FAILING] * model.ratio.mean
    assumed = _RATIO_SD[_FAILING] ** 2 + model.ratio.own_sd**2 + _steps(signals).sum(0) * _RATIO_STEP_SD[_FAILING] ** 2
    ratio_gain = np.maximum(1 - filtered.variances[0, _FAILING] / assumed, 1e-6)
    lag_gain = np.maximum(1 - filtered.variances[1, _USUAL] / model.lag_s.own_sd**2, 1e-6)
    return Estimate(
        ratio=ratio + (chances * own_ratio).sum(axis=0),
        lag_s=lag + (chances * own_lag_s).sum(axis=0),
        own_ratio=ratio + shift + (own_ratio[_FAILING] - shift) / ratio_gain,
        own_ratio_sd=np.sqrt(filtered.variances[0, _FAILING] / ratio_gain * (1 + chances[-1] * _NOISE_SCALE[-1])),
        own_lag_s=lag + own_lag_s[_USUAL] / lag_gain,
        own_lag_sd_s=np.sqrt(filtered.variances[1, _USUAL] / lag_gain / np.maximum(chances[_USUAL], 1e-6)),
    )


def _fit_shared(signals: Signals, noise: Noise, model: ResponseModel) -> Floats:
    """The shared change of ratio in each slot, the weather in each slot, the change of lag, and the pre-cooling."""
    slots, schools = signals.surprise.shape
    sample = slice(None, None, -(-schools // _SAMPLE))
    each_slot = np.eye(slots)[:, :, None]
    per_ratio = signals.per_ratio[:, sample]
    columns: list[Floats] = [
        signals.surprise[None, :, sample],
        each_slot * per_ratio,
        each_slot * np.ones_like(per_ratio),
        np.array([signals.per_lag_s[:, sample], -signals.pre_cooling[:, sample]]),
    ]
    filtered = _filter(np.concatenate(columns), signals, noise, model, sample)
    surprise, effects = filtered.innovations[0], filtered.innovations[1:]

    earlier = np.minimum.outer(np.arange(slots), np.arange(slots))
    ratio_variances = _SHARED_RATIO_SD**2 + model.ratio.shared_sd**2
    ratio_variances += _steps(signals).max(axis=1).cumsum() * _SHARED_RATIO_STEP_SD**2
    prior = np.zeros((2 * slots + 2,) * 2)
    prior[:slots, :slots] = ratio_variances[earlier]
    prior[slots:-2, slots:-2] = noise.shared * np.median(noise.walk.cumsum(axis=0), axis=1)[earlier]
    prior[-2, -2], prior[-1, -1] = model.lag_s.shared_sd**2, _PRE_COOLING_SD**2

    chances = np.broadcast_to(_CHANCE, surprise.shape[1:])
    for _ in range(_ROUNDS):
        weighted = (effects * chances).reshape(len(effects), -1)
        posterior = np.linalg.solve(np.eye(len(prior)) + prior @ weighted @ effects.reshape(len(effects), -1).T, prior)
        shared: Floats = posterior @ weighted @ surprise.ravel()
        # Pre-cooling is believed only as far as it stands out, so that without it the last readings keep their worth.
        found, variance = shared[-1], posterior[-1, -1]
        kept = max(found - variance / found, 0) if found > 0 else 0.0
        shared = shared + posterior[:, -1] * (kept - found) / variance
        chances = filtered.chances(surprise - np.tensordot(shared, effects, 1))
    return shared


def _steps(signals: Signals) -> Floats:
    """1 for each slot in which a school's ratio may have changed: those after the first in which it shed."""
    return ((signals.per_ratio > 0).cumsum(axis=0) > 1).astype(np.float64)


def _filter(columns: Floats, signals: Signals, noise: Noise, model: ResponseModel, schools: slice) -> _Filtered:
    """Runs the filters over `columns`, by [column, slot, school]. The first is the surprise; the rest explain it."""
    count, slots, size = columns.shape
    kinds = len(_CHANCE)
    states = np.zeros((3, count, kinds, size))
    states[0, 0] = _RATIO_SHIFT * model.ratio.mean[schools]
    covariance = np.zeros((3, 3, kinds, size))
    covariance[0, 0] = _RATIO_SD**2 + model.ratio.own_sd[schools] ** 2
    covariance[1, 1] = model.lag_s.own_sd[schools] ** 2
    innovations, log_spread = np.zeros((count, slots, kinds, size)), np.zeros((kinds, size))
    steps = _steps(signals)[:, schools]
    for slot in range(slots):
        covariance[0, 0] += steps[slot] * _RATIO_STEP_SD**2
        covariance[2, 2] += _NOISE_SCALE * noise.walk[slot, schools]
        per_ratio, per_lag_s = signals.per_ratio[slot, schools], signals.per_lag_s[slot, schools]
        read = np.isfinite(columns[0, slot])
        crossed = covariance[0] * per_ratio + covariance[1] * per_lag_s + covariance[2]
        variance = crossed[0] * per_ratio + crossed[1] * per_lag_s + crossed[2]
        variance += _NOISE_SCALE * noise.white[slot, schools]
        variance += (_OWN_PRE_COOLING_SD * signals.pre_cooling[slot, schools]) ** 2
        predicted = states[0] * per_ratio + states[1] * per_lag_s + states[2]
        innovation = np.where(read, columns[:, slot, None] - predicted, 0)
        gain = crossed * (read / variance)
        states += gain[:, None] * innovation
        covariance -= gain[:, None] * crossed
        innovations[:, slot] = innovation / np.sqrt(variance)
        log_spread += read * np.log(variance) / 2
    return _Filtered(innovations, log_spread, states, covariance[[0, 1, 2], [0, 1, 2]])
