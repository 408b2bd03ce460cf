"""What a programme's schools would deliver over a stretch of time, if each were asked for all it has."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from statistics import NormalDist

import numpy as np

from broker.policy.decide import objection
from broker.policy.dispatching.eligibility import Eligibility
from broker.policy.dispatching.history import REMEMBERED_EVENTS
from broker.policy.event import Event, EventKey
from broker.policy.forecast.attendance import looking_shut
from broker.policy.forecast.track_record import (
    SCHOOL_RATIO_SD,
    Performance,
    TrackRecord,
    own_turnouts,
)
from broker.policy.metering.event_load import EventLoad, Flags, Floats, mean_known
from broker.policy.programs.program import Program
from broker.policy.response.model import learned_model
from broker.policy.response.ramp import step_energy
from broker.policy.state import SiteState
from broker.policy.timeline import HOUR, SECOND, Step

_FIRM_SDS = NormalDist().inv_cdf(0.9)


@dataclass(frozen=True, slots=True)
class Forecast:
    """The mean shed of some schools over a stretch of time."""

    expected_kw: float = 0.0
    schools: int = 0
    """How many schools could be dispatched."""
    shared_sd_kw: float = 0.0
    """One standard deviation of the error that they have in common."""
    own_sd_kw: float = 0.0
    """The same for their own errors, which average out."""
    flying_blind: bool = False
    """It rests on assumptions: no event has been measured yet, or most of the programme has no expected load."""

    @property
    def firm_kw(self) -> float:
        """What is delivered nine times in ten."""
        return round(max(self.expected_kw - _FIRM_SDS * math.hypot(self.shared_sd_kw, self.own_sd_kw), 0.0), 3)

    @classmethod
    def total(cls, parts: Iterable["Forecast"]) -> "Forecast":
        """Of several groups of schools over the same time."""
        parts = list(parts)
        return cls(
            round(math.fsum(part.expected_kw for part in parts), 3),
            sum(part.schools for part in parts),
            math.fsum(part.shared_sd_kw for part in parts),
            math.hypot(*(part.own_sd_kw for part in parts)),
            any(part.flying_blind for part in parts),
        )


def hypothetical_event(program: Program, start: datetime, duration: timedelta, now: datetime) -> Event:
    """An event that is never stored, such as the programme's utility would announce now."""
    context = program.match.market_context or ""
    return Event(EventKey(""), 0, min(now, start), start, (Step(duration, 0),), market_context=context)


class Forecaster:
    """Forecasts for one programme's schools. What does not depend on the time is worked out once."""

    def __init__(
        self,
        program: Program,
        sites: Sequence[SiteState],
        events: Sequence[Performance],
        step: timedelta,
        now: datetime,
    ) -> None:
        """`events` are the programme's earlier ones, oldest first, and `step` is the metering interval."""
        self._program, self._sites, self._now = program, sites, now
        self._capacity_kw = np.array([state.site.capacity_kw for state in sites], dtype=np.float64)
        groups, self._group_of = np.unique([state.site.group for state in sites], return_inverse=True)
        self._groups: list[str] = groups.tolist()
        self._kinds, self._kind_of = _alike(sites)
        self._response = learned_model(hypothetical_event(program, now, HOUR, now), program, step, sites)
        self._own_turnout = own_turnouts(sites, now)
        events = events[-REMEMBERED_EVENTS:]
        ramped = [self._mean(self._ramped(event.hours * HOUR)) for event in events]
        self._record = TrackRecord.of(events, np.array(ramped))

    def by_group(self, event: Event, load: EventLoad | None) -> dict[str, Forecast]:
        """For an event's window, whatever it asks. `load` holds the schools' expected load, if any is known."""
        window, record = event.window, self._record
        load_kw = np.full(len(self._sites), np.nan)
        if load:
            load_kw = mean_known(load.baseline_kw, load.grid.cover(window.start, window.end))
        limit_kw = self._limit_kw(event, load_kw)
        blind = not record.measured_events or bool(limit_kw @ np.isnan(load_kw) > limit_kw.sum() / 2)

        turnout, turnout_sd = self._turnout(looking_shut(self._sites, load, window, self._now))
        # The settlements give the portfolio's ratio, and the response model how each school differs from it.
        own_ratio = self._response.ratio.mean
        full_kw = limit_kw * self._ramped(window.end - window.start) * own_ratio / self._mean(own_ratio)
        ratio, ratio_sd = record.ratio
        expected_kw = self._sums(full_kw * turnout * ratio)
        shared_sd_kw = self._sums(full_kw * np.hypot(turnout * ratio_sd, turnout_sd * ratio))
        dropping_out = record.dispersion * (1 - turnout) * ratio**2
        own_variance = self._sums(full_kw**2 * turnout * (dropping_out + SCHOOL_RATIO_SD**2))
        columns = zip(self._groups, expected_kw, self._sums(limit_kw > 0), shared_sd_kw, own_variance, strict=True)
        return {
            group: Forecast(round(kw, 3), round(schools), round(shared_kw, 3), round(math.sqrt(own), 3), blind)
            for group, kw, schools, shared_kw, own in columns
        }

    def total(self, event: Event, load: EventLoad | None) -> Forecast:
        return Forecast.total(self.by_group(event, load).values())

    def _turnout(self, shut: Flags | None) -> tuple[Floats, Floats]:
        """Each school's chance of taking part, and the shared doubt of it."""
        record, own = self._record, self._own_turnout
        usual = record.turnout if shut is None else record.open_turnout
        shut = np.zeros(len(own), dtype=bool) if shut is None else shut
        weights = self._capacity_kw * ~shut
        own = own * usual.mean / (float(np.average(own, weights=weights) if weights.any() else 1) or 1)
        means = np.where(shut, record.shut_turnout.mean, own).clip(0, 1)
        return means, np.where(shut, record.shut_turnout.shared_sd, usual.shared_sd)

    def _limit_kw(self, event: Event, load_kw: Floats) -> Floats:
        """The most that each school would be asked: as in a split, no more than it agreed to or draws."""
        program = self._program
        limit_kw: Floats = np.where(load_kw >= 0, np.minimum(self._capacity_kw, load_kw), self._capacity_kw)
        limit_kw *= self._admitted(event) & (limit_kw >= program.min_dispatch_kw)
        for group, cap_kw in program.group_caps_kw.items():
            if group in self._groups:
                members = self._group_of == self._groups.index(group)
                limit_kw[members] *= min(cap_kw / (limit_kw[members].sum() or 1), 1)
        return limit_kw

    def _admitted(self, event: Event) -> Flags:
        """A school that is booked for some of these hours counts: it is what that event has to draw on."""
        window = event.window
        if objection(replace(event, created=event.start - (self._program.notice or timedelta(0))), self._program):
            return np.zeros(len(self._sites), dtype=bool)
        eligibility = Eligibility(event, self._program, event.start, first=True)

        def is_admitted(state: SiteState) -> bool:
            history = tuple(line for line in state.history if not line.window.overlaps(window))
            # A programme that is matched in another way has no known context; a schedule's own is taken to be it.
            opts = state.opts if event.market_context else tuple(replace(o, market_context="") for o in state.opts)
            free = SiteState(state.site, state.registered, state.online, state.report_only, opts, history)
            return isinstance(eligibility.admit(free), datetime)

        admitted: Flags = np.array([is_admitted(state) for state in self._kinds], dtype=bool)
        return admitted[self._kind_of]

    def _ramped(self, length: timedelta) -> Floats:
        """The part of a full shed that each school's lag leaves over that long."""
        return step_energy(length / SECOND, self._response.lag_s.mean) / (length / SECOND)

    def _mean(self, values: Floats) -> float:
        return float(np.average(values, weights=self._capacity_kw)) if self._capacity_kw.any() else 1.0

    def _sums(self, values: Floats | Flags) -> list[float]:
        sums: list[float] = np.bincount(self._group_of, values, len(self._groups)).tolist()
        return sums


def _alike(sites: Sequence[SiteState]) -> tuple[list[SiteState], list[int]]:
    """One of each kind of school that eligibility can tell apart, and each school's kind.

    Most schools have served in the same events, so two days of hours need few verdicts.
    """
    numbers: dict[object, int] = {}
    kinds: list[SiteState] = []
    kind_of = []
    for state in sites:
        site = state.site
        kind = (
            (site.program, site.retired, site.group, site.profile, site.signals, site.excluded_dates),
            (state.registered, state.online, state.report_only, state.opts),
            tuple((line.window, line.hours, line.cycles, line.market_context, line.priority) for line in state.history),
        )
        kind_of.append(numbers.setdefault(kind, len(kinds)))
        if kind_of[-1] == len(kinds):
            kinds.append(state)
    return kinds, kind_of
