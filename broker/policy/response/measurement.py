"""Reads from an event's meters how its schools are responding: for the loop while it runs, and to learn afterwards.

Schools outside the event show the weather. Extra load between the notice and the start is put down to pre-cooling when
it stands out.

A slot counts once readings cover 90% of what was asked, or half of it a fifth of a slot later.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from broker.policy.baseline.days import LEAD_IN_SLOTS, notice_of
from broker.policy.dispatching.feedback import PATIENCE, disturbed, expected_load
from broker.policy.event import Event, Meaning, meaning_of
from broker.policy.metering.event_load import EventLoad, Floats, mean_known, ratio
from broker.policy.programs.program import Program
from broker.policy.response import kalman
from broker.policy.response.model import ResponseModel, assumed_model
from broker.policy.response.noise import Noise, no_noise, noise_from_errors, noise_from_lead_in
from broker.policy.response.ramp import Orders
from broker.policy.site import SiteId
from broker.policy.state import ObservedResponse, SiteState
from broker.policy.timeline import HOUR, MINUTE

_MOST_SLOTS = 20
_PRE_COOLING = MINUTE * 30
"""How long before the start a school that knows of the event may be drawing more because of it."""
_LEAST_RATIO, _MOST_RATIO = 0.01, 2.0
_LEAST_DRILL_RATIO = 0.5
"""A school need not act on a drill, so one that shows less than this is not learned from."""
_SHARED_NOISE = 0.02, 0.5
"""The bounds of `Noise.shared`: a few weeks of days measure it only roughly."""
_USELESS_RATIO_SD = 2.0


@dataclass(frozen=True, slots=True)
class SchoolResponse:
    """The best guess of how each school responds in one event."""

    ratio: Floats
    lag_s: Floats
    measured: bool = False
    """Whether the event's own readings went into it."""


def orders_given(event: Event, meaning: Meaning, sites: Sequence[SiteState], until: datetime) -> Orders:
    """What each school was asked to shed, up to its opt-out. Not for a ceiling, whose values are no amounts."""
    served = [state.served(until) for state in sites]
    orders = Orders.of_spans(served, event.start)
    values_kw = orders.change_kw[: len(orders.change_kw) // 2]
    shed_kw = np.abs(values_kw) if meaning is Meaning.REDUCTION else (-values_kw).clip(0)
    return Orders(orders.at_s, np.concatenate([shed_kw, -shed_kw]))


def observe(
    event: Event, program: Program, sites: Sequence[SiteState], load: EventLoad, now: datetime
) -> dict[SiteId, ObservedResponse]:
    """How each school responded in an event that is over. Nothing is learned from a signal that names no amount."""
    if meaning_of(program, event.signal_type) is Meaning.INSTRUCTION or not sites:
        return {}
    return Measurement(event, program, sites, load, now).observations()


class Measurement:
    """One event's readings up to `now`, beside what its schools were asked."""

    def __init__(
        self, event: Event, program: Program, sites: Sequence[SiteState], load: EventLoad, now: datetime
    ) -> None:
        self._event, self._program, self._sites, self._load, self._now = event, program, sites, load, now
        grid, meaning = load.grid, meaning_of(program, event.signal_type)
        self._edges_s = (np.arange(grid.slots + 1) - grid.position(event.start)) * grid.step.total_seconds()
        self._is_ceiling = meaning is Meaning.CEILING
        if self._is_ceiling:
            self._baseline_kw = expected_load(load, event, sites)
            covered, ceilings_kw = grid.spread([state.served(now) for state in sites])
            asked_kw = np.nan_to_num(self._baseline_kw * covered - ceilings_kw).clip(0)
            self.orders = Orders.of_slots(asked_kw, self._edges_s)
        else:
            self._baseline_kw, self.orders = load.baseline_kw, orders_given(event, meaning, sites, now)

    def response(self, model: ResponseModel) -> SchoolResponse:
        """`model`, corrected by the latest slots that have been read."""
        if not (slots := self._slots_read()):
            return SchoolResponse(model.ratio.mean, model.lag_s.mean)
        found, shed_kw = self._estimate(slots[-_MOST_SLOTS:], model)
        last_s, lag_s = self._edges_s[slots.stop - 1 : slots.stop + 1], found.lag_s.clip(0)
        asked_kw, ramped_kw = (self.orders.shed_kw(last_s, each)[0].round(6) for each in (0.0, lag_s))
        ramped = ratio(ramped_kw, asked_kw, 1).clip(0, 1)
        # The filter is linear and the response is not, so the ratio is the one that gives the shed which it found.
        ratios = np.where(ramped > 0.5, ratio(shed_kw, ramped_kw, np.nan), np.nan)
        ratios = np.where(np.isfinite(ratios) & (asked_kw > 0), ratios, found.ratio).clip(_LEAST_RATIO, _MOST_RATIO)
        # A school that sheds more than its lag allows is taken to be quick, before it is taken to over-deliver.
        modest = np.clip(np.maximum(model.ratio.mean, 1), ratios * ramped, ratios)
        quicker = ratio(ratios - modest, ratios * (1 - ramped), 0)
        return SchoolResponse(modest, lag_s * (1 - quicker), measured=True)

    def observations(self) -> dict[SiteId, ObservedResponse]:
        """What each school's meter showed. It rests on no other event, so events can be settled in any order."""
        if not (slots := self._slots_read()[:_MOST_SLOTS]):
            return {}
        model = assumed_model(self._event, self._program, self._load.grid.step, len(self._sites))
        found, _ = self._estimate(slots, model)
        # The shed is not linear in the lag, so the fit is made again around the lag that it found.
        lag_s = np.full(len(self._sites), max(float(np.median(found.lag_s)), 0))
        found, _ = self._estimate(slots, replace(model, lag_s=replace(model.lag_s, mean=lag_s)))
        acted = found.own_ratio >= _LEAST_DRILL_RATIO if self._event.test else True
        seen = np.flatnonzero((found.own_ratio_sd < _USELESS_RATIO_SD) & acted).tolist()
        columns = found.own_lag_s, found.own_lag_sd_s, found.own_ratio.clip(-0.5, 2.5), found.own_ratio_sd
        rows = np.array(columns).T[seen].round(3).tolist()
        return {self._sites[number].site.id: ObservedResponse(*row) for number, row in zip(seen, rows, strict=True)}

    def _slots_read(self) -> range:
        """From the first slot that the baseline has not used, to the last of the event that is read well enough."""
        grid, event = self._load.grid, self._event
        if grid.position(self._now) < int(grid.position(event.start)) + 1:
            return range(0)
        asked_kw = self.orders.shed_kw(self._edges_s, 0.0).T.round(6)
        known = np.isfinite(self._baseline_kw - self._load.measured_kw)
        coverage = ratio((asked_kw * known).sum(axis=0), asked_kw.sum(axis=0), 0)
        waited = grid.position(self._now) - np.arange(1, grid.slots + 1) + 1e-9
        complete = ((coverage >= 0.9) & (waited >= 0)) | ((coverage >= 0.5) & (waited >= PATIENCE))
        # A slot that runs past the end holds the rebound too.
        read = np.flatnonzero(complete & (np.arange(1, grid.slots + 1) <= grid.position(event.window.end) + 1e-9))
        first = int(grid.position(event.start)) - (0 if self._is_ceiling else LEAD_IN_SLOTS)
        if self._load.noise_kw is not None:
            first = max(first, int(grid.position(notice_of(event))))
        return range(max(first, 0), read[-1] + 1) if len(read) else range(0)

    def _estimate(self, slots: range, model: ResponseModel) -> tuple[kalman.Estimate, Floats]:
        """The estimate, and the kW that it takes each school to have shed in the last slot."""
        event, grid, part = self._event, self._load.grid, slice(slots.start, slots.stop)
        edges_s = self._edges_s[slots.start : slots.stop + 1]
        baseline_kw = self._baseline_kw[:, part].T
        capacity_kw = np.array([state.site.capacity_kw for state in self._sites])
        size_kw = np.fmax(np.abs(baseline_kw), np.maximum(capacity_kw, 1e-3))
        shed = (baseline_kw - self._load.measured_kw[:, part].T) / size_kw
        shed[disturbed(grid, event, self._sites, by_own_dispatch=False)[:, part].T > 0] = np.nan

        lag_s, nudge_s = model.lag_s.mean, grid.step.total_seconds() / 100
        per_ratio = (self.orders.shed_kw(edges_s, lag_s) / size_kw).round(9)
        slower = self.orders.shed_kw(edges_s, lag_s + nudge_s) / size_kw
        warned = grid.cover(max(event.created, event.start - _PRE_COOLING), event.start)[part, None]
        signals = kalman.Signals(
            surprise=shed - model.ratio.mean * per_ratio,
            per_ratio=per_ratio,
            per_lag_s=model.ratio.mean * (slower - per_ratio) / nudge_s,
            pre_cooling=warned * np.array([state.dispatch is not None for state in self._sites]),
        )
        lead_in = np.where((edges_s[1:, None] <= 0) & (warned == 0), shed, np.nan)
        found = kalman.estimate(signals, self._noise(part, size_kw, lead_in), model)
        return found, (found.ratio * per_ratio[-1] + (found.lag_s - lag_s) * signals.per_lag_s[-1]) * size_kw[-1]

    def _noise(self, part: slice, size_kw: Floats, lead_in: Floats) -> Noise:
        if self._is_ceiling:
            return no_noise(*size_kw.shape)
        noise = noise_from_lead_in(lead_in)
        load = self._load
        if load.noise_kw is None or not (known := np.isfinite(load.noise_kw[:, part]).all(axis=1)).any():
            return noise
        stated = noise_from_errors(np.nan_to_num(load.noise_kw[:, part].T) / size_kw)
        first_hour = load.grid.cover(self._event.start, self._event.start + HOUR)
        typical = np.median(mean_known(load.noise_kw[known], first_hour) / size_kw[-1, known])
        shared = float(np.clip(np.nan_to_num(((load.common_noise or 0) / (typical or 1)) ** 2), *_SHARED_NOISE))
        return Noise(np.where(known, stated.walk, noise.walk), np.where(known, stated.white, noise.white), shared)
