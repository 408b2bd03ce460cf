"""The sites that log in with OAuth: their hashed secrets and tokens, and the objects that they keep here."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Literal, TypeVar, get_args

from broker.policy.site import SiteId
from broker.store.redis.database import Database, Transaction, batches, key
from broker.store.redis.table import Table

T = TypeVar("T")

ObjectKind = Literal["vens", "resources", "reports", "subscriptions", "notified"]


@dataclass(frozen=True, slots=True)
class OAuthClient:
    secret_hash: str
    issued_at: datetime
    earlier_hash: str = ""
    """The secret before a rotation, which works until the new one is first used."""
    tokens: dict[str, int] = field(default_factory=dict)
    """The real POSIX time at which each token expires, by its hash, oldest first."""


class OAuthClients:
    def __init__(self, db: Database) -> None:
        self._db = db
        self.table: Table[SiteId, OAuthClient] = Table(db, key("clients"), OAuthClient)

    def objects(self, site_id: SiteId, kind: ObjectKind, model: type[T]) -> Table[str, T]:
        """Returns a site's objects of one kind, by ID. Their model is the protocol's."""
        return Table(self._db, key("objects", kind, site_id), model)

    async def guard_objects(self, tx: Transaction, site_id: SiteId) -> None:
        """Conflicts if another transaction changes the site's objects. Call it before reading them."""
        versions: Table[SiteId, int] = Table(self._db, key("objects", "versions"), int)
        versions.put(tx, site_id, (await versions.get(site_id, tx) or 0) + 1)

    def expire_objects(self, tx: Transaction, site_id: SiteId, kind: ObjectKind, after: timedelta) -> None:
        tx.add("EXPIRE", key("objects", kind, site_id), int(after.total_seconds()))

    def erase(self, tx: Transaction, site_ids: Sequence[SiteId]) -> None:
        """Deletes the sites' secrets, tokens and objects."""
        self.table.delete(tx, site_ids)
        for batch in batches(site_ids):
            for kind in get_args(ObjectKind):
                tx.add("UNLINK", *(key("objects", kind, site_id) for site_id in batch))
