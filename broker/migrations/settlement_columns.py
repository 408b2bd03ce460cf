"""Adds to each event's settlement the columns that the pages and files sum."""

from broker.store.records.settlements import Settlements
from broker.store.redis.database import Database


async def convert(db: Database) -> None:
    settlements = Settlements(db)
    for event_key in sorted(await settlements.table.names()):
        if not (await settlements.columns(event_key)).site_ids:
            rows = await settlements.rows(event_key).all()
            await settlements.save_rows(event_key, [rows[site_id] for site_id in sorted(rows)])
