"""The portfolio at a glance."""

from collections.abc import Mapping, Sequence
from datetime import datetime

from fastapi import APIRouter

from broker.ops.api.context import Api, ApiContext
from broker.ops.api.events import EventSummary, summaries
from broker.ops.api.models import ApiModel, Load, grid_of
from broker.ops.api.own_share import load_of, summed_load
from broker.ops.api.policy import get_policy
from broker.ops.api.system.jobs import dead_lettered_jobs
from broker.ops.api.system.utility import UtilityLink, get_utility
from broker.ops.fleet_status import activations, fleet_status, status_of
from broker.ops.language import LocalizedText
from broker.ops.permissions import allow
from broker.policy.programs.season import ActivationCount
from broker.policy.timeline import HOUR, Window
from broker.store.records.registrations import Connectivity

router = APIRouter(tags=["overview"])

_MOST_EVENTS = 20


class ProgramStanding(ApiModel):
    program: str
    schools: Mapping[Connectivity, int]
    capacity_kw: float
    available_kw: float
    """The capacity of the schools that could be dispatched now, whatever the calendar says."""
    progress: ActivationCount | None
    """Null for a programme that only the roster still names."""


class Overview(ApiModel):
    now: datetime
    counted_at: datetime
    """A large portfolio's schools are counted in the background."""
    utility: UtilityLink | None
    """Null for a confined user."""
    programs: Sequence[ProgramStanding]
    load: Load
    """Today's, as metered."""
    events: Sequence[EventSummary]
    """The events to come or running, earliest first, then those that ended today."""
    jobs_set_aside: int
    policy_refusal: LocalizedText | None
    """Why the policy files as they now stand are not in force."""


@router.get("/overview")
@allow(confined=True)
async def get_overview(api: Api) -> Overview:
    """For a confined user, every figure is that of their own schools."""
    confined, calendar = bool(api.caller.groups), api.calendar_of()
    if confined:
        status = await status_of(api.context, (await api.directory.sites()).values())
    else:
        status = await fleet_status(api.context)
    programs = [
        ProgramStanding(
            program=name,
            schools=count.schools,
            capacity_kw=count.capacity_kw,
            available_kw=count.available_kw,
            progress=await activations(api.context, api.programs[name]) if name in api.programs else None,
        )
        for name, count in status.programs.items()
        if count.links or not confined
    ]
    day = Window.of_day(calendar.day_of(api.now), calendar.zone)
    records = {each.key: each for each in await api.store.events.starting(day.start, day.end)}
    records |= {each.key: each for each in await api.store.events.open() if each.ends_at > day.start}
    in_order = sorted(await api.visible(records.values()), key=lambda each: (each.ends_at <= api.now, each.event.start))
    return Overview(
        now=api.now,
        counted_at=status.taken_at,
        utility=None if confined else await get_utility(api),
        programs=programs,
        load=await _load(api, day),
        events=await summaries(api, in_order[:_MOST_EVENTS]),
        policy_refusal=None if confined else (await get_policy(api)).refusal,
        jobs_set_aside=0 if confined else len(await dead_lettered_jobs(api)),
    )


async def _load(api: ApiContext, day: Window) -> Load:
    grid = grid_of(day, api.settings.telemetry.interval)
    if api.caller.groups:
        return await load_of(
            api, [site.id for site in (await api.directory.sites()).values() if not site.retired], grid
        )
    energy = await api.store.telemetry.portfolio(None, grid)
    return summed_load(api, grid, energy.kwh / (grid.step / HOUR), energy.coverage)
