"""The arithmetic of a payment, as by hand: in decimals, to the watt-hour and the cent, halves rounded up."""

from collections.abc import Iterable
from decimal import ROUND_HALF_UP, Context, Decimal

ZERO = Decimal("0.00")
HIGHEST_RATE = 1e9
"""The highest rate that an operator may correct to. It is far above any currency's, so a higher one is a slip."""
_WATT_HOUR = Decimal("0.001")
_ROUNDING = Context(prec=1000, rounding=ROUND_HALF_UP)
"""Rounds halves up, with digits enough for the product of any two floats."""


def exact(number: float) -> Decimal:
    """The number as it is written, without the error of its binary form."""
    return Decimal(str(number))


def to_watt_hours(energy_kwh: Decimal) -> Decimal:
    return energy_kwh.quantize(_WATT_HOUR, context=_ROUNDING) + 0  # Adding turns -0 into 0.


def to_cents(amount: Decimal) -> Decimal:
    return amount.quantize(ZERO, context=_ROUNDING) + 0


def paid_kwh(delivered_kwh: float, coverage: float) -> Decimal:
    """The energy that is paid for: a delivery above zero, as far as readings cover it."""
    return to_watt_hours(to_watt_hours(exact(max(delivered_kwh, 0))) * exact(min(coverage, 1)))


def price(energy_kwh: Decimal, rate_per_kwh: float) -> Decimal:
    return to_cents(energy_kwh * exact(rate_per_kwh))


def written(amount: Decimal, currency: str | None) -> str:
    """An amount for a person to read, such as 1,234.50 TWD."""
    return f"{amount:,} {currency or ''}".rstrip()


def add_up(amounts: Iterable[Decimal | None]) -> Decimal:
    """The sum of those that are known."""
    return sum(filter(None, amounts), ZERO)
