"""Applies the retention settings to pages that are already stored, whose expiry was set when they were written."""

import asyncio
import re
from datetime import datetime

from broker.settings import Retention
from broker.store.metering.pages import Page
from broker.store.redis.database import Database, key

_PAGE_KEY = re.compile(key(r"(readings|load|totals)", r"(\d+)", r"(-?\d+)"))


async def apply(db: Database, retention: Retention, now: datetime) -> None:
    """Deletes the pages that are past it, and moves the expiry of the rest. A full Redis accepts both commands."""
    kept = {"readings": retention.corrections, "load": retention.readings, "totals": retention.readings}
    cursor = None
    # The index of pages will not do: it forgets a page as soon as a shorter retention is in force.
    while cursor != b"0":
        cursor, names = await db.call("SCAN", cursor or 0, "MATCH", key("*", "[0-9]*", "*[0-9]"), "COUNT", 1000)
        changes = []
        for found in filter(None, (_PAGE_KEY.fullmatch(name.decode(errors="replace")) for name in names)):
            name, kind, page = found[0], found[1], Page(int(found[2]), int(found[3]))
            left_s = page.life_left_s(kept[kind], now)
            changes.append(db.call("EXPIRE", name, left_s) if left_s > 0 else db.call("UNLINK", name))
        await asyncio.gather(*changes)
