"""Takes on the utility's requests for reports, and keeps their number bounded."""

import contextlib
from collections.abc import Collection, Mapping
from dataclasses import replace

from broker.context import Context
from broker.errors import BrokerError
from broker.policy.metering.subscription import Specifier, Subscription
from broker.store import Conflict, Transaction
from broker.store.records.reports import ReportProgress

CORRECTED_REPORTS = 1000
"""How many of a request's latest reports can still be corrected."""


class SubscriptionIdInUse(BrokerError):
    """Another request with the same ID is still open."""


class TooManySubscriptions(BrokerError):
    """`limits.reports` requests are open."""


def admit(
    context: Context, subscription: Subscription, held: Mapping[str, ReportProgress], earlier: ReportProgress | None
) -> ReportProgress:
    """Returns the progress to store for a request, beside those `held`. A repeat of `earlier` returns that.

    Raises SubscriptionIdInUse or TooManySubscriptions.
    """
    if earlier and is_pending(earlier) and not earlier.final:
        if earlier.subscription.fingerprint == subscription.fingerprint:
            return earlier
        if subscription.id in held:
            raise SubscriptionIdInUse("the ID belongs to another request; cancel that one first")
    if len(pending(held)) >= (most := context.settings.limits.reports):
        raise TooManySubscriptions(f"at most {most} requests may be open")
    return ReportProgress(subscription, _first_report(context, subscription))


def save(context: Context, tx: Transaction, held: Mapping[str, ReportProgress], changed: Collection[str]) -> None:
    """Stores the `changed` of the requests `held`, and has the next round look at them."""
    table = context.store.reports.requests
    table.put_many(tx, {name: held[name] for name in changed})
    # Requests that have run out are kept only for corrections, and make way for new ones.
    over = sorted((name for name in held if not is_pending(held[name])), key=lambda n: -held[n].subscription.made_at)
    table.delete(tx, over[context.settings.limits.reports :])
    context.store.reports.wake(tx)


def end(context: Context, tx: Transaction, names: Collection[str]) -> None:
    """Ends requests at once, with no last report."""
    context.store.reports.requests.delete(tx, names)
    context.store.reports.wake(tx)


async def mark_lapsed(context: Context, names: Collection[str]) -> None:
    """Notes that the utility may no longer want these requests. They go on until it refuses or replaces them."""
    table = context.store.reports.requests
    while True:
        with contextlib.suppress(Conflict):  # A report went out meanwhile.
            async with context.store.transaction() as tx:
                for name in names:
                    if progress := await table.get(name, tx):
                        table.put(tx, name, replace(progress, lapsed=True))
            return


def is_pending(progress: ReportProgress) -> bool:
    """Returns whether a request has reports still to come, corrections aside."""
    return progress.final or progress.subscription.has_report(progress.next_report)


def pending(held: Mapping[str, ReportProgress]) -> list[str]:
    return sorted(name for name, progress in held.items() if is_pending(progress))


def _first_report(context: Context, subscription: Subscription) -> int:
    """A window that began long ago is served only from where corrections still reach."""
    now = subscription.made_at
    if subscription.specifier is Specifier.HISTORY:
        return 0
    if subscription.specifier in (Specifier.STATUS, Specifier.METADATA, Specifier.CAPACITY):
        return subscription.report_at(now)
    since = now - context.settings.retention.corrections.total_seconds()
    return max(subscription.report_at(since), subscription.report_at(now) - CORRECTED_REPORTS)
