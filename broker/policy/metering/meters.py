"""Which of a school's data points are its meters, so that no load is counted twice."""

import zlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import lru_cache


class Measure(StrEnum):
    """What a meter's readings are, in order of preference."""

    USAGE = "usage"
    REGISTER = "register"
    POWER = "power"


@dataclass(frozen=True, slots=True)
class Meter:
    specifier_id: str
    r_id: str
    measure: Measure
    factor: float
    """Turns a reported value into kWh, or into kW for power."""
    period_s: int
    """The time between readings that the school is asked for."""
    resources: tuple[str, ...] = ()
    """Rule 343: none means the whole site."""
    devices: tuple[str, ...] = ()
    """Rule 307: the classes of device among those resources. None means all."""
    shares_source: bool = False
    """Other meters of the same kind claim the same load, as tariffs or phases do."""
    least_period_s: int | None = None
    """The shortest time between readings that the school offers, if it says."""
    is_sum: bool = False
    """It is a regional broker's sum of validated load, and each reading says how much of the region it covers."""

    @property
    def key(self) -> str:
        """Names its series among the school's."""
        return f"{self.source}/{self.r_id}" if self.shares_source else self.source

    @property
    def source(self) -> str:
        """Names the load that is measured. It outlasts the rID, which some schools make anew at each start."""
        return _short((*self.resources, "", *self.devices))

    def overlaps(self, other: "Meter") -> bool:
        return _meet(self.resources, other.resources) and _meet(self.devices, other.devices)


@dataclass(frozen=True, slots=True)
class OfferedReport:
    name: str
    r_ids: tuple[str, ...]
    buffer_s: float
    """How much of the past the school keeps; zero if it does not say."""
    request_ids: tuple[str, ...] = ()
    """What the broker has asked of it."""
    period_s: int | None = None
    """For a report of available capacity, how often it is asked for."""


@dataclass(frozen=True, slots=True)
class Offer:
    """A school's metadata report, and what the broker makes of it."""

    reports: dict[str, OfferedReport]
    """The reports on offer, by specifier ID."""
    meters: tuple[Meter, ...]
    history: tuple[Meter, ...]
    """The meters from which a gap can be filled."""


NO_OFFER = Offer({}, (), ())


def choose(candidates: Iterable[Meter], step_s: int) -> tuple[Meter, ...]:
    """The widest meters that do not overlap; among equals, those that keep pace, and energy before power.

    Where nothing tells several apart, all are chosen, and their readings must show how they combine.
    """

    def rank(meter: Meter) -> tuple[float, ...]:
        breadth = [-len(names) if names else float("-inf") for names in (meter.devices, meter.resources)]
        return (*breadth, meter.period_s > step_s, list(Measure).index(meter.measure))

    alike: dict[Meter, list[Meter]] = {}
    for meter in sorted(candidates, key=rank):
        alike.setdefault(replace(meter, r_id="", factor=1), []).append(meter)
    chosen: list[list[Meter]] = []
    for group in alike.values():
        if not any(group[0].overlaps(other[0]) for other in chosen):
            chosen.append(group)
    return tuple(replace(meter, shares_source=len(group) > 1) for group in chosen for meter in group)


def source_of(meter_key: str) -> str:
    return meter_key.partition("/")[0]


def can_stand_in(history: Iterable[Meter], meters: Iterable[Meter]) -> bool:
    """Whether `history` measures all that `meters` do. Part of a school must not pass for the whole."""
    sources = {meter.source for meter in history}
    return _short(("",)) in sources or sources >= {meter.source for meter in meters}


def layout_of(meters: Iterable[Meter]) -> str:
    """Names one way of dividing a site among meters."""
    return _short(tuple(sorted(meter.key for meter in meters)))


def _meet(names: tuple[str, ...], others: tuple[str, ...]) -> bool:
    return not names or not others or not set(names).isdisjoint(others)


@lru_cache(maxsize=1024)
def _short(names: tuple[str, ...]) -> str:
    return format(zlib.crc32("\n".join(names).encode()), "x")
