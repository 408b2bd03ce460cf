"""What is on record of one school: its readings, its events, and its raw messages."""

from datetime import date, datetime

from fastapi import APIRouter

from broker.ops.api.context import Api
from broker.ops.api.messages import Message, messages_of
from broker.ops.api.models import ApiModel, Day, Load, Paged, ResultPage, grid_of
from broker.ops.permissions import allow
from broker.policy.event import EventKey
from broker.policy.settlement.delivery import Outcome
from broker.policy.timeline import YEAR, Window

router = APIRouter(tags=["sites"])


class SiteReadings(ApiModel):
    day: date
    load: Load


class SiteEvent(ApiModel):
    event_key: EventKey
    event_id: str
    program: str | None
    start: datetime
    test: bool
    outcome: Outcome
    hours: float
    asked_kwh: float | None
    delivered_kwh: float | None
    payment: float | None


@router.get("/sites/{site_id:path}/readings")
@allow(confined=True)
async def get_site_readings(api: Api, site_id: str, day: Day | None = None) -> SiteReadings:
    """One day's load; by default today's."""
    site = await api.site(site_id)
    calendar = api.calendar_of(site.program)
    day = day or calendar.day_of(api.now)
    grid = grid_of(Window.of_day(day, calendar.zone), api.settings.telemetry.interval)
    (load_kw,) = (await api.store.telemetry.load_kw([site.id], grid)).tolist()
    return SiteReadings(day=day, load=Load.measured(grid, load_kw))


@router.get("/sites/{site_id:path}/events")
@allow(confined=True)
async def list_site_events(api: Api, site_id: str, paging: Paged) -> ResultPage[SiteEvent]:
    """Those of the last year, latest first. Earlier ones are in the settlement's download."""
    site = await api.site(site_id)
    found = [
        SiteEvent(
            event_key=record.key,
            event_id=record.event_id,
            program=record.program,
            start=record.event.start,
            test=record.event.test,
            outcome=row.outcome,
            hours=row.hours,
            asked_kwh=row.asked_kwh if row.hours else None,
            delivered_kwh=row.delivered_kwh,
            payment=row.payment,
        )
        for record in reversed(await api.store.events.starting(api.now - YEAR))
        if (row := await api.store.settlements.rows(record.key).get(site.id))
    ]
    return paging.page(paging.cut(found), len(found))


@router.get("/sites/{site_id:path}/messages")
@allow(confined=True)
async def list_site_messages(api: Api, site_id: str, paging: Paged) -> ResultPage[Message]:
    return await messages_of(api, (await api.site(site_id)).id, paging)
