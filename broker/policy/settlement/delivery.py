"""What each school was asked, what it delivered and what it is owed. Unknown is None, never zero."""

import math
import zlib
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from enum import StrEnum
from typing import Any

import numpy as np
from msgspec import Struct

from broker.policy.dispatching.dispatch import Reason
from broker.policy.dispatching.history import History, asked_kwh, record_outcome
from broker.policy.dispatching.opts import opted_out, opted_out_late
from broker.policy.event import Event, EventKey, meaning_of
from broker.policy.metering.event_load import EventLoad
from broker.policy.programs.program import Program
from broker.policy.settlement import money
from broker.policy.settlement.energy import energy_of
from broker.policy.site import SiteId
from broker.policy.state import ObservedResponse, SiteState
from broker.policy.timeline import Span, Window

VERSION = 3
"""The version of the rules in this module. A final settlement keeps the one by which it was made."""
UNNAMED_METHOD_VERSION = 2
"""The rules of a policy that names no baseline method: partial slots in proportion, and pay for a short gap."""


class Outcome(StrEnum):
    TOOK_PART = "took_part"
    NO_ANSWER = "no_answer"
    OPTED_OUT = "opted_out"
    OPTED_OUT_LATE = "opted_out_late"
    WITHDRAWN = "withdrawn"
    """Its dispatch was cancelled, by the utility or by the broker."""


class Row(Struct, frozen=True, gc=False):
    """One school in one event."""

    event_key: EventKey
    site_id: SiteId
    period: str
    outcome: Outcome
    window: Window | None
    """From when to when it served; None if it did not."""
    hours: float
    event_hours: float
    """A kW of settlement is a mean over these, so that power adds up as energy does."""
    asked_kwh: float | None
    """The energy that it was asked to shed; None also for a signal that names no amount."""
    baseline_kwh: float | None
    measured_kwh: float | None
    delivered_kwh: float | None
    """The energy shed, against the policy's baseline. Negative when the school drew more."""
    estimated_kwh: float | None
    """The same against the baseline as the closed loop corrects it for the weather. `reliability` rests on this."""
    coverage: float | None
    """The part of its time for which there is both a reading and a baseline."""
    payment: float | None
    uncertainty_kwh: float | None = None
    """One standard deviation of the error in `delivered_kwh`."""
    common_uncertainty_kwh: float | None = None
    """The part of it that all schools share, and which therefore does not average out."""
    capacity_kw: float | None = None
    """What the school had agreed to shed, which caps its delivery."""
    doubted: float | None = None
    """The part of its time whose readings are not believed. Only version 2 tells these from missing ones."""


@dataclass(frozen=True, slots=True)
class Totals:
    """The sum of some rows. Each amount is the sum of those that are known, and `unknown` counts the others."""

    events: int
    schools: int
    hours: float
    asked_kwh: float | None
    delivered_kwh: float | None
    asked_kw: float | None
    delivered_kw: float | None
    """Over several events, the mean while they ran."""
    coverage: float | None
    unknown: int
    opt_outs: int
    late_opt_outs: int
    payment: float | None
    unknown_asked_kwh: float | None = None
    """The part of `asked_kwh` whose delivery is unknown."""
    baseline_kwh: float | None = None
    measured_kwh: float | None = None
    uncertainty_kwh: float | None = None


def settle(
    event: Event,
    program: Program,
    sites: Sequence[SiteState],
    now: datetime,
    event_load: EventLoad,
    version: int | None = None,
) -> list[Row]:
    """A row for each school that was dispatched or had opted out, up to `now`. Run it again when readings change."""
    version = version or version_for(program)
    asked = [state.served(now) for state in sites]
    last = max((spans[-1].end for spans in asked if spans), default=event.start)
    first = min((spans[0].start for spans in asked if spans), default=last)
    served = asked if version == 1 else [_answered(state, spans) for state, spans in zip(sites, asked, strict=True)]
    energy = energy_of(event, program, sites, served, now, event_load)
    if version >= VERSION:
        energy = energy.with_whole_shed()
    if version > 1:
        energy = energy.capped(np.array([state.site.capacity_kw for state in sites]))
    period, event_hours = program.period_at(event.start).name, Window(first, last).hours
    meaning = meaning_of(program, event.signal_type)
    window = event.window

    rows = []
    for state, spans, amounts in zip(sites, served, energy.by_school(), strict=True):
        if outcome := _outcome(event, window, program, state):
            part = paid_part(amounts.coverage, amounts.doubted, version)
            row = Row(
                event_key=event.key,
                site_id=state.site.id,
                period=period,
                outcome=outcome,
                window=Window(spans[0].start, spans[-1].end) if spans else None,
                hours=amounts.hours,
                event_hours=event_hours,
                asked_kwh=_rounded(asked_kwh(meaning, spans, state.dispatch.baseline_kw if state.dispatch else None)),
                baseline_kwh=amounts.baseline_kwh,
                measured_kwh=amounts.measured_kwh,
                delivered_kwh=amounts.delivered_kwh,
                estimated_kwh=amounts.estimated_kwh,
                coverage=amounts.coverage,
                payment=_payment(event, program, amounts.delivered_kwh if spans else 0.0, part, version),
                uncertainty_kwh=amounts.uncertainty_kwh,
                common_uncertainty_kwh=amounts.common_uncertainty_kwh,
                capacity_kw=state.site.capacity_kw,
                doubted=amounts.doubted,
            )
            rows.append(row)
    return rows


def version_for(program: Program) -> int:
    """The rules by which a programme's new events are settled."""
    return VERSION if program.baseline.method else UNNAMED_METHOD_VERSION


def paid_part(coverage: float | None, doubted: float | None, version: int) -> float:
    """The part of a delivery that is paid for: never doubted time, and from version 3 no gap in the readings at all."""
    return min(coverage or 0, 1) if version >= VERSION else round(1 - (doubted or 0), 6)


def payment_for(delivered_kwh: float, part: float, rate_per_kwh: float | None, version: int) -> float | None:
    """What a delivery earns, given its `paid_part`. From version 3 the arithmetic is decimal."""
    if rate_per_kwh is None:
        return None
    if version < VERSION:
        return round(max(delivered_kwh, 0) * part * rate_per_kwh, 2)
    return float(money.price(money.paid_kwh(delivered_kwh, part), rate_per_kwh))


def terms_of(program: Program) -> str:
    """Changes with any rule that a settlement depends on."""
    rules = {"timezone", "school_days", "periods", "opt_out_notice", "baseline", "min_coverage", "rate_per_kwh"}
    # Earlier versions lacked these keys. Naming them only when they are set leaves their settlements up to date.
    rule = program.baseline
    unset: dict[str, Any] = dict.fromkeys({"method", "shut_below"} - rule.model_fields_set, True)
    if rule.adjustment:
        unset["adjustment"] = {"kind", "before"} - rule.adjustment.model_fields_set
    return format(zlib.crc32(program.model_dump_json(include=rules, exclude={"baseline": unset}).encode()), "x")


def record_settlement(history: History, row: Row, response: ObservedResponse | None = None) -> History:
    """The school's history with what it delivered, and how it responded. Call it only once the event is over."""
    if row.outcome is Outcome.NO_ANSWER and not row.hours:
        return history  # It is not paid, but it may have acted, so its hours stay spent.
    return record_outcome(history, row.event_key, row.hours, row.asked_kwh, row.estimated_kwh, response)


def total(rows: Sequence[Row]) -> Totals:
    """For an event's rows, a school's or a period's."""
    event_hours = hours_of_events(rows)
    hours = math.fsum(row.hours for row in rows)
    asked, delivered = _sum(row.asked_kwh for row in rows), _sum(row.delivered_kwh for row in rows)
    unknown = [row for row in rows if row.hours and row.delivered_kwh is None]
    payment = None if unknown and delivered is None else _sum(row.payment for row in rows)
    return Totals(
        events=len({row.event_key for row in rows}),
        schools=len({row.site_id for row in rows}),
        hours=hours,
        asked_kwh=asked,
        delivered_kwh=delivered,
        asked_kw=asked / event_hours if asked is not None and event_hours else None,
        delivered_kw=delivered / event_hours if delivered is not None and event_hours else None,
        coverage=math.fsum((row.coverage or 0) * row.hours for row in rows) / hours if hours else None,
        unknown=len(unknown),
        opt_outs=sum(row.outcome in (Outcome.OPTED_OUT, Outcome.OPTED_OUT_LATE) for row in rows),
        late_opt_outs=sum(row.outcome is Outcome.OPTED_OUT_LATE for row in rows),
        payment=payment,
        unknown_asked_kwh=_sum(row.asked_kwh for row in unknown),
        baseline_kwh=_sum(row.baseline_kwh for row in rows),
        measured_kwh=_sum(row.measured_kwh for row in rows),
        uncertainty_kwh=_uncertainty_kwh(rows),
    )


def hours_of_events(rows: Sequence[Row]) -> float:
    """Each event counts once, however many schools it has."""
    return sum({row.event_key: row.event_hours for row in rows}.values())


def _answered(state: SiteState, asked: list[Span]) -> list[Span]:
    """The time that counts as served: none under a dispatch that the school did not answer, whatever the strategy."""
    dispatch = state.dispatch
    if dispatch and dispatch.by_notice:
        return asked
    if not (dispatch and state.answer):
        return []
    if state.reply and dispatch.reason is not Reason.SILENT:
        return asked
    return [span for span in asked if span.start < dispatch.issued_at]


def _outcome(event: Event, window: Window, program: Program, state: SiteState) -> Outcome | None:
    dispatch, notice = state.dispatch, program.opt_out_notice
    # Rule 36: to a cancellation, optOut means "cannot cancel".
    if (
        dispatch
        and state.answer
        and state.declined
        and not (dispatch.cancelled and state.answer.at > dispatch.changed_at)
    ):
        return Outcome.OPTED_OUT_LATE if notice and window.start - state.answer.at < notice else Outcome.OPTED_OUT
    if not dispatch or dispatch.reason in (Reason.OPTED_OUT, Reason.EXCLUDED_DATE):
        if not set(window.days(program.zone)).isdisjoint(state.site.excluded_dates):
            return Outcome.OPTED_OUT
        if notice and opted_out_late(state.opts, window, event.market_context, notice):
            return Outcome.OPTED_OUT_LATE
        return Outcome.OPTED_OUT if dispatch or opted_out(state.opts, window, event.market_context) else None
    if dispatch.cancelled:
        return Outcome.NO_ANSWER if dispatch.reason is Reason.SILENT else Outcome.WITHDRAWN
    return Outcome.TOOK_PART if state.reply or dispatch.by_notice else Outcome.NO_ANSWER


def _payment(event: Event, program: Program, delivered_kwh: float | None, part: float, version: int) -> float | None:
    if delivered_kwh is None:
        return None
    return payment_for(0.0 if event.test else delivered_kwh, part, program.rate_per_kwh, version)


def _uncertainty_kwh(rows: Sequence[Row]) -> float | None:
    """Schools' own errors add in quadrature. What they share adds in full within each event."""
    own, common = 0.0, defaultdict[EventKey, float](float)
    for row in rows:
        if row.uncertainty_kwh is not None:
            own += row.uncertainty_kwh**2 - (row.common_uncertainty_kwh or 0) ** 2
            common[row.event_key] += row.common_uncertainty_kwh or 0
    return round(math.sqrt(own + sum(kwh**2 for kwh in common.values())), 6) if common else None


def _rounded(amount: float | None) -> float | None:
    return None if amount is None else round(amount, 6)


def _sum(amounts: Iterable[float | None]) -> float | None:
    known = [amount for amount in amounts if amount is not None]
    return round(math.fsum(known), 6) if known else None
