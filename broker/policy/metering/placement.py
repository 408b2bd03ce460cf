"""Gives each of a school's readings its meter's series, its time and its unit, or refuses it."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from operator import attrgetter
from typing import NamedTuple

from msgspec import Struct

from broker.policy.metering.folding import Sample, SeriesId
from broker.policy.metering.meters import Measure, Meter, layout_of
from broker.policy.metering.series import SHORTEST_S, RawReading, SeriesKind, TimeRange, is_plausible, slack_s
from broker.policy.metering.validation import clocks
from broker.policy.metering.validation.clocks import SchoolClock
from broker.policy.metering.validation.corrections import NO_CORRECTIONS, Corrections

_CLOCK_SKEW_S = 3600
_DAY_S = 86_400
_LARGEST_VALUE = 1e12
_NANO_TO_KILO = 1e-12
_LEAST_IN_NANO = 1e10


class MeterReading(NamedTuple):
    """A reading as the school gave it."""

    meter: Meter
    at: float
    """The POSIX time at which it starts, by the school's clock."""
    seconds: float
    """How long it lasts; zero if the school gave no duration."""
    value: float
    """The value, in the meter's own unit."""
    coverage: float = 1
    """For a sum, the part of the region that it covers."""


class ReadingBatch(Struct, frozen=True):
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
    corrections: Corrections = NO_CORRECTIONS
    strict: bool = False
    """Whether a unit that is plainly wrong is left as it is."""
    clock: SchoolClock = SchoolClock()  # noqa: RUF009 - it is frozen
    stamps_ends: bool = False
    stamps_interval_ends: bool = False
    """These three are what is known of the school's habits, and are brought up to date."""
    samples: list[Sample] = field(default_factory=list)
    live: list[RawReading] = field(default_factory=list)
    """The samples that are not history."""
    withdrawn: TimeRange | None = None
    """Earlier readings that have turned out to be misdated."""
    has_wrong_clock: bool = False
    outcomes: Counter[str] = field(default_factory=Counter)
    refusals: list[str] = field(default_factory=list)
    repairs: set[str] = field(default_factory=set)

    def add(self, batch: ReadingBatch) -> None:
        if batch.readings and batch.sent_at is not None and not batch.is_history:
            self._learn_habits(batch.readings, batch.sent_at)
        layout = layout_of(batch.meters)
        shift_s = 0 if batch.is_history else self.clock.correction_s
        if shift_s:
            self.has_wrong_clock = True
            self.repairs.add("clock")
        for given in batch.readings:
            reading = MeterReading(given.meter, given.at + shift_s, given.seconds, self._in_kilo(given), given.coverage)
            if reading.at + reading.seconds < self.oldest:
                self.outcomes["expired"] += 1
                self.has_wrong_clock |= batch.sent_at is not None and batch.sent_at < self.oldest
            elif problem := time_problem(reading.at, reading.seconds, self.now):
                self.refusals.append(refusal(reading.meter.r_id, reading.at, problem))
                self.has_wrong_clock = True
            else:
                self._add(reading, layout, batch)

    def _add(self, reading: MeterReading, layout: str, batch: ReadingBatch) -> None:
        meter = reading.meter
        if self._is_plausible(reading):
            self.outcomes["stored"] += 1
        else:
            unit = "kW" if meter.measure is Measure.POWER else "kWh"
            problem = f"is {reading.value:g} {unit}, which this school cannot have measured"
            self.refusals.append(refusal(meter.r_id, reading.at, problem))
        # A number that was refused is kept all the same, in doubt: the operator may yet correct its scale.
        if abs(reading.value) <= _LARGEST_VALUE:
            kind, raw = self._raw(reading, batch.is_history)
            series = SeriesId(layout, len(batch.meters), meter.key, kind)
            self.samples.append(Sample(series, raw))
            if meter.is_sum:
                covered = raw._replace(value=raw.seconds * reading.coverage)
                self.samples.append(Sample(series._replace(kind=SeriesKind.COVERAGE), covered))
            if not batch.is_history:
                self.live.append(raw)

    def _in_kilo(self, reading: MeterReading) -> float:
        """Some VENs write the scale "n", nano, for "none". A true value in nanowatt-hours is far larger."""
        factor = reading.meter.factor
        if math.isclose(factor, _NANO_TO_KILO) and abs(reading.value) < _LEAST_IN_NANO and not self.strict:
            self.repairs.add("nano_scale")
            return reading.value / 1000
        return reading.value * factor

    def _is_plausible(self, reading: MeterReading) -> bool:
        meter = reading.meter
        value = reading.value * self.corrections.factor(meter.key, reading.at)
        if meter.measure is Measure.REGISTER or self.corrections.kind(meter.key) == "register":
            return abs(value) <= _LARGEST_VALUE
        over_s = (reading.seconds or meter.period_s) if meter.measure is Measure.USAGE else 0
        return is_plausible(value, over_s, self.most_kw)

    def _raw(self, reading: MeterReading, is_history: bool) -> tuple[SeriesKind, RawReading]:
        meter, at, seconds, value, _ = reading
        if seconds and meter.measure is not Measure.REGISTER:
            if self.stamps_interval_ends and not is_history:
                self.repairs.add("stamped_at_end")
                at = _on_time(at, seconds, seconds / 20) - seconds
            kwh = value * seconds / 3600 if meter.measure is Measure.POWER else value
            return SeriesKind.INTERVAL, RawReading(_compact(at), _compact(seconds), kwh)
        at = _compact(_on_time(at, meter.period_s, slack_s(meter.period_s)))
        if meter.measure is Measure.USAGE:
            return SeriesKind.USAGE, RawReading(at - meter.period_s * self.stamps_ends, meter.period_s, value)
        kind = SeriesKind.POWER if meter.measure is Measure.POWER else SeriesKind.REGISTER
        return kind, RawReading(at, meter.period_s, value)

    def _learn_habits(self, readings: Sequence[MeterReading], sent_at: float) -> None:
        meter, at, seconds, *_ = max(readings, key=attrgetter("at"))
        stamped = TimeRange(min(each.at for each in readings), at + (seconds or SHORTEST_S))
        before = self.clock
        self.clock = clocks.observe(before, sent_at, self.now, stamped, seconds or meter.period_s)
        if self.clock.confirmed and before.filed and self.oldest < before.filed.since < self.now + _CLOCK_SKEW_S:
            self.withdrawn = before.filed
        is_prompt = abs(self.now - self.clock.correction_s - sent_at) < seconds / 2
        if is_prompt and meter.measure is not Measure.REGISTER:
            self.stamps_interval_ends = clocks.stamps_ends(self.stamps_interval_ends, sent_at, at, seconds)
        # Usage with no duration starts at its stamp, unless it would then not have been used yet.
        self.stamps_ends = self.stamps_ends or any(
            each.meter.measure is Measure.USAGE
            and sent_at - each.meter.period_s / 2 < each.at <= self.now + _CLOCK_SKEW_S
            for each in readings
            if not each.seconds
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


def _on_time(at: float, period_s: float, slack_s: float) -> float:
    on_time = round(at / period_s) * period_s
    return on_time if abs(at - on_time) <= slack_s else at


def _compact(seconds: float) -> float:
    return int(seconds) if seconds == int(seconds) else seconds
