"""What a school would have drawn without the event, judged from earlier days."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta

import numpy as np

from broker.policy.dispatching.opts import opted_out_throughout
from broker.policy.event import Event
from broker.policy.metering.event_load import EventLoad, Flags, Floats, Grid, mean_known, ratio
from broker.policy.programs.program import BaselineRule, Program
from broker.policy.state import SiteState
from broker.policy.timeline import DAY, EPOCH, Window

LOOK_BACK = DAY * 120
"""How long readings must be kept: long enough to reach over the summer holiday."""
LEAD_IN_SLOTS = 4
_MOST_SLOTS = 3000
_ABSURD_SITE_KW = 1e6
_ABSURD_FACTOR = 20


@dataclass(frozen=True, slots=True)
class BaselineDay:
    """An event's wall-clock hours on an earlier school day."""

    dates: frozenset[date]
    """More than one if the event runs past midnight."""
    hours: Window
    grid: Grid
    """The event's own grid, moved to that day."""

    def is_day_off(self, state: SiteState, market_context: str) -> bool:
        """Whether the school had excluded the date, or opted out of all these hours."""
        if not self.dates.isdisjoint(state.site.excluded_dates):
            return True
        return bool(state.opts) and opted_out_throughout(state.opts, self.hours, market_context)


def grid_for(event: Event, program: Program, step: timedelta, now: datetime) -> Grid:
    """The slots to load: the event and the time before it. For an open-ended event, up to a little after `now`."""
    adjustment = program.baseline.adjustment
    lead_in = max(step * LEAD_IN_SLOTS, adjustment.window + adjustment.gap if adjustment else step)
    window = event.window
    end = max(now, event.start) + step * LEAD_IN_SLOTS if window.open_ended else window.end
    start = EPOCH + (event.start - lead_in - EPOCH) // step * step
    return Grid(start, step, min(math.ceil((end - start) / step), _MOST_SLOTS))


def baseline_days(grid: Grid, event: Event, program: Program) -> Iterator[BaselineDay]:
    """Every earlier school day that a baseline may use, newest first."""
    zone = program.zone
    hours = Window(event.start, max(event.start, min(grid.end, event.window.end)))
    days = hours.days(zone)
    # Anchored at the event's start, so that a change of the clocks during the lead-in does not shift the event.
    local_start, lead_in = event.start.astimezone(zone), event.start - grid.start
    for back in (DAY * count for count in range(len(days), LOOK_BACK.days + 1)):
        dates = frozenset(day - back for day in days)
        if not any(map(program.why_no_school, dates)):
            start = (local_start - back).astimezone(UTC)
            moved = Grid(EPOCH + (start - lead_in - EPOCH) // grid.step * grid.step, grid.step, grid.slots)
            yield BaselineDay(dates, Window(start, start + (hours.end - hours.start)), moved)


def most_days(rule: BaselineRule) -> int:
    """How many of a school's days are looked at: twice as many as the baseline needs, since it may lack some."""
    return 2 * rule.days


def candidate_grids(grid: Grid, event: Event, program: Program, event_days: Collection[date]) -> list[Grid]:
    """The days to look at for schools that have no days off, and all had their events on `event_days`."""
    days = baseline_days(grid, event, program)
    return [day.grid for day in days if day.dates.isdisjoint(event_days)][: most_days(program.baseline)]


def gather_evidence(grid: Grid, event: Event, program: Program, past_kw: Floats, measured_kw: Floats) -> EventLoad:
    """`past_kw` is as for `average_days`, and `measured_kw` is [site, slot] over `grid`."""
    rule = program.baseline
    return adjusted_evidence(grid, event, rule, average_days(grid, event, rule, past_kw), measured_kw)


def average_days(grid: Grid, event: Event, rule: BaselineRule, past_kw: Floats) -> Floats:
    """The baseline before any adjustment. `past_kw` is [day, site, slot], with each school's own days, newest first."""
    past_kw, during = _believable(past_kw), _during(grid, event)
    chosen = _chosen(rule, past_kw[:, :, during])
    enough = chosen.sum(axis=0) >= (rule.min_days or math.ceil(rule.days / 2))
    if rule.highest:
        load_kw = np.where(chosen, mean_known(past_kw[:, :, during]), -np.inf)
        chosen &= np.argsort(np.argsort(-load_kw, axis=0, kind="stable"), axis=0) < rule.highest
    return mean_known(past_kw, (chosen & enough)[:, :, None].astype(np.float64), axis=0)


def has_all_days(grid: Grid, event: Event, rule: BaselineRule, past_kw: Floats) -> Flags:
    """For each school, whether its baseline needs no older days than these."""
    complete: Flags = _chosen(rule, _believable(past_kw)[:, :, _during(grid, event)]).sum(axis=0) == rule.days
    return complete


def adjusted_evidence(
    grid: Grid, event: Event, rule: BaselineRule, baseline_kw: Floats, measured_kw: Floats
) -> EventLoad:
    """The believable readings, beside the baseline as the rule adjusts it to the event's own day."""
    measured_kw = np.where(np.abs(measured_kw) < _ABSURD_SITE_KW, measured_kw, np.nan)
    usual_peak_kw = _peak(baseline_kw)[:, None]
    measured_kw[(np.abs(measured_kw) > _ABSURD_FACTOR * usual_peak_kw) & (usual_peak_kw > 0)] = np.nan
    if rule.adjustment:
        end = event.start - rule.adjustment.gap
        before = grid.cover(end - rule.adjustment.window, end) * ~_during(grid, event)
        drift = np.clip(drift_of(baseline_kw, measured_kw, before), -rule.adjustment.cap, rule.adjustment.cap)
        baseline_kw = baseline_kw + np.abs(baseline_kw) * drift[:, None]
    return EventLoad(grid, baseline_kw, measured_kw)


def drift_of(baseline_kw: Floats, measured_kw: Floats, weights: Floats, axis: int = -1) -> Floats:
    """How far load ran above its baseline, as a fraction of the baseline's size, so that it holds for exporters too."""
    excess_kw = measured_kw - baseline_kw
    size_kw = np.where(np.isfinite(excess_kw), np.abs(baseline_kw), 0)
    return ratio((np.nan_to_num(excess_kw) * weights).sum(axis), (size_kw * weights).sum(axis), 0.0)


def _during(grid: Grid, event: Event) -> Flags:
    return grid.cover(event.start, event.window.end) > 0


def _peak(load_kw: Floats) -> Floats:
    peak_kw: Floats = np.nan_to_num(np.abs(load_kw)).max(axis=-1, initial=0)
    return peak_kw


def _middle(values: Floats, counted: Flags) -> Floats:
    """Each school's median over the days that count, or the lower of the middle two; infinite where none does."""
    ordered = np.sort(np.where(counted, values, np.inf), axis=0)
    lower_half = np.arange(len(values))[:, None] * 2 < counted.sum(axis=0)
    return np.where(counted.any(axis=0), ordered.max(axis=0, where=lower_half, initial=-np.inf), np.inf)


def _believable(past_kw: Floats) -> Floats:
    """Blanks readings that are not finite, or far beyond the school's peak on its middle day."""
    past_kw = np.where(np.abs(past_kw) < _ABSURD_SITE_KW, past_kw, np.nan)
    peaks_kw = _peak(past_kw)
    past_kw[np.abs(past_kw) > _ABSURD_FACTOR * _middle(peaks_kw, peaks_kw > 0)[:, None]] = np.nan
    return past_kw


def _chosen(rule: BaselineRule, load_kw: Floats) -> Flags:
    """By [day, site]: the newest days on which the school was open and has three quarters of its readings."""
    usable = 4 * np.isfinite(load_kw).sum(axis=2) >= 3 * max(load_kw.shape[2], 1)
    newest = usable & (usable.cumsum(axis=0) <= rule.days)
    mean_kw = mean_known(load_kw)
    usual_kw = _middle(mean_kw, newest)
    # Where a school exports, a low reading shows sunshine rather than an empty building.
    only_draws = newest.any(axis=0) & ~(newest & (load_kw < 0).any(axis=2)).any(axis=0)
    if rule.shut_below:
        usable &= ~(only_draws & (mean_kw < rule.shut_below * usual_kw))
    chosen: Flags = usable & (usable.cumsum(axis=0) <= rule.days)
    return chosen
