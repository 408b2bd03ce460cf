"""Queued work: load from the store, call the policy, save."""

from functools import partial

from broker.context import Context, retry_while_unavailable
from broker.jobs import availability, learn, prune, rollup, settle, split
from broker.jobs.orphans import cancel_orphans
from broker.jobs.worker import Job, Worker
from broker.store.queue.work import Kind, Task

JOBS: dict[Kind, Job] = {
    Kind.SPLIT: split.split,
    Kind.REVIEW: split.review,
    Kind.AVAILABILITY: availability.availability,
    Kind.ROLL_UP: rollup.roll_up,
    Kind.SETTLE: settle.settle,
    Kind.PRUNE: prune.prune,
    Kind.LEARN: learn.learn,
}


async def run(context: Context) -> None:
    await retry_while_unavailable(partial(prune.prune, context))  # First, and not as a job: a full Redis queues none.
    await retry_while_unavailable(partial(cancel_orphans, context))
    await retry_while_unavailable(partial(_schedule_upkeep, context))
    await Worker(context, JOBS).run()


async def _schedule_upkeep(context: Context) -> None:
    store, now = context.store, context.clock.now()
    async with store.transaction() as tx:
        store.work.schedule(tx, Task(Kind.PRUNE), now)
        for program in context.programs:  # Its policy may have changed.
            store.opts.changed(tx, program.id, now)
        learn.schedule(context, tx, now)
        for event_key in await settle.outdated(context):
            store.work.schedule(tx, Task(Kind.SETTLE, event_key), now)
