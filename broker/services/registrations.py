"""Registers and unregisters sites, and records whether those that are pushed to can be reached."""

from broker.context import Context
from broker.policy.site import Site
from broker.services.ids import new_id
from broker.store import Conflict, Transaction
from broker.store.queue.work import Kind, Task
from broker.store.records.outbox import DeliveryMode
from broker.store.records.outbox_messages import EventList, OutboxMessage, RegisterAgain, Unregister
from broker.store.records.registrations import Registration

_TRIES = 3


def register(context: Context, tx: Transaction, site: Site, registration: Registration) -> None:
    """Stores a new or renewed registration, and queues the site's dispatches for it."""
    context.store.registrations.save(tx, site.id, registration)
    context.store.outbox.post(tx, [site.id], OutboxMessage(EventList()))
    _review(context, tx, site)


def unregister(context: Context, tx: Transaction, site: Site) -> None:
    """Deletes a site's registration, outbox and offer of reports.

    Its opt-outs, answers and readings stay: they decide what it is paid.
    """
    store = context.store
    store.registrations.erase(tx, site.id)
    store.reports.offers.delete(tx, [site.id])
    store.reports.recurrences.delete(tx, [site.id])
    store.reports.last_requests.delete(tx, [site.id])
    store.telemetry.statuses.delete(tx, [site.id])
    store.telemetry.capacities.delete(tx, [site.id])
    _review(context, tx, site)


async def ask_to_register(context: Context, site: Site, mode: DeliveryMode, address: str) -> None:
    """Asks a site that is not registered to register. Raises Conflict if it has done so meanwhile.

    The request stays in the outbox until the site registers, so that its back-off outlasts an acknowledgement.
    """
    store = context.store
    async with store.transaction() as tx:
        if await store.registrations.table.get(site.id, tx):
            raise Conflict
        store.outbox.post(tx, [site.id], OutboxMessage(RegisterAgain(), address=address))
        store.outbox.deliver_by(tx, site.id, mode)


def ask_to_register_again(context: Context, tx: Transaction, site: Site) -> None:
    """Asks a registered site to renew its registration, which stands whether or not it does."""
    context.store.outbox.post(tx, [site.id], OutboxMessage(RegisterAgain(), tries=_TRIES))


def ask_to_unregister(context: Context, tx: Transaction, site: Site, registration: Registration) -> None:
    """Asks a site to end its registration, which stands until the site confirms."""
    context.store.outbox.post(tx, [site.id], OutboxMessage(Unregister(registration.id), new_id("req")))


async def record_reachable(context: Context, site: Site, reachable: bool) -> None:
    """Stores a change in whether a site can be pushed to, and has its programme's events reviewed."""
    store = context.store
    if await store.registrations.is_reachable(site.id) != reachable:
        async with store.transaction() as tx:
            store.registrations.set_reachable(tx, site.id, reachable)
            if reachable:
                store.outbox.wake(tx, [site.id])
            _review(context, tx, site)


def _review(context: Context, tx: Transaction, site: Site) -> None:
    context.store.work.schedule(tx, Task(Kind.REVIEW, site.program), context.clock.now())
    context.store.forecasts.refresh(tx, site.program, context.clock.now())
