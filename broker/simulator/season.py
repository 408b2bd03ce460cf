"""Replays a season through the real policy code, minute by minute, showing it only what a broker would see."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import date, datetime

import numpy as np

from broker.policy.baseline.day_matching import candidate_grids, gather_evidence
from broker.policy.baseline.days import grid_for
from broker.policy.decide import decide
from broker.policy.decision import Decision
from broker.policy.dispatching.dispatch import Answer, Dispatch
from broker.policy.dispatching.history import record_dispatch
from broker.policy.event import Event, EventKey, Meaning, meaning_of
from broker.policy.metering.event_load import EventLoad, Floats, Grid
from broker.policy.programs.program import Program
from broker.policy.settlement.delivery import Row, record_settlement, settle
from broker.policy.site import Site, SiteId
from broker.policy.state import SiteState
from broker.policy.timeline import DAY, HOUR, MINUTE, Step, Window, at_wall_clock
from broker.simulator.fleet import Conduct, rebound_kw
from broker.simulator.load import MINUTES, SchoolLoads

SLOT_MINUTES = 15
_AFTERMATH_MINUTES = 45
_PEAK_FROM, _PEAK_TO = HOUR * 10, HOUR * 16
_METER_ERROR, _LATE_READINGS, _LOST_READINGS = 0.005, 0.02, 0.01
_RELAY_SHED = 0.4
"""The part of its capacity that a school sheds for a level, price or set point."""


@dataclass(frozen=True, slots=True)
class Scenario:
    year: int
    seed: int = 0
    events_per_period: int = 4
    target: float = 0.6
    """As a part of the portfolio's capacity."""
    failing: float = 0.2
    equally_reliable: bool = False


@dataclass(frozen=True, slots=True)
class Replay:
    """One event as it truly went. The curves are [school, minute] from `evidence.grid.start`."""

    event: Event
    target_kw: float | None
    first_decision: Decision
    conduct: Conduct
    evidence: EventLoad
    natural_kw: Floats
    cooling_kw: Floats
    asked_kw: Floats
    shed_kw: Floats
    load_kw: Floats
    rows: list[Row]
    modifications: int

    @property
    def during(self) -> slice:
        start, window = self.evidence.grid.start, self.event.window
        return slice((window.start - start) // MINUTE, (window.end - start) // MINUTE)

    @property
    def true_shed_kw(self) -> float:
        return float(self.shed_kw[:, self.during].sum(axis=0).mean())


class Season:
    """A utility that calls `program` on each period's hottest days, and the schools that answer."""

    def __init__(self, program: Program, sites: list[Site], scenario: Scenario) -> None:
        self.program, self.scenario = program, scenario
        self.schools = [SiteState(site) for site in sites]
        self._loads = SchoolLoads(len(sites), scenario.seed, np.array([site.capacity_kw for site in sites]))
        self._random = np.random.default_rng([scenario.seed, 4])
        self._frailty = np.ones(len(sites)) if scenario.equally_reliable else self._random.gamma(1, 1, len(sites))
        self._meaning = meaning_of(program, "setpoint")
        self._event_days: set[date] = set()
        self._readings_kw: dict[date, Floats] = {}

    def days(self) -> list[date]:
        periods: dict[str, list[date]] = {}
        for day in (date(self.scenario.year, 1, 1) + DAY * count for count in range(365)):
            if day.weekday() < 5 and not self.program.why_closed(day):
                periods.setdefault(self.program.period_of(day).name, []).append(day)
        hottest = (sorted(days, key=lambda day: -self._loads.outdoor_c(day).max()) for days in periods.values())
        return sorted(day for days in hottest for day in days[: self.scenario.events_per_period])

    def replay(self) -> Iterator[Replay]:
        """In every second event all schools also under-deliver by a common 5 to 20%."""
        for number, day in enumerate(self.days()):
            yield self._play(self._event_on(day), common=number % 2 == 1)
            self._event_days.add(day)

    def _event_on(self, day: date) -> Event:
        program, quarter = self.program, MINUTE * SLOT_MINUTES
        length = max(min(program.longest_event or HOUR, HOUR * 2) // MINUTE, 4) * MINUTE
        opens, closes = (program.hours.opens, program.hours.closes) if program.hours else (_PEAK_FROM, _PEAK_TO)
        earliest, latest = max(opens, _PEAK_FROM), min(closes if closes > opens else DAY, _PEAK_TO) - length
        begins = (
            earliest + quarter * int(self._random.integers((latest - earliest) // quarter + 1))
            if latest >= earliest
            else opens
        )
        start = at_wall_clock(day, begins, program.zone)
        values = [self._target_kw() or 1.0]
        if self._meaning is Meaning.CEILING:
            values = [round(float(self._natural(start, length // MINUTE)[0].sum(axis=0).mean()) - values[0])]
        elif program.strategy == "cycle":
            values = [self._off_value(), self._off_value() + 1] * min(program.cycles_per_day or 2, 2)
        steps = tuple(Step(length / len(values), value) for value in values)
        created = start - (program.notice or MINUTE * 10)
        return Event(EventKey(f"{day}"), 0, created, start, steps, is_power=program.strategy == "split")

    def _play(self, event: Event, *, common: bool) -> Replay:
        program, random, window = self.program, self._random, event.window
        grid = grid_for(event, program, MINUTE * SLOT_MINUTES, event.created)
        days = candidate_grids(grid, event, program, self._event_days)
        past_kw = np.array([self._past_readings_kw(day) for day in days]).reshape(
            len(days), len(self.schools), grid.slots
        )
        minutes = grid.slots * SLOT_MINUTES + _AFTERMATH_MINUTES
        natural_kw, cooling_kw = self._natural(grid.start, minutes)
        conduct = Conduct.draw(random, self._frailty, self.scenario.failing, round(window.hours * 60), common=common)

        shape = len(self.schools), grid.slots
        meter_gain = random.normal(1, _METER_ERROR, shape)
        delay = random.integers(0, 3, shape) + SLOT_MINUTES * (random.random(shape) < _LATE_READINGS)
        arrives = np.where(random.random(shape) < _LOST_READINGS, np.inf, delay)
        arrives += SLOT_MINUTES * np.arange(1, grid.slots + 1)
        asked_kw, shed_kw = np.zeros((2, *natural_kw.shape))
        load_kw, owed_kwh = natural_kw.copy(), np.zeros(len(self.schools))

        def evidence_at(minute: int) -> EventLoad:
            measured_kw = np.where(arrives <= minute, _by_slot(load_kw, grid.slots) * meter_gain, np.nan)
            return gather_evidence(grid, event, program, past_kw, measured_kw)

        decisions: list[Decision] = []
        for minute in range(min((event.created - grid.start) // MINUTE, 0), minutes):
            now = grid.start + MINUTE * minute
            into_event = (now - event.start) // MINUTE
            # Schools poll once a minute, so they act on, and answer, what was decided in the minute before.
            news = self._answer(conduct, now, into_event) or bool((arrives == minute).any())
            if minute >= 0:
                asked_kw[:, minute] = self._asked_kw(now, natural_kw[:, minute])
                shed = conduct.respond(shed_kw[:, minute - 1], asked_kw[:, minute], cooling_kw[:, minute], into_event)
                resting = (asked_kw[:, minute] == 0) | (conduct.opts_out_at <= into_event)
                extra_kw, owed_kwh = rebound_kw(owed_kwh, shed, resting)
                shed_kw[:, minute] = shed
                load_kw[:, minute] += extra_kw - shed
            due = not decisions or news or (decisions[-1].review_at or window.end) <= now
            if due and event.created <= now < window.end:
                decisions.append(decide(event, program, self.schools, now, evidence_at(minute)))
                self._save(event, decisions[-1].dispatches)

        evidence = evidence_at(minutes)
        rows = settle(event, program, self.schools, window.end, evidence)
        self._close(rows)
        modifications = sum(each.modification > 0 for decision in decisions for each in decision.dispatches)
        curves = natural_kw, cooling_kw, asked_kw, shed_kw, load_kw
        return Replay(event, self._target_kw(), decisions[0], conduct, evidence, *curves, rows, modifications)

    def _answer(self, conduct: Conduct, now: datetime, into_event: int) -> bool:
        """Whether any school had something new to say."""
        spoke = False
        for number, state in enumerate(self.schools):
            if (dispatch := state.dispatch) and not conduct.silent[number] and not state.declined:
                opt_in = bool(conduct.opts_out_at[number] > into_event)
                if not (state.reply and opt_in and state.reply.modification == dispatch.modification):
                    answer = Answer(dispatch.serial, dispatch.modification, opt_in, now)
                    self.schools[number], spoke = replace(state, answer=answer), True
        return spoke

    def _asked_kw(self, now: datetime, natural_kw: Floats) -> Floats:
        """The shed that each school takes its dispatch to ask for."""
        asked_kw = np.zeros(len(self.schools))
        for number, state in enumerate(self.schools):
            for span in state.dispatch.asked(now + MINUTE)[-1:] if state.dispatch else ():
                if span.start <= now < span.end:
                    shed_kw = self._meaning.shed_kw(span.value, natural_kw[number])
                    part = span.value == self._off_value() if self.program.strategy == "cycle" else _RELAY_SHED
                    asked_kw[number] = part * state.site.capacity_kw if shed_kw is None else shed_kw
        return asked_kw

    def _save(self, event: Event, dispatches: tuple[Dispatch, ...]) -> None:
        by_site = {dispatch.site_id: dispatch for dispatch in dispatches}
        for number, state in enumerate(self.schools):
            if dispatch := by_site.get(state.site.id):
                history = record_dispatch(state.history, event, self.program, dispatch)
                self.schools[number] = replace(state, dispatch=dispatch, history=history)

    def _close(self, rows: list[Row]) -> None:
        by_site = {row.site_id: row for row in rows}
        for number, state in enumerate(self.schools):
            row = by_site.get(state.site.id)
            history = record_settlement(state.history, row) if row else state.history
            self.schools[number] = SiteState(state.site, history=history)

    def _target_kw(self) -> float | None:
        target_kw = float(np.round(self.scenario.target * self._loads.capacity_kw.sum(), 3))
        return target_kw if self.program.strategy == "split" else None

    def _off_value(self) -> float:
        return self.program.rotate.off_value if self.program.rotate else 0.0

    def _past_readings_kw(self, grid: Grid) -> Floats:
        days, minute = self._locate(grid.start, grid.slots * SLOT_MINUTES)
        for day in days:
            if day not in self._readings_kw:
                load_kw = _by_slot(self._day_kw(day)[0], MINUTES // SLOT_MINUTES)
                read_kw = load_kw * self._random.normal(1, _METER_ERROR, load_kw.shape)
                self._readings_kw[day] = np.where(self._random.random(load_kw.shape) < _LOST_READINGS, np.nan, read_kw)
        return np.hstack([self._readings_kw[day] for day in days])[:, minute // SLOT_MINUTES :][:, : grid.slots]

    def _natural(self, start: datetime, minutes: int) -> tuple[Floats, Floats]:
        """The load and the cooling within it, had there been no event."""
        days, first = self._locate(start, minutes)
        parts = zip(*map(self._day_kw, days), strict=True)
        load_kw, cooling_kw = (np.hstack(part)[:, first : first + minutes].copy() for part in parts)
        return load_kw, cooling_kw

    def _day_kw(self, day: date) -> tuple[Floats, Floats]:
        return self._loads.day_kw(day, in_session=not self.program.why_no_school(day))

    def _locate(self, start: datetime, minutes: int) -> tuple[list[date], int]:
        """The local days that a stretch touches, and the minute of the first at which it starts."""
        local = start.astimezone(self.program.zone)
        return Window(start, start + MINUTE * minutes).days(self.program.zone), local.hour * 60 + local.minute


def _by_slot(load_kw: Floats, slots: int) -> Floats:
    mean_kw: Floats = load_kw[:, : slots * SLOT_MINUTES].reshape(-1, slots, SLOT_MINUTES).mean(axis=2)
    return mean_kw


def made_up_sites(program: Program, count: int, seed: int) -> list[Site]:
    """Schools of the load model's sizes, spread over the groups that the programme caps."""
    groups = list(program.group_caps_kw) or [""]
    return [
        Site(SiteId(f"S{n:04}"), f"School {n}", f"VEN_S{n:04}", program.id, kw, group=groups[n % len(groups)])
        for n, kw in enumerate(SchoolLoads(count, seed).capacity_kw.tolist(), start=1)
    ]
