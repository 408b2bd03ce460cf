"""A Redis hash of typed values, kept as JSON."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from itertools import chain, compress
from typing import Any, Generic, TypeVar

import msgspec

from broker.i18n import Text
from broker.store.redis.connection import Argument
from broker.store.redis.database import BATCH, Database, Transaction, batches

K = TypeVar("K", bound=str)
V = TypeVar("V")
P = TypeVar("P")


def encode_text(value: object) -> object:
    if not isinstance(value, Text):
        raise NotImplementedError(f"{type(value)} cannot be stored")
    return value.to_json() if value.code or value.params else str(value)


def decode_text(kind: type, stored: Any) -> Text:
    if kind is not Text:
        raise NotImplementedError(f"{kind} cannot be stored")
    return Text.from_json(stored)


encode = msgspec.json.Encoder(enc_hook=encode_text).encode


@cache
def decoder(kind: Any) -> msgspec.json.Decoder[Any]:
    return msgspec.json.Decoder(kind, dec_hook=decode_text)


class Table(Generic[K, V]):
    def __init__(self, db: Database, key: str, kind: type[V]) -> None:
        self._db = db
        self.key = key
        self._decode = msgspec.json.Decoder(kind, dec_hook=decode_text).decode

    def as_part(self, kind: type[P]) -> "Table[K, P]":
        """The same records, read for only the fields that `kind` has."""
        return Table(self._db, self.key, kind)

    def read(self, stored: bytes | None) -> V | None:
        return None if stored is None else self._decode(stored)

    async def get(self, name: K, tx: Transaction | None = None) -> V | None:
        """The value, if any. With `tx`, that transaction commits only if the value is still the same."""
        stored = await self._db.call("HGET", self.key, name)
        if tx:
            tx.expect(stored, "HGET", self.key, name)
        return self.read(stored)

    async def many(self, names: Sequence[K]) -> dict[K, V]:
        found: dict[K, V] = {}
        for batch in batches(names):
            values = await self._db.call("HMGET", self.key, *batch)
            found.update(zip(compress(batch, values), map(self._decode, filter(None, values)), strict=True))
        return found

    async def all(self) -> dict[K, V]:
        """Every value, in no set order. It is read in batches, so that neither Redis nor the event loop is blocked."""
        found: dict[Any, V] = {}
        cursor = b"0"
        while True:
            cursor, flat = await self._db.call("HSCAN", self.key, cursor, "COUNT", 2 * BATCH)
            found.update(zip(map(bytes.decode, flat[::2]), map(self._decode, flat[1::2]), strict=True))
            if cursor == b"0":
                return found

    async def some(self, names: Sequence[K] | None) -> dict[K, V]:
        """The values of those names, or with None every value."""
        return await self.all() if names is None else await self.many(names)

    async def names(self) -> set[K]:
        names: set[Any] = set(map(bytes.decode, await self._db.call("HKEYS", self.key)))
        return names

    async def count(self) -> int:
        return int(await self._db.call("HLEN", self.key))

    def put(self, tx: Transaction, name: K, value: V) -> None:
        tx.add("HSET", self.key, name, encode(value))

    def put_many(self, tx: Transaction, values: Mapping[K, V]) -> None:
        pairs: list[tuple[Argument, ...]] = list(zip(values, map(encode, values.values()), strict=True))
        for batch in batches(pairs):
            tx.add("HSET", self.key, *chain.from_iterable(batch))

    def delete(self, tx: Transaction, names: Iterable[K]) -> None:
        for batch in batches(list(names)):
            tx.add("HDEL", self.key, *batch)

    def drop(self, tx: Transaction) -> None:
        tx.add("UNLINK", self.key)
