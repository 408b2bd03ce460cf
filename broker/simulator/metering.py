"""A simulated school's side of EiReport: what it offers, what it was asked for, and what it still has to send."""

from collections.abc import Callable, Iterable
from datetime import datetime, timedelta
from typing import NamedTuple

from broker.clock import Clock
from broker.oadr2 import wire
from broker.policy.timeline import EPOCH

ReadMeter = Callable[[datetime, timedelta], float]
"""The kWh used in an interval."""

ENERGY = wire.RId("energy")
METADATA = "METADATA"
QUARTER = timedelta(minutes=15)

_MOST_INTERVALS = 96


class UsageReading(NamedTuple):
    start: datetime
    duration: timedelta
    kwh: float


def usage_offer(now: datetime, name: str = "TELEMETRY_USAGE") -> wire.Report:
    """One meter, in kWh per interval."""
    point = wire.ReportDescription(
        r_id=ENERGY,
        report_type="usage",
        reading_type="Direct Read",
        unit=wire.KWH,
        sampling_rate=wire.SamplingRate(timedelta(seconds=1), timedelta(hours=1)),
    )
    return wire.Report(
        report_specifier_id=wire.ReportSpecifierId(name.lower()),
        name=f"METADATA_{name}",
        created_at=now,
        duration=timedelta(days=30),
        descriptions=(point,),
    )


class Metering:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self.offers: tuple[wire.Report, ...] = (usage_offer(clock.now()),)
        self.requests: dict[wire.ReportRequestId, wire.ReportRequest] = {}
        self.unsent: dict[datetime, UsageReading] = {}
        """The readings that have yet to be acknowledged, by their start."""
        self._read_until: datetime | None = None

    @property
    def usage_request(self) -> wire.ReportRequest | None:
        """The newest request for live usage that has no end."""
        return next((each for each in self._live() if not (each.window and each.window.duration)), None)

    @property
    def fast_request(self) -> wire.ReportRequest | None:
        """The newest request for live usage that has an end, as the broker sends for an event."""
        return next((each for each in self._live() if each.window and each.window.duration), None)

    def _live(self) -> list[wire.ReportRequest]:
        return [each for each in reversed(self.requests.values()) if self.name_of(each) == "TELEMETRY_USAGE"]

    def name_of(self, request: wire.ReportRequest) -> str | None:
        names = {offer.report_specifier_id: offer.name for offer in self.offers}
        name = names.get(request.report_specifier_id)
        return name and name.removeprefix("METADATA_")

    def accept(self, requests: Iterable[wire.ReportRequest]) -> None:
        self.requests |= {request.report_request_id: request for request in requests}

    def cancel(self, request_ids: Iterable[wire.ReportRequestId]) -> None:
        for request_id in request_ids:
            self.requests.pop(request_id, None)

    def read(self, meter: ReadMeter) -> list[UsageReading]:
        """The oldest unacknowledged readings. Each finished interval is read once, so a retry sends the same."""
        if not (request := self.usage_request):
            return []
        step, now = request.granularity or QUARTER, self._clock.now()
        start = self._read_until or now - (now - EPOCH) % step
        while start + step <= now:
            self.unsent[start] = UsageReading(start, step, meter(start, step))
            start += step
        self._read_until = start
        return list(self.unsent.values())[:_MOST_INTERVALS]

    def report(self, request: wire.ReportRequest, readings: Iterable[UsageReading]) -> wire.Report:
        r_id = request.payloads[0].r_id
        intervals = tuple(
            wire.ReportInterval(start=start, duration=duration, readings=(wire.Reading(r_id, value),))
            for start, duration, value in readings
        )
        return wire.Report(
            report_specifier_id=request.report_specifier_id,
            report_request_id=request.report_request_id,
            name=self.name_of(request),
            created_at=self._clock.now(),
            start=intervals[0].start if intervals else None,
            intervals=intervals,
        )
