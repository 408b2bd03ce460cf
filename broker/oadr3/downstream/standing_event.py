"""The event that each school always has. Every report belongs to an event, and baselines need readings every day."""

from datetime import UTC, datetime, timedelta
from functools import lru_cache

import msgspec

from broker.context import Context
from broker.oadr3 import codec
from broker.oadr3 import messages as m
from broker.oadr3.mapping.ids import object_id
from broker.oadr3.mapping.school_event import OPEN_ENDED
from broker.policy.site import Site

NAME = "Standing request for readings"
_PAYLOAD_TYPES = ("READING_INTERVAL_SECONDS", "EVENT_READING_INTERVAL_SECONDS")
"""The step of readings: as a rule, and while a dispatch runs. They are private, so that no device sheds on them."""
_ID_MARK = "__id__"
_TARGET_MARK = "__target__"


def id_of(site: Site) -> str:
    return object_id(f"readings-{site.id}")


def event_of(context: Context, site: Site, version: m.ApiVersion) -> m.EventObject:
    return _event(id_of(site), site.ven_id[:128], site.program, version, context.clock.now().year, _steps(context))


def body_of(context: Context, site: Site, version: m.ApiVersion) -> bytes:
    """Returns the event's JSON from a template, since it is all that an idle poll gets."""
    template = _template(site.program, version, context.clock.now().year, _steps(context))
    return template % (id_of(site).encode(), msgspec.json.encode(site.ven_id[:128]))


def _steps(context: Context) -> tuple[timedelta, ...]:
    telemetry = context.settings.telemetry
    return telemetry.interval, min(telemetry.event_interval, telemetry.interval)


@lru_cache(maxsize=256)
def _template(program_id: str, version: m.ApiVersion, year: int, steps: tuple[timedelta, ...]) -> bytes:
    body = codec.encode(_event(_ID_MARK, _TARGET_MARK, program_id, version, year, steps), version)
    return body.replace(_ID_MARK.encode(), b"%s", 1).replace(msgspec.json.encode(_TARGET_MARK), b"%s")


def _event(
    event_id: str, ven_name: str, program_id: str, version: m.ApiVersion, year: int, steps: tuple[timedelta, ...]
) -> m.EventObject:
    """Builds the event. It begins anew each year, so that every replica writes the same one and it never runs out."""
    start = datetime(year, 1, 1, tzinfo=UTC)
    period = m.IntervalPeriod(start, OPEN_ENDED)
    usage = m.ReportDescriptor(
        "USAGE",
        "DIRECT_READ",
        "KWH",
        frequency=0 if version is m.ApiVersion.V3_1 else -1,  # Only 3.1 can say "at any time".
        repeat=-1,
        report_intervals=m.ReportIntervalMode.OPEN_INTERVALS,
    )
    payloads = (
        m.ValuesMap(name, (int(step.total_seconds()),)) for name, step in zip(_PAYLOAD_TYPES, steps, strict=True)
    )
    return m.EventObject(
        id=event_id,
        created_date_time=start,
        modification_date_time=start,
        program_id=object_id(program_id),
        event_name=NAME,
        targets=(m.TargetLabel(ven_name, "VEN_NAME"),),
        report_descriptors=(usage,),
        payload_descriptors=tuple(map(m.EventPayloadDescriptor, _PAYLOAD_TYPES)),
        interval_period=period,
        intervals=(m.IntervalObject(0, tuple(payloads), period),),
    )
