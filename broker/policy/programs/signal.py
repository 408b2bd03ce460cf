"""The signal that a programme's drills and local events send, and the values that it may have."""

import re
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from broker.i18n import Text
from broker.policy.programs.calendar import PolicySection

SignalName = Literal["SIMPLE", "LOAD_DISPATCH", "LOAD_CONTROL", "ELECTRICITY_PRICE"]

SIGNAL_TYPES: dict[str, tuple[str, ...]] = {
    "SIMPLE": ("level",),
    "LOAD_DISPATCH": ("setpoint", "delta", "multiplier"),
    "LOAD_CONTROL": (
        "x-loadControlCapacity",
        "x-loadControlLevelOffset",
        "x-loadControlPercentOffset",
        "x-loadControlSetpoint",
    ),
    "ELECTRICITY_PRICE": ("price", "priceRelative", "priceMultiplier"),
}


class SignalRule(PolicySection):
    name: SignalName
    """The OpenADR signal name."""
    type: str
    """One of the OpenADR signal types for that name."""
    unit: str = ""
    """kW for a power, and a currency per kWh (USD/kWh) for a price. Any other is only shown, since none is sent."""
    min: float | None = None
    """The lowest value that an operator may enter."""
    max: float | None = None
    """The highest value that an operator may enter."""
    values: Annotated[tuple[float, ...], Field(min_length=1)] | None = None
    """The only values allowed, instead of `min` and `max`."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.type not in (types := SIGNAL_TYPES[self.name]):
            raise ValueError(Text("program.signal_type", signal=self.name, types=types, type=self.type))
        if self.is_power and self.unit.lower() not in ("", "kw"):
            raise ValueError(Text("program.signal_unit", type=self.type, unit=self.unit))
        if self.type in ("price", "priceRelative") and not self.currency:
            raise ValueError(Text("program.price_unit"))
        if self.values and (self.min is not None or self.max is not None):
            raise ValueError(Text("program.values_or_range"))
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError(Text("program.reversed_range", least=self.min, most=self.max))
        return self

    @property
    def is_power(self) -> bool:
        return self.type in ("setpoint", "delta")

    @property
    def currency(self) -> str | None:
        found = re.fullmatch("([A-Z]{3}) ?/ ?KWH", self.unit.upper())
        return found[1] if found else None

    def allows(self, value: float) -> bool:
        if self.values:
            return value in self.values
        return (self.min is None or self.min <= value) and (self.max is None or value <= self.max)

    def shown(self, value: float) -> str:
        return f"{value:.12g} {self.unit}".rstrip()

    def range_text(self) -> Text:
        """The values allowed, such as "20 to 32 °C"."""
        if self.values:
            return Text("range.one_of", values=[self.shown(value) for value in self.values])
        if self.max is None:
            return Text("range.any") if self.min is None else Text("range.at_least", least=self.shown(self.min))
        if self.min is None:
            return Text("range.at_most", most=self.shown(self.max))
        return Text("range.between", least=self.min, most=self.shown(self.max))
