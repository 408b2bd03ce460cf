"""The engine's public methods, and what it remembers of each event."""

import os
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from broker.engine import checks
from broker.engine.checks import EngineError
from broker.engine.event_load import EventLoads
from broker.engine.validation import ValidatedReadings
from broker.files.policies import load_policies
from broker.policy.decide import decide
from broker.policy.decision import Decision
from broker.policy.dispatching.dispatch import Answer, Dispatch
from broker.policy.dispatching.history import History, record_dispatch
from broker.policy.dispatching.opts import OptSchedule
from broker.policy.event import Event, EventKey, why_invalid
from broker.policy.forecast.deliverable import Forecast, Forecaster, hypothetical_event
from broker.policy.forecast.track_record import Performance, performance_of
from broker.policy.metering.event_load import EventLoad, Flags
from broker.policy.programs.policy import Programs
from broker.policy.programs.program import Program
from broker.policy.response.measurement import observe
from broker.policy.settlement import delivery
from broker.policy.site import Site, SiteId
from broker.policy.state import SiteState
from broker.policy.timeline import DAY, SECOND, Step, Window, spans_of


class Interval(NamedTuple):
    """One interval of a dispatch. `kw` is in the signal's own unit where the programme does not split."""

    start: datetime
    end: datetime
    kw: float


@dataclass(slots=True)
class _EventState:
    """An event, with its dispatches and answers by the school's position."""

    event: Event
    changed_at: datetime
    """The latest time at which anything happened to it. It is never decided as of an earlier one."""
    dispatches: dict[int, Dispatch] = field(default_factory=dict)
    answers: dict[int, Answer] = field(default_factory=dict)
    decision: Decision | None = None
    performance: Performance | None = None
    stale: bool = True
    """Whether anything that bears on it has changed since it was decided."""

    def is_due(self, now: datetime) -> bool:
        review_at = self.decision.review_at if self.decision else None
        return self.stale or (review_at is not None and review_at <= now)


class Engine:
    """One programme and its schools, all of which count as online. docs/engine.md has an example.

    `policy` is a path or a shipped name. `sites` gives each school's capacity in kW, by its ID. `step` is the metering
    interval. Every time must be aware. A bad argument raises `EngineError`, which is a `ValueError`.
    """

    def __init__(
        self,
        policy: str | os.PathLike[str] | Programs,
        program: str,
        sites: Mapping[str, float] | Iterable[Site],
        step: timedelta = timedelta(minutes=15),
    ) -> None:
        programs = policy if isinstance(policy, Programs) else load_policies([os.fspath(policy)], Path.cwd())
        if program not in programs:
            raise EngineError(f'programme "{program}" is not one of: {", ".join(programs.ids)}')
        self._program = programs[program]
        self._sites = _sites_of(self._program, sites)
        self._positions: dict[str, int] = {site.id: number for number, site in enumerate(self._sites)}
        self._histories: list[History] = [() for _ in self._sites]
        self._opts: list[tuple[OptSchedule, ...]] = [() for _ in self._sites]
        if (step := checks.length("step", step)) % SECOND:
            raise EngineError(f"step is {step}; give whole seconds")
        self._readings = ValidatedReadings([site.capacity_kw for site in self._sites], step)
        self._step = step
        self._loads = EventLoads(self._program, self._readings, step)
        self._events: dict[str, _EventState] = {}
        self._unreported: dict[tuple[str, str], list[Interval]] = {}

    def add_readings(self, site_id: str, start: datetime, step: timedelta, kwh: ArrayLike) -> None:
        """Takes a school's kWh in consecutive intervals of any step. NaN is missing; a later reading corrects one."""
        number, start, step = self._position(site_id), checks.instant("start", start), checks.length("step", step)
        try:
            values = np.array(kwh, dtype=np.float64, ndmin=1)
        except (TypeError, ValueError):
            raise EngineError(f'the readings of "{site_id}" are not all numbers; give kWh, or NaN if missing') from None
        if values.ndim > 1:
            raise EngineError(f'the readings of "{site_id}" have {values.ndim} dimensions; give one row of kWh')
        if not np.isfinite(values).any():
            return
        self._readings.add(number, start, step, values)
        self._loads.forget_after(start)
        for state in self._events.values():
            state.stale |= start < state.event.window.end

    def add_event(
        self,
        event_id: str,
        start: datetime,
        duration: timedelta,
        kw: float | Sequence[float],
        now: datetime,
        *,
        drill: bool = False,
    ) -> None:
        """Announces an event at `now`, or modifies the one with that ID. Several values make equal intervals."""
        start, duration, now = checks.instant("start", start), checks.length("duration", duration), _now(now)
        values = [checks.number("kw", value) for value in (kw if isinstance(kw, Iterable) else [kw])]
        steps = tuple(Step(duration / len(values), value) for value in values)
        event = Event(EventKey(event_id), 0, now, start, steps, is_power=self._program.strategy == "split", test=drill)
        if invalid := why_invalid(event, self._program):
            raise EngineError(f'event "{event_id}": {invalid}')
        if not (state := self._events.get(event_id)):
            self._events[event_id] = _EventState(event, now)
        elif state.event != (event := replace(event, revision=state.event.revision, created=state.event.created)):
            self._revise(state, event, now)

    def cancel_event(self, event_id: str, now: datetime) -> None:
        """Cancels an event. What its schools have already delivered is still settled."""
        state = self._event(event_id)
        self._revise(state, replace(state.event, cancelled=True), _now(now))

    def answer(self, site_id: str, event_id: str, opt_in: bool, now: datetime) -> None:
        """Takes a school's answer to its latest dispatch. One that has none can still opt out of the event's hours."""
        number, state, now = self._position(site_id), self._event(event_id), _now(now)
        if not state.decision:
            self._decide(state, state.changed_at)
        dispatch, before = state.dispatches.get(number), state.answers.get(number)
        if not dispatch:
            others = tuple(schedule for schedule in self._opts[number] if schedule.opt_id != event_id)
            self._opts[number] = (
                others if opt_in else (*others, OptSchedule(event_id, False, (state.event.window,), now))
            )
        elif not dispatch.cancelled:  # Rule 36: an answer to a cancellation says nothing of the event.
            at = before.at if before and not before.opt_in and not opt_in else now
            state.answers[number] = Answer(dispatch.serial, dispatch.modification, bool(opt_in), at)
        state.changed_at = max(state.changed_at, now)
        state.stale |= not dispatch or opt_in != (before.opt_in if before else True)

    def advance(self, now: datetime) -> dict[tuple[str, str], list[Interval]]:
        """Decides what is due. Returns each dispatch that changed, whole, by (site_id, event_id); [] if cancelled."""
        now = _now(now)
        while due := [state for state in self._events.values() if state.is_due(now)]:
            for state in due:
                self._decide(state, now)
        changed, self._unreported = self._unreported, {}
        return changed

    def settle(self, event_id: str, now: datetime) -> dict[str, float | None]:
        """Each school's delivered kWh up to `now`: None if unknown, and 0 if it served no time.

        Once the event is over the engine learns from it. Settling again, with later readings, replaces what it learned.
        """
        delivered_kwh = {row.site_id: row.delivered_kwh for row in self.settlement(event_id, now) if row.hours}
        return {site.id: delivered_kwh.get(site.id, 0.0) for site in self._sites}

    def settlement(self, event_id: str, now: datetime) -> list[delivery.Row]:
        """As `settle`, but returns the whole row of each school that was dispatched or had opted out."""
        state, now = self._event(event_id), _now(now)
        event, sites = state.event, self._states(state)
        over = event.cancelled or now >= event.window.end
        load = self._load(state, sites, now, final=over)
        load = replace(load, doubted=self._readings.doubted(load.grid))
        rows = delivery.settle(event, self._program, sites, now, load)
        if over:
            state.performance = performance_of(event, self._program, sites, load, rows)
            observed = observe(event, self._program, sites, load, now)
            for row in rows:
                number = self._positions[row.site_id]
                response = observed.get(row.site_id)
                self._histories[number] = delivery.record_settlement(self._histories[number], row, response)
            for other in self._events.values():
                other.stale |= other is not state and now < other.event.window.end
        return rows

    def forecast(self, start: datetime, duration: timedelta, now: datetime) -> Forecast:
        """The mean kW that the schools would shed over that time if each were asked at `now` for all it has.

        The result has `expected_kw`, and `firm_kw`, which is met nine times in ten. It changes nothing.
        """
        start, duration, now = checks.instant("start", start), checks.length("duration", duration), _now(now)
        event = hypothetical_event(self._program, start, duration, now)
        if invalid := why_invalid(event, self._program):
            raise EngineError(f"cannot forecast that: {invalid}")
        sites = self._states(_EventState(event, now))
        load = self._loads.load(event, sites, lambda: self._served_before(event), now, final=False)
        earlier = sorted(self._events.values(), key=lambda state: state.event.start)
        performances = [state.performance for state in earlier if state.performance]
        return Forecaster(self._program, sites, performances, self._step, now).total(event, load)

    def decision(self, event_id: str) -> Decision | None:
        """The latest decision on an event: whether it was accepted and why, its warnings, and who was left out."""
        return self._event(event_id).decision

    def event_load(self, event_id: str, now: datetime) -> EventLoad:
        """Each school's baseline and measured load around an event, in the order of `sites`."""
        state = self._event(event_id)
        return self._load(state, self._states(state), _now(now))

    def _revise(self, state: _EventState, event: Event, now: datetime) -> None:
        state.event = replace(event, revision=state.event.revision + 1)
        state.changed_at, state.stale = max(state.changed_at, now), True

    def _decide(self, state: _EventState, now: datetime) -> None:
        event, now = state.event, max(now, state.changed_at)
        state.stale = False
        if state.decision and state.decision.review_at is None and now >= event.window.end + DAY:
            return
        sites = self._states(state)
        load = self._load(state, sites, now) if not event.cancelled and now < event.window.end else None
        state.decision, state.changed_at = decide(event, self._program, sites, now, load), now
        for dispatch in state.decision.dispatches:
            number = self._positions[dispatch.site_id]
            state.dispatches[number] = dispatch
            self._histories[number] = record_dispatch(self._histories[number], event, self._program, dispatch)
            spans = [] if dispatch.cancelled else spans_of(dispatch.start, dispatch.steps)
            self._unreported[dispatch.site_id, event.key] = [Interval(s.start, s.end, s.value) for s in spans]
        if state.decision.dispatches:
            # Schools that were taken or freed matter to the other events (rule 18), and to their baselines.
            self._loads.forget_after(event.start)
            for other in self._events.values():
                other.stale |= other is not state and now < other.event.window.end

    def _states(self, state: _EventState) -> list[SiteState]:
        return [
            SiteState(site, opts=opts, history=history, dispatch=state.dispatches.get(n), answer=state.answers.get(n))
            for n, (site, opts, history) in enumerate(zip(self._sites, self._opts, self._histories, strict=True))
        ]

    def _load(self, state: _EventState, sites: Sequence[SiteState], now: datetime, *, final: bool = False) -> EventLoad:
        return self._loads.load(state.event, sites, lambda: self._served_before(state.event), now, final=final)

    def _served_before(self, event: Event) -> dict[date, Flags]:
        """For each date, the schools that an earlier event asked to act, unless they had opted out by then."""
        served: defaultdict[date, Flags] = defaultdict(lambda: np.zeros(len(self._sites), dtype=bool))
        for earlier in self._events.values():
            for number, dispatch in earlier.dispatches.items() if earlier.event.start < event.start else ():
                school = SiteState(self._sites[number], dispatch=dispatch, answer=earlier.answers.get(number))
                if spans := school.served(event.start):
                    for day in Window(spans[0].start, spans[-1].end).days(self._program.zone):
                        served[day][number] = True
        return dict(served)

    def _position(self, site_id: str) -> int:
        if site_id not in self._positions:
            raise EngineError(f'unknown school "{site_id}"; the engine has only the sites that it was made with')
        return self._positions[site_id]

    def _event(self, event_id: str) -> _EventState:
        if event_id not in self._events:
            raise EngineError(f'unknown event "{event_id}"; give it to add_event first')
        return self._events[event_id]


def _now(now: datetime) -> datetime:
    return checks.instant("now", now)


def _sites_of(program: Program, sites: Mapping[str, float] | Iterable[Site]) -> list[Site]:
    if not isinstance(sites, Mapping):
        return list(sites)
    capacities_kw = {name: checks.number(f'the capacity of "{name}"', kw) for name, kw in sites.items()}
    for name, capacity_kw in capacities_kw.items():
        if capacity_kw < 0:
            raise EngineError(f'the capacity of "{name}" is {capacity_kw:g} kW; it cannot be negative')
    return [Site(SiteId(name), name, name, program.id, kw) for name, kw in capacities_kw.items()]
