"""A school's OpenADR 3 report as readings, and as its word on an event."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from broker.i18n import Text
from broker.oadr3 import messages as m
from broker.oadr3.mapping.units import unit_named
from broker.policy.events.units import Dimension
from broker.policy.metering.meters import Measure, Meter, choose
from broker.policy.metering.placement import MeterReading, ReadingBatch, refusal
from broker.policy.metering.series import SHORTEST_S
from broker.policy.timeline import YEAR

SPECIFIER_ID = "openadr3"
_WHOLE_SITE = ("AGGREGATED_REPORT", "VEN_REPORT")
_OPTED_OUT = ("RUNNING_OPTED_OUT", "IDLE_OPTED_OUT")
_REFUSALS = ("false", "0", "0.0", "null", "no", "optout", "optedout", "decline", "declined", "reject", "rejected")
_PLACEHOLDERS = ("MISSING", "BAD")
_MOST_METERS = 200
_USUAL_UNITS = {"USAGE": "KWH", "DEMAND": "KW", "READING": "KWH"}
_MEASURES = {
    ("USAGE", Dimension.ENERGY_REAL): Measure.USAGE,
    ("USAGE", Dimension.POWER_REAL): Measure.POWER,
    ("DEMAND", Dimension.POWER_REAL): Measure.POWER,
    ("READING", Dimension.ENERGY_REAL): Measure.REGISTER,
    ("READING", Dimension.POWER_REAL): Measure.POWER,
}


@dataclass(frozen=True, slots=True)
class SchoolReport:
    batch: ReadingBatch
    """Its meters are all of the school's, to be stored and given again with the next report."""
    skipped: Counter[str]
    """How many values were `unused`, and how many of `bad_quality`."""
    refusals: list[str]
    """For each reading that cannot be right, why, in words for the school's vendor."""
    losses: tuple[Text, ...]


class _Quantity(NamedTuple):
    measure: Measure
    factor: float


def read_report(
    report: m.ReportObject,
    resources: Sequence[m.PlacedResource],
    known: Sequence[Meter],
    own_names: Collection[str],
    step_s: int,
    reported_until: float | None = None,
) -> SchoolReport:
    """Returns the readings of a report whose `resources` have been through `place_report`.

    Each resource is a meter, beside those `known`. One that has any of the school's `own_names` is the whole school,
    and then no other counts. A `createdDateTime` is taken as the time of sending by the school's clock.
    `reported_until` is the POSIX time at which the school's stored readings end.
    """
    stated = {payload.type for resource in resources for each in resource.intervals for payload in each.payloads}
    quantities = {name: quantity for name in stated if (quantity := _quantity(name, report.payload_descriptors))}
    meters = {meter.r_id: meter for meter in known if meter.specifier_id == SPECIFIER_ID}
    readings: list[MeterReading] = []
    skipped: Counter[str] = Counter()
    refusals = []
    for resource in resources:
        name = resource.resource_name
        parts = () if name in (*_WHOLE_SITE, *own_names) else (name,)
        for interval in resource.intervals:
            at = interval.start.timestamp()
            seconds = (interval.end - interval.start).total_seconds() if interval.end else float("inf")
            is_placeholder = any(each in _PLACEHOLDERS for each in _values(interval, "DATA_QUALITY"))
            for payload in interval.payloads:
                r_id = f"{name}/{payload.type}"
                if payload.type not in quantities:
                    skipped["unused"] += payload.type != "DATA_QUALITY"
                elif is_placeholder or not payload.values:
                    skipped["bad_quality"] += 1
                elif len(payload.values) > 1 or (seconds and not SHORTEST_S <= seconds <= YEAR.total_seconds()):
                    refusals.append(refusal(r_id, at, f"has {len(payload.values)} values over {seconds:g} s"))
                elif r_id not in meters and len(meters) >= _MOST_METERS:
                    refusals.append(refusal(r_id, at, f"is of one resource too many; send at most {_MOST_METERS}"))
                else:
                    measure, factor = quantities[payload.type]
                    meter = meters[r_id] = Meter(SPECIFIER_ID, r_id, measure, 1.0, step_s, parts)
                    readings.append(MeterReading(meter, at, seconds, float(str(payload.values[0])) * factor))
    chosen = choose(meters.values(), step_s)
    counted = set(chosen)
    used = [reading for reading in readings if reading.meter in counted]
    # Mean power stands in for energy that has not come. Both make the same series, so energy that follows replaces it.
    silent = {meter.key for meter in chosen if meter.measure is Measure.USAGE} - {each.meter.key for each in used}
    used += [
        each
        for each in readings
        if each.meter.measure is Measure.POWER and each.meter.key in silent
        if each.seconds and each.at >= (reported_until or 0)
    ]
    skipped["unused"] += len(readings) - len(used)
    ignored = sorted(stated - {*quantities, "DATA_QUALITY", "OPERATING_STATE"})
    losses = (Text("openadr3.lost_readings", payload_types=ignored),) if ignored else ()
    sent_at = report.created_date_time.timestamp() if report.created_date_time else None
    return SchoolReport(ReadingBatch(chosen, used, sent_at), +skipped, refusals, losses)


def has_readings(report: m.ReportObject) -> bool:
    payloads = (each for resource in report.resources for interval in resource.intervals for each in interval.payloads)
    return any(payload.type in _USUAL_UNITS for payload in payloads)


def answer_in(report: m.ReportObject, acknowledgement: str | None) -> bool | None:
    """Returns whether the report opts in to its event, or None if it does not say. It needs no times."""
    intervals = [interval for resource in report.resources for interval in resource.intervals]
    states = [
        list(_values(resource.intervals[-1], "OPERATING_STATE")) for resource in report.resources if resource.intervals
    ]
    latest = [state for each in states for state in each]
    if latest and all(state in _OPTED_OUT for state in latest):
        return False
    said = [value for interval in intervals for value in _values(interval, acknowledgement)]
    return re.sub(r"[\s_-]", "", str(said[-1]).lower()) not in _REFUSALS if said else None


def _values(interval: m.PlacedInterval | m.IntervalObject, payload_type: str | None) -> Iterator[m.PayloadValue]:
    return (value for payload in interval.payloads if payload.type == payload_type for value in payload.values)


def _quantity(payload_type: str, descriptors: Sequence[m.ReportPayloadDescriptor]) -> _Quantity | None:
    """What a payload type measures, if it is the load. A peak or a forecast is not."""
    if payload_type not in _USUAL_UNITS:
        return None
    descriptor = next((each for each in descriptors if each.payload_type == payload_type), None)
    if descriptor and descriptor.reading_type in ("PEAK", "FORECAST"):
        return None
    unit = unit_named((descriptor and descriptor.units) or _USUAL_UNITS[payload_type])
    measure = _MEASURES.get((payload_type, unit.dimension))
    return _Quantity(measure, unit.to_kilo) if measure else None
