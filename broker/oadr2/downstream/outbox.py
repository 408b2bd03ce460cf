"""Chooses the next message from a site's outbox, for a poll or a courier alike."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from typing import NamedTuple

from broker.context import Context
from broker.oadr2 import wire
from broker.oadr2.downstream import event
from broker.store import Conflict
from broker.store.records.dispatches import AckState, SiteDispatch
from broker.store.records.outbox import EVENTS, REREGISTER, DeliveryMode, OutboxMessage
from broker.store.records.sites import SiteSnapshot

_PROMPT_REPEATS = 2
_LONGEST_WAIT = timedelta(minutes=10)


class Outgoing(NamedTuple):
    letter: OutboxMessage
    message: wire.DistributeEvent | bytes
    follow_up: OutboxMessage | None
    """What takes the letter's place once it is sent."""
    last_word_on: Sequence[SiteDispatch] = ()
    """Events that are over, and are told only once: VENs need not answer those."""


def sendable(snapshot: SiteSnapshot) -> list[OutboxMessage]:
    """A site that is not registered is sent nothing but the request to register."""
    return [letter for letter in snapshot.letters if snapshot.registration or letter.slot == REREGISTER]


async def next_outgoing(context: Context, snapshot: SiteSnapshot, *, polled: bool = False) -> Outgoing | None:
    now, times_sent = context.clock.now(), context.store.outbox.times_sent
    due = (letter for letter in sendable(snapshot) if letter.is_due(now))
    # News goes before repeats, so that one unanswered letter holds up no other.
    for letter in sorted(due, key=lambda letter: (times_sent(snapshot.site.id, letter) > 0, letter.rank)):
        if letter.slot != EVENTS:
            assert letter.payload
            if not polled:  # A push goes out before `mark_sent` commits.
                await context.store.db.confirm_reads()
            return Outgoing(letter, letter.payload.encode(), _repeat(context, snapshot, letter, now))
        listing = await event.list_events(context, snapshot)
        follow_up = _repeat(context, snapshot, letter, now) if listing.unanswered else listing.next_letter()
        message = event.poll_reply(context, listing) if polled else event.distribution(context, listing)
        draft = Outgoing(letter, message, follow_up, listing.cut_short)
        # A 2.0a VEN keeps no clock of its own, so it is also told when its last event has ended.
        if listing.listed or (letter.not_before and snapshot.profile == "2.0a"):
            return draft
        await mark_sent(context, snapshot, draft)
    return None


async def current_events(context: Context, snapshot: SiteSnapshot) -> wire.DistributeEvent:
    return event.distribution(context, await event.list_events(context, snapshot))


async def mark_sent(context: Context, snapshot: SiteSnapshot, draft: Outgoing) -> None:
    again, alone = draft.follow_up, len(snapshot.letters) == 1 and not draft.last_word_on
    if alone and again and again.slot == EVENTS and again.sent == 1 and again.is_due(context.clock.now()):
        # It stays due and holds up no other. Most schools answer at once, so the count is not worth a write.
        context.store.outbox.note_first_sending(snapshot.site.id, again)
        return
    with contextlib.suppress(Conflict):  # Answered or replaced meanwhile.
        async with context.store.transaction() as tx:
            context.store.outbox.replace(tx, snapshot.site.id, snapshot.as_stored(draft.letter), draft.follow_up)
            for held in draft.last_word_on:
                context.store.dispatches.mark(tx, held.event_key, held.dispatch, AckState.DONE)


def _repeat(context: Context, snapshot: SiteSnapshot, letter: OutboxMessage, now: datetime) -> OutboxMessage | None:
    """A reply can be lost on its way, so a letter is repeated until it is answered."""
    sent = context.store.outbox.times_sent(snapshot.site.id, letter) + 1
    if letter.tries and sent >= letter.tries:
        return None
    wait = context.settings.downstream.poll_every / 2
    if not snapshot.registration or snapshot.registration.mode is not DeliveryMode.PULL:
        wait = min(wait * 2 ** min(sent - 1, 10), _LONGEST_WAIT)
    elif sent <= _PROMPT_REPEATS:
        wait = timedelta(0)  # Not for ever, or a VEN that polls until nothing is left would never stop.
    return replace(letter, sent=sent, not_before=now + wait)
