"""Applies what the operator says about a school's meters to all of its stored load."""

import asyncio

from msgspec.structs import replace

from broker.context import Context
from broker.policy.metering import folding
from broker.policy.metering.ingest import ReadingsChange, current_doubt
from broker.policy.metering.meters import NO_OFFER
from broker.policy.metering.validation.corrections import Corrections
from broker.policy.metering.validation.step import SiteLoad, validate
from broker.policy.site import Site
from broker.store import Transaction
from broker.store.metering.pages import stored_pages


async def set_corrections(context: Context, tx: Transaction, site: Site, corrections: Corrections) -> None:
    """Replaces a school's corrections and judges its load again; sums, reports and settlements then follow.

    Nothing that was reported is lost, so setting the earlier corrections undoes it. The transaction conflicts if a
    reading or another correction came meanwhile: try again.
    """
    store, settings, now = context.store, context.settings, context.clock.now()
    state = replace(await store.readings.state(tx, site.id), corrections=corrections)
    offer = await store.reports.offers.get(site.id) or NO_OFFER
    slowest_s = max((meter.period_s for meter in offer.meters), default=0)
    watermark = replace(state.watermark, usuals={})
    store.readings.save_corrections(tx, state, corrections)
    oldest_s = (now - settings.retention.readings).timestamp()
    for pages in await stored_pages(store.db, oldest_s, now.timestamp() + 86_400):
        step_s, numbers = pages[0].step_s, [page.number for page in pages]
        stored = await store.readings.loads(site.id, step_s, numbers)
        raw_pages = await store.readings.raw_pages(site.id, step_s, numbers)
        load = SiteLoad(stored, step_s, site.capacity_kw, state.corrections)
        await asyncio.to_thread(folding.refold, load, raw_pages, folding.reach_of(step_s, slowest_s))
        changed = await asyncio.to_thread(validate, load, numbers)
        doubt = current_doubt(load, state.doubt, watermark, stored.keys())
        change = ReadingsChange(state, watermark, doubt, changed, stored.keys())
        store.readings.save(tx, step_s, [change], settings.retention, now)
        state = replace(state, doubt=doubt)
