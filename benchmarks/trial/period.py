"""Plays one period of eight events to a new engine, through its public methods alone."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from pathlib import Path

import numpy as np

from benchmarks.trial.response import Behaviour, Shedding, shed_when_asked_once
from benchmarks.trial.schools import Schools, measured
from broker.engine import Engine, Forecast, Interval
from broker.files.policies import load_policies
from broker.policy.metering.event_load import Flags, Floats
from broker.policy.programs.calendar import SchoolDays
from broker.policy.programs.policy import Programs
from broker.policy.timeline import HOUR, MINUTE

MARGINS = np.arange(0, 0.51, 0.05)
EVENTS, BUSIEST_DAYS = 8, 16
_NOTICE_MINUTES = 10
_PLAYED_MINUTES = 150
"""From an event's start: its hour, the rebound, and the late readings."""
_REBOUND, _PRE_COOLING = 0.4, 0.3
_LATE, _LOST = 0.02, 0.01


@dataclass(frozen=True, slots=True)
class Variant:
    schools: int = 23
    quick: bool = False
    pre_cooling: bool = False
    forecasts: bool = False
    source: str = "us"
    months: tuple[int, ...] = (5, 6)
    policy: str = "taipower-schools"
    target: float = 0.6
    history_days: int = 120
    reading_minutes: int = 15
    start_every_minutes: int = 15


@dataclass(frozen=True, slots=True)
class Played:
    """One event as it truly went. Arrays are by school unless they say otherwise."""

    target_kw: float
    capacity_kw: Floats
    is_open: Flags
    shed_kw: Floats
    """By [school, minute] of the hour."""
    fixed_kw: Floats
    """The portfolio's shed by [margin, minute], had each school been asked once for its share and that margin."""
    settled_kwh: Floats
    """NaN where unknown."""
    modifications: int
    violations: int
    """Dispatches that passed a capacity or left the event's hour."""
    forecast: Forecast | None = None
    """As it stood just before the notice, when no school had answered."""


def policy_for(variant: Variant) -> Programs:
    """The policy's `shed` programme on a calendar of plain weekdays, since these schools are not in Taiwan."""
    program = load_policies([variant.policy], Path())["shed"]
    return Programs([program.model_copy(update={"months": None, "periods": (), "school_days": SchoolDays(breaks=())})])


class Period:
    """New schools that know nothing but the readings of their own term."""

    def __init__(self, variant: Variant, seed: int) -> None:
        self._variant, self._random = variant, np.random.default_rng([seed, variant.schools])
        self._schools: Schools = measured(variant.source).portfolio(variant.schools, self._random)
        self._names = self._schools.names
        days = self._schools.weekdays(list(variant.months))
        self._is_open = dict(zip(days, self._schools.is_open(days).T, strict=True))
        busiest = np.argsort(-np.nansum(self._schools.daytime_kw(days), axis=0))[:BUSIEST_DAYS]
        busiest = [number for number in busiest if self._is_open[days[number]].any()]  # Or the target would be zero.
        if len(busiest) < EVENTS:
            months = ", ".join(map(str, variant.months))
            raise SystemExit(f"the schools are open on {len(busiest)} days of months {months}; {EVENTS} are needed")
        self._days = sorted(days[number] for number in self._random.choice(busiest, EVENTS, replace=False))
        self._capacity_kw = (self._schools.usual_kw(days) * self._random.uniform(0.25, 0.3, variant.schools)).round(3)
        self._lag_minutes = self._random.uniform(*((0.5, 2) if variant.quick else (1, 8)), variant.schools)

        policy = policy_for(variant)
        self._midnight = datetime.combine(self._schools.first_day, time(), policy["shed"].zone)
        self._step = variant.reading_minutes
        capacities_kw = dict(zip(self._names, self._capacity_kw.tolist(), strict=True))
        self.engine = Engine(policy, "shed", capacities_kw, step=MINUTE * self._step)
        self._read_until = max(self._days[0] - variant.history_days, 0) * 1440
        """Minutes count from the first midnight of the data."""

    def play(self) -> Iterator[Played]:
        common_losses = self._random.permutation(EVENTS) % 2 == 0
        for day, common_loss in zip(self._days, common_losses, strict=True):
            every = self._variant.start_every_minutes
            start = day * 1440 + 600 + every * int(self._random.integers(300 // every + 1))
            behaviour = Behaviour.draw(self._random, self._lag_minutes, self._is_open[day], common_loss=common_loss)
            yield self._play(f"E{day}", start, behaviour, self._is_open[day])

    def _play(self, event_id: str, start: int, behaviour: Behaviour, is_open: Flags) -> Played:
        engine, step, notice = self.engine, self._step, start - _NOTICE_MINUTES
        first = (notice // step - 2) * step
        last = -(-(start + _PLAYED_MINUTES) // step) * step
        self._send_readings_until(first)
        load_kw = self._natural_kw(first, last).repeat(5, axis=1)
        natural_kw = load_kw[:, start - first :].copy()
        load_kw[:, notice - first : start - first] *= 1 + _PRE_COOLING * self._variant.pre_cooling
        arrivals = self._arrivals(first, last)
        target_kw = round(self._variant.target * float(self._capacity_kw[is_open].sum()), 3)
        shedding, asked_kw = Shedding(behaviour, natural_kw), np.zeros(natural_kw.shape)
        changes, unanswered, violations = np.zeros(len(is_open), dtype=int), np.zeros(len(is_open), dtype=bool), 0

        for minute in range(first, last + step + 3):
            now, into = self._time(minute), minute - start
            for school, slot in np.argwhere(arrivals == minute).tolist():
                kwh = load_kw[school, slot * step : (slot + 1) * step].sum() / 60
                engine.add_readings(self._names[school], self._time(first + slot * step), MINUTE * step, [kwh])
            if minute == notice:
                forecast = engine.forecast(self._time(start), HOUR, now) if self._variant.forecasts else None
                engine.add_event(event_id, self._time(start), HOUR, target_kw, now)
            if notice <= minute and into < 60:
                # A school answers in the minute after it is told, and once more if it leaves.
                leaving = (behaviour.opts_out_at == into) & (changes > 0)
                for school in np.flatnonzero((unanswered | leaving) & ~behaviour.silent):
                    engine.answer(self._names[school], event_id, bool(into < behaviour.opts_out_at[school]), now)
                unanswered[:] = False
                for (site_id, _), intervals in engine.advance(now).items():
                    school = self._names.index(site_id)
                    changes[school] += 1
                    unanswered[school] = bool(intervals)
                    asked_kw[school] = self._by_minute(intervals, start, asked_kw.shape[1])
                    violations += self._violates(intervals, start, school)
            if 0 <= into < 60:
                shedding.play(into, asked_kw[:, into])
                load_kw[:, minute - first] -= shedding.shed_kw[:, into]
            elif into == 60:
                load_kw[:, minute - first : minute - first + 60] += (
                    _REBOUND * shedding.shed_kw.sum(axis=1)[:, None] / 60
                )
        self._read_until = last

        settled = engine.settle(event_id, self._time(last + step + 3))
        shares_kw = np.outer(1 + MARGINS, self._capacity_kw * is_open * self._variant.target)
        return Played(
            target_kw=target_kw,
            capacity_kw=self._capacity_kw,
            is_open=is_open,
            shed_kw=shedding.shed_kw[:, :60],
            fixed_kw=shed_when_asked_once(behaviour, natural_kw, np.minimum(shares_kw, self._capacity_kw)),
            settled_kwh=np.array([settled.get(name, 0.0) for name in self._names], dtype=np.float64),
            modifications=int((changes - 1).clip(0)[is_open].sum()),
            violations=violations,
            forecast=forecast,
        )

    def _send_readings_until(self, minute: int) -> None:
        """The readings between events, all at once."""
        load_kw = self._natural_kw(self._read_until, minute)
        kwh = load_kw.reshape(len(load_kw), -1, self._step // 5).sum(axis=2) / 12
        kwh[self._random.random(kwh.shape) < _LOST] = np.nan
        for name, readings in zip(self._names, kwh, strict=True):
            self.engine.add_readings(name, self._time(self._read_until), MINUTE * self._step, readings)

    def _natural_kw(self, first: int, last: int) -> Floats:
        """By [school, five minutes]. Nothing is read out of term."""
        slots = np.arange(first // 5, last // 5)
        load_kw = self._schools.load_kw.reshape(len(self._names), -1)[:, first // 5 : last // 5].astype(np.float64)
        return np.where(self._schools.in_term[:, slots // 288], load_kw, np.nan)

    def _arrivals(self, first: int, last: int) -> Floats:
        """The minute at which each reading arrives, by [school, interval]."""
        ends = np.arange(first, last, self._step) + self._step
        shape = len(self._names), len(ends)
        delay = self._random.integers(0, 3, shape) + self._step * (self._random.random(shape) < _LATE)
        return np.where(self._random.random(shape) < _LOST, np.inf, ends + delay)

    def _by_minute(self, intervals: list[Interval], start: int, minutes: int) -> Floats:
        asked_kw, begins = np.zeros(minutes), self._time(start)
        for interval in intervals:
            asked_kw[max(round((interval.start - begins) / MINUTE), 0) : round((interval.end - begins) / MINUTE)] = (
                interval.kw
            )
        return asked_kw

    def _violates(self, intervals: list[Interval], start: int, school: int) -> bool:
        begins, capacity_kw = self._time(start), self._capacity_kw[school] + 1e-6
        return any(
            each.start < begins or each.end > begins + HOUR or not 0 <= each.kw <= capacity_kw for each in intervals
        )

    def _time(self, minute: int) -> datetime:
        return self._midnight + timedelta(minutes=minute)
