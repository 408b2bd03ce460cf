"""Divides an event's quantity among the schools, and keeps it divided as they fail or under-deliver."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from broker.policy.capabilities import capabilities_of
from broker.policy.dispatching.eligibility import Eligibility
from broker.policy.dispatching.feedback import expected_load
from broker.policy.dispatching.make_up import Aim, MakeUp
from broker.policy.dispatching.revision import DesiredSchedule, schedule_of
from broker.policy.dispatching.shares import WATT, Pool, divide, move_toward, whole_watts
from broker.policy.event import Meaning, meaning_of
from broker.policy.metering.event_load import EventLoad, Floats, mean_known
from broker.policy.response.measurement import Measurement, SchoolResponse, orders_given
from broker.policy.response.model import learned_model
from broker.policy.state import SiteState
from broker.policy.timeline import Span, clip, spans_of

_ROTATION_GAIN = 0.5
"""The weight that a school loses for each event, at full capacity, that it has given more than the others."""
_LEAST_MOVE, _LEAST_MAKE_UP_MOVE = 0.05, 0.15
"""The least change of a share, as a part of capacity. Making up corrects more often, so it moves fewer schools."""
_NEWCOMERS_PART = 0.05
"""The part of the target that late arrivals must be due before everyone's share is changed for them."""


@dataclass(frozen=True, slots=True)
class Balance:
    target_kw: float
    committed_kw: float
    shortfall_kw: float
    blind: bool
    """Whether most of what is asked has no baseline, so that readings cannot correct it."""
    available_kw: float | None = None
    """The most that could be shed. It does not depend on the target, so a broker above can set the target by it."""


@dataclass(frozen=True, slots=True)
class _Interval:
    values: Floats
    shares_kw: Floats
    balance: Balance


class Split:
    """One pass over a `split` event. `ends` holds the admitted schools, by position, and when each must stop.

    A share is a size in kW whatever the signal means. The value sent is `offset + sign * share`.
    """

    def __init__(
        self,
        eligibility: Eligibility,
        sites: Sequence[SiteState],
        ends: Mapping[int, datetime],
        event_load: EventLoad | None,
    ) -> None:
        self._eligibility, self._sites, self._ends, self._event_load = eligibility, sites, ends, event_load
        event, program = eligibility.event, eligibility.program
        self._meaning = meaning_of(program, event.signal_type)
        self._signals = [spans_of(d.start, d.steps) if (d := state.dispatch) else [] for state in sites]
        live = [eligibility.live(state) for state in sites]
        self._live = np.array([dispatch is not None for dispatch in live])
        self._admitted = np.array([number in ends for number in range(len(sites))])
        self._declined = np.array([state.declined for state in sites])
        self._stale = np.array([dispatch is not None and dispatch.revision != event.revision for dispatch in live])
        counted = self._admitted & ~self._declined
        self._afresh = bool((self._stale & counted).any() or not (self._live & counted).any())
        time_to_answer = eligibility.now + program.answer_within < event.start
        self._newcomers = np.array([time_to_answer and state.dispatch is None for state in sites]) & counted
        self._capacity_kw = np.floor(np.array([state.site.capacity_kw for state in sites]) * 1000 + 1e-6) / 1000
        self._confirmed_kw = np.array([self._confirmed(state) for state in sites])
        groups = np.array([state.site.group for state in sites], dtype=object)
        self._caps = [(groups == name, cap_kw) for name, cap_kw in program.group_caps_kw.items()]
        by_notice = np.array([not capabilities_of(state.site).automated for state in sites])
        self._by_notice = by_notice & counted
        self._burden = self._burdens()
        self._expected_kw = event_load.baseline_kw if event_load else None
        # A learned baseline knows the day up to the notice, which is enough to bound a share but not to set a ceiling.
        if event_load and (event_load.noise_kw is None or self._meaning is Meaning.CEILING):
            self._expected_kw = expected_load(event_load, event, sites)
        model = learned_model(event, program, event_load.grid.step if event_load else None, sites)
        measurement = Measurement(event, program, sites, event_load, eligibility.cut) if event_load else None
        self._response = (
            measurement.response(model) if measurement else SchoolResponse(model.ratio.mean, model.lag_s.mean)
        )
        # A region closes its own loop. Correcting or making up here as well would answer each error twice.
        self._regions = np.array([state.available is not None for state in sites])
        self._response = replace(self._response, ratio=np.where(self._regions, 1.0, self._response.ratio))
        self._make_up = None
        has_energy = self._meaning is not Meaning.CEILING and not event.window.open_ended
        is_known = model.learned or self._response.measured
        if program.make_up_within and has_energy and is_known and not self._regions.any():
            given = measurement.orders if measurement else orders_given(event, self._meaning, sites, eligibility.cut)
            self._make_up = MakeUp(event, program.make_up_within, given, self._response)

    def orders(self) -> tuple[dict[int, DesiredSchedule], Balance]:
        """What each school that is needed should do, and the balance of the present or the worst interval."""
        eligibility = self._eligibility
        spans = clip(
            self._make_up.parts if self._make_up else eligibility.event.spans,
            eligibility.joins,
            eligibility.event.window.end,
        )
        intervals = [self._interval(span) for span in spans]
        ahead = [interval for span, interval in zip(spans, intervals, strict=True) if span.end > eligibility.begins]
        peak_kw = np.max([interval.shares_kw for interval in ahead], axis=0)
        values = np.array([interval.values for interval in intervals]).T
        may_answer_yet = self._declined | np.isfinite(self._confirmed_kw)
        needed = (
            (peak_kw > 0) | may_answer_yet | all(span.value == 0 for span in spans if span.end > eligibility.begins)
        )
        if self._meaning is Meaning.CEILING:
            needed = np.isfinite(values).all(axis=1)
        baselines_kw = self._baseline_kw(eligibility.event.start, eligibility.event.window.end)
        rows, peaks, baselines = np.nan_to_num(values).tolist(), peak_kw.tolist(), baselines_kw.round(3).tolist()
        starts = {span.start for span in eligibility.event.spans}
        orders = {
            number: DesiredSchedule(
                clip(schedule_of(spans, rows[number], starts), eligibility.joins, end),
                share_kw=peaks[number],
                baseline_kw=None if math.isnan(baselines[number]) else baselines[number],
            )
            for number, end in self._ends.items()
            if needed[number]
        }
        worst = max((interval.balance for interval in ahead), key=lambda balance: balance.shortfall_kw)
        available_kw = (kw for interval in ahead if (kw := interval.balance.available_kw) is not None)
        return orders, replace(worst, available_kw=min(available_kw, default=None))

    def _interval(self, span: Span) -> _Interval:
        eligibility, program = self._eligibility, self._eligibility.program
        instant = max(span.start, eligibility.begins)
        held = np.array([_value_from(signal, instant) for signal in self._signals])
        running = np.array([self._ends.get(number, instant) > instant for number in range(len(held))])
        counted = running & ~self._declined
        baseline_kw = self._baseline_kw(instant if instant < span.end else span.start, span.end)
        limit_kw = np.where(baseline_kw >= 0, np.minimum(self._capacity_kw, baseline_kw), self._capacity_kw)
        limit_kw = np.minimum(limit_kw, self._reported_kw(instant, span.end))

        is_ceiling = self._meaning is Meaning.CEILING
        if is_ceiling:
            offset_kw, allowed_kw = self._ceiling_offsets(span.value, baseline_kw, held)
            change_kw = span.value - allowed_kw
            counted &= np.isfinite(baseline_kw)
            sheds = change_kw <= 0
            limit_kw = limit_kw if sheds else np.full(len(held), change_kw)
        else:
            offset_kw, change_kw = np.zeros(len(held)), span.value
            sheds = self._meaning is Meaning.REDUCTION or change_kw <= 0
            limit_kw = limit_kw if sheds else self._capacity_kw
        is_slack = is_ceiling and not sheds
        sign = 1 if change_kw > 0 or (change_kw == 0 and not is_ceiling) else -1

        held_kw = np.where(self._live & counted, np.nan_to_num(sign * (held - offset_kw)), 0)
        pool = self._pool(np.where(counted, limit_kw, 0), sheds=sheds, is_slack=is_slack)
        amount_kw = abs(change_kw) * (1 if is_slack else 1 + program.margin)
        tolerance_kw = self._tolerance_kw(pool, amount_kw, drifts=is_ceiling and bool(counted.any()))
        make_up = self._make_up if sheds and instant < span.end else None
        aim = make_up.aim(instant, amount_kw, pool.limit_kw) if make_up else Aim(amount_kw)
        # The less of the interval an order can still reach, the larger the change that is worth sending.
        worthwhile_kw = tolerance_kw + program.deadband * amount_kw * aim.lateness
        fixed_kw = self._fixed_kw(pool, amount_kw, held_kw)
        shares_kw, rewrite = self._shares(
            pool.without(self._by_notice),
            max(aim.amount_kw - float(pool.delivery_ratio @ fixed_kw), 0),
            np.where(self._by_notice, 0, held_kw),
            worthwhile_kw,
            is_slack=is_slack,
        )
        shares_kw = shares_kw + fixed_kw
        if make_up:
            make_up.order(instant, shares_kw)

        values = (offset_kw + sign * shares_kw).round(3) + 0.0
        if not rewrite:
            values = np.where(self._live & counted & np.isfinite(held), held, values)
        values = np.where(self._declined, self._notional(span.value, held, baseline_kw), values)
        expected_kw = float(pool.delivery_ratio @ shares_kw)
        available_kw = float(pool.delivery_ratio @ np.where(self._by_notice, fixed_kw, pool.limit_kw))
        if make_up:
            # Asking more or less for a while is neither a surplus nor a shortfall.
            expected_kw = min(amount_kw, available_kw)
        missing_kw = 0.0 if is_slack else abs(change_kw) - expected_kw
        shortfall_kw = round(missing_kw, 3) if missing_kw > tolerance_kw + WATT else 0.0
        committed_kw = span.value + shortfall_kw if is_ceiling else round(expected_kw, 3)
        blind = bool(shares_kw @ (np.isnan(baseline_kw) & ~self._regions) > shares_kw.sum() / 2)
        target_kw = span.value if is_ceiling else abs(span.value)
        balance = Balance(target_kw, committed_kw, shortfall_kw, blind, round(available_kw, 3) if sheds else None)
        return _Interval(values, shares_kw * (not is_slack), balance)

    def _shares(
        self, pool: Pool, amount_kw: float, held_kw: Floats, tolerance_kw: float, *, is_slack: bool
    ) -> tuple[Floats, bool]:
        """The shares, and whether they differ from those held by enough to be sent."""
        fair_kw = divide(pool, amount_kw)
        over_limit = (held_kw > self._capacity_kw + WATT / 2).any() or any(
            held_kw[members].sum() > cap_kw + WATT / 2 for members, cap_kw in self._caps
        )
        # Or those who happened to connect first would carry the event for the rest.
        unfair = fair_kw[self._newcomers].sum() > _NEWCOMERS_PART * amount_kw
        if self._afresh or ((over_limit or unfair) and not is_slack):
            return fair_kw, True
        useful_kw = held_kw.clip(0, pool.limit_kw)
        if abs(pool.delivery_ratio @ (fair_kw - useful_kw)) <= tolerance_kw:
            return useful_kw, False
        return move_toward(pool, useful_kw, fair_kw, _LEAST_MAKE_UP_MOVE if self._make_up else _LEAST_MOVE), True

    def _fixed_kw(self, pool: Pool, amount_kw: float, held_kw: Floats) -> Floats:
        """The shares of the schools that are dispatched by notice. Only a change of the event changes them."""
        if not self._by_notice.any():
            return np.zeros(len(held_kw))
        told = self._live & ~self._stale
        return np.where(self._by_notice, np.where(told, held_kw, divide(pool, amount_kw)), 0)

    def _pool(self, limit_kw: Floats, *, sheds: bool, is_slack: bool) -> Pool:
        ones = np.ones(len(limit_kw))
        if is_slack:
            return Pool(self._capacity_kw, limit_kw, self._capacity_kw, ones, self._burden)
        limit_kw = np.floor(np.minimum(limit_kw, self._confirmed_kw) * 1000 + 1e-6) / 1000
        delivery_ratio = self._response.ratio if sheds else ones
        sharing = limit_kw > 0
        usual = self._burden[sharing].mean() if sharing.any() else 0
        turn = np.clip(1 + _ROTATION_GAIN * (usual - self._burden), 0.5, 1.5)
        weight = self._capacity_kw * turn * np.minimum(delivery_ratio / (np.median(delivery_ratio) or 1), 1)
        pool = Pool(
            self._capacity_kw, limit_kw, weight, delivery_ratio, self._burden, self._eligibility.program.min_dispatch_kw
        )
        for members, cap_kw in self._caps:
            pool = pool.capped(members, cap_kw)
        return pool

    def _tolerance_kw(self, pool: Pool, amount_kw: float, *, drifts: bool) -> float:
        """What is promised is made good exactly. What is measured or predicted is left alone within the deadband."""
        rounding_kw = WATT * (0.6 + float(np.abs(1 - pool.delivery_ratio).sum()))
        predicted = self._make_up is not None and self._eligibility.now > self._eligibility.event.start
        if not (self._response.measured or predicted or drifts or self._regions.any()) or self._has_fresh_loss():
            return rounding_kw
        scale_kw = max(amount_kw, 0.1 * float(self._capacity_kw.sum())) if drifts else amount_kw
        return max(rounding_kw, self._eligibility.program.deadband * scale_kw)

    def _has_fresh_loss(self) -> bool:
        """Whether a school has dropped out since shares last moved."""
        if (self._live & ~self._admitted).any():
            return True
        moved = max(
            (state.dispatch.changed_at for state in self._sites if state.dispatch), default=self._eligibility.now
        )
        return any(state.answer and state.answer.at > moved and state.declined for state in self._sites)

    def _ceiling_offsets(self, ceiling_kw: float, baseline_kw: Floats, held: Floats) -> tuple[Floats, float]:
        """Each school's load with no share, and their sum. Without a baseline that is its part of the ceiling.

        A school that drops out keeps its part, for it still draws load: raising the others' would break the ceiling.
        """
        ours = np.array([s.site.program == self._eligibility.program.id and not s.site.retired for s in self._sites])
        known = np.isfinite(baseline_kw) & ours
        members = known | np.isfinite(held) | (self._live & self._admitted)
        if self._afresh or not ceiling_kw or abs(np.nansum(held)) < abs(ceiling_kw) - WATT / 2:
            members |= self._admitted
        capacity_kw = self._capacity_kw * members
        parts_kw = np.sign(ceiling_kw) * whole_watts(abs(ceiling_kw) * capacity_kw / (capacity_kw.sum() or 1))
        offset_kw = np.where(known, baseline_kw.round(3), np.where(members, parts_kw, np.nan))
        return offset_kw, float(np.nansum(offset_kw)) if known.any() else ceiling_kw

    def _notional(self, value: float, held: Floats, baseline_kw: Floats) -> Floats:
        """What a school that opted out is shown, in case it comes back: its share if nobody had."""
        capacity_kw = self._capacity_kw
        part = (value * capacity_kw / (capacity_kw[self._admitted].sum() or 1)).round(3)
        if self._meaning is Meaning.CEILING:
            part = np.fmax(part, (baseline_kw - capacity_kw).round(3))
        else:
            part = part.clip(-capacity_kw, capacity_kw)
        return np.where(self._stale | np.isnan(held), part, held)

    def _confirmed(self, state: SiteState) -> float:
        """A school that leaves a modification unanswered is counted on for no more than it last accepted."""
        dispatch, reply = state.dispatch, state.reply
        if not dispatch or not reply or dispatch.cancelled or reply.modification >= dispatch.modification:
            return np.inf
        due = self._eligibility.answer_due(state)
        accepted = next(change for change in dispatch.changes if change.modification >= reply.modification)
        return accepted.share_kw if due and due <= self._eligibility.now and accepted.share_kw is not None else np.inf

    def _burdens(self) -> Floats:
        """What each school was asked earlier in the period, in events like this one at its full capacity."""
        event, program = self._eligibility.event, self._eligibility.program
        since = program.period_at(event.start).window.start
        asked_kwh = [0.0] * len(self._sites)
        for number, state in enumerate(self._sites):
            for line in state.history:
                if line.asked_kwh and line.hours and line.event_key != event.key and line.window.end > since:
                    asked_kwh[number] += line.asked_kwh
        hours = 1 if event.window.open_ended else event.window.hours
        burden: Floats = np.array(asked_kwh, dtype=np.float64) / np.maximum(self._capacity_kw, WATT) / hours
        return burden.round(6)

    def _reported_kw(self, start: datetime, end: datetime) -> Floats:
        """The least that each region says it can shed between two times. A drill is not held to it."""
        reported_kw = np.full(len(self._sites), np.inf)
        for number in () if self._eligibility.event.test else np.flatnonzero(self._regions).tolist():
            spans = clip(self._sites[number].available or (), start, end)
            reported_kw[number] = min((span.value for span in spans), default=np.inf)
        return reported_kw

    def _baseline_kw(self, start: datetime, end: datetime) -> Floats:
        if self._event_load is None or self._expected_kw is None:
            return np.full(len(self._sites), np.nan)
        return mean_known(self._expected_kw, self._event_load.grid.cover(start, end))


def _value_from(signal: Sequence[Span], instant: datetime) -> float:
    """The value that holds at `instant`, or else the next; NaN once the signal is over."""
    for span in signal:
        if span.end > instant:
            return span.value
    return math.nan
