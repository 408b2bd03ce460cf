"""What the values of a signal measure."""

from dataclasses import dataclass
from enum import StrEnum


class Dimension(StrEnum):
    POWER_REAL = "power_real"
    POWER_APPARENT = "power_apparent"
    POWER_REACTIVE = "power_reactive"
    ENERGY_REAL = "energy_real"
    ENERGY_APPARENT = "energy_apparent"
    ENERGY_REACTIVE = "energy_reactive"
    VOLTAGE = "voltage"
    CURRENT = "current"
    FREQUENCY = "frequency"
    TEMPERATURE = "temperature"
    THERM = "therm"
    PULSE_COUNT = "pulse_count"
    CURRENCY = "currency"
    CURRENCY_PER_KWH = "currency_per_kwh"
    CURRENCY_PER_KW = "currency_per_kw"
    CURRENCY_PER_THM = "currency_per_therm"
    CUSTOM = "custom"
    GREEN_BUTTON = "green_button"

    @property
    def is_power(self) -> bool:
        return self.startswith("power")

    @property
    def is_energy(self) -> bool:
        return self.startswith("energy")

    @property
    def is_money(self) -> bool:
        return self.startswith("currency")


@dataclass(frozen=True, slots=True)
class PowerSupply:
    hertz: float = 60.0
    voltage: float = 220.0
    ac: bool = True


@dataclass(frozen=True, slots=True)
class SignalUnit:
    dimension: Dimension
    symbol: str = ""
    """The symbol without a prefix, such as W. For money, the currency."""
    exponent: int = 0
    """The power of ten that the prefix stands for: 3 for kW."""
    description: str = ""
    supply: PowerSupply | None = None
    pulse_factor: float | None = None
    definition: str | None = None
    """A document that defines the unit, such as a Green Button feed. It is relayed unread."""

    @property
    def is_real_power(self) -> bool:
        return self.dimension is Dimension.POWER_REAL

    @property
    def to_kilo(self) -> float:
        """What a value is multiplied by to be in kW or kWh."""
        return 10.0 ** (self.exponent - 3)


KILOWATT = SignalUnit(Dimension.POWER_REAL, "W", 3, "RealPower", PowerSupply())


def price_per_kwh(currency: str) -> SignalUnit:
    return SignalUnit(Dimension.CURRENCY_PER_KWH, currency, description="currencyPerKWh")
