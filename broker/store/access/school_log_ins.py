"""The log-in links and sessions of the schools' page. Only hashes are kept, and they expire in real time."""

import hashlib
import time
from collections.abc import Collection
from datetime import timedelta
from typing import NewType

from broker.store.redis.database import Database, Transaction, batches, key

ContactId = NewType("ContactId", str)
"""Stands for an email address, in keys, links and cookies."""

_KEPT = 20
"""The most links, and the most sessions, for one address. A new one ends the oldest."""


def contact_id(address: str) -> ContactId:
    return ContactId(_digest(address.lower())[:32])


class ContactSecrets:
    """One kind of expiring secret, kept by contact."""

    def __init__(self, db: Database, prefix: str, lifetime: timedelta) -> None:
        self._db = db
        self._prefix = prefix
        self.lifetime = lifetime

    def add(self, tx: Transaction, contact: ContactId, secret: str) -> None:
        name, lifetime_s = self._prefix + contact, int(self.lifetime.total_seconds())
        tx.add("ZADD", name, int((time.time() + lifetime_s) * 1000), _digest(secret))
        tx.add("ZREMRANGEBYRANK", name, 0, -_KEPT - 1)
        tx.add("EXPIRE", name, lifetime_s)

    async def is_valid(self, contact: ContactId, secret: str, tx: Transaction | None = None) -> bool:
        """Whether the secret is held and unexpired.

        With `tx`, that transaction commits only if the secret has not been removed meanwhile.
        """
        command = "ZSCORE", self._prefix + contact, _digest(secret)
        expires_ms = int(float(await self._db.call(*command) or 0))
        if tx:
            tx.expect(expires_ms or None, *command)
        return expires_ms > time.time() * 1000

    def remove(self, tx: Transaction, contact: ContactId, secret: str) -> None:
        tx.add("ZREM", self._prefix + contact, _digest(secret))

    def remove_all(self, tx: Transaction, contacts: Collection[ContactId]) -> None:
        for batch in batches(list(contacts)):
            tx.add("UNLINK", *(self._prefix + contact for contact in batch))


class SchoolLogIns:
    def __init__(self, db: Database) -> None:
        self.links = ContactSecrets(db, key("log-ins", "links", ""), timedelta(minutes=15))
        self.sessions = ContactSecrets(db, key("log-ins", "sessions", ""), timedelta(days=30))

    def end(self, tx: Transaction, addresses: Collection[str]) -> None:
        """Ends every link and session of these addresses."""
        contacts = {contact_id(address) for address in addresses}
        self.links.remove_all(tx, contacts)
        self.sessions.remove_all(tx, contacts)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()
