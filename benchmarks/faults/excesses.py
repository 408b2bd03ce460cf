"""Messages that pass each limit, and the largest that does not. Most are as costly to refuse as they can be made."""

import gzip
from dataclasses import replace
from datetime import datetime, timedelta
from typing import NamedTuple

from broker.oadr2 import wire
from broker.settings import Limits
from broker.simulator.events import plain_event
from broker.simulator.metering import usage_offer
from broker.simulator.school import School

LIMITS = Limits()

_MINUTE = timedelta(minutes=1)


class Input(NamedTuple):
    service: str
    body: bytes
    refusal: int | None = None
    """The HTTP status, or else the OpenADR code."""
    says: str = ""


def over_limit(school: School, now: datetime) -> dict[str, Input]:
    """For a school that has as many opt schedules as it may. Bodies that start like gzip are sent as gzip."""
    ven_id, offer, poll = school.ven_id, usage_offer(now), wire.encode(wire.Poll(school.ven_id))
    events = tuple(plain_event(now) for _ in range(10 * LIMITS.events))
    offers = tuple(replace(offer, report_specifier_id=f"r{number}") for number in range(10 * LIMITS.reports))
    points = tuple(replace(offer.descriptions[0], r_id=f"p{number}") for number in range(5 * LIMITS.data_points))
    windows = tuple(wire.TimeSpan(now + 2 * number * _MINUTE, _MINUTE) for number in range(LIMITS.intervals - 1))
    many_points = wire.RegisterReport("r", (replace(offer, descriptions=points),), ven_id)
    return {
        "body": Input("OadrPoll", poll + b" " * 16 * LIMITS.body_bytes, 413, "the body is over"),
        "inflated size": Input("OadrPoll", gzip.compress(b" " * 32 * LIMITS.inflated_bytes, 6), 413, "inflates"),
        "nesting": Input("OadrPoll", b"<a>" * 200 + b"<b/>" * 500_000 + b"</a>" * 200, 406, "nested"),
        "intervals": Input("EiReport", gzip.compress(readings(school, now, LIMITS.intervals + 1)), 406, "interval"),
        "events": Input("EiEvent", _packed(wire.DistributeEvent("r", "VTN", events)), 406, "oadrEvent"),
        "ID length": Input("OadrPoll", poll.replace(ven_id.encode(), b"V" * 4_000_000), 406, "characters"),
        "opt schedules": Input("EiOpt", wire.encode(schedule(school, now, "one more")), 469, "opt schedules"),
        "opt windows": Input("EiOpt", _packed(replace(schedule(school, now, "0"), windows=windows)), 469, "windows"),
        "reports": Input("EiReport", _packed(wire.RegisterReport("r", offers, ven_id)), 454, "reports"),
        "data points": Input("EiReport", _packed(many_points), 454, "data points"),
    }


def largest_allowed(school: School, now: datetime) -> list[bytes]:
    """The most readings, which are small under gzip, and a body of nearly the largest size."""
    most, each_bytes = readings(school, now, LIMITS.intervals), len(readings(school, now, 1000)) / 1000
    return [gzip.compress(most), readings(school, now, int(LIMITS.body_bytes / each_bytes))]


def readings(school: School, now: datetime, count: int) -> bytes:
    rows = [(now - (count - number) * _MINUTE, _MINUTE, 1) for number in range(count)]
    report = school.metering.report(school.metering.usage_request, rows)
    return wire.encode(wire.UpdateReport("r", (report,), school.ven_id))


def schedule(school: School, now: datetime, resource: str) -> wire.CreateOpt:
    """Schedules for different resources do not replace each other."""
    return wire.CreateOpt(
        request_id="r",
        opt_id=f"opt {resource}",
        opt_type=wire.OptType.OPT_OUT,
        opt_reason="notParticipating",
        ven_id=school.ven_id,
        created_at=now,
        windows=(wire.TimeSpan(now + timedelta(days=1), _MINUTE),),
        target=wire.Target(resource_ids=(resource,)),
    )


def _packed(message: wire.Message) -> bytes:
    return gzip.compress(wire.encode(message))
