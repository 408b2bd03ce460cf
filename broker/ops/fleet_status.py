"""How each programme stands now: its schools by link state, the capacity at hand, and its activations."""

import asyncio
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import date, datetime
from functools import partial
from weakref import WeakKeyDictionary

from broker.context import Context, run_periodically
from broker.ops.recent_results import RecentResult
from broker.policy.dispatching.opts import Opts
from broker.policy.programs.program import Program
from broker.policy.programs.season import ActivationCount, available_kw, period_progress
from broker.policy.site import ProgramId, Site
from broker.policy.state import SiteState
from broker.policy.timeline import DAY
from broker.store import Store, batches
from broker.store.records.registrations import Connectivity
from broker.store.records.utility import LEADER

_ALWAYS_FRESH_SITES = 500
_RECOUNT_EVERY_S = 30
_PRESENCE_BATCH = 2000
_AVAILABILITY_BATCH = 100
_PAUSE_S = 0.005


@dataclass(frozen=True, slots=True)
class ProgramStatus:
    schools: Mapping[Connectivity, int]
    """How many schools are in each state. Every state is present."""
    capacity_kw: float
    """The capacity agreed by the schools that are not retired."""
    available_kw: float
    """The capacity of the schools that could be dispatched now, whatever the programme's calendar says."""
    links: Mapping[str, Connectivity]
    """Each school's connectivity, by site ID."""


@dataclass(frozen=True, slots=True)
class FleetStatus:
    taken_at: datetime
    programs: Mapping[ProgramId, ProgramStatus]
    """The programmes of the policies, in their order, then any that only the roster still names."""


async def fleet_status(context: Context) -> FleetStatus:
    """Counts the schools and their capacity. Above 500 schools it returns the last count, and recounts meanwhile."""
    return await _recent(context.store).latest(partial(_count, context))


async def status_of(context: Context, sites: Iterable[Site]) -> FleetStatus:
    """Counts these schools and their capacity, now."""
    now = context.clock.now()
    members: dict[ProgramId, list[Site]] = {program.id: [] for program in context.programs}
    for site in sites:
        members.setdefault(site.program, []).append(site)
    return FleetStatus(now, {each: await _program_status(context, each, members[each], now) for each in members})


async def keep_fresh(context: Context) -> None:
    """Counts every half minute, so that nobody has to wait, if this process has a console or the gauges to serve."""
    count = _recent(context.store)

    async def recount() -> None:
        ops = context.settings.ops
        if count.age_s > _RECOUNT_EVERY_S and (ops.token or ops.read_only_token or await context.is_leader(LEADER)):
            await asyncio.shield(count.start(partial(_count, context)))

    try:
        await run_periodically(recount, every_s=2)
    finally:
        count.stop()


async def activations(context: Context, program: Program, day: date | None = None) -> ActivationCount:
    """The programme's progress in the period of `day`, or of today. The utility's events count, once begun."""
    events, now = context.store.events, context.clock.now()
    day = day or program.day_of(now)
    period = program.period_of(day).window
    begun = await events.starting(period.start - DAY, min(now, period.end))
    records = {record.key: record for record in begun if record.program == program.id and record.source == "utility"}
    plans = await events.plans.many(list(records))
    return period_progress(program, [(records[key].event, plan.served) for key, plan in plans.items()], day)


def _recent(store: Store) -> RecentResult[FleetStatus]:
    return _caches.setdefault(store, RecentResult(store.sites, _ALWAYS_FRESH_SITES))


async def _count(context: Context) -> FleetStatus:
    return await status_of(context, await context.store.sites.all())


_caches: WeakKeyDictionary[Store, RecentResult[FleetStatus]] = WeakKeyDictionary()


async def _program_status(context: Context, program_id: ProgramId, members: list[Site], now: datetime) -> ProgramStatus:
    store, program = context.store, context.programs.get(program_id)
    links: dict[str, Connectivity] = {}
    dispatchable_kw = 0.0
    all_opts = await store.opts.in_force(members) if members else []
    for sites, opts in zip(batches(members, _PRESENCE_BATCH), batches(all_opts, _PRESENCE_BATCH), strict=True):
        presence = await store.registrations.presence(sites, now, context.settings.downstream.offline_after)
        links.update((site.id, present.connectivity) for site, present in zip(sites, presence, strict=True))
        dispatchable = [
            (site, schedules)
            for site, present, schedules in zip(sites, presence, opts, strict=True)
            if present.connectivity is Connectivity.ONLINE
            and present.registration
            and not present.registration.report_only
        ]
        dispatchable_kw += await _available_kw(store, program, dispatchable, now) if program else 0
    schools = Counter(links.values())
    capacity_kw = sum(site.capacity_kw for site in members if not site.retired)
    return ProgramStatus({link: schools[link] for link in Connectivity}, capacity_kw, dispatchable_kw, links)


async def _available_kw(store: Store, program: Program, sites: list[tuple[Site, Opts]], now: datetime) -> float:
    """The capacity that could be dispatched now. It is costly, so it pauses between batches to let requests by."""
    total_kw = 0.0
    for number, batch in enumerate(batches(sites, _AVAILABILITY_BATCH)):
        await asyncio.sleep(_PAUSE_S if number else 0)
        histories = await store.dispatches.histories.many([site.id for site, _ in batch])
        states = [SiteState(site, opts=opts, history=histories.get(site.id, ())) for site, opts in batch]
        total_kw += available_kw(program, states, now)
    return total_kw
