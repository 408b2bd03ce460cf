"""Queues the notices that are due: about one event, and about outages. Sending them is not a job's work."""

from datetime import datetime

from broker.context import Context
from broker.policy.event import EventKey
from broker.policy.notices import READINGS_DUE_WITHIN
from broker.policy.timeline import MINUTE
from broker.services.notices import operators, outages, schools
from broker.services.notices.wording import EventWording
from broker.store import Transaction
from broker.store.queue.work import Kind, Task

_SCHOOLS, _UTILITY = "schools", "utility"
_CHECKS_IN_AN_OUTAGE = 4


async def notify(context: Context, event_key: EventKey) -> datetime | None:
    """Compares the event with what each reader was last told, so that a repeat of the job sends nothing."""
    settings = context.settings.notify
    if not (record := await context.store.events.table.get(event_key)):
        return None
    program = context.programs.get_or_stand_in(record.program, "relay")
    words = EventWording(record, program, settings.public_url)
    if settings.email:
        await schools.tell_of_dispatches(context, words)
    if settings.operators:
        await operators.tell_of_event(context, words)
    settlement = await context.store.settlements.table.get(event_key)
    if not (settings.email and settlement and settlement.over):
        return None
    last_call = record.ends_at + READINGS_DUE_WITHIN
    again_at = last_call if context.clock.now() < last_call else None
    await schools.tell_of_results(context, words)
    return again_at


async def watch_outages(context: Context, subject: str) -> datetime | None:
    settings, now = context.settings.notify, context.clock.now()
    if subject == _SCHOOLS and settings.email:
        await outages.tell_schools(context)
        return now + min(settings.school_down_after / _CHECKS_IN_AN_OUTAGE, 10 * MINUTE)
    if subject == _UTILITY and settings.operators:
        await outages.tell_operators(context)
        return now + min(settings.utility_down_after / _CHECKS_IN_AN_OUTAGE, MINUTE)
    return None


async def schedule(context: Context, event_key: EventKey) -> None:
    """Has an event's notices brought up to date, after its dispatches or its settlement may have changed."""
    if context.settings.notify.enabled:
        async with context.store.transaction() as tx:
            context.store.work.schedule(tx, Task(Kind.NOTIFY, event_key), context.clock.now())


def schedule_watches(context: Context, tx: Transaction) -> None:
    if context.settings.notify.enabled:
        for subject in (_SCHOOLS, _UTILITY):
            context.store.work.schedule(tx, Task(Kind.WATCH_OUTAGES, subject), context.clock.now())
