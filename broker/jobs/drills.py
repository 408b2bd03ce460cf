"""Cancels the drills that stand in a real event's way."""

import logging

from broker.context import Context
from broker.i18n import Text
from broker.policy.dispatching.drills import gives_way
from broker.policy.programs.program import Program
from broker.store.access.audit import Entry
from broker.store.records.events import EventRecord

log = logging.getLogger(__name__)


async def cancel_drills(context: Context, real: EventRecord, program: Program) -> list[EventRecord]:
    """Cancels and returns the drills that overlap `real`. Their schools are free once each has been decided again."""
    store, now = context.store, context.clock.now()
    cancelled = []
    for drill in await store.events.open():
        if drill.is_drill and drill.program == program.id and gives_way(drill.event, real.event, program, now):
            async with store.transaction() as tx:
                await store.events.expect_unchanged(tx, drill)
                store.events.save(tx, drill.cancelled(now), None, now)
                store.audit.record(
                    tx, Entry(now, "broker", "", "event.give_way", drill.event_id, Text.of(real.event_id))
                )
            cancelled.append(drill.cancelled(now))
            log.warning("a drill gave way to an event", extra={"drill": drill.event_id, "event_id": real.event_id})
    return cancelled
