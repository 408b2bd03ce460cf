"""The declared days, with a version by which each process tells that its copy is stale."""

import secrets
from collections.abc import Iterable

from broker.policy.programs.declared_days import NO_DAYS, DeclaredDay, DeclaredDays
from broker.store.redis.database import Database, Transaction, key
from broker.store.redis.table import Table

_VERSION = key("calendar", "version")


class Calendar:
    def __init__(self, db: Database) -> None:
        self._db = db
        self._table: Table[str, DeclaredDay] = Table(db, key("calendar"), DeclaredDay)
        self._version: bytes | None = None
        self._days = NO_DAYS

    async def days(self) -> DeclaredDays:
        """The same object until a day is declared or withdrawn."""
        if (version := await self._db.call("GET", _VERSION)) != self._version:
            stored = await self._db.call("HVALS", self._table.key)
            self._version, self._days = version, DeclaredDays(filter(None, map(self._table.read, stored)))
        return self._days

    def save(self, tx: Transaction, declared: Iterable[DeclaredDay], withdrawn: Iterable[DeclaredDay]) -> None:
        self._table.delete(tx, map(_field, withdrawn))
        self._table.put_many(tx, {_field(each): each for each in declared})
        tx.add("SET", _VERSION, secrets.token_hex(8))  # Not a count, which a restored backup could repeat.


def _field(declared: DeclaredDay) -> str:
    return f"{declared.day} {declared.group}"
