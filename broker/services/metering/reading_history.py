"""Imports schools' past load, beside their live readings."""

import asyncio
import contextlib
from collections.abc import Mapping, Sequence
from datetime import timedelta

from msgspec.structs import replace

from broker.context import Context
from broker.policy.metering.imports import ImportOutcome, LoadSeries, Slotted, merge, slotted
from broker.policy.metering.ingest import IngestState, ReadingsChange, current_doubt
from broker.policy.metering.validation.step import SiteLoad
from broker.policy.metering.validation.usual import pages_remembered
from broker.policy.site import Site, SiteId
from broker.store import Conflict, batches

_SITES_A_TRANSACTION = 10
"""With 120 days each, Redis is then held up for a few milliseconds."""
_ATTEMPTS = 20


async def import_history(
    context: Context,
    series: Mapping[Site, LoadSeries],
    *,
    authoritative: bool = False,
    dry_run: bool = False,
    sum_after: timedelta = timedelta(),
) -> dict[SiteId, ImportOutcome]:
    """Validates and stores each school's load, all of a school or none of it. A repeat changes nothing.

    `authoritative` load is the utility's own: it is believed, and only more of the same replaces it.
    The portfolio's sums may wait for `sum_after`.
    """
    outcomes: dict[SiteId, ImportOutcome] = {}
    step_s = int(context.settings.telemetry.interval.total_seconds())
    oldest_s = (context.clock.now() - context.settings.retention.readings).timestamp()
    for sites in batches(list(series), _SITES_A_TRANSACTION):
        new = await asyncio.to_thread(list, (slotted(series[site], step_s, oldest_s) for site in sites))
        outcomes |= await _import_until_stored(context, sites, new, authoritative, dry_run, sum_after)
    return outcomes


async def _import_until_stored(
    context: Context,
    sites: Sequence[Site],
    new: Sequence[Slotted],
    authoritative: bool,
    dry_run: bool,
    sum_after: timedelta,
) -> dict[SiteId, ImportOutcome]:
    with contextlib.suppress(Conflict):
        return await _import(context, sites, new, authoritative, dry_run, sum_after)
    # A live reading came meanwhile. One school at a time leaves less room for the next.
    outcomes: dict[SiteId, ImportOutcome] = {}
    for site, its_load in zip(sites, new, strict=True):
        for attempts_left in reversed(range(_ATTEMPTS)):
            try:
                outcomes |= await _import(context, [site], [its_load], authoritative, dry_run, sum_after)
                break
            except Conflict:
                if not attempts_left:
                    raise
    return outcomes


async def _import(
    context: Context,
    sites: Sequence[Site],
    new: Sequence[Slotted],
    authoritative: bool,
    dry_run: bool,
    sum_after: timedelta,
) -> dict[SiteId, ImportOutcome]:
    readings, tx = context.store.readings, context.store.transaction()
    step_s = int(context.settings.telemetry.interval.total_seconds())
    outcomes: dict[SiteId, ImportOutcome] = {}

    def merged(site: Site, state: IngestState, stored: dict[int, bytes], slots: Slotted) -> ReadingsChange:
        load = SiteLoad(stored, step_s, site.capacity_kw, state.corrections)
        pages, outcomes[site.id] = merge(load, slots, authoritative=authoritative)
        doubt = current_doubt(load, state.doubt, state.watermark, slots.pages)
        # What is usual must be learned anew.
        return ReadingsChange(state, replace(state.watermark, usuals={}), doubt, pages, stored.keys())

    states = await asyncio.gather(*(readings.state(tx, site.id) for site in sites))
    wanted = (range(each.pages.start - pages_remembered(step_s) - 1, each.pages.stop + 2) for each in new)
    stored = await asyncio.gather(*(readings.loads(site.id, step_s, n) for site, n in zip(sites, wanted, strict=True)))
    changes = await asyncio.to_thread(list, map(merged, sites, states, stored, new))
    if not dry_run and (changes := [change for change in changes if change.loads]):
        async with tx:
            readings.save(tx, step_s, changes, context.settings.retention, context.clock.now(), sum_after)
    return outcomes
