"""What a number measures: one value for every item base of the schema."""

from dataclasses import dataclass
from enum import StrEnum
from typing import NewType

Feed = NewType("Feed", str)
"""A Green Button Atom feed, kept unread as canonical XML."""


class Scale(StrEnum):
    PICO = "p"
    NANO = "n"
    MICRO = "micro"
    MILLI = "m"
    CENTI = "c"
    DECI = "d"
    NONE = "none"
    KILO = "k"
    MEGA = "M"
    GIGA = "G"
    TERA = "T"

    @property
    def exponent(self) -> int:
        return _EXPONENTS[self]


_EXPONENTS = dict(zip(Scale, (-12, -9, -6, -3, -2, -1, 0, 3, 6, 9, 12), strict=True))


class UnitKind(StrEnum):
    """The item base's element name."""

    ENERGY_REAL = "energyReal"
    ENERGY_APPARENT = "energyApparent"
    ENERGY_REACTIVE = "energyReactive"
    POWER_REAL = "powerReal"
    POWER_APPARENT = "powerApparent"
    POWER_REACTIVE = "powerReactive"
    VOLTAGE = "voltage"
    CURRENT = "current"
    FREQUENCY = "frequency"
    TEMPERATURE = "temperature"
    THERM = "Therm"
    PULSE_COUNT = "pulseCount"
    CURRENCY = "currency"
    CURRENCY_PER_KWH = "currencyPerKWh"
    CURRENCY_PER_KW = "currencyPerKW"
    CURRENCY_PER_THM = "currencyPerThm"
    CUSTOM = "customUnit"
    GREEN_BUTTON = "oadrGBDataDescription"


@dataclass(frozen=True, slots=True)
class PowerAttributes:
    hertz: float = 60.0
    voltage: float = 220.0
    ac: bool = True


@dataclass(frozen=True, slots=True)
class Unit:
    """Power has `power_attributes`, a pulse count has `pulse_factor` and no scale, Green Button only a `feed`."""

    kind: UnitKind
    description: str = ""
    units: str = ""
    scale: Scale = Scale.NONE
    power_attributes: PowerAttributes | None = None
    pulse_factor: float | None = None
    feed: Feed | None = None

    @property
    def to_kilo(self) -> float:
        """Multiply a value by this to have it in kW or kWh."""
        return 10.0 ** (self.scale.exponent - 3)


KW = Unit(UnitKind.POWER_REAL, "RealPower", "W", Scale.KILO, PowerAttributes())
KWH = Unit(UnitKind.ENERGY_REAL, "RealEnergy", "Wh", Scale.KILO)
