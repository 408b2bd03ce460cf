"""Each peer's latest raw messages, for settling arguments with vendors."""

from collections.abc import Iterator
from datetime import datetime
from pathlib import Path

import msgspec
import zstandard

from broker.i18n import NO_TEXT, Text
from broker.store.redis.connection import Command
from broker.store.redis.database import Database, key
from broker.store.redis.table import decode_text, encode_text

UTILITY = ""
"""The peer that is not a site."""

_LONGEST_BYTES = 16_384
_KEPT_S = 30 * 86_400
# Routine readings have a lane of their own, so that they do not push out the messages worth reading.
_KEPT = {"routine": 2, "notable": 12}

# Knowing the usual tags in advance makes packing quicker, and leaves a third of the size.
# The file is part of the stored format: what was packed with it cannot be read with any other.
_PHRASES = b"".join(Path(__file__).with_name("journal_phrases.txt").read_bytes().splitlines())
_DICTIONARY = zstandard.ZstdCompressionDict(_PHRASES, zstandard.DICT_TYPE_RAWCONTENT)


class Exchange(msgspec.Struct, frozen=True, omit_defaults=True):
    at: datetime
    kind: str
    received: bytes = b""
    sent: bytes = b""
    repairs: tuple[str, ...] = ()
    error: str = ""
    error_text: Text = NO_TEXT
    """`error` with its code. The journal sets it, if `error` is given as a `Text`."""


class Journal:
    def __init__(self, db: Database) -> None:
        self._db = db
        self._compress = zstandard.ZstdCompressor(level=-1, dict_data=_DICTIONARY).compress

    def note(self, peer: str, exchange: Exchange, routine: bool = False) -> None:
        """Does not wait for Redis: no answer depends on the journal."""
        if isinstance(exchange.error, Text):
            exchange = msgspec.structs.replace(exchange, error=str(exchange.error), error_text=exchange.error)
        if max(len(exchange.received), len(exchange.sent)) > _LONGEST_BYTES:
            received, sent = exchange.received[:_LONGEST_BYTES], exchange.sent[:_LONGEST_BYTES]
            exchange = msgspec.structs.replace(exchange, received=received, sent=sent)
        self._db.send_nowait(self._entering("routine" if routine and not exchange.error else "notable", peer, exchange))

    async def of(self, peer: str) -> list[Exchange]:
        """Newest first."""
        self._db.flush()
        stored = [entry for lane in _KEPT for entry in await self._db.call("LRANGE", key("journal", lane, peer), 0, -1)]
        unpacked = map(zstandard.ZstdDecompressor(dict_data=_DICTIONARY).decompress, stored)
        exchanges = (msgspec.msgpack.decode(entry, type=Exchange, dec_hook=decode_text) for entry in unpacked)
        return sorted(exchanges, key=lambda exchange: exchange.at, reverse=True)

    def _entering(self, lane: str, peer: str, exchange: Exchange) -> Iterator[Command]:
        name = key("journal", lane, peer)
        yield "LPUSH", name, self._compress(msgspec.msgpack.encode(exchange, enc_hook=encode_text))
        yield "LTRIM", name, 0, _KEPT[lane] - 1
        yield "EXPIRE", name, _KEPT_S
