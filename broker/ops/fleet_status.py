"""How each programme stands now: its schools by link state, the capacity at hand, and its activations."""

import asyncio
import math
import time
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import date, datetime
from weakref import WeakKeyDictionary

from broker.context import Context, run_periodically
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
_FRESH_S = 5
_RECOUNT_EVERY_S = 30
_OLDEST_S = 90
_PAUSE_PER_COUNT = 10
"""After a count, rest this many times as long as it took."""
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
    return await _caches.setdefault(context.store, _StatusCache()).latest(context)


async def status_of(context: Context, sites: Iterable[Site]) -> FleetStatus:
    """Counts these schools and their capacity, now."""
    now = context.clock.now()
    members: dict[ProgramId, list[Site]] = {program.id: [] for program in context.programs}
    for site in sites:
        members.setdefault(site.program, []).append(site)
    return FleetStatus(now, {each: await _program_status(context, each, members[each], now) for each in members})


async def keep_fresh(context: Context) -> None:
    """Counts every half minute, so that nobody has to wait, if this process has a console or the gauges to serve."""
    count = _caches.setdefault(context.store, _StatusCache())

    async def recount() -> None:
        ops = context.settings.ops
        if count.age_s > _RECOUNT_EVERY_S and (ops.token or ops.read_only_token or await context.is_leader(LEADER)):
            await asyncio.shield(count.start(context))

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


class _StatusCache:
    def __init__(self) -> None:
        self._sites = 0
        self._last: FleetStatus | None = None
        self._ended_s, self._took_s = -math.inf, 0.0
        self._counting: asyncio.Task[FleetStatus] | None = None

    @property
    def age_s(self) -> float:
        return time.monotonic() - self._ended_s

    async def latest(self, context: Context) -> FleetStatus:
        if await context.store.sites.table.count() <= _ALWAYS_FRESH_SITES:
            return await self._count(context)
        if not self._last or self.age_s > _OLDEST_S or self._sites <= _ALWAYS_FRESH_SITES:
            return await asyncio.shield(self.start(context))
        if self.age_s > max(_FRESH_S, _PAUSE_PER_COUNT * self._took_s):
            self.start(context)
        return self._last

    def start(self, context: Context) -> asyncio.Task[FleetStatus]:
        if not self._counting:
            self._counting = asyncio.create_task(self._count(context))
            self._counting.add_done_callback(self._ended)
        return self._counting

    def stop(self) -> None:
        if self._counting:
            self._counting.cancel()

    def _ended(self, counting: asyncio.Task[FleetStatus]) -> None:
        self._counting = None
        if not counting.cancelled():
            counting.exception()  # A count that keeps failing grows too old, and then its caller gets the error.

    async def _count(self, context: Context) -> FleetStatus:
        started_s, roster = time.monotonic(), await context.store.sites.all()
        self._last = await status_of(context, roster)
        self._sites, self._ended_s = len(roster), time.monotonic()
        self._took_s = self._ended_s - started_s
        return self._last


_caches: WeakKeyDictionary[Store, _StatusCache] = WeakKeyDictionary()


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
