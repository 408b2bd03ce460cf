"""EiEvent, as the VEN: takes in a distribution, and answers its events once they are decided."""

import asyncio
import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import timedelta

from broker.oadr2 import wire
from broker.oadr2.upstream.intake import EventIntake, cancel_all_but, is_cancellation
from broker.oadr2.upstream.vtn_client import RemoteError, UtilitySession, once
from broker.store.records.utility import PendingResponse

_WAIT_FOR_THE_REST = timedelta(seconds=3)
"""Rule 12 would have one distribution answered in one message, but one slow split must not hold up the others."""
_STILL_OWED_FOR = timedelta(minutes=10)
_LOOK_EVERY_S = 0.05


async def distribute_event(
    session: UtilitySession,
    message: wire.DistributeEvent,
    unreadable: Sequence[wire.UnreadableEvent],
    *,
    complete: bool,
) -> None:
    """Stores the whole distribution, with the answers that it is owed. `answer_events` sends those.

    It is not `complete` if it lists an event with no ID. That may be any event, so none is cancelled for its absence.
    """
    store, now = session.context.store, session.context.clock.now()
    listed: list[wire.EiEvent | wire.UnreadableEvent] = [*unreadable, *message.events]
    newest = {event.event_id: event for event in sorted(listed, key=lambda event: event.modification_number)}
    unsent = {event_id: each for event_id, each in (await store.utility.owed.all()).items() if not each.sent}
    # Rule 62: a cancellation or an error is answered even if the next distribution no longer lists its event.
    owed = {
        event_id: each
        for event_id, each in unsent.items()
        if event_id not in newest and not each.event_key and now - each.received_at < _STILL_OWED_FOR
    }
    async with store.transaction() as tx:
        # Cancellations are queued first, so that an event which replaces another finds its schools free.
        if complete:
            await cancel_all_but(session.context, tx, newest)
        intake = EventIntake(session, tx, now)
        for event_id, event in sorted(newest.items(), key=lambda item: not is_cancellation(item[1])):
            earlier = unsent.get(event_id)
            since = earlier.received_at if earlier and earlier.modification_number == event.modification_number else now
            answer = await intake.take(event, PendingResponse(event.modification_number, message.request_id, since))
            if event.response_required is wire.ResponseRequired.ALWAYS:
                owed[event_id] = answer
        store.utility.owed.drop(tx)
        store.utility.owed.put_many(tx, owed)


async def answer_events(session: UtilitySession) -> bool:
    """Answers each event once it is decided, and again whenever the decision changes."""
    while (due := await _due(session)) is None:
        await asyncio.sleep(_LOOK_EVERY_S)
    if due:
        await _send(session, due)
    return bool(due)


async def _due(session: UtilitySession) -> dict[wire.EventId, PendingResponse] | None:
    """None while a decision is worth waiting for."""
    store, now = session.context.store, session.context.clock.now()
    owed = await store.utility.owed.all()
    plans = await store.events.plans.many([each.event_key for each in owed.values() if each.event_key])
    due: dict[wire.EventId, PendingResponse] = {}
    for event_id, each in owed.items():
        plan = plans.get(each.event_key or "")
        if each.event_key and not (plan and plan.revision >= each.revision):
            if now - each.received_at < _WAIT_FOR_THE_REST:
                return None
        elif not each.sent or (plan and plan.opt_in != each.opt_in):
            due[event_id] = replace(each, opt_in=plan.opt_in, reason=plan.reason) if plan else each
    return due


async def _send(session: UtilitySession, due: Mapping[wire.EventId, PendingResponse]) -> None:
    async def done() -> None:
        table = session.context.store.utility.owed
        async with session.context.store.transaction() as tx:
            for event_id, each in due.items():
                held = await table.get(event_id, tx)
                if held and held == replace(each, opt_in=held.opt_in, reason=held.reason):
                    table.put(tx, event_id, replace(each, sent=True))

    async with once(done):
        try:
            await _say(session, due)
        except RemoteError:
            if len(due) > 1:  # Rule 48: the utility may object to only one of them.
                await _say_singly(session, due)
            raise


async def _say_singly(session: UtilitySession, due: Mapping[wire.EventId, PendingResponse]) -> None:
    for event_id, each in due.items():
        with contextlib.suppress(RemoteError):
            await _say(session, {event_id: each})


async def _say(session: UtilitySession, due: Mapping[wire.EventId, PendingResponse]) -> None:
    # Rule 42: the requestID goes in each event's response, and not in the whole's.
    await session.client.ask(wire.CreatedEvent(wire.ok(), session.ven_id, tuple(map(_response, due, due.values()))))


def _response(event_id: wire.EventId, owed: PendingResponse) -> wire.EventResponse:
    opt_type = wire.OptType.OPT_IN if owed.opt_in else wire.OptType.OPT_OUT
    return wire.EventResponse(
        event_id, owed.modification_number, opt_type, owed.code, owed.reason or "OK", owed.request_id
    )
