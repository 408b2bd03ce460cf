"""Offers and readings as schools send them, and the load that the broker makes of them."""

import math
from datetime import timedelta

from broker.oadr2 import wire
from broker.policy.metering.event_load import Grid
from tests.support.rig import MORNING, QUARTER


def point(r_id="energy", unit=wire.KWH, report_type="usage", source=None, rate=(1, 3600), **fields):
    return wire.ReportDescription(
        r_id=r_id,
        report_type=report_type,
        unit=unit,
        data_source=wire.Target(resource_ids=tuple(source.split())) if source else None,
        sampling_rate=rate and wire.SamplingRate(*(timedelta(seconds=seconds) for seconds in rate)),
        **{"reading_type": "Direct Read"} | fields,
    )


def offer(*points, specifier="usage", name="TELEMETRY_USAGE", kept=timedelta(days=1)):
    name = name and f"METADATA_{name}"
    return wire.Report(report_specifier_id=specifier, name=name, created_at=MORNING, duration=kept, descriptions=points)


def interval(start, duration=QUARTER, **values):
    readings = (value if isinstance(value, wire.Reading) else wire.Reading(r, value) for r, value in values.items())
    return wire.ReportInterval(start=start, duration=duration, readings=tuple(readings))


async def offering(rig, *offers, site_id="S001"):
    """A school that has made these offers, and what it was asked for."""
    school = await rig.school(site_id)
    return school, (await school.offer_reports(offers)).requests


async def update(rig, school, request, *intervals, **fields):
    """The eiResponse to one report."""
    ids = {"report_specifier_id": request.report_specifier_id, "report_request_id": request.report_request_id}
    report = wire.Report(**ids | {"created_at": rig.clock.now(), "intervals": intervals} | fields)
    return (await school.send(wire.UpdateReport("update-1", (report,), school.ven_id))).response


async def stored_kwh(rig, start, slots, site_id="S001", step=QUARTER):
    """By slot, with None for unknown."""
    load_kw = await rig.store.telemetry.load_kw([site_id], Grid(rig.at(start), step, slots))
    return [None if math.isnan(kw) else round(kw * (step / timedelta(hours=1)), 6) for kw in load_kw[0].tolist()]
