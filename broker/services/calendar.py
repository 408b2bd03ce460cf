"""Declares and withdraws days, and queues all the work that depends on them."""

from collections.abc import Sequence

from broker.context import Context
from broker.policy.baseline.days import LOOK_BACK
from broker.policy.programs.declared_days import DeclaredDay
from broker.policy.timeline import DAY
from broker.store import Transaction
from broker.store.queue.work import Kind, Task


async def declare(context: Context, tx: Transaction, days: Sequence[DeclaredDay]) -> None:
    """Each replaces what was declared for the same date and group. Days older than any kept event are dropped."""
    oldest = (context.clock.now() - context.settings.retention.events - LOOK_BACK).date()
    context.store.calendar.save(tx, days, [each for each in await context.store.calendar.days() if each.day < oldest])
    await _queue_work(context, tx, days)


async def withdraw(context: Context, tx: Transaction, days: Sequence[DeclaredDay]) -> None:
    context.store.calendar.save(tx, (), days)
    await _queue_work(context, tx, days)


async def _queue_work(context: Context, tx: Transaction, days: Sequence[DeclaredDay]) -> None:
    """Dispatches and the utility's opts; and what was learned from, or settled against, these days."""
    store, now = context.store, context.clock.now()
    first, last = min(each.day for each in days), max(each.day for each in days)
    for program in context.programs:
        store.opts.changed(tx, program.id, now)
        if program.baseline.method == "learned" and first <= program.day_of(now):
            store.work.schedule(tx, Task(Kind.LEARN, program.id), now)
    for record in await store.events.starting(now - context.settings.retention.readings):
        if first - DAY <= record.event.start.date() <= last + LOOK_BACK + DAY:  # A day to spare, for any time zone.
            store.work.schedule(tx, Task(Kind.SETTLE, record.key), now)
