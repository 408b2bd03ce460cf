"""What one school is paid for one closed period, and how that adds up."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal

from broker.policy.settlement import money
from broker.policy.settlement.adjustments import PaymentAdjustment
from broker.policy.settlement.delivery import Outcome
from broker.policy.settlement.periods import BookedEvent, ClosedPeriod, LineFigures, SchoolAccount, figures_of
from broker.policy.site import SiteId


@dataclass(frozen=True, slots=True)
class EventLine:
    event: BookedEvent
    outcome: Outcome
    figures: LineFigures
    unknown: bool
    """The school served, but its readings cannot tell what it delivered."""


@dataclass(frozen=True, slots=True)
class SchoolStatement:
    period: ClosedPeriod
    site_id: SiteId
    name: str
    group: str
    lines: Sequence[EventLine]
    adjustments: Sequence[PaymentAdjustment]
    """The adjustments to earlier periods that this statement pays."""
    later_adjustments: Sequence[PaymentAdjustment]
    """The adjustments to this period since it was closed. They are not in its total: a later statement pays them."""
    periods: Mapping[str, ClosedPeriod]
    """The programme's closed periods, by the names that the adjustments use."""

    @property
    def reference(self) -> str:
        """Names this payment, and no other."""
        return f"{self.period.number:04}-{self.site_id}"

    @property
    def delivered_kwh(self) -> Decimal:
        return money.add_up(line.figures.delivered_kwh for line in self.lines)

    @property
    def events_amount(self) -> Decimal:
        return money.add_up(line.figures.amount for line in self.lines)

    @property
    def adjustments_amount(self) -> Decimal:
        return money.add_up(each.amount for each in self.adjustments)

    @property
    def total(self) -> Decimal:
        """Below zero, the school owes it."""
        return self.events_amount + self.adjustments_amount


def statement_of(
    period: ClosedPeriod,
    site_id: SiteId,
    account: SchoolAccount,
    adjustments: Sequence[PaymentAdjustment],
    later_adjustments: Sequence[PaymentAdjustment],
    periods: Mapping[str, ClosedPeriod],
) -> SchoolStatement | None:
    """None for a school that has nothing but drills in the period."""
    lines = [
        EventLine(event, row.outcome, figures_of(row, event), unknown=bool(row.hours) and row.delivered_kwh is None)
        for row in account.rows
        if not (event := period.events[row.event_key]).test
    ]
    if not (lines or adjustments):
        return None
    return SchoolStatement(period, site_id, account.name, account.group, lines, adjustments, later_adjustments, periods)
