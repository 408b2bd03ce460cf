"""A closed period: what was settled in it, which never changes, and which events belong to it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from decimal import Decimal

from broker.i18n import Language
from broker.policy.event import Event, EventKey
from broker.policy.programs.program import Program
from broker.policy.settlement import money
from broker.policy.settlement.delivery import Row, paid_part, payment_for
from broker.policy.site import ProgramId
from broker.policy.timeline import Window

_RATE_PLACES = 6


@dataclass(frozen=True, slots=True)
class BookedEvent:
    """What the books keep of an event, since they outlive it."""

    key: EventKey
    event_id: str
    start: datetime
    end: datetime
    test: bool
    version: int
    """The version of the rules by which it was settled."""
    rate_per_kwh: float | None


@dataclass(frozen=True, slots=True)
class ClosedPeriod:
    number: int
    """Closings are counted from 1, over all programmes."""
    program: ProgramId
    name: str
    window: Window
    closed_at: datetime
    closed_by: str
    events: dict[EventKey, BookedEvent]
    """The events that were settled in it, earliest first."""
    rate_per_kwh: float | None
    currency: str | None
    timezone: str
    program_name: dict[Language, str]
    names_amount: bool
    """Whether its events asked for an amount of power."""


@dataclass(frozen=True, slots=True)
class SchoolAccount:
    """One school in a closed period, as the roster named it then."""

    name: str
    group: str
    rows: tuple[Row, ...]


@dataclass(frozen=True, slots=True)
class RevisedEvent:
    """An event of a closed period that has been settled differently since, or only since."""

    period_number: int
    event: BookedEvent


@dataclass(frozen=True, slots=True)
class PeriodIndex:
    """Every closed period, without the part that concerns single schools."""

    closed: Sequence[ClosedPeriod] = ()
    """The closed periods, in the order of closing."""
    revised: Mapping[EventKey, RevisedEvent] = field(default_factory=dict)
    corrected_rates: Mapping[int, float] = field(default_factory=dict)
    """The rates that an operator has corrected, by the period's number."""

    def find(self, program_id: str, name: str) -> ClosedPeriod | None:
        return self.by_name(program_id).get(name)

    def by_name(self, program_id: str) -> dict[str, ClosedPeriod]:
        """One programme's closed periods."""
        return {each.name: each for each in self.closed if each.program == program_id}

    def with_rate(self, period: ClosedPeriod, rate_per_kwh: float) -> "PeriodIndex":
        """The index as it is once a period's rate has been corrected."""
        return replace(self, corrected_rates={**self.corrected_rates, period.number: rate_per_kwh})

    def booked_period(self, event_key: EventKey) -> ClosedPeriod | None:
        """The closed period in which the books have an event."""
        if revised := self.revised.get(event_key):
            return self.closed[revised.period_number - 1]
        return next((each for each in self.closed if event_key in each.events), None)

    def period_of(self, event: Event, program: Program) -> ClosedPeriod | None:
        """The closed period of an event. One that the books have stays there, however the policy's periods move."""
        spanning = (
            each
            for each in self.closed
            if each.program == program.id and each.window.start <= event.start < each.window.end
        )
        named = self.find(program.id, program.period_at(event.start).name)
        return self.booked_period(event.key) or next(spanning, named)

    def priced(self, event: Event, program: Program) -> Program:
        """The programme with the rate that holds for an event: a closed period keeps its own."""
        if not (closed := self.period_of(event, program)):
            return program
        return program.model_copy(update={"rate_per_kwh": closed.events.get(event.key, closed).rate_per_kwh})


@dataclass(frozen=True, slots=True)
class LineFigures:
    """A row as a statement prints it. None is unknown, or does not apply."""

    baseline_kwh: Decimal | None = None
    metered_kwh: Decimal | None = None
    delivered_kwh: Decimal | None = None
    uncertainty_kwh: Decimal | None = None
    coverage: Decimal | None = None
    """The part of the delivery that is paid for."""
    paid_kwh: Decimal | None = None
    rate_per_kwh: float | None = None
    amount: Decimal | None = None

    @property
    def is_capped(self) -> bool:
        """Whether the delivery is less than the baseline less the metered energy."""
        if self.baseline_kwh is None or self.metered_kwh is None:
            return False
        return self.delivered_kwh != self.baseline_kwh - self.metered_kwh

    @property
    def rounding(self) -> Decimal:
        """What the amount has over the printed energy times the rate. Rules before version 3 price unrounded energy."""
        if self.amount is None or self.paid_kwh is None or self.rate_per_kwh is None:
            return money.ZERO
        return self.amount - money.price(self.paid_kwh, self.rate_per_kwh)


def figures_of(row: Row, event: BookedEvent) -> LineFigures:
    amount = None if row.payment is None else money.to_cents(money.exact(row.payment))
    if row.delivered_kwh is None or row.baseline_kwh is None or row.measured_kwh is None:
        return LineFigures(rate_per_kwh=event.rate_per_kwh, amount=amount)
    metered_kwh, delivered_kwh = _kwh(row.measured_kwh), _kwh(row.delivered_kwh)
    over_cap_kwh = _kwh(row.baseline_kwh - row.measured_kwh - row.delivered_kwh)
    coverage = paid_part(row.coverage, row.doubted, event.version)
    return LineFigures(
        # The baseline is an estimate, so it takes up the rounding, and the printed figures subtract exactly.
        baseline_kwh=metered_kwh + delivered_kwh + over_cap_kwh,
        metered_kwh=metered_kwh,
        delivered_kwh=delivered_kwh,
        uncertainty_kwh=None if row.uncertainty_kwh is None else _kwh(row.uncertainty_kwh),
        coverage=money.exact(coverage),
        paid_kwh=money.paid_kwh(row.delivered_kwh, coverage),
        rate_per_kwh=event.rate_per_kwh,
        amount=amount,
    )


def rate_of(rows: Sequence[Row], version: int, policy_rate: float | None) -> float | None:
    """The rate at which an event was paid. It is the policy's, unless that changed after the readings had expired."""
    known = [
        (row.delivered_kwh, paid_part(row.coverage, row.doubted, version), row.payment)
        for row in rows
        if row.delivered_kwh is not None
    ]

    def explains(rate: float | None) -> bool:
        return all(payment_for(kwh, part, rate, version) == payment for kwh, part, payment in known)

    if explains(policy_rate):
        return policy_rate
    if explains(None):
        return None
    paid_kwh = sum(max(kwh, 0) * part for kwh, part, _ in known)
    mean = sum(payment or 0 for _, _, payment in known) / paid_kwh if paid_kwh else 0.0
    return next(filter(explains, (round(mean, places) for places in range(_RATE_PLACES))), round(mean, _RATE_PLACES))


def _kwh(energy_kwh: float) -> Decimal:
    return money.to_watt_hours(money.exact(energy_kwh))
