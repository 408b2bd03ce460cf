"""What changes after a period is closed.

An adjustment is the difference between an event's latest figures and those last paid for. A closing pays the open ones
and records them in the same write, so that the payments for an event always add up to its latest amount.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from enum import StrEnum

from broker.policy.event import EventKey
from broker.policy.settlement import money
from broker.policy.settlement.delivery import Row
from broker.policy.settlement.periods import BookedEvent, ClosedPeriod, LineFigures, figures_of
from broker.policy.site import SiteId


class AdjustmentCause(StrEnum):
    LATE_EVENT = "late_event"
    """The closed period has no line for it."""
    READINGS = "readings"
    RATE = "rate"
    RULES = "rules"
    """The policy, the calendar, or the earlier readings behind the baseline."""


@dataclass(frozen=True, slots=True)
class PaymentAdjustment:
    """A change to one school's figures for one event."""

    period: str
    """The closed period that the event is in."""
    event: BookedEvent
    before: LineFigures | None
    after: LineFigures
    paid_with: str | None = None
    """The period whose statement pays it; None while it is open."""

    @property
    def amount_before(self) -> Decimal:
        return (self.before or LineFigures()).amount or money.ZERO

    @property
    def amount(self) -> Decimal:
        return (self.after.amount or money.ZERO) - self.amount_before

    @property
    def delivered_kwh(self) -> Decimal:
        return (self.after.delivered_kwh or money.ZERO) - ((self.before or LineFigures()).delivered_kwh or money.ZERO)

    @property
    def cause(self) -> AdjustmentCause:
        """The first that applies."""
        if not self.before:
            return AdjustmentCause.LATE_EVENT
        if self.before.metered_kwh != self.after.metered_kwh:
            return AdjustmentCause.READINGS
        return AdjustmentCause.RULES if self.before.rate_per_kwh == self.after.rate_per_kwh else AdjustmentCause.RATE


def revisions(event: BookedEvent, closed: Mapping[SiteId, Row], latest: Sequence[Row]) -> dict[SiteId, LineFigures]:
    """The latest figures of each school whose figures are no longer those that were closed."""
    revised = dict.fromkeys(closed.keys() - {row.site_id for row in latest}, LineFigures())
    for row in latest:
        before = closed.get(row.site_id)
        if not before or (before != row and figures_of(before, event) != figures_of(row, event)):
            revised[row.site_id] = figures_of(row, event)
    return revised


def open_adjustments(
    period: ClosedPeriod,
    rows: Sequence[Row],
    paid: Sequence[PaymentAdjustment],
    revised: Mapping[BookedEvent, LineFigures],
    corrected_rate: float | None,
) -> list[PaymentAdjustment]:
    """What one school has yet to be paid for a closed period, or to pay back. `paid` is in the order of paying."""
    events = period.events | {each.event.key: each.event for each in paid} | {event.key: event for event in revised}
    closed = {row.event_key: figures_of(row, period.events[row.event_key]) for row in rows}
    booked: dict[EventKey, LineFigures] = closed | {each.event.key: each.after for each in paid}
    latest = closed | {event.key: figures for event, figures in revised.items()}
    changes = (
        PaymentAdjustment(period.name, event, booked.get(key), _at_rate(latest.get(key, LineFigures()), corrected_rate))
        for key, event in events.items()
        if not event.test
    )
    return sorted((each for each in changes if each.amount or each.delivered_kwh), key=lambda each: each.event.start)


def _at_rate(figures: LineFigures, rate_per_kwh: float | None) -> LineFigures:
    if rate_per_kwh is None or rate_per_kwh == figures.rate_per_kwh or figures.paid_kwh is None:
        return figures
    return replace(figures, rate_per_kwh=rate_per_kwh, amount=money.price(figures.paid_kwh, rate_per_kwh))
