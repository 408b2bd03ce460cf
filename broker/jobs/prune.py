"""Removes events that are past their retention. Everything else expires by itself, or is bounded."""

from datetime import datetime

from broker.context import Context
from broker.policy.timeline import DAY


async def prune(context: Context, _: str) -> datetime:
    store, now = context.store, context.clock.now()
    still_open = {record.key for record in await store.events.open()}
    for record in await store.events.ended_before(now - context.settings.retention.events):
        if record.key not in still_open:
            async with store.transaction() as tx:
                await store.events.forget(tx, record)
                store.dispatches.forget(tx, record.key)
                store.settlements.forget(tx, record.key)
                store.opts.told.delete(tx, [f"event {record.key}"])
    return now + DAY
