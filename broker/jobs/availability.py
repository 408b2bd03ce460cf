"""Works out when a whole programme is unavailable, for the opts that are sent to the utility."""

import asyncio
from datetime import datetime

from broker.context import Context
from broker.policy.programs.season import unavailable_dates
from broker.policy.site import ProgramId
from broker.policy.timeline import Window
from broker.store.records import states

_DAYS_AHEAD = 200
"""Schools choose their dates before May, for a season that ends with October."""


async def availability(context: Context, program_id: str) -> datetime | None:
    store, now = context.store, context.clock.now()
    if not (program := context.programs.get(program_id)):
        return None
    today = program.day_of(now)
    sites = await states.load(store, program.id, now, context.settings.downstream.offline_after)
    dates = await asyncio.to_thread(unavailable_dates, program, sites, today, _DAYS_AHEAD)
    recorded = [
        window
        for schedule in await store.opts.for_programs.get(program.id) or ()
        if not schedule.opt_in and not schedule.lapsed
        for window in schedule.windows
    ]
    days = [Window.of_day(date, program.zone) for date in dates]
    async with store.transaction() as tx:
        windows = _without_overlaps([*recorded, *days])
        store.opts.unavailable.put(tx, ProgramId(program_id), tuple(each for each in windows if each.end > now))
    return Window.of_day(today, program.zone).end


def _without_overlaps(windows: list[Window]) -> list[Window]:
    """Rule 201 lets a utility refuse a schedule whose windows overlap."""
    merged: list[Window] = []
    for window in sorted(windows, key=lambda window: window.start):
        if merged and window.start < merged[-1].end:
            merged[-1] = Window(merged[-1].start, max(merged[-1].end, window.end))
        else:
            merged.append(window)
    return merged
