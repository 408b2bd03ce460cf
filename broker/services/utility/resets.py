"""What becomes of events and opts when the broker leaves the utility, or the utility forgets the broker."""

from broker.context import Context
from broker.services.utility.intake import cancel_all_but
from broker.store import Transaction
from broker.store.records.utility import Operation


async def release_events(context: Context) -> None:
    """Cancels the utility's live events as the broker leaves, since no cancellation could reach it afterwards."""
    records = await context.store.events.open()
    if any(record.source == "utility" and record.is_live(context.clock.now()) for record in records):
        async with context.store.transaction() as tx:
            await cancel_all_but(context, tx, ())
            context.store.utility.responses.drop(tx)


async def start_afresh(context: Context, tx: Transaction) -> None:
    """Allows for a utility that has lost its state: it is sent the opts again, and may number its events anew."""
    store = context.store
    store.opts.sent.drop(tx)
    store.utility.inherited.drop(tx)
    store.utility.inherited.put_many(tx, {each.key: True for each in await store.events.open()})


def forget_utility(context: Context, tx: Transaction) -> None:
    """Erases the registration, and all that the utility has asked to be told."""
    store = context.store
    store.utility.erase(tx)
    store.reports.requests.drop(tx)
    store.reports.replies.drop(tx)
    store.utility.failures.delete(tx, [Operation.REPORTS])
