"""Scores each baseline method on measured load, in events that never happened: there a true baseline is the load."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime
from typing import Any

import numpy as np

from broker.engine.engine import Engine
from broker.policy.baseline.days import PastLoad, middle_day
from broker.policy.baseline.profile import QUARTER, QUARTERS, day_grid
from broker.policy.metering.event_load import Flags, Floats, mean_known, ratio
from broker.policy.programs.baseline_rule import BaselineRule
from broker.policy.programs.policy import Programs
from broker.policy.programs.program import Program
from broker.policy.site import Site, SiteId
from broker.policy.timeline import HOUR, MINUTE, at_wall_clock

_USUAL_OPENING = 8 * HOUR
_USUAL_LENGTH = 8 * HOUR
_USUAL_NOTICE = 10 * MINUTE
_EVENTS_A_DAY = 3
_SHUT_BELOW = 0.6
"""A school that draws less than this part of its usual load at an event's hour is taken to be shut."""


@dataclass(frozen=True, slots=True)
class Predictions:
    """Mean kW over each event, by [event, site]; NaN for unknown."""

    load_kw: Floats
    baseline_kw: dict[str, Floats]
    """The baselines, by method."""
    gave_way: Flags
    """By [event, site]: where day matching stood in for the learned method."""

    @classmethod
    def joined(cls, parts: Sequence["Predictions"]) -> "Predictions":
        """Joins the predictions for several sets of schools in the same events."""
        baseline_kw = {name: np.hstack([part.baseline_kw[name] for part in parts]) for name in parts[0].baseline_kw}
        return cls(
            np.hstack([part.load_kw for part in parts]), baseline_kw, np.hstack([part.gave_way for part in parts])
        )


@dataclass(frozen=True, slots=True)
class Score:
    """Baseline less load. A positive bias overpays. The error is the mean size of a miss."""

    bias_kw: float
    error_kw: float
    bias_of_load: float | None
    error_of_load: float | None
    bias_of_shed: float | None
    error_of_shed: float | None


@dataclass(frozen=True, slots=True)
class SchoolScore(Score):
    site_id: SiteId
    name: str


@dataclass(frozen=True, slots=True)
class MethodScores:
    method: str
    in_use: bool
    portfolio: Score
    each_school: Score
    worst_schools: list[SchoolScore]
    misses_kw: list[float]
    """The portfolio's, in each event."""


@dataclass(frozen=True, slots=True)
class Backtest:
    program: str
    schools: int
    starts: list[datetime]
    shed_kw: list[float]
    """For each event, the shed beside which its miss is measured."""
    gave_way: int
    """In how many of the events day matching stood in for the learned method."""
    methods: list[MethodScores]


def methods_of(program: Program) -> dict[str, BaselineRule]:
    """The rules to compare, by name. Day matching takes its keys from the policy."""
    learned = program.baseline.model_copy(update={"method": "learned"})
    return {
        "learned": learned,
        "day_matching": program.baseline.model_copy(update={"method": "day_matching"}),
        "day_matching_adjusted": learned.plain.model_copy(update={"method": "day_matching"}),
    }


def event_starts(program: Program, days: Sequence[date]) -> list[datetime]:
    """A few on each day, on the hour, spread over the middle of the programme's hours."""
    opens, length = (program.hours.opens, program.hours.length) if program.hours else (_USUAL_OPENING, _USUAL_LENGTH)
    times = {(opens + length * (part + 1) / (_EVENTS_A_DAY + 1)) // HOUR * HOUR for part in range(_EVENTS_A_DAY)}
    return [at_wall_clock(day, time, program.zone) for day in sorted(days) for time in sorted(times)]


def predict(
    program: Program, sites: Sequence[Site], past: PastLoad, starts: Sequence[datetime], done: Callable[[], None]
) -> Predictions:
    """`past` holds the schools' whole ordinary days. `done` is called after each event of each method."""
    length, notice = min(program.longest_event or HOUR, HOUR), program.notice or _USUAL_NOTICE
    load_kw, gave_way = np.full((len(starts), len(sites)), np.nan), np.zeros((len(starts), len(sites)), dtype=bool)
    baseline_kw = {}
    for name, rule in methods_of(program).items():
        engine = _engine_with(program.model_copy(update={"baseline": rule}), sites, past)
        baseline_kw[name] = np.full(load_kw.shape, np.nan)
        for number, start in enumerate(starts):
            # No dispatch is made, so the day stays an ordinary one for the later events.
            engine.add_event(str(number), start, length, 0, now=start - notice)
            load = engine.event_load(str(number), now=start + length)
            known = load.grid.cover(start, start + length) * np.isfinite(load.measured_kw)
            is_covered = known.sum(axis=1) * (load.grid.step / length) >= program.min_coverage
            load_kw[number] = np.where(is_covered, mean_known(load.measured_kw, known), np.nan)
            baseline_kw[name][number] = mean_known(load.baseline_kw, known)
            gave_way[number] |= load.fallback is not None
            done()
    return Predictions(load_kw, baseline_kw, gave_way)


def score(
    program: Program, sites: Sequence[Site], starts: Sequence[datetime], seen: Predictions, target: float, worst: int
) -> Backtest | None:
    """Over the open schools for which every method has a baseline, and None if there is none.

    `target` is the part of a school's capacity that it is taken to shed.
    """
    scored = np.isfinite(seen.load_kw + sum(seen.baseline_kw.values())) & _is_open(program, starts, seen.load_kw)
    if not scored.any():
        return None
    held = scored.any(axis=1)
    load_kw = np.where(scored, np.abs(seen.load_kw), 0)[held]
    shed_kw = (scored * target * np.array([site.capacity_kw for site in sites]))[held]
    methods = []
    for name, baseline_kw in seen.baseline_kw.items():
        misses_kw = np.where(scored, baseline_kw - seen.load_kw, 0)[held]
        by_error = np.argsort(-ratio(np.abs(misses_kw).sum(axis=0), load_kw.sum(axis=0), -1.0), kind="stable")
        worst_schools = [
            SchoolScore(
                **_figures(misses_kw[:, number], load_kw[:, number], shed_kw[:, number], scored[:, number].sum()),
                site_id=sites[number].id,
                name=sites[number].name,
            )
            for number in by_error[:worst].tolist()
            if scored[:, number].any()
        ]
        methods.append(
            MethodScores(
                method=name,
                in_use=name == (program.baseline.method or "day_matching"),
                portfolio=Score(**_figures(misses_kw.sum(axis=1), load_kw, shed_kw, held.sum())),
                each_school=Score(**_figures(misses_kw, load_kw, shed_kw, scored.sum())),
                worst_schools=worst_schools,
                misses_kw=misses_kw.sum(axis=1).round(3).tolist(),
            )
        )
    return Backtest(
        program=program.id,
        schools=int(scored.any(axis=0).sum()),
        starts=[starts[number].astimezone(program.zone) for number in np.flatnonzero(held).tolist()],
        shed_kw=shed_kw.sum(axis=1).round(3).tolist(),
        gave_way=int((seen.gave_way & scored).any(axis=1).sum()),
        methods=methods,
    )


def _engine_with(program: Program, sites: Sequence[Site], past: PastLoad) -> Engine:
    engine = Engine(Programs([program]), program.id, sites)
    ordinals = np.unique(past.ordinals[past.ordinals > 0]).tolist()
    starts = [day_grid(date.fromordinal(ordinal), program.zone).start for ordinal in ordinals]
    first_slots = np.array([(start - starts[0]) // QUARTER for start in starts])
    for number, site in enumerate(sites):
        if (has_day := past.ordinals[:, number] > 0).any():
            kwh = np.full(first_slots[-1] + QUARTERS, np.nan)
            slots = first_slots[np.searchsorted(ordinals, past.ordinals[has_day, number]), None] + np.arange(QUARTERS)
            kwh[slots] = past.kw[has_day, number] * (QUARTER / HOUR)
            engine.add_readings(site.id, starts[0], QUARTER, kwh)
    return engine


def _is_open(program: Program, starts: Sequence[datetime], load_kw: Floats) -> Flags:
    is_open = np.ones(load_kw.shape, dtype=bool)
    hours = np.array([start.astimezone(program.zone).hour for start in starts])
    for hour in np.unique(hours):
        same_kw = load_kw[hours == hour]
        usual_kw = middle_day(same_kw, np.isfinite(same_kw))
        is_open[hours == hour] = (same_kw >= _SHUT_BELOW * usual_kw) | (same_kw < 0).any(axis=0)
    return is_open


def _figures(misses_kw: Floats, load_kw: Floats, shed_kw: Floats, count: int) -> Mapping[str, Any]:
    """The fields of a `Score`, from `count` misses."""
    sums_kw = {"bias": float(misses_kw.sum()), "error": float(np.abs(misses_kw).sum())}
    figures: dict[str, float | None] = {f"{name}_kw": round(kw / int(count), 3) for name, kw in sums_kw.items()}
    for whole, whole_kw in (("load", float(load_kw.sum())), ("shed", float(shed_kw.sum()))):
        figures |= {f"{name}_of_{whole}": round(kw / whole_kw, 4) if whole_kw else None for name, kw in sums_kw.items()}
    return figures
