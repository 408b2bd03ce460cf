"""What the schools that report faster are shedding in the slot that is still running."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from broker.policy.metering.event_load import EventLoad, Floats, Grid
from broker.policy.state import SiteState
from broker.policy.timeline import Window


@dataclass(frozen=True, slots=True)
class LiveShed:
    since: datetime
    schools: int
    """How many have reported on the time since then."""
    shed_kw: float
    """Their baselines less their load."""


def running_slot(grid: Grid, event: Window, now: datetime) -> Grid | None:
    """The slot of the event that holds `now`."""
    slot = int(grid.position(now))
    start = grid.start + grid.step * slot
    return Grid(start, grid.step, 1) if event.start <= start <= now < event.end and slot < grid.slots else None


def live_shed(sites: Sequence[SiteState], load: EventLoad, slot: Grid, so_far_kw: Floats) -> LiveShed | None:
    """`so_far_kw` is each school's mean load over as much of the slot as it has reported."""
    shed_kw = load.baseline_kw[:, round(load.grid.position(slot.start))] - so_far_kw
    serving = [bool(spans := state.served(slot.end)) and spans[-1].end > slot.start for state in sites]
    if not (counted := np.isfinite(shed_kw) & np.array(serving, dtype=bool)).any():
        return None
    return LiveShed(slot.start, int(counted.sum()), round(float(shed_kw[counted].sum()), 3))
