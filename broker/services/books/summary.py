"""A period's statements in a few sums."""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal

from broker.context import Context
from broker.policy.settlement import money
from broker.policy.settlement.periods import ClosedPeriod, PeriodIndex
from broker.policy.settlement.statement import SchoolStatement
from broker.policy.site import SiteId
from broker.services.books.adjustments import adjustments_to
from broker.store import Store


@dataclass(frozen=True, slots=True)
class PeriodSums:
    statements: int
    unknown: int
    """Deliveries that the readings could not tell."""
    events_amount: Decimal
    adjustments_amount: Decimal
    """The adjustments to earlier periods that this one pays."""
    total: Decimal


@dataclass(frozen=True, slots=True)
class LaterSums:
    """The adjustments to a period since it was closed."""

    paid_amount: Decimal
    open_amount: Decimal
    open_count: int


def sums_of(statements: Sequence[SchoolStatement]) -> PeriodSums:
    events = money.add_up(each.events_amount for each in statements)
    adjustments = money.add_up(each.adjustments_amount for each in statements)
    unknown = sum(line.unknown for each in statements for line in each.lines)
    return PeriodSums(len(statements), unknown, events, adjustments, events + adjustments)


async def later_sums(
    store: Store, index: PeriodIndex, period: ClosedPeriod, site_ids: Sequence[SiteId] | None = None
) -> LaterSums:
    found = [each for some in (await adjustments_to(store, index, period, site_ids)).values() for each in some]
    unpaid = [each.amount for each in found if not each.paid_with]
    return LaterSums(money.add_up(each.amount for each in found if each.paid_with), money.add_up(unpaid), len(unpaid))


async def policy_rate_difference(
    context: Context, index: PeriodIndex, period: ClosedPeriod, site_ids: Sequence[SiteId] | None = None
) -> Decimal | None:
    """What correcting a closed period to the policy's present rate would add; None if that is its rate."""
    program = context.programs.get(period.program)
    rate = program.rate_per_kwh if program and period.currency in (None, program.currency) else None
    if rate is None or rate == index.corrected_rates.get(period.number, period.rate_per_kwh):
        return None
    repriced = await later_sums(context.store, index.with_rate(period, rate), period, site_ids)
    return repriced.open_amount - (await later_sums(context.store, index, period, site_ids)).open_amount
