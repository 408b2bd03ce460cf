"""What the operator has said about one school's meters. Times are POSIX times, and a meter is named by its `key`."""

from dataclasses import dataclass, field
from typing import Literal

from broker.policy.metering.series import RawReading, SeriesKind


@dataclass(frozen=True, slots=True)
class MeterCorrection:
    """Says how to take a meter's readings that start from `since` up to `until`."""

    meter: str | None = None
    """The key of the meter that it corrects. None means every meter of the school's."""
    factor: float = 1
    """Multiplies them: 0.001 for Wh that were sent as kWh, -1 for a reversed sensor."""
    kind: Literal["usage", "register"] | None = None
    """What they really are. It holds for all the meter's readings, whatever their time."""
    since: float | None = None
    until: float | None = None

    def covers(self, at: float) -> bool:
        return (self.since is None or self.since <= at) and (self.until is None or at < self.until)


@dataclass(frozen=True, slots=True)
class Ruling:
    """Voids or accepts every slot that overlaps a stretch of time, also if its readings have yet to come."""

    action: Literal["void", "accept"]
    since: float
    until: float


@dataclass(frozen=True, slots=True)
class Corrections:
    weights: dict[str, float] = field(default_factory=dict)
    """How the meters combine: 1 adds one and -1 subtracts it. If any is named, the others are left out."""
    meters: tuple[MeterCorrection, ...] = ()
    rulings: tuple[Ruling, ...] = ()
    """The stretches that the operator has voided or accepted. Where two overlap, the later holds."""

    def factor(self, meter: str, at: float) -> float:
        """Returns the factor of the last correction that has one for this meter and time."""
        factors = (each.factor for each in reversed(self.meters) if each.meter in (None, meter) and each.covers(at))
        return next((factor for factor in factors if factor != 1), 1)

    def kind(self, meter: str) -> str | None:
        return next((each.kind for each in reversed(self.meters) if each.kind and each.meter in (None, meter)), None)

    def corrected(
        self, meter: str, kind: SeriesKind, readings: list[RawReading]
    ) -> tuple[SeriesKind, list[RawReading]]:
        """Returns a meter's series as the operator says that it should be taken."""
        if not self.meters or kind is SeriesKind.COVERAGE:
            return kind, readings
        readings = [RawReading(at, seconds, value * self.factor(meter, at)) for at, seconds, value in readings]
        said = self.kind(meter)
        if said == "register" and kind is SeriesKind.INTERVAL:  # A total is read as its interval ends.
            return SeriesKind.REGISTER, [each._replace(at=each.end) for each in readings]
        if said == "register" and kind is SeriesKind.USAGE:
            return SeriesKind.REGISTER, readings
        if said == "usage" and kind is SeriesKind.REGISTER:
            return SeriesKind.USAGE, [each._replace(at=each.at - each.seconds) for each in readings]
        return kind, readings


NO_CORRECTIONS = Corrections()
