"""What a school would have drawn without the event, judged from earlier days."""

import math
from collections.abc import Collection
from datetime import UTC, date, datetime, timedelta

import numpy as np

from broker.policy.event import Event
from broker.policy.evidence import Evidence, Flags, Floats, Grid, mean_known, ratio
from broker.policy.program import BaselineRule, Program
from broker.policy.timeline import DAY, EPOCH, Window

LOOK_BACK = DAY * 120
"""How long readings must be kept: long enough to reach over the summer holiday."""
LEAD_IN_SLOTS = 4
_MOST_SLOTS = 3000
_ABSURD_SITE_KW = 1e6
_ABSURD_FACTOR = 20


def grid_for(event: Event, program: Program, step: timedelta, now: datetime) -> Grid:
    """The slots to load: the event and the time before it. For an open-ended event, up to a little after `now`."""
    adjustment = program.baseline.adjustment
    lead_in = max(step * LEAD_IN_SLOTS, adjustment.window + adjustment.gap if adjustment else step)
    window = event.window
    end = max(now, event.start) + step * LEAD_IN_SLOTS if window.open_ended else window.end
    start = EPOCH + (event.start - lead_in - EPOCH) // step * step
    return Grid(start, step, min(math.ceil((end - start) / step), _MOST_SLOTS))


def candidate_grids(grid: Grid, event: Event, program: Program, event_days: Collection[date]) -> list[Grid]:
    """The same wall-clock hours on earlier school days without an event, newest first.

    There are twice as many as the baseline needs, for the schools that lack some.
    """
    zone = program.zone
    days = Window(event.start, max(event.start, min(grid.end, event.window.end))).days(zone)
    # Anchored at the event's start, so that a change of the clocks during the lead-in does not shift the event.
    local_start, lead_in = event.start.astimezone(zone), event.start - grid.start
    grids: list[Grid] = []
    for back in (DAY * count for count in range(len(days), LOOK_BACK.days + 1)):
        if len(grids) == 2 * program.baseline.days:
            break
        if not any(day - back in event_days or program.why_no_school(day - back) for day in days):
            start = (local_start - back).astimezone(UTC) - lead_in
            grids.append(Grid(EPOCH + (start - EPOCH) // grid.step * grid.step, grid.step, grid.slots))
    return grids


def gather_evidence(grid: Grid, event: Event, program: Program, past_kw: Floats, measured_kw: Floats) -> Evidence:
    """`past_kw` is [day, site, slot] over `candidate_grids`, and `measured_kw` is [site, slot] over `grid`."""
    rule = program.baseline
    past_kw = _believable(past_kw)
    during = grid.cover(event.start, event.window.end) > 0
    baseline_kw = _average(rule, past_kw, during)
    measured_kw = np.where(np.abs(measured_kw) < _ABSURD_SITE_KW, measured_kw, np.nan)
    usual_peak_kw = _peak(baseline_kw)[:, None]
    measured_kw[(np.abs(measured_kw) > _ABSURD_FACTOR * usual_peak_kw) & (usual_peak_kw > 0)] = np.nan
    if rule.adjustment:
        end = event.start - rule.adjustment.gap
        before = grid.cover(end - rule.adjustment.window, end) * ~during
        drift = np.clip(drift_of(baseline_kw, measured_kw, before), -rule.adjustment.cap, rule.adjustment.cap)
        baseline_kw = baseline_kw + np.abs(baseline_kw) * drift[:, None]
    return Evidence(grid, baseline_kw, measured_kw)


def drift_of(baseline_kw: Floats, measured_kw: Floats, weights: Floats, axis: int = -1) -> Floats:
    """How far load ran above its baseline, as a fraction of the baseline's size, so that it holds for exporters too."""
    excess_kw = measured_kw - baseline_kw
    size_kw = np.where(np.isfinite(excess_kw), np.abs(baseline_kw), 0)
    return ratio((np.nan_to_num(excess_kw) * weights).sum(axis), (size_kw * weights).sum(axis), 0.0)


def _peak(load_kw: Floats) -> Floats:
    peak_kw: Floats = np.nan_to_num(np.abs(load_kw)).max(axis=-1, initial=0)
    return peak_kw


def _believable(past_kw: Floats) -> Floats:
    """Blanks readings that are not finite, or far beyond the school's peak on its middle day."""
    past_kw = np.where(np.abs(past_kw) < _ABSURD_SITE_KW, past_kw, np.nan)
    if len(past_kw):
        peaks_kw = _peak(past_kw)
        ordered_kw = np.sort(np.where(peaks_kw > 0, peaks_kw, np.inf), axis=0)
        middle = np.maximum((peaks_kw > 0).sum(axis=0) - 1, 0) // 2
        usual_kw = ordered_kw[middle, np.arange(past_kw.shape[1])]
        past_kw[np.abs(past_kw) > _ABSURD_FACTOR * usual_kw[:, None]] = np.nan
    return past_kw


def _average(rule: BaselineRule, past_kw: Floats, during: Flags) -> Floats:
    usable = 4 * np.isfinite(past_kw[:, :, during]).sum(axis=2) >= 3 * max(during.sum(), 1)
    chosen = usable & (usable.cumsum(axis=0) <= rule.days)
    enough = chosen.sum(axis=0) >= (rule.min_days or math.ceil(rule.days / 2))
    if rule.highest:
        load_kw = np.where(chosen, mean_known(past_kw[:, :, during]), -np.inf)
        chosen &= np.argsort(np.argsort(-load_kw, axis=0, kind="stable"), axis=0) < rule.highest
    return mean_known(past_kw, (chosen & enough)[:, :, None].astype(np.float64), axis=0)
