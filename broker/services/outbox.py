"""Chooses the next message from a site's outbox, for a poll and a push alike, and schedules its repeat.

A poll repeats an unanswered message twice at once, and then every half poll period.
"""

import contextlib
from dataclasses import replace
from datetime import datetime, timedelta
from typing import NamedTuple

from broker.context import Context
from broker.services import dispatches
from broker.store import Conflict
from broker.store.records.outbox import DeliveryMode
from broker.store.records.outbox_messages import EVENTS, REREGISTER, OutboxMessage
from broker.store.records.sites import SiteSnapshot

_PROMPT_REPEATS = 2
_LONGEST_WAIT = timedelta(minutes=10)


class Outgoing(NamedTuple):
    """A message that is to be sent now."""

    message: OutboxMessage
    follow_up: OutboxMessage | None
    """What takes its place in the outbox once it is sent."""
    listing: dispatches.Listing | None = None
    """The site's dispatches, if the message is an `EventList`."""


def sendable(snapshot: SiteSnapshot) -> list[OutboxMessage]:
    """Returns the messages that may be sent. A site that is not registered is only asked to register."""
    return [message for message in snapshot.outbox if snapshot.registration or message.key == REREGISTER]


async def next_outgoing(context: Context, snapshot: SiteSnapshot, *, polled: bool = False) -> Outgoing | None:
    """Returns the first message that is due. New ones go before repeats, so an unanswered one delays no other."""
    if not snapshot.outbox:
        return None
    now = context.clock.now()
    times_sent = context.store.outbox.times_sent
    due = (message for message in sendable(snapshot) if message.is_due(now))
    for message in sorted(due, key=lambda each: (times_sent(snapshot.site.id, each) > 0, each.priority)):
        if message.key != EVENTS:
            if not polled:  # A push goes out before `mark_sent` commits.
                await context.store.db.confirm_reads()
            return Outgoing(message, _repeat(context, snapshot, message, now))
        listing = await dispatches.list_dispatches(context, snapshot)
        follow_up = _repeat(context, snapshot, message, now) if listing.unanswered else listing.next_update()
        outgoing = Outgoing(message, follow_up, listing)
        # A site without a clock is also told when its last event has ended, and a webhook what has left the list.
        is_webhook = snapshot.registration and snapshot.registration.mode is DeliveryMode.WEBHOOK
        if listing.listed or is_webhook or (message.not_before and not snapshot.capabilities.keeps_clock):
            return outgoing
        await mark_sent(context, snapshot, outgoing)
    return None


async def mark_sent(context: Context, snapshot: SiteSnapshot, outgoing: Outgoing) -> None:
    """Replaces the message with its follow-up, unless it has been answered or replaced meanwhile."""
    message, follow_up, listing = outgoing
    alone = listing and len(snapshot.outbox) == 1 and not dispatches.ended_by_sending(listing)
    if alone and follow_up and follow_up.sent == 1 and follow_up.is_due(context.clock.now()):
        # It stays due and delays no other. Most sites answer at once, so the count is not worth a write.
        context.store.outbox.note_first_sending(snapshot.site.id, follow_up)
        return
    with contextlib.suppress(Conflict):
        async with context.store.transaction() as tx:
            context.store.outbox.replace(tx, snapshot.site.id, snapshot.as_stored(message), follow_up)
            if listing:
                dispatches.record_sent(context, tx, listing)


def _repeat(context: Context, snapshot: SiteSnapshot, message: OutboxMessage, now: datetime) -> OutboxMessage | None:
    """Returns the message's next attempt, if it has one. A reply can be lost, so it is repeated until answered."""
    sent = context.store.outbox.times_sent(snapshot.site.id, message) + 1
    if message.tries and sent >= message.tries:
        return None
    wait = context.settings.downstream.poll_every / 2
    if not snapshot.registration or snapshot.registration.mode is not DeliveryMode.PULL:
        wait = min(wait * 2 ** min(sent - 1, 10), _LONGEST_WAIT)
    elif sent <= _PROMPT_REPEATS:
        wait = timedelta(0)  # Not for ever, or a site that polls until nothing is left would never stop.
    return replace(message, sent=sent, not_before=now + wait)
