"""Cancels the events whose programme the policy no longer has."""

import contextlib
import logging
from dataclasses import replace

from broker.context import Context
from broker.i18n import Text
from broker.policy.rejection import RejectionCause
from broker.store import Conflict
from broker.store.access.audit import Entry
from broker.store.records.events import EventRecord, StoredError

log = logging.getLogger(__name__)


async def cancel_orphans(context: Context) -> None:
    """Cancels them all. Run it only on a policy just read: an older one may lack a programme that was added since."""
    while orphans := [record for record in await context.store.events.open() if _is_orphan(context, record)]:
        with contextlib.suppress(Conflict):
            for record in orphans:
                await _cancel(context, record)


def _is_orphan(context: Context, record: EventRecord) -> bool:
    return record.program not in context.programs and record.binds_schools(context.clock.now())


async def _cancel(context: Context, record: EventRecord) -> None:
    store, now = context.store, context.clock.now()
    stopped = record.cancelled(now)
    if record.source == "utility":  # As a refusal, it is answered optOut, and judged again with each distribution.
        reason = Text("rejection.program_removed", program=record.program or "")
        stopped = replace(stopped, refusal=StoredError(RejectionCause.TARGET_MISMATCH, reason))
    async with store.transaction() as tx:
        await store.events.expect_unchanged(tx, record)
        store.events.save(tx, stopped, None, now)
        store.audit.record(
            tx, Entry(now, "broker", "", "event.call_off", record.event_id, Text.of(record.program or ""))
        )
    log.warning("an event has lost its programme", extra={"event_id": record.event_id, "program": record.program})
