"""Replaces a large hash all at once, without blocking Redis while it is written."""

import secrets
from collections.abc import Mapping
from typing import Any

from broker.store.redis.connection import Argument
from broker.store.redis.database import Database, Transaction, batches, key

STAGED = key("staged", "")
_ABANDONED_AFTER_S = 600


async def replace_hash(db: Database, tx: Transaction, name: str, fields: Mapping[Any, Argument]) -> None:
    """Writes the fields under another name now, a batch at a time. The transaction only has to rename that."""
    tx.add("UNLINK", name)
    if not fields:
        return
    staged = STAGED + secrets.token_hex(8)
    for batch in batches(list(fields.items())):
        async with db.transaction() as writing:
            writing.add("HSET", staged, *(part for pair in batch for part in pair))
            writing.add("EXPIRE", staged, _ABANDONED_AFTER_S)
    tx.expect(len(fields), "HLEN", staged)
    tx.add("RENAME", staged, name)
    tx.add("PERSIST", name)
