"""Units. OpenADR 3 has no scale: each unit's name fixes one."""

from dataclasses import replace
from typing import NamedTuple

from broker.oadr3.messages import EventPayloadDescriptor
from broker.policy.events.units import KILOWATT, Dimension, PowerSupply, SignalUnit

CELSIUS = SignalUnit(Dimension.TEMPERATURE, "celsius", description="temperature")
FAHRENHEIT = replace(CELSIUS, symbol="fahrenheit")

_STANDARD = {
    "KW": KILOWATT,
    "KVA": SignalUnit(Dimension.POWER_APPARENT, "VA", 3, "ApparentPower", PowerSupply()),
    "KVAR": SignalUnit(Dimension.POWER_REACTIVE, "VAR", 3, "ReactivePower", PowerSupply()),
    "KWH": SignalUnit(Dimension.ENERGY_REAL, "Wh", 3, "RealEnergy"),
    "KVAH": SignalUnit(Dimension.ENERGY_APPARENT, "VAh", 3, "ApparentEnergy"),
    "KVARH": SignalUnit(Dimension.ENERGY_REACTIVE, "VARh", 3, "ReactiveEnergy"),
    "VOLTS": SignalUnit(Dimension.VOLTAGE, "V", description="Voltage"),
    "AMPS": SignalUnit(Dimension.CURRENT, "A", description="Current"),
    "THERMS": SignalUnit(Dimension.THERM, "thm", description="Therm"),
    "CELSIUS": CELSIUS,
    "FAHRENHEIT": FAHRENHEIT,
}
_READ = _STANDARD | {
    name: replace(_STANDARD[standard], exponent=exponent)
    for name, standard, exponent in (("W", "KW", 0), ("MW", "KW", 6), ("WH", "KWH", 0), ("MWH", "KWH", 6))
}
_PRICES = {
    "KWH": SignalUnit(Dimension.CURRENCY_PER_KWH, description="currencyPerKWh"),
    "KW": SignalUnit(Dimension.CURRENCY_PER_KW, description="currencyPerKW"),
}


class WrittenUnit(NamedTuple):
    units: str | None = None
    currency: str | None = None
    factor: float = 1.0
    """What a value is multiplied by to be in `units`."""


def unit_named(units: str) -> SignalUnit:
    """Returns the unit of a name such as KW. One that the standard lacks is custom."""
    return _READ.get(units.upper()) or SignalUnit(Dimension.CUSTOM, units, description=units)


def read_unit(descriptor: EventPayloadDescriptor) -> SignalUnit | None:
    if descriptor.currency and (price := _PRICES.get(descriptor.units or "KWH")):
        return replace(price, symbol=descriptor.currency.upper())
    if descriptor.currency:
        return unit_named(f"{descriptor.currency}/{descriptor.units}")
    return unit_named(descriptor.units) if descriptor.units else None


def write_unit(unit: SignalUnit | None) -> WrittenUnit:
    if unit is None:
        return WrittenUnit()
    if unit.dimension.is_money:
        per = next((name for name, price in _PRICES.items() if price.dimension is unit.dimension), None)
        per = "THERMS" if unit.dimension is Dimension.CURRENCY_PER_THM else per
        return WrittenUnit(per, unit.symbol, 10.0**unit.exponent)
    for name, standard in _STANDARD.items():
        is_same_scale = unit.dimension is not Dimension.TEMPERATURE or unit.symbol == standard.symbol
        if standard.dimension is unit.dimension and is_same_scale:
            return WrittenUnit(name, factor=10.0 ** (unit.exponent - standard.exponent))
    return WrittenUnit(unit.symbol[:128] or None, factor=10.0**unit.exponent)


def scaled(value: float, factor: float) -> float:
    """Returns the product without the noise of multiplying, and never -0."""
    return (value if factor == 1 else float(f"{value * factor:.12g}")) + 0.0
