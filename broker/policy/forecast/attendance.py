"""Tells from the day's readings which schools look shut, although nobody has said so."""

from collections.abc import Sequence
from datetime import datetime

import numpy as np

from broker.policy.capabilities import capabilities_of
from broker.policy.metering.event_load import EventLoad, Flags, mean_known
from broker.policy.state import SiteState
from broker.policy.timeline import HOUR, Window

_SHUT_BELOW = 0.6
"""A school looks shut below this part of its usual load at that time."""
_DAY_HAS_BEGUN = 0.7
"""Until the schools usually draw this part of the window's load, a shut one looks like any other."""


def looking_shut(sites: Sequence[SiteState], load: EventLoad | None, window: Window, now: datetime) -> Flags | None:
    """The schools that draw far less than usual, or have stopped reporting. None if the readings cannot tell yet."""
    if load is None or load.usual_kw is None:
        return None
    grid, usual_kw = load.grid, load.usual_kw
    until = min(now, window.start)
    ended = np.arange(1, grid.slots + 1) <= grid.position(until) + 1e-9
    recent = grid.cover(until - HOUR - grid.step, until) * ended
    usual_now_kw, usual_then_kw = (
        mean_known(usual_kw, each) for each in (recent, grid.cover(window.start, window.end))
    )
    if np.nansum(usual_now_kw) < _DAY_HAS_BEGUN * np.nansum(usual_then_kw):
        return None
    gap_kw = mean_known(load.measured_kw - usual_kw, recent)
    reporting = np.array([capabilities_of(state.site).reports for state in sites], dtype=bool) & (usual_now_kw > 0)
    unread = reporting & np.isnan(gap_kw)
    if 2 * unread.sum() >= reporting.sum():
        return None
    shut: Flags = unread | ((usual_now_kw > 0) & (usual_now_kw + gap_kw < _SHUT_BELOW * usual_now_kw))
    return shut
