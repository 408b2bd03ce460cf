"""Learns a programme's baseline from its schools' readings: each night, and when older readings change."""

import asyncio
import logging
from collections import Counter
from collections.abc import Sequence
from datetime import date, datetime

from broker.context import Context
from broker.policy.baseline.days import PastLoad
from broker.policy.baseline.profile import Profiles, SchoolDayLoads, profiles_of, whole_days
from broker.policy.baseline.training import LearnedModel, Training, training_days, training_sample
from broker.policy.metering.event_load import Fallback
from broker.policy.metering.load_page import SLOTS
from broker.policy.programs.program import Program
from broker.policy.site import ProgramId, SiteId
from broker.policy.state import SiteState
from broker.policy.timeline import DAY, HOUR, SECOND, at_wall_clock
from broker.store import Store, Transaction, batches
from broker.store.metering.event_load import PastReader
from broker.store.metering.pages import Page
from broker.store.queue.work import Kind, Task

log = logging.getLogger(__name__)

_LATE_READINGS = HOUR / 2
"""How long a day's last readings are waited for."""
_PAUSE = 2 * SECOND
"""An import changes many days at once, and one run serves them all."""


async def learn(context: Context, subject: str) -> datetime | None:
    store, program = context.store, context.programs.get(subject)
    if not program:
        async with store.transaction() as tx:
            store.models.forget(tx, ProgramId(subject))
            store.models.ready.delete(tx, [ProgramId(subject)])
        return None
    today = program.day_of(context.clock.now())
    sites = await program_schools(store, program)
    if program.baseline.method == "learned":
        await _learn_model(store, program, sites, today)
    else:
        async with store.transaction() as tx:
            store.models.forget(tx, program.id)
    await _note_ready(store, program, sites, today)
    async with store.transaction() as tx:
        store.forecasts.refresh(tx, program.id, context.clock.now())
    return at_wall_clock(today + DAY, _LATE_READINGS, program.zone)


def schedule(context: Context, tx: Transaction, at: datetime) -> None:
    for program in context.programs:
        context.store.work.schedule(tx, Task(Kind.LEARN, program.id), at)


def after_roll_up(context: Context, tx: Transaction, page: Page) -> None:
    """Readings for a page that is long past are history, which the night's run has not seen."""
    now = context.clock.now()
    if page.start + SECOND * page.step_s * SLOTS + _LATE_READINGS < now:
        schedule(context, tx, now + _PAUSE)


async def program_schools(store: Store, program: Program) -> list[SiteState]:
    """By ID, with no more than a baseline needs: their opt schedules."""
    sites = [site for site in await store.sites.all() if site.program == program.id and not site.retired]
    return [SiteState(site, opts=opts) for site, opts in zip(sites, await store.opts.in_force(sites), strict=True)]


async def _learn_model(store: Store, program: Program, sites: Sequence[SiteState], today: date) -> None:
    await _save_profiles(store, program, sites, today)
    model = await _fit(store, program, sites, today)
    async with store.transaction() as tx:
        store.models.table.put(tx, program.id, model)
    fallbacks = Counter(fit.value for fit in model.by_hour if isinstance(fit, Fallback))
    log.info("learned the baseline", extra={"program": program.id, "schools": len(sites), "hours_without": fallbacks})


async def _note_ready(store: Store, program: Program, sites: Sequence[SiteState], today: date) -> None:
    """Stores, for the onboarding checklist, which schools have the days of readings that a baseline needs."""
    least_days, ready = program.baseline.least_days, list[SiteId]()
    reader = await PastReader.open(store, program, whole_days(program, today, 2 * least_days))
    for batch in batches(sites):
        days = await asyncio.to_thread(SchoolDayLoads.of, await reader.read(batch))
        counts = (days.ordinals > 0).sum(axis=1).tolist()
        ready += [state.site.id for state, count in zip(batch, counts, strict=True) if count >= least_days]
    async with store.transaction() as tx:
        store.models.ready.put(tx, program.id, ready)


async def _save_profiles(store: Store, program: Program, sites: Sequence[SiteState], today: date) -> None:
    def today_and_tomorrow(past: PastLoad) -> dict[date, Profiles]:
        days = SchoolDayLoads.of(past)
        return {day: profiles_of(days, day.toordinal(), program.baseline.least_days) for day in (today, today + DAY)}

    reader = await PastReader.open(store, program, whole_days(program, today))
    for batch in batches(sites):
        by_day = await asyncio.to_thread(today_and_tomorrow, await reader.read(batch))
        async with store.transaction() as tx:
            store.models.save_profiles(tx, program.id, [state.site.id for state in batch], by_day)
    await store.models.keep_only(program.id, {state.site.id for state in sites})


async def _fit(store: Store, program: Program, sites: Sequence[SiteState], today: date) -> LearnedModel:
    reader = await PastReader.open(store, program, training_days(program, today))
    past = await reader.read([sites[number] for number in training_sample(sites)])
    return await asyncio.to_thread(lambda: Training(program, past).model(today))
