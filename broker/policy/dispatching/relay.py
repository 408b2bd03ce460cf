"""Passes an event's signal on to the schools: unchanged, or staggered among groups when cycles rotate."""

import math
from collections.abc import Mapping, Sequence
from datetime import datetime

from broker.policy.dispatching.cycling import assign_groups, count_cycles, rested, staggered
from broker.policy.dispatching.dispatch import Reason
from broker.policy.dispatching.eligibility import Eligibility
from broker.policy.dispatching.revision import DesiredSchedule
from broker.policy.metering.event_load import EventLoad, mean_known
from broker.policy.state import SiteState
from broker.policy.timeline import clip


def relay_orders(
    eligibility: Eligibility, sites: Sequence[SiteState], ends: Mapping[int, datetime], event_load: EventLoad | None
) -> dict[int, DesiredSchedule | Reason]:
    """`ends` holds the admitted schools, by position, and when each must stop."""
    event, program = eligibility.event, eligibility.program
    signals = staggered(program.rotate, event.spans) if program.rotate else [event.spans]
    baselines_kw = _baselines_kw(eligibility, event_load)
    groups: dict[int, int] = {}
    if len(signals) > 1:
        loads_kw = {number: max(baselines_kw.get(number, sites[number].site.capacity_kw), 0) for number in ends}
        placed = {number: dispatch.rotation_group for number in ends if (dispatch := sites[number].dispatch)}
        groups = assign_groups(loads_kw, placed, len(signals))

    def order_for(number: int, end: datetime) -> DesiredSchedule | Reason:
        state, group = sites[number], groups.get(number, 0)
        spans = clip(signals[group], eligibility.joins, end)
        if program.strategy == "cycle":
            past = state.dispatch.asked(eligibility.cut) if state.dispatch else []
            if not eligibility.live(state):
                past += clip(spans, eligibility.now, eligibility.cut)
            future = clip(spans, eligibility.begins, end)
            if program.rotate:
                future = rested(program.rotate, signals[group], past, future)
                if future != clip(spans, eligibility.begins, end):
                    spans = [*clip(spans, eligibility.joins, eligibility.begins), *future]
            if not future or count_cycles(program, [*past, *future]) > eligibility.cycles_left(state):
                return Reason.CYCLE_LIMIT
        return DesiredSchedule(spans, baseline_kw=baselines_kw.get(number), rotation_group=group)

    return {number: order_for(number, end) for number, end in ends.items()}


def _baselines_kw(eligibility: Eligibility, event_load: EventLoad | None) -> dict[int, float]:
    if event_load is None:
        return {}
    window = eligibility.event.window
    means_kw = mean_known(event_load.baseline_kw, event_load.grid.cover(window.start, window.end)).round(3).tolist()
    return {number: mean_kw for number, mean_kw in enumerate(means_kw) if not math.isnan(mean_kw)}
