"""From a school's oadrUpdateReport to samples in kWh and kW, each with its meter and its time."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime

from broker.errors import OadrError
from broker.oadr2 import wire
from broker.oadr2.mapping.report_offers import HISTORY, was_requested
from broker.policy.metering.folding import Sample, SeriesId
from broker.policy.metering.meters import Measure, Meter, Offer, OfferedReport, layout_of
from broker.policy.metering.series import SHORTEST_S, SeriesKind, is_plausible, slack_s

Timed = tuple[float, float, Sequence[wire.Reading]]
"""An interval's POSIX start, its seconds (zero for a point in time) and its readings."""

_PLACEHOLDERS = ("Quality Bad", "No Quality")
_CLOCK_SKEW_S = 3600
_DAY_S = 86_400
_LONGEST_S = 366 * _DAY_S
_LARGEST_REGISTER_KWH = 1e12


@dataclass(slots=True)
class ReportReader:
    """Takes in the reports of one message. A report or a reading that is refused spoils no other."""

    offer: Offer
    strict: bool
    most_kw: float
    oldest: float
    now: float
    stamps_ends: bool
    refusals: list[OadrError] = field(default_factory=list)
    samples: list[Sample] = field(default_factory=list)
    live: list[tuple[float, float]] = field(default_factory=list)
    """The start and seconds of each sample that is not history."""
    statuses: list[tuple[str, datetime, wire.ResourceStatus]] = field(default_factory=list)
    outcomes: Counter[str] = field(default_factory=Counter)
    repairs: set[str] = field(default_factory=set)

    @property
    def rejection(self) -> OadrError | None:
        """The answer to a message of which something was refused. A wrong ID comes first: it can be put right."""
        if not self.refusals:
            return None
        first = min(self.refusals, key=lambda each: each.code)
        more = f" (and {len(self.refusals) - 1} more)" if self.refusals[1:] else ""
        return OadrError(first.code, f"{first}{more}; {'the rest' if self.outcomes else 'nothing'} was taken")

    def take(self, report: wire.Report, intervals: Sequence[Timed]) -> None:
        try:
            specifier_id, offered = self._offered(report)
        except OadrError as rejection:
            self.refusals.append(rejection)
            return
        group = self.offer.history if offered.name == HISTORY else self.offer.meters
        meters = {meter.r_id: (meter, meter.source) for meter in group if meter.specifier_id == specifier_id}
        layout, known = layout_of(group), set(offered.r_ids)
        if offered.name != HISTORY and not self.stamps_ends:
            credible = [each for each in intervals if each[0] <= self.now + _CLOCK_SKEW_S]
            self.stamps_ends = any(_ends_at_stamp(meter, report, credible) for meter, _ in meters.values())

        def take_reading(at: float, seconds: float, r_id: str, reading: wire.Reading) -> str:
            """What became of it."""
            if reading.quality and reading.quality.startswith(_PLACEHOLDERS):
                return "bad_quality"  # Rule 318.
            if reading.status:
                self._check_time(r_id, at, 0)
                self.statuses.append((r_id, datetime.fromtimestamp(at, UTC), reading.status))
                return "status"
            if r_id not in meters or reading.value is None:
                return "unused"
            if at + seconds < self.oldest:
                return "expired"
            meter, source = meters[r_id]
            shape, start, length_s, value = self._measured(meter, at, seconds, reading.value * meter.factor)
            self.samples.append((SeriesId(layout, len(group), source, shape), (start, length_s, value)))
            if offered.name != HISTORY:
                self.live.append((start, length_s))
            return "stored"

        for at, seconds, readings in intervals:
            for reading in readings:
                try:
                    r_id = reading.r_id if reading.r_id in known else self._only_point(offered, reading, readings)
                    self.outcomes[take_reading(at, seconds, r_id, reading)] += 1
                except OadrError as rejection:
                    self.refusals.append(rejection)

    def _measured(
        self, meter: Meter, at: float, seconds: float, value: float
    ) -> tuple[SeriesKind, float, float, float]:
        self._check_time(meter.r_id, at, seconds)
        if meter.measure is Measure.REGISTER:
            plausible = abs(value) <= _LARGEST_REGISTER_KWH
        else:
            over_s = (seconds or meter.period_s) if meter.measure is Measure.USAGE else 0
            plausible = is_plausible(value, over_s, self.most_kw)
        if not plausible:
            unit = "kW" if meter.measure is Measure.POWER else "kWh"
            raise _invalid(meter.r_id, at, f"is {value:g} {unit}, which this school cannot have measured")
        if seconds and meter.measure is not Measure.REGISTER:
            kwh = value * seconds / 3600 if meter.measure is Measure.POWER else value
            return SeriesKind.INTERVAL, _compact(at), _compact(seconds), kwh
        on_time = round(at / meter.period_s) * meter.period_s
        at = on_time if abs(at - on_time) <= slack_s(meter.period_s) else _compact(at)
        if meter.measure is Measure.USAGE:
            return SeriesKind.USAGE, at - meter.period_s * self.stamps_ends, meter.period_s, value
        return SeriesKind.POWER if meter.measure is Measure.POWER else SeriesKind.REGISTER, at, meter.period_s, value

    def _check_time(self, r_id: str, at: float, seconds: float) -> None:
        # Some schools stamp an interval with the time of sending, so it may end in the near future.
        if at > self.now + _CLOCK_SKEW_S or at + seconds > self.now + _DAY_S:
            raise _invalid(r_id, at, "lies in the future; check the clock, which must give UTC")

    def _offered(self, report: wire.Report) -> tuple[str, OfferedReport]:
        """Rule 304."""
        if not (offered := self.offer.reports.get(report.report_specifier_id)):
            reason = f"reportSpecifierID {report.report_specifier_id} was not offered; send oadrRegisterReport"
            raise OadrError(wire.Code.INVALID_ID, reason)
        if not was_requested(offered, report.report_request_id):
            self._repair("report_request_id", f"reportRequestID {report.report_request_id} was not issued")
        return report.report_specifier_id, offered

    def _only_point(self, offered: OfferedReport, reading: wire.Reading, beside: Sequence[wire.Reading]) -> str:
        reason = f"rID {reading.r_id} was not offered; expected one of {', '.join(offered.r_ids[:10])}"
        if len(offered.r_ids) != 1 or len(beside) > 1:
            raise OadrError(wire.Code.INVALID_ID, reason)
        self._repair("r_id", reason)
        return offered.r_ids[0]

    def _repair(self, name: str, reason: str) -> None:
        if self.strict:
            raise OadrError(wire.Code.INVALID_ID, reason)
        self.repairs.add(name)


def timed(report: wire.Report, refusals: list[OadrError]) -> Iterator[Timed]:
    """Rules 314 and 315: an interval without times of its own follows the one before, or fills the report.

    One that has no place in time is added to `refusals` instead.
    """
    at = report.start.timestamp() if report.start else None
    dated = {interval.start for interval in report.intervals}
    share_s = 0.0
    if report.duration and report.intervals and (len(dated) == 1 or None in dated):
        share_s = report.duration.total_seconds() / (len(report.intervals) if None in dated else 1)
    for interval in report.intervals:
        at = interval.start.timestamp() if interval.start else at
        seconds = share_s if interval.duration is None else interval.duration.total_seconds()
        if at is None or (seconds and not SHORTEST_S <= seconds <= _LONGEST_S):
            problem = "no dtstart, and none to inherit" if at is None else f"a duration of {seconds:g} s"
            reason = f"an interval of report {report.report_specifier_id} has {problem}"
            refusals.append(OadrError(wire.Code.INVALID_DATA, reason))
            at = None
            continue
        yield at, seconds, interval.readings
        at = at + seconds if seconds else None


def _ends_at_stamp(meter: Meter, report: wire.Report, intervals: Sequence[Timed]) -> bool:
    """Usage with no duration starts at its stamp (rule 314), unless it would then not have been used yet."""
    if meter.measure is not Measure.USAGE:
        return False
    latest = max((at for at, seconds, _ in intervals if not seconds), default=-math.inf)
    return latest + meter.period_s / 2 > report.created_at.timestamp()


def _compact(seconds: float) -> float:
    return int(seconds) if seconds == int(seconds) else seconds


def _invalid(r_id: str, at: float, problem: str) -> OadrError:
    when = f" at {datetime.fromtimestamp(at, UTC):%Y-%m-%dT%H:%M:%SZ}" if 0 < at < 2**37 else ""
    return OadrError(wire.Code.INVALID_DATA, f"the reading of {r_id}{when} {problem}")
