"""How far each school's load can be expected to stray from its baseline, shed aside."""

from dataclasses import dataclass

import numpy as np

from broker.policy.metering.event_load import Floats, mean_known

_METER_SD = 0.001
_WHITE_PART = 0.25
"""The part of the variance added by one slot that is gone again in the next."""
_LEAST_GROWTH = 0.1
"""The part of the baseline's own variance that each slot adds, even where that has stopped growing."""
_UNSEEN_STEP_SD = 0.02
_POOLED_STEPS = 4
"""The portfolio's noise counts for as many of a school's own readings."""


@dataclass(frozen=True, slots=True)
class Noise:
    """A random walk, and white noise on top. Both are variances of a fraction of the load, by [slot, school]."""

    walk: Floats
    """What each slot adds. The first holds all that came before it."""
    white: Floats
    shared: float = 0.05
    """The part of a typical school's variance that all have in common. The weather is in it."""


def noise_from_errors(error: Floats) -> Noise:
    """For a baseline that gives its own standard error, here as a fraction of the load."""
    variance = np.maximum(error, _METER_SD) ** 2
    white = np.broadcast_to(_WHITE_PART * variance.min(axis=0), variance.shape)
    walk = np.diff(np.maximum.accumulate(variance - white), axis=0, prepend=0)
    return Noise(np.maximum(walk, _LEAST_GROWTH * variance), white)


def noise_from_lead_in(excess: Floats) -> Noise:
    """For one that does not. `excess` is load over baseline as a fraction, and NaN where the event may move it."""
    squares = np.diff(excess, axis=0) ** 2
    counts, own = np.isfinite(squares).sum(axis=0), mean_known(squares, axis=0)
    pooled = 1.5 * float(np.median(own[counts > 0])) if counts.any() else _UNSEEN_STEP_SD**2
    step = (np.nan_to_num(own) * counts + pooled * _POOLED_STEPS) / (counts + _POOLED_STEPS) + _METER_SD**2
    walk = np.tile((1 - 2 * _WHITE_PART) * step, (len(excess), 1))
    # The day's level is as far from the baseline as the schools' readings show.
    walk[0] += np.fmax(mean_known(np.minimum(excess.ravel() ** 2, 1)), _UNSEEN_STEP_SD**2)
    return Noise(walk, np.broadcast_to(_WHITE_PART * step, walk.shape))


def no_noise(slots: int, schools: int) -> Noise:
    """For a ceiling, which a school must keep to whatever its load would have been."""
    return Noise(np.zeros((slots, schools)), np.full((slots, schools), _METER_SD**2))
