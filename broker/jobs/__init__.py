"""Queued work: load from the store, call the policy, save."""

import asyncio
from functools import partial

from broker.context import Context, retry_while_unavailable, run_periodically
from broker.jobs import availability, forecast, learn, notify, prune, rollup, settle, split
from broker.jobs.orphans import cancel_orphans
from broker.jobs.worker import JobFunction, Worker
from broker.store.queue.work import Kind, Task

JOBS: dict[Kind, JobFunction] = {
    Kind.SPLIT: split.split,
    Kind.REVIEW: split.review,
    Kind.AVAILABILITY: availability.availability,
    Kind.ROLL_UP: rollup.roll_up,
    Kind.SETTLE: settle.settle,
    Kind.PRUNE: prune.prune,
    Kind.LEARN: learn.learn,
    Kind.FORECAST: forecast.forecast,
    Kind.NOTIFY: notify.notify,
    Kind.WATCH_OUTAGES: notify.watch_outages,
}


async def run(context: Context) -> None:
    await retry_while_unavailable(partial(prune.prune, context))  # First, and not as a job: a full Redis queues none.
    followed = None

    async def follow_policy() -> None:
        nonlocal followed
        if (reloads := context.programs.reloads) != followed:
            await cancel_orphans(context)
            await _schedule_upkeep(context)
            followed = reloads

    await retry_while_unavailable(follow_policy)
    following = asyncio.create_task(run_periodically(follow_policy, every_s=0.2))
    try:
        await Worker(context, JOBS, prepare=context.refresh_calendar).run()
    finally:
        following.cancel()


async def _schedule_upkeep(context: Context) -> None:
    store, now = context.store, context.clock.now()
    async with store.transaction() as tx:
        store.work.schedule(tx, Task(Kind.PRUNE), now)
        for program in context.programs:  # Its policy may have changed.
            store.opts.changed(tx, program.id, now)
        learn.schedule(context, tx, now)
        notify.schedule_watches(context, tx)
        for event_key in await settle.outdated(context):
            store.work.schedule(tx, Task(Kind.SETTLE, event_key), now)
