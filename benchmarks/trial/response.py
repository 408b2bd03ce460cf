"""How the trial's schools truly respond. None of this is shown to the engine."""

from dataclasses import dataclass

import numpy as np

from broker.policy.metering.event_load import Flags, Floats

TICKS = 6
"""In a minute."""
_FAILING = 0.2
_EFFORT_SPREAD = 0.04
_MOST_SHED = 0.5


@dataclass(frozen=True, slots=True)
class Behaviour:
    """Of each school in one event. Minutes count from the event's start."""

    lag_minutes: Floats
    """Half of it is dead time, and half a time constant."""
    silent: Flags
    opts_out_at: Floats
    """Minus infinity for a school that declines on receipt, and infinity for one that stays in."""
    effort: Floats

    @classmethod
    def draw(
        cls, random: np.random.Generator, lag_minutes: Floats, is_open: Flags, *, common_loss: bool
    ) -> "Behaviour":
        """A fifth fail: a third of them opt out, a third are silent, a third deliver half. A shut school opts out."""
        count = len(is_open)
        failing = np.zeros(count, dtype=bool)
        failing[random.choice(np.flatnonzero(is_open), round(is_open.sum() * _FAILING), replace=False)] = True
        kind = np.full(count, -1)
        kind[random.permutation(np.flatnonzero(failing))] = (np.arange(failing.sum()) + random.integers(3)) % 3
        leaves_at = np.where(random.random(count) < 0.5, -np.inf, random.integers(0, 60, count))
        opts_out_at = np.where(is_open, np.where(kind == 0, leaves_at, np.inf), -np.inf)
        effort = random.normal(1, _EFFORT_SPREAD, count) * (1 - common_loss * random.uniform(0.05, 0.2))
        return cls(lag_minutes, kind == 1, opts_out_at, effort * np.where(kind == 2, 0.5, 1))


class Shedding:
    """The shed of each school, worked out a minute at a time from the event's start."""

    def __init__(self, behaviour: Behaviour, natural_kw: Floats) -> None:
        """`natural_kw` is by [school, minute]."""
        self._behaviour, self._most_kw = behaviour, _MOST_SHED * np.nan_to_num(natural_kw)
        self._dead_ticks = np.round(behaviour.lag_minutes / 2 * TICKS).astype(int)
        self._kept = np.exp(-1 / (behaviour.lag_minutes / 2 * TICKS))
        self._present_kw = np.zeros(len(natural_kw))
        self._aim_kw = np.zeros(natural_kw.shape)
        self.shed_kw = np.zeros(natural_kw.shape)

    def play(self, minute: int, asked_kw: Floats) -> None:
        behaviour, schools = self._behaviour, np.arange(len(asked_kw))
        acts = ~behaviour.silent & (minute < behaviour.opts_out_at)
        self._aim_kw[:, minute] = acts * asked_kw * behaviour.effort
        for tick in range(minute * TICKS, (minute + 1) * TICKS):
            order_tick = tick - self._dead_ticks
            aim_kw = np.minimum(
                self._aim_kw[schools, order_tick // TICKS] * (order_tick >= 0), self._most_kw[:, minute]
            )
            after_kw = aim_kw + (self._present_kw - aim_kw) * self._kept
            self.shed_kw[:, minute] += np.minimum((self._present_kw + after_kw) / 2, self._most_kw[:, minute]) / TICKS
            self._present_kw = after_kw


def shed_when_asked_once(behaviour: Behaviour, natural_kw: Floats, asked_kw: Floats) -> Floats:
    """The portfolio's shed by [plan, minute] over the hour, for `asked_kw` by [plan, school]."""
    plans = len(asked_kw)
    fields = (behaviour.lag_minutes, behaviour.silent, behaviour.opts_out_at, behaviour.effort)
    shedding = Shedding(Behaviour(*(np.tile(each, plans) for each in fields)), np.tile(natural_kw[:, :60], (plans, 1)))
    for minute in range(60):
        shedding.play(minute, asked_kw.ravel())
    return shedding.shed_kw.reshape(plans, -1, 60).sum(axis=1)
