"""Makes a regional broker's `portfolio` point its only meter. Format 1 added each programme's part of it as well."""

from dataclasses import replace

from broker.policy.metering.meters import Meter
from broker.policy.metering.subscription import Specifier
from broker.policy.programs.program import PORTFOLIO
from broker.store import batches
from broker.store.records.reports import Reports
from broker.store.redis.database import Database

_OWN_REPORTS = {specifier.value for specifier in Specifier}


async def convert(db: Database) -> None:
    table = Reports(db).offers
    changed = {
        site_id: replace(offer, meters=whole, history=_whole(offer.history))
        for site_id, offer in (await table.all()).items()
        if (whole := _whole(offer.meters))
    }
    for batch in batches(list(changed.items())):
        async with db.transaction() as tx:
            table.put_many(tx, dict(batch))


def _whole(meters: tuple[Meter, ...]) -> tuple[Meter, ...]:
    """Returns the portfolio's meter as a new offer would give it, or nothing if it is absent or already converted."""
    return tuple(
        replace(meter, resources=(), is_sum=True)
        for meter in meters
        if meter.specifier_id in _OWN_REPORTS
        and meter.r_id == PORTFOLIO
        and meter.resources == (f"resource_id {PORTFOLIO}",)
    )
