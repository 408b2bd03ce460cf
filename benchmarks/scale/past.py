"""Fills a stopped broker's store as weeks of service would have: registrations, readings and events."""

import asyncio
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import numpy as np

from benchmarks.scale.portfolio import STEP, Portfolio, quarter_hour
from broker.cli.store_access import attached, import_roster
from broker.clock import SteppedClock
from broker.context import Context
from broker.files.configuration import load_configuration
from broker.jobs.learn import learn
from broker.jobs.rollup import sum_page
from broker.jobs.split import split
from broker.oadr2 import wire
from broker.oadr2.mapping.event import from_wire
from broker.oadr2.mapping.report_offers import read_offer, report_request
from broker.policy.dispatching.dispatch import Answer
from broker.policy.events.main_signal import for_policy
from broker.policy.metering.event_load import Floats, Grid
from broker.policy.metering.folding import RawPage, SeriesId
from broker.policy.metering.ingest import ReadingsChange, Watermark
from broker.policy.metering.load_page import SLOTS
from broker.policy.metering.meters import Offer, layout_of
from broker.policy.metering.series import RawReading, SeriesKind
from broker.policy.timeline import DAY, HOUR
from broker.services.ids import new_id
from broker.simulator.events import shed_event
from broker.simulator.metering import usage_offer
from broker.store import batches
from broker.store.metering.pages import Page
from broker.store.records.dispatches import AckState, SiteDispatch
from broker.store.records.events import EventRecord, new_key
from broker.store.records.registrations import Registration

_STEP_S = int(STEP.total_seconds())


@dataclass(frozen=True, slots=True)
class Past:
    read_until: datetime
    requests: tuple[wire.ReportRequest, ...]
    """What every school has been asked to report."""


async def fill(portfolio: Portfolio, days: int, *, events: int = 0, unread: int = 0, corrections: bool = True) -> Past:
    """One event on each of the last `events` days. The last `unread` intervals are left for the schools to report.

    Without `corrections`, the meters' own readings, which only a new reading looks at, are left out.
    """
    configuration = load_configuration(portfolio.config)
    until = quarter_hour() - unread * STEP
    async with attached(configuration) as context:
        await import_roster(context, configuration)
        now = context.clock.now()
        offer, requests = read_offer([usage_offer(now)], _STEP_S, context.settings.limits, now)
        await _register(context, portfolio, offer, until)
        noon = quarter_hour().replace(hour=4, minute=0)  # In Taipei. Across midnight, an event would count twice.
        starts = [noon - DAY * back for back in range(events, 0, -1)]
        for page in Page.between(_STEP_S, (until - DAY * days).timestamp(), until.timestamp()) if days else ():
            grid = Grid(page.start, STEP, min(SLOTS, (until - page.start) // STEP))
            shedding = sum((grid.cover(start, start + HOUR) for start in starts), np.zeros(grid.slots))
            load_kw = portfolio.load_kw(grid) - np.outer(portfolio.capacity_kw / 2, shedding)
            ids = [site.id for site in portfolio.sites]
            await context.store.telemetry.import_load(ids, grid, load_kw, context.settings.retention, now)
            if corrections and grid.end > now - context.settings.retention.corrections:
                await _keep_readings(context, ids, offer, page, load_kw)
            await _roll_up(context, page)
        for start in starts:
            await _hold_event(replace(context, clock=SteppedClock(start - timedelta(minutes=10))), portfolio, start)
        await learn(context, "shed")
    return Past(until, tuple(map(report_request, requests)))


async def _register(context: Context, portfolio: Portfolio, offer: Offer, until: datetime) -> None:
    store = context.store
    for batch in batches(portfolio.sites):
        async with store.transaction() as tx:
            for site in batch:
                store.registrations.save(tx, site.id, Registration(new_id("reg")))
                store.registrations.seen.put(tx, site.id, context.clock.now().timestamp())
                store.reports.offers.put(tx, site.id, offer)
                store.readings.watermarks.put(tx, site.id, Watermark(until.timestamp()))


async def _keep_readings(context: Context, ids: list[str], offer: Offer, page: Page, load_kw: Floats) -> None:
    series = SeriesId(layout_of(offer.meters), 1, offer.meters[0].key, SeriesKind.INTERVAL)
    readings, kept, now = context.store.readings, context.settings.retention, context.clock.now()
    for batch in batches(list(zip(ids, (load_kw * (STEP / HOUR)).tolist(), strict=True))):
        async with context.store.transaction() as tx:
            states = await asyncio.gather(*(readings.state(tx, site_id) for site_id, _ in batch))
            for state, (_, energies_kwh) in zip(states, batch, strict=True):
                raw = [RawReading(page.start_s + n * _STEP_S, _STEP_S, kwh) for n, kwh in enumerate(energies_kwh)]
                change = ReadingsChange(state, state.watermark, None, {}, (), {page.number: RawPage([(series, raw)])})
                readings.save(tx, _STEP_S, [change], kept, now)


async def _roll_up(context: Context, page: Page) -> None:
    """Left to the broker, each old page would have it learn and settle again."""
    work = context.store.work
    version = await work.begin(page.roll_up, context.clock.now())
    await sum_page(context, page)
    async with context.store.transaction() as tx:
        work.finish(tx, page.roll_up, version, None)


async def _hold_event(context: Context, portfolio: Portfolio, start: datetime) -> None:
    """It is split by the broker's own job, and accepted by every school. Settling it is left to be done."""
    store, now, key = context.store, context.clock.now(), new_key()
    template = from_wire(shed_event(start, portfolio.target_kw))
    event = for_policy(template, context.programs["shed"], key, 0, now)
    async with store.transaction() as tx:
        store.events.save(tx, EventRecord(event, template.event_id, 0, "shed", "local", now), template, now)
    await split(context, key)
    for batch in batches([dispatch for dispatch, _ in (await store.dispatches.latest(key)).values()]):
        async with store.transaction() as tx:
            for dispatch in batch:
                store.dispatches.answer(tx, SiteDispatch(key, AckState.NONE, dispatch, None), Answer(1, 0, True, now))
                store.outbox.of(dispatch.site_id).drop(tx)
