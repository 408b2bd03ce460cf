"""The people who may log in to the console and the API."""

import unicodedata
from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal

from broker.store.redis.database import Database, Transaction, key
from broker.store.redis.table import Table

UserRole = Literal["admin", "operator", "viewer"]


@dataclass(frozen=True, slots=True)
class User:
    name: str
    role: UserRole
    groups: tuple[str, ...]
    """The groups of schools that the user is confined to. Empty for the whole portfolio."""
    password_hash: str = field(repr=False)
    added_at: datetime


class Users:
    def __init__(self, db: Database) -> None:
        self._table: Table[str, User] = Table(db, key("users"), User)
        self.count = self._table.count

    async def get(self, name: str, tx: Transaction | None = None) -> User | None:
        """The user, if any. With `tx`, that transaction commits only if the user is still the same."""
        return await self._table.get(folded_name(name), tx)

    async def all(self) -> list[User]:
        """Every user, in order of name."""
        return [user for _, user in sorted((await self._table.all()).items())]

    def put(self, tx: Transaction, user: User) -> None:
        self._table.put(tx, folded_name(user.name), user)

    def delete(self, tx: Transaction, user: User) -> None:
        self._table.delete(tx, [folded_name(user.name)])


def folded_name(name: str) -> str:
    """The name without case or width, which a telephone's keyboard changes unasked."""
    return unicodedata.normalize("NFKC", name).strip().casefold().encode(errors="backslashreplace").decode()
