"""The console's log-ins, kept here so that every replica honours them. They expire in real time."""

import time
from datetime import timedelta

from broker.store.redis.database import Database, Transaction, key

LIFETIME = timedelta(days=7)

_KEPT = 10_000
_EXPIRIES = key("sessions")


class Sessions:
    def __init__(self, db: Database) -> None:
        self._db = db

    def open(self, tx: Transaction, name: str) -> None:
        tx.add("ZADD", _EXPIRIES, time.time() + LIFETIME.total_seconds(), name)
        tx.add("ZREMRANGEBYRANK", _EXPIRIES, 0, -_KEPT - 1)

    async def is_open(self, name: str) -> bool:
        return float(await self._db.call("ZSCORE", _EXPIRIES, name) or 0) > time.time()

    def close(self, tx: Transaction, name: str) -> None:
        tx.add("ZREM", _EXPIRIES, name)
