"""Removes events and readings that are past their retention. Everything else expires by itself, or is bounded."""

import contextlib
import logging
from datetime import datetime

from broker.context import Context
from broker.policy.timeline import DAY
from broker.store import Conflict, Denied
from broker.store.admin import retention

log = logging.getLogger(__name__)


async def prune(context: Context, _: str = "") -> datetime:
    """Prunes, on a full Redis too, since a shorter retention is the way out of that."""
    store, now = context.store, context.clock.now()
    still_open = {record.key for record in await store.events.open()}
    for record in await store.events.ended_before(now - context.settings.retention.events):
        if record.key not in still_open:
            with contextlib.suppress(Conflict):  # Another worker is doing the same.
                async with store.transaction() as tx:
                    tx.allow_when_full()
                    await store.events.forget(tx, record)
                    store.dispatches.forget(tx, record.key)
                    store.settlements.forget(tx, record.key)
                    store.notices.forget(tx, record.key)
                    store.opts.sent.delete(tx, [f"event {record.key}"])
    try:
        await retention.apply(store.db, context.settings.retention, now)
    except Denied as error:
        log.warning("stored readings keep the retention that they were written with", extra={"error": str(error)})
    return now + DAY
