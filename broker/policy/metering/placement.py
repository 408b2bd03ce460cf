"""Gives each of a school's readings its meter's series, its time and its unit, or refuses it."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import NamedTuple

from broker.policy.metering.folding import Sample, SeriesId
from broker.policy.metering.meters import Measure, Meter, layout_of
from broker.policy.metering.series import RawReading, SeriesKind, is_plausible, slack_s

_CLOCK_SKEW_S = 3600
_DAY_S = 86_400
_LARGEST_REGISTER_KWH = 1e12


class MeterReading(NamedTuple):
    """A reading as the school gave it."""

    meter: Meter
    at: float
    """The POSIX time at which it starts, by the school's clock."""
    seconds: float
    """Zero if the school gave no duration."""
    value: float
    """In the meter's own unit."""


@dataclass(frozen=True, slots=True)
class ReadingBatch:
    """The readings of one report."""

    meters: Sequence[Meter]
    """All the meters that together make up the school's load, whether or not they have readings here."""
    readings: Sequence[MeterReading]
    sent_at: float | None = None
    """The POSIX time at which the report was made, by the school's clock, if it says."""
    is_history: bool = False


@dataclass(slots=True)
class Placement:
    """Places the readings of one message. A reading that is refused spoils no other."""

    most_kw: float
    oldest: float
    """The POSIX time before which readings are not kept."""
    now: float
    stamps_ends: bool
    samples: list[Sample] = field(default_factory=list)
    live: list[RawReading] = field(default_factory=list)
    """The samples that are not history."""
    outcomes: Counter[str] = field(default_factory=Counter)
    refusals: list[str] = field(default_factory=list)

    def add(self, batch: ReadingBatch) -> None:
        layout = layout_of(batch.meters)
        if not batch.is_history and not self.stamps_ends:
            self.stamps_ends = self._ends_at_stamp(batch)
        for reading in batch.readings:
            if reading.at + reading.seconds < self.oldest:
                self.outcomes["expired"] += 1
            elif problem := self._problem(reading):
                self.refusals.append(refusal(reading.meter.r_id, reading.at, problem))
            else:
                kind, raw = self._raw(reading)
                self.samples.append(Sample(SeriesId(layout, len(batch.meters), reading.meter.source, kind), raw))
                if not batch.is_history:
                    self.live.append(raw)
                self.outcomes["stored"] += 1

    def _problem(self, reading: MeterReading) -> str | None:
        meter = reading.meter
        if problem := time_problem(reading.at, reading.seconds, self.now):
            return problem
        value = reading.value * meter.factor
        if meter.measure is Measure.REGISTER:
            plausible = abs(value) <= _LARGEST_REGISTER_KWH
        else:
            over_s = (reading.seconds or meter.period_s) if meter.measure is Measure.USAGE else 0
            plausible = is_plausible(value, over_s, self.most_kw)
        unit = "kW" if meter.measure is Measure.POWER else "kWh"
        return None if plausible else f"is {value:g} {unit}, which this school cannot have measured"

    def _raw(self, reading: MeterReading) -> tuple[SeriesKind, RawReading]:
        meter, at, seconds, value = reading
        value *= meter.factor
        if seconds and meter.measure is not Measure.REGISTER:
            kwh = value * seconds / 3600 if meter.measure is Measure.POWER else value
            return SeriesKind.INTERVAL, RawReading(_compact(at), _compact(seconds), kwh)
        on_time = round(at / meter.period_s) * meter.period_s
        at = on_time if abs(at - on_time) <= slack_s(meter.period_s) else _compact(at)
        if meter.measure is Measure.USAGE:
            return SeriesKind.USAGE, RawReading(at - meter.period_s * self.stamps_ends, meter.period_s, value)
        kind = SeriesKind.POWER if meter.measure is Measure.POWER else SeriesKind.REGISTER
        return kind, RawReading(at, meter.period_s, value)

    def _ends_at_stamp(self, batch: ReadingBatch) -> bool:
        """Usage with no duration starts at its stamp, unless it would then not have been used yet."""
        sent_at = math.inf if batch.sent_at is None else batch.sent_at
        return any(
            meter.measure is Measure.USAGE and sent_at - meter.period_s / 2 < at <= self.now + _CLOCK_SKEW_S
            for meter, at, seconds, _ in batch.readings
            if not seconds
        )


def time_problem(at: float, seconds: float, now: float) -> str | None:
    """Returns why a reading cannot have been taken at this time, if it cannot."""
    # Some schools stamp an interval with the time of sending, so it may end in the near future.
    if at > now + _CLOCK_SKEW_S or at + seconds > now + _DAY_S:
        return "lies in the future; check the clock, which must give UTC"
    return None


def refusal(r_id: str, at: float, problem: str) -> str:
    when = f" at {datetime.fromtimestamp(at, UTC):%Y-%m-%dT%H:%M:%SZ}" if 0 < at < 2**37 else ""
    return f"the reading of {r_id}{when} {problem}"


def _compact(seconds: float) -> float:
    return int(seconds) if seconds == int(seconds) else seconds
