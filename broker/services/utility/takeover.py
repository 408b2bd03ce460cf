"""Finds the local event that one of the utility's takes over."""

from collections.abc import Collection
from datetime import datetime, timedelta

from broker.policy.event import Event, EventKey
from broker.policy.programs.program import Program
from broker.policy.timeline import DAY, ZERO
from broker.store import Transaction
from broker.store.records.events import EventRecord, Events

_LONGEST_LOCAL = 7 * DAY


async def overlapping_local_event(
    events: Events,
    tx: Transaction,
    sent: Event,
    program: Program,
    known: EventRecord | None,
    taken: Collection[EventKey],
) -> EventRecord | None:
    """The programme's local event that overlaps `sent` the most. It may be over, or stopped early; never a drill."""
    until = sent.start + DAY if sent.window.open_ended else sent.window.end
    nearby = await events.starting(sent.start - _LONGEST_LOCAL, until)
    candidates = [
        each
        for each in nearby
        if each.source == "local" and not each.is_drill and each.program == program.id and each.key not in taken
        if _overlap(each, sent) > ZERO and not (known and _ran_beside(known, each))
    ]
    best = max(candidates, key=lambda each: (not each.event.cancelled, _overlap(each, sent)), default=None)
    if best:
        await events.expect_unchanged(tx, best)
    return best


def may_take_over(known: EventRecord | None, now: datetime) -> bool:
    """Whether the utility's event can still change places: once it has begun, it has a settlement of its own."""
    return not known or (not known.withdrawn and (known.event.cancelled or now < known.event.start))


def _ran_beside(known: EventRecord, local: EventRecord) -> bool:
    """Whether both already stood for the same time, so that the operator meant them to be two."""
    return not known.event.cancelled and _overlap(local, known.event) > ZERO


def _overlap(local: EventRecord, event: Event) -> timedelta:
    return min(local.ends_at, event.window.end) - max(local.event.start, event.start)
