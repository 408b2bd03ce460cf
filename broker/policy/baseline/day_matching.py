"""The baseline of most contracts: the mean of the same hours on a few earlier days, perhaps adjusted to the day."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import date
from functools import partial
from typing import ClassVar

import numpy as np

from broker.policy.baseline.days import (
    Lookback,
    PastLoad,
    UsualLoad,
    baseline_days,
    believable_days,
    believable_readings,
    middle_day,
    notice_of,
    read_by_notice,
)
from broker.policy.event import Event
from broker.policy.metering.event_load import EventLoad, Flags, Floats, Grid, mean_known, ratio
from broker.policy.programs.baseline_rule import BaselineRule
from broker.policy.programs.program import Program


@dataclass(frozen=True, slots=True)
class DayMatching:
    version: ClassVar[int] = 1

    event: Event
    program: Program
    grid: Grid

    def lookback(self) -> Lookback:
        event, rule = self.event, self.program.baseline.plain
        days = list(baseline_days(self.grid, event, self.program))
        if self.program.baseline.method == "learned":  # It stands in for that method, and keeps its promise.
            days = [day for day in days if day.grid.end <= notice_of(event)]
        has_enough = partial(has_all_days, self.grid, event, rule)
        return Lookback(days, most_days(rule), self.grid.slots, event.market_context, True, has_enough)

    def usual(self, past: PastLoad) -> UsualLoad:
        return average_days(self.grid, self.event, self.program.baseline.plain, past.kw)

    def adjusted(self, usual: UsualLoad, measured_kw: Floats) -> EventLoad:
        return adjusted_load(self.grid, self.event, self.program, usual, measured_kw)


def most_days(rule: BaselineRule) -> int:
    """How many of a school's days are looked at: twice as many as the baseline needs, since it may lack some."""
    return 2 * rule.days


def candidate_grids(grid: Grid, event: Event, program: Program, event_days: Collection[date]) -> list[Grid]:
    """The days to look at for schools that have no days off, and all had their events on `event_days`."""
    days = baseline_days(grid, event, program)
    return [day.grid for day in days if day.dates.isdisjoint(event_days)][: most_days(program.baseline)]


def matched_load(grid: Grid, event: Event, program: Program, past_kw: Floats, measured_kw: Floats) -> EventLoad:
    """`past_kw` is as for `average_days`, and `measured_kw` is [site, slot] over `grid`."""
    usual = average_days(grid, event, program.baseline.plain, past_kw)
    return adjusted_load(grid, event, program, usual, measured_kw)


def average_days(grid: Grid, event: Event, rule: BaselineRule, past_kw: Floats) -> UsualLoad:
    """The baseline before any adjustment. `past_kw` is [day, site, slot], with each school's own days, newest first."""
    past_kw, during = believable_days(past_kw), _during(grid, event)
    usable = _chosen(rule, past_kw[:, :, during])
    chosen = usable & (usable.sum(axis=0) >= rule.least_days)
    if rule.highest:
        load_kw = np.where(chosen, mean_known(past_kw[:, :, during]), -np.inf)
        chosen &= np.argsort(np.argsort(-load_kw, axis=0, kind="stable"), axis=0) < rule.highest
    usual_kw = mean_known(past_kw, chosen[:, :, None].astype(np.float64), axis=0)

    # How far the baseline, adjusted as on the event's day, misses the days themselves.
    misses_kw = mean_known(past_kw[:, :, during] - usual_kw[:, during])
    if (before := _adjustment_slots(grid, event, rule)).any():
        misses_kw -= np.nan_to_num(mean_known(past_kw - usual_kw, before))
    days = usable.sum(axis=0).astype(np.float64)
    variance = mean_known(misses_kw**2, usable.astype(np.float64), axis=0) * ratio(days + 1, days - 1, np.nan)
    return UsualLoad(usual_kw, np.sqrt(variance))


def has_all_days(grid: Grid, event: Event, rule: BaselineRule, past_kw: Floats) -> Flags:
    """For each school, whether its baseline needs no older days than these."""
    complete: Flags = _chosen(rule, believable_days(past_kw)[:, :, _during(grid, event)]).sum(axis=0) == rule.days
    return complete


def adjusted_load(grid: Grid, event: Event, program: Program, usual: UsualLoad, measured_kw: Floats) -> EventLoad:
    """The believable readings, beside the baseline as the rule adjusts it to the event's own day."""
    baseline_kw, measured_kw = usual.kw, believable_readings(measured_kw, usual.kw)
    rule = program.baseline.plain
    if adjustment := rule.adjustment:
        before = _adjustment_slots(grid, event, rule)
        if adjustment.before == "notice":
            before = before * read_by_notice(grid, event, program, measured_kw)
        if adjustment.kind == "additive":
            most_kw = adjustment.cap * np.nan_to_num(
                mean_known(np.abs(baseline_kw), grid.cover(event.start, event.window.end))
            )
            offset_kw = np.nan_to_num(mean_known(measured_kw - baseline_kw, before))
            baseline_kw = baseline_kw + offset_kw.clip(-most_kw, most_kw)[:, None]
        else:
            drift = drift_of(baseline_kw, measured_kw, before).clip(-adjustment.cap, adjustment.cap)
            baseline_kw = baseline_kw + np.abs(baseline_kw) * drift[:, None]
    return EventLoad(grid, baseline_kw, measured_kw, spread_kw=usual.spread_kw)


def drift_of(baseline_kw: Floats, measured_kw: Floats, weights: Floats, axis: int = -1) -> Floats:
    """How far load ran above its baseline, as a fraction of the baseline's size, so that it holds for exporters too."""
    excess_kw = measured_kw - baseline_kw
    size_kw = np.where(np.isfinite(excess_kw), np.abs(baseline_kw), 0)
    return ratio((np.nan_to_num(excess_kw) * weights).sum(axis), (size_kw * weights).sum(axis), 0.0)


def _adjustment_slots(grid: Grid, event: Event, rule: BaselineRule) -> Floats:
    """The weight of each slot in the adjustment. One that the event falls in has none."""
    if not (adjustment := rule.adjustment):
        return np.zeros(grid.slots)
    end = event.start - adjustment.gap
    if adjustment.before == "notice":
        end = min(end, notice_of(event))
    return grid.cover(end - adjustment.window, end) * ~_during(grid, event)


def _during(grid: Grid, event: Event) -> Flags:
    return grid.cover(event.start, event.window.end) > 0


def _chosen(rule: BaselineRule, load_kw: Floats) -> Flags:
    """By [day, site]: the newest days on which the school was open and has three quarters of its readings."""
    usable = 4 * np.isfinite(load_kw).sum(axis=2) >= 3 * max(load_kw.shape[2], 1)
    newest = usable & (usable.cumsum(axis=0) <= rule.days)
    mean_kw = mean_known(load_kw)
    usual_kw = middle_day(mean_kw, newest)
    # Where a school exports, a low reading shows sunshine rather than an empty building.
    only_draws = newest.any(axis=0) & ~(newest & (load_kw < 0).any(axis=2)).any(axis=0)
    if rule.shut_below:
        usable &= ~(only_draws & (mean_kw < rule.shut_below * usual_kw))
    chosen: Flags = usable & (usable.cumsum(axis=0) <= rule.days)
    return chosen
