"""Sums one page of the schools' load by programme.

A change of roster shows in a day's sums only when that day next gets a reading.
"""

import asyncio
from datetime import datetime

import numpy as np

from broker.context import Context
from broker.jobs import learn
from broker.policy.metering.rollup import NOTHING, Total, total_of
from broker.policy.site import ProgramId
from broker.store.metering.pages import Page

_REST_PER_SCHOOL_S = 0.0005
"""A run costs more with each school, so the rest after it grows too."""
_LONGEST_REST_S = 2


async def roll_up(context: Context, subject: str) -> datetime | None:
    """Every reading makes its page due. Resting between runs lets one run serve the many that arrive together."""
    page = Page.named(subject)
    await asyncio.sleep(await context.store.telemetry.rest_left_s(page))
    await sum_page(context, page)
    return None


async def sum_page(context: Context, page: Page) -> None:
    store = context.store
    totals: dict[ProgramId, Total] = {}
    batches = await store.sites.batched()
    for program, site_ids, retired in batches:
        schools = await store.telemetry.page(page, site_ids)
        totals[program] = totals.get(program, NOTHING) + total_of(schools, np.array(retired))
    now = context.clock.now()
    rest_s = _REST_PER_SCHOOL_S * sum(len(batch.ids) for batch in batches)
    async with store.transaction() as tx:
        store.telemetry.save_totals(tx, page, totals, context.settings.retention, now)
        store.telemetry.rest(tx, page, min(rest_s, _LONGEST_REST_S))
        store.reports.wake(tx)
        await store.events.resettle(tx, page.start, now)
        learn.after_roll_up(context, tx, page)
