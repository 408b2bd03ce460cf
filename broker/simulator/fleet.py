"""How simulated schools behave in one event: who fails and how, and what each truly sheds."""

from dataclasses import dataclass

import numpy as np

from broker.policy.metering.event_load import Flags, Floats

_RESPONSE_MINUTES = 1.5
"""The time constant with which compressors follow an instruction."""
_REBOUND, _REBOUND_MINUTES = 0.25, 20
"""The part of the cooling forgone that is made up afterwards, and over about how long."""


@dataclass(frozen=True, slots=True)
class Conduct:
    """How each school behaves in an event, which the broker is not told. Minutes count from the event's start."""

    silent: Flags
    opts_out_at: Floats
    """The minute at which each opts out: minus infinity if on receipt, and infinity if it stays in."""
    effort: Floats
    """The part of what it is asked that each tries to shed."""

    @classmethod
    def draw(
        cls, random: np.random.Generator, frailty: Floats, failing: float, minutes: int, *, common: bool
    ) -> "Conduct":
        """Draws each school's conduct. Those that fail (by `frailty`) opt out, are silent or deliver half, equally."""
        schools = len(frailty)
        failed = random.choice(schools, round(schools * failing), replace=False, p=frailty / frailty.sum())
        leavers, silent, halvers = np.array_split(random.permutation(failed), 3)
        opts_out_at = np.full(schools, np.inf)
        at_once = random.random(len(leavers)) < 0.5
        opts_out_at[leavers] = np.where(at_once, -np.inf, random.integers(0, minutes, len(leavers)))
        common_loss = random.uniform(0.05, 0.2) if common else 0.0
        effort = random.normal(1, 0.04, schools) * (1 - common_loss)
        effort[halvers] *= 0.5
        return cls(np.isin(np.arange(schools), silent), opts_out_at, effort)

    def respond(self, shed_kw: Floats, asked_kw: Floats, cooling_kw: Floats, minute: int) -> Floats:
        """What each school sheds in this minute, after `shed_kw` in the last. None can shed cooling that is not on."""
        aim_kw = np.where(self.silent | (self.opts_out_at <= minute), 0, np.minimum(asked_kw * self.effort, cooling_kw))
        followed_kw: Floats = shed_kw + (aim_kw - shed_kw) * (1 - np.exp(-1 / _RESPONSE_MINUTES))
        return np.minimum(followed_kw, cooling_kw)


def rebound_kw(deferred_kwh: Floats, shed_kw: Floats, resting: Flags) -> tuple[Floats, Floats]:
    """The extra load of schools that are cooling down again in this minute, and the energy that they still owe."""
    extra_kw = np.where(resting, deferred_kwh * 60 / _REBOUND_MINUTES, 0)
    return extra_kw, deferred_kwh + (_REBOUND * shed_kw - extra_kw) / 60
