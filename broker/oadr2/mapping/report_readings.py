"""From a school's oadrUpdateReport to the readings of its meters."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import NamedTuple

import msgspec

from broker.errors import OadrError
from broker.oadr2 import wire
from broker.oadr2.mapping.report_offers import HISTORY, was_requested
from broker.policy.metering.meters import Measure, Offer, OfferedReport
from broker.policy.metering.placement import MeterReading, ReadingBatch, refusal, time_problem
from broker.policy.metering.requests import fast_until_s
from broker.policy.metering.series import SHORTEST_S
from broker.policy.metering.status import DeviceState, Status
from broker.policy.timeline import Span

_PLACEHOLDERS = ("Quality Bad", "No Quality")
_LONGEST_S = 366 * 86_400


class _TimedInterval(NamedTuple):
    at: float
    seconds: float
    """Its length; zero for a point in time."""
    readings: Sequence[wire.Reading]


@dataclass(slots=True)
class ReportReader:
    """Reads the reports of one message. A report or a reading that is refused spoils no other."""

    offer: Offer
    strict: bool
    now: float
    batches: list[ReadingBatch] = field(default_factory=list)
    statuses: list[tuple[str, Status]] = field(default_factory=list)
    capacity: list[Span] | None = None
    """What a regional broker says it can shed, if the message has that report."""
    outcomes: Counter[str] = field(default_factory=Counter)
    """What became of the readings that are in no batch, and were not refused."""
    repairs: set[str] = field(default_factory=set)
    refusals: list[OadrError] = field(default_factory=list)

    @property
    def error(self) -> OadrError | None:
        """The answer to a message of which something was refused. A wrong ID comes first: it can be put right."""
        if not self.refusals:
            return None
        first = min(self.refusals, key=lambda each: each.code)
        more = f" (and {len(self.refusals) - 1} more)" if self.refusals[1:] else ""
        return OadrError(first.code, f"{first}{more}; {'the rest' if self.outcomes else 'nothing'} was taken")

    def read(self, reports: Sequence[wire.Report]) -> None:
        for report in reports:
            try:
                if (offered := self._offered(report)).period_s:
                    self._read_capacity(report)
                else:
                    self._read_report(report, offered)
            except OadrError as error:
                self.refusals.append(error)

    def refuse(self, reason: str) -> None:
        self.refusals.append(OadrError(wire.Code.INVALID_DATA, reason))

    def _read_report(self, report: wire.Report, offered: OfferedReport) -> None:
        is_history = offered.name == HISTORY
        group = self.offer.history if is_history else self.offer.meters
        meters = {meter.r_id: meter for meter in group if meter.specifier_id == report.report_specifier_id}
        known = set(offered.r_ids)
        is_fast = fast_until_s(report.report_request_id) is not None
        found = []
        for at, seconds, readings in self._timed(report):
            for reading in readings:
                try:
                    r_id = reading.r_id if reading.r_id in known else self._only_point(offered, reading, readings)
                except OadrError as error:
                    self.refusals.append(error)
                    continue
                if reading.quality and reading.quality.startswith(_PLACEHOLDERS):  # Rule 318.
                    if r_id in meters and meters[r_id].is_sum and not is_history:  # It takes back any earlier sum.
                        found.append(MeterReading(meters[r_id], at, seconds, 0, coverage=0))
                    else:
                        self.outcomes["bad_quality"] += 1
                elif reading.status:
                    self._read_status(r_id, at, reading.status)
                elif r_id not in meters or reading.value is None:
                    self.outcomes["unused"] += 1
                elif is_fast and not seconds and meters[r_id].measure is Measure.USAGE:
                    self.outcomes["unused"] += 1  # Beside the standing request's readings, its length is in doubt.
                else:
                    percent = 100 if reading.confidence is None else min(max(reading.confidence, 0), 100)
                    found.append(MeterReading(meters[r_id], at, seconds, reading.value, percent / 100))
        if found:
            self.batches.append(ReadingBatch(group, found, report.created_at.timestamp(), is_history))

    def _read_capacity(self, report: wire.Report) -> None:
        spans = []
        for at, seconds, readings in self._timed(report):
            for reading in readings:
                if reading.value is None or (reading.quality or "").startswith(_PLACEHOLDERS):
                    continue
                if not (0 <= reading.value < math.inf and abs(at - self.now) < _LONGEST_S):
                    reason = refusal(reading.r_id, at, "must be zero or more, and within a year from now")
                    raise OadrError(wire.Code.INVALID_DATA, reason)
                start, end = datetime.fromtimestamp(at, UTC), datetime.fromtimestamp(at + seconds, UTC)
                spans.append(Span(start, end, reading.value))
        self.capacity = spans

    def _read_status(self, r_id: str, at: float, status: wire.ResourceStatus) -> None:
        if problem := time_problem(at, 0, self.now):
            self.refuse(refusal(r_id, at, problem))
            return
        state = msgspec.convert(status, DeviceState, from_attributes=True)
        self.statuses.append((r_id, Status(datetime.fromtimestamp(at, UTC), state)))
        self.outcomes["status"] += 1

    def _timed(self, report: wire.Report) -> Iterator[_TimedInterval]:
        """Rules 314 and 315: an interval without times of its own follows the one before, or fills the report."""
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
                self.refuse(f"an interval of report {report.report_specifier_id} has {problem}")
                at = None
                continue
            yield _TimedInterval(at, seconds, interval.readings)
            at = at + seconds if seconds else None

    def _offered(self, report: wire.Report) -> OfferedReport:
        """Rule 304."""
        if not (offered := self.offer.reports.get(report.report_specifier_id)):
            reason = f"reportSpecifierID {report.report_specifier_id} was not offered; send oadrRegisterReport"
            raise OadrError(wire.Code.INVALID_ID, reason)
        if not was_requested(offered, report.report_request_id):
            self._repair("report_request_id", f"reportRequestID {report.report_request_id} was not issued")
        return offered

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
