"""Replays a season through the engine, minute by minute, showing it only what a broker would see."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from typing import Protocol

import numpy as np

from broker.engine import Engine, Interval
from broker.policy.baseline.days import grid_for
from broker.policy.decision import Decision
from broker.policy.event import Event, EventKey, Meaning, meaning_of
from broker.policy.metering.event_load import EventLoad, Floats
from broker.policy.programs.policy import Programs
from broker.policy.programs.program import Program
from broker.policy.settlement.delivery import Row
from broker.policy.site import Site, SiteId
from broker.policy.timeline import DAY, HOUR, MINUTE, Step, Window, at_wall_clock
from broker.simulator.fleet import Conduct, rebound_kw
from broker.simulator.load import SchoolLoads

SLOT_MINUTES = 15
_SLOT = MINUTE * SLOT_MINUTES
_AFTERMATH_MINUTES = 45
_PEAK_FROM, _PEAK_TO = HOUR * 10, HOUR * 16
_METER_ERROR, _LATE_READINGS, _LOST_READINGS = 0.005, 0.02, 0.01
_RELAY_SHED = 0.4
"""The part of its capacity that a school sheds for a level, price or set point."""


class Loads(Protocol):
    """What the schools would draw had there been no event."""

    history: timedelta
    """How much of the past the engine is given before an event."""

    def stress(self, day: date) -> float:
        """The utility calls its events on the days on which this is highest."""

    def day_kw(self, day: date, *, in_session: bool = True) -> tuple[Floats, Floats]:
        """The whole load, and the part that can be shed, each as [school, minute of the local day]."""


@dataclass(frozen=True, slots=True)
class Scenario:
    year: int
    seed: int = 0
    events_per_period: int = 4
    target: float = 0.6
    """The shed that is asked for, as a part of the portfolio's capacity."""
    failing: float = 0.2
    equally_reliable: bool = False
    days: tuple[date, ...] | None = None
    """The days on which an event may fall, in place of the whole year."""


@dataclass(frozen=True, slots=True)
class Replay:
    """One event as it truly went. The curves are [school, minute] from `event_load.grid.start`."""

    event: Event
    target_kw: float | None
    first_decision: Decision
    conduct: Conduct
    event_load: EventLoad
    natural_kw: Floats
    cooling_kw: Floats
    asked_kw: Floats
    shed_kw: Floats
    load_kw: Floats
    rows: list[Row]
    modifications: int

    @property
    def during(self) -> slice:
        start, window = self.event_load.grid.start, self.event.window
        return slice((window.start - start) // MINUTE, (window.end - start) // MINUTE)

    @property
    def true_shed_kw(self) -> float:
        return float(self.shed_kw[:, self.during].sum(axis=0).mean())


class Season:
    """A utility that calls `program` on each period's hottest days, and the schools that answer."""

    def __init__(self, program: Program, sites: list[Site], scenario: Scenario, loads: Loads | None = None) -> None:
        """Without `loads`, the schools' load is modelled."""
        self.program, self.scenario = program, scenario
        self._site_ids: list[str] = [site.id for site in sites]
        self._positions = {site_id: number for number, site_id in enumerate(self._site_ids)}
        self._capacity_kw = np.array([site.capacity_kw for site in sites])
        self._engine = Engine(Programs([program]), program.id, sites, _SLOT)
        self._loads = loads or SchoolLoads(len(sites), scenario.seed, self._capacity_kw)
        self._random = np.random.default_rng([scenario.seed, 4])
        self._frailty = np.ones(len(sites)) if scenario.equally_reliable else self._random.gamma(1, 1, len(sites))
        self._meaning = meaning_of(program, "setpoint")
        self._read_until: datetime | None = None

    def days(self) -> list[date]:
        year = (date(self.scenario.year, 1, 1) + DAY * count for count in range(365))
        periods: dict[str, list[date]] = {}
        for day in year if self.scenario.days is None else self.scenario.days:
            if day.weekday() < 5 and not self.program.why_closed(day):
                periods.setdefault(self.program.period_of(day).name, []).append(day)
        hottest = (sorted(days, key=self._loads.stress, reverse=True) for days in periods.values())
        return sorted(day for days in hottest for day in days[: self.scenario.events_per_period])

    def replay(self) -> Iterator[Replay]:
        """In every second event all schools also under-deliver by a common 5 to 20%."""
        for number, day in enumerate(self.days()):
            yield self._play(self._event_on(day), common=number % 2 == 1)

    def _event_on(self, day: date) -> Event:
        program = self.program
        length = max(min(program.longest_event or HOUR, HOUR * 2) // MINUTE, 4) * MINUTE
        opens, closes = (program.hours.opens, program.hours.closes) if program.hours else (_PEAK_FROM, _PEAK_TO)
        earliest, latest = max(opens, _PEAK_FROM), min(closes if closes > opens else DAY, _PEAK_TO) - length
        begins = (
            earliest + _SLOT * int(self._random.integers((latest - earliest) // _SLOT + 1))
            if latest >= earliest
            else opens
        )
        start = at_wall_clock(day, begins, program.zone)
        values = [self._target_kw() or 1.0]
        if self._meaning is Meaning.CEILING:
            values = [round(float(np.nansum(self._natural(start, length // MINUTE)[0], axis=0).mean()) - values[0])]
        elif program.strategy == "cycle":
            values = [self._off_value(), self._off_value() + 1] * min(program.cycles_per_day or 2, 2)
        steps = tuple(Step(length / len(values), value) for value in values)
        created = start - (program.notice or MINUTE * 10)
        return Event(EventKey(f"{day}"), 0, created, start, steps, is_power=program.strategy == "split")

    def _play(self, event: Event, *, common: bool) -> Replay:
        engine, random, window = self._engine, self._random, event.window
        grid = grid_for(event, self.program, _SLOT, event.created)
        self._send_history(grid.start)
        minutes = grid.slots * SLOT_MINUTES + _AFTERMATH_MINUTES
        natural_kw, cooling_kw = self._natural(grid.start, minutes)
        conduct = Conduct.draw(random, self._frailty, self.scenario.failing, round(window.hours * 60), common=common)

        shape = len(self._site_ids), grid.slots
        meter_gain = random.normal(1, _METER_ERROR, shape)
        delay = random.integers(0, 3, shape) + SLOT_MINUTES * (random.random(shape) < _LATE_READINGS)
        arrives = np.where(random.random(shape) < _LOST_READINGS, np.inf, delay)
        arrives += SLOT_MINUTES * np.arange(1, grid.slots + 1)
        asked_kw, shed_kw = np.zeros((2, *natural_kw.shape))
        load_kw, deferred_kwh = natural_kw.copy(), np.zeros(len(self._site_ids))
        values = np.full(natural_kw.shape, np.nan)  # What each school's dispatch says for each minute.
        told: list[int] = []
        first_decision, modifications = None, 0

        for minute in range(min((event.created - grid.start) // MINUTE, 0), minutes):
            now = grid.start + MINUTE * minute
            into_event = (now - event.start) // MINUTE
            for school, slot in np.argwhere(arrives == minute).tolist():
                kwh = load_kw[school, slot * SLOT_MINUTES :][:SLOT_MINUTES].sum() / 60 * meter_gain[school, slot]
                engine.add_readings(self._site_ids[school], grid.start + _SLOT * slot, _SLOT, [kwh])
            if minute >= 0:
                # Schools poll once a minute, so they act on, and answer, what was decided in the minute before.
                asked_kw[:, minute] = self._asked_kw(values[:, minute], natural_kw[:, minute])
                shed = conduct.respond(shed_kw[:, minute - 1], asked_kw[:, minute], cooling_kw[:, minute], into_event)
                resting = (asked_kw[:, minute] == 0) | (conduct.opts_out_at <= into_event)
                extra_kw, deferred_kwh = rebound_kw(deferred_kwh, shed, resting)
                shed_kw[:, minute] = shed
                load_kw[:, minute] += extra_kw - shed
            if not event.created <= now < window.end:
                continue
            if first_decision:
                for school in {*told, *np.flatnonzero(conduct.opts_out_at == into_event).tolist()}:
                    if not conduct.silent[school] and np.isfinite(values[school]).any():
                        opt_in = bool(conduct.opts_out_at[school] > into_event)
                        engine.answer(self._site_ids[school], event.key, opt_in, now)
            else:
                signal = [step.value for step in event.steps]
                engine.add_event(event.key, event.start, window.end - window.start, signal, event.created)
            changed = engine.advance(now)
            first_decision = first_decision or engine.decision(event.key)
            told = [self._positions[site_id] for site_id, _ in changed]
            modifications += int(np.isfinite(values[told]).any(axis=1).sum())
            self._note(changed, grid.start, values)

        assert first_decision
        self._read_until, now = grid.end, grid.start + MINUTE * minutes
        rows = engine.settlement(event.key, now)
        curves = natural_kw, cooling_kw, asked_kw, shed_kw, load_kw
        event_load = engine.event_load(event.key, now)
        return Replay(event, self._target_kw(), first_decision, conduct, event_load, *curves, rows, modifications)

    def _note(self, changed: Mapping[tuple[str, str], list[Interval]], origin: datetime, values: Floats) -> None:
        """Writes the dispatches that changed into `values`, by [school, minute] from `origin`."""
        for (site_id, _), intervals in changed.items():
            row = values[self._positions[site_id]]
            row[:] = np.nan
            for interval in intervals:
                row[-((origin - interval.start) // MINUTE) : -((origin - interval.end) // MINUTE)] = interval.kw

    def _asked_kw(self, values: Floats, natural_kw: Floats) -> Floats:
        """The shed that each school takes its dispatch's present value to ask for."""
        if self._meaning is Meaning.INSTRUCTION:
            part = values == self._off_value() if self.program.strategy == "cycle" else _RELAY_SHED
            return np.where(np.isfinite(values), part * self._capacity_kw, 0)
        asked_kw: Floats = np.nan_to_num(natural_kw - values if self._meaning is Meaning.CEILING else values).clip(0)
        return asked_kw

    def _send_history(self, until: datetime) -> None:
        """Gives the engine the school days' readings that it still lacks before an event."""
        zone = self.program.zone
        since = Window.of_day((until - self._loads.history).astimezone(zone).date(), zone).start
        since = max(since, self._read_until or since)
        for day in Window(since, until).days(zone) if since < until else ():
            whole = Window.of_day(day, zone)
            start, end = max(since, whole.start), min(until, whole.end)
            if self.program.why_no_school(day) or not (slots := (end - start) // _SLOT):
                continue
            kwh = self._natural(start, slots * SLOT_MINUTES)[0]
            kwh = kwh.reshape(len(kwh), -1, SLOT_MINUTES).sum(axis=2) / 60
            kwh *= self._random.normal(1, _METER_ERROR, kwh.shape)
            kwh[self._random.random(kwh.shape) < _LOST_READINGS] = np.nan
            for site_id, readings in zip(self._site_ids, kwh, strict=True):
                self._engine.add_readings(site_id, start, _SLOT, readings)

    def _target_kw(self) -> float | None:
        target_kw = float(np.round(self.scenario.target * self._capacity_kw.sum(), 3))
        return target_kw if self.program.strategy == "split" else None

    def _off_value(self) -> float:
        return self.program.rotate.off_value if self.program.rotate else 0.0

    def _natural(self, start: datetime, minutes: int) -> tuple[Floats, Floats]:
        """The load and the cooling within it, had there been no event."""
        local = start.astimezone(self.program.zone)
        first = local.hour * 60 + local.minute
        days = (local.date() + DAY * count for count in range(-(-(first + minutes) // (DAY // MINUTE))))
        parts = zip(
            *(self._loads.day_kw(day, in_session=not self.program.why_no_school(day)) for day in days), strict=True
        )
        load_kw, cooling_kw = (np.hstack(part)[:, first : first + minutes].copy() for part in parts)
        return load_kw, cooling_kw


def made_up_sites(program: Program, count: int, seed: int) -> list[Site]:
    """Schools of the load model's sizes, spread over the groups that the programme caps."""
    groups = list(program.group_caps_kw) or [""]
    return [
        Site(SiteId(f"S{n:04}"), f"School {n}", f"VEN_S{n:04}", program.id, kw, group=groups[n % len(groups)])
        for n, kw in enumerate(SchoolLoads(count, seed).capacity_kw.tolist(), start=1)
    ]
