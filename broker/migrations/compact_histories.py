"""Turns the lines of each school's history from objects into arrays."""

from typing import Any

import msgspec

from broker.policy.state import Participation
from broker.store.records.dispatches import Dispatches
from broker.store.redis.database import Database, batches


async def convert(db: Database) -> None:
    histories = Dispatches(db).histories
    for site_ids in batches(sorted(await histories.names())):
        stored = await histories.as_part(list[Any]).many(site_ids)
        if old := {site_id: lines for site_id, lines in stored.items() if lines and isinstance(lines[0], dict)}:
            async with db.transaction() as tx:
                histories.put_many(tx, {site_id: tuple(map(_converted, lines)) for site_id, lines in old.items()})


def _converted(line: dict[str, Any]) -> Participation:
    values = [line.get(field.name, field.default) for field in msgspec.structs.fields(Participation)]
    return msgspec.convert(values, Participation)
