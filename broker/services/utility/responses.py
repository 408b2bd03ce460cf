"""The responses that the utility's events require, and when each is due."""

import asyncio
from collections.abc import Mapping
from dataclasses import replace
from datetime import timedelta

from broker.context import Context
from broker.store.records.utility import PendingResponse

_WAIT_FOR_DECISIONS = timedelta(seconds=3)
"""Rule 12 would have one list of events answered in one message, but one slow split must not hold up the others."""
_CHECK_EVERY_S = 0.05


async def due_responses(context: Context) -> dict[str, PendingResponse]:
    """The responses to send now, by event ID. One is due once its event is decided, and whenever that changes.

    It waits briefly for the events that have only just arrived.
    """
    while (due := await _due_unless_deciding(context)) is None:
        await asyncio.sleep(_CHECK_EVERY_S)
    return due


async def mark_sent(context: Context, sent: Mapping[str, PendingResponse]) -> None:
    """Records the responses as sent, except where the utility has listed the event anew in the meantime."""
    table = context.store.utility.responses
    async with context.store.transaction() as tx:
        for event_id, response in sent.items():
            stored = await table.get(event_id, tx)
            if stored and stored == replace(response, opt_in=stored.opt_in, reason=stored.reason):
                table.put(tx, event_id, replace(response, sent=True))


async def _due_unless_deciding(context: Context) -> dict[str, PendingResponse] | None:
    """The responses that are due, or None while a decision is worth waiting for."""
    now = context.clock.now()
    responses = await context.store.utility.responses.all()
    plans = await context.store.events.plans.many([each.event_key for each in responses.values() if each.event_key])
    due = {}
    for event_id, response in responses.items():
        plan = plans.get(response.event_key) if response.event_key else None
        if response.event_key and not (plan and plan.revision >= response.revision):
            if now - response.received_at < _WAIT_FOR_DECISIONS:
                return None
        elif not response.sent or (plan and plan.opt_in != response.opt_in):
            due[event_id] = replace(response, opt_in=plan.opt_in, reason=plan.reason) if plan else response
    return due
