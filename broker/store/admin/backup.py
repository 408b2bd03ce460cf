"""The whole state as one file: gzipped JSON lines, which any Redis or Valkey can take back."""

import asyncio
import contextlib
import gzip
import logging
import os
import re
import shutil
import tempfile
import time
import zlib
from collections.abc import AsyncIterator, Callable, Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

import msgspec
from pydantic import SecretStr

from broker import settings
from broker.errors import BrokerError
from broker.i18n import Text
from broker.store import opened
from broker.store.admin import embedded, format, snapshot
from broker.store.redis.client import client
from broker.store.redis.database import COMMITS, PREFIX, Database, batches, key
from broker.store.redis.staging import STAGED

log = logging.getLogger(__name__)

OnRecords = Callable[[int], None]
"""Told how many more records are done."""

_TRANSIENT = tuple(
    name.encode()
    for name in (
        key("lease", ""),
        key("rate-limit", ""),
        key("log-ins", ""),
        key("work", "queued", ""),
        key("work", "urgent"),
        STAGED,
        format.FORMAT_KEY,
    )
)
_SCRATCH_PREFIX = ".backup-"
_ABANDONED_AFTER_S = 12 * 3600


class _NotAStore(BrokerError):
    """The database holds no format record, so no broker has used it."""


class _Header(msgspec.Struct, tag="oadr-broker backup"):
    format: int
    created_at: datetime


class _Record(msgspec.Struct, tag="record"):
    """One key, or a part of a large one. `items` are the arguments that write it."""

    key: str
    command: Literal["SET", "HSET", "RPUSH", "SADD", "ZADD"]
    items: list[bytes]
    expires_in_ms: int


class _Footer(msgspec.Struct, tag="end"):
    records: int


_decode = msgspec.json.Decoder(_Header | _Record | _Footer).decode


async def back_up(config: settings.Redis, file: Path, progress: OnRecords, *, keep: int | None = None) -> int:
    """Writes the state as it stood at one instant, while the broker runs on. Returns the number of records.

    With `keep`, earlier backups become FILE.1, FILE.2 and so on, until there are that many in all.
    """
    _clear_abandoned_scratch(file.parent)
    with tempfile.TemporaryDirectory(dir=file.parent, prefix=_SCRATCH_PREFIX) as scratch:
        folder, written = Path(scratch), Path(scratch, "backup")
        try:
            await asyncio.to_thread(snapshot.download, config, folder / embedded.SNAPSHOT)
            async with embedded.running(settings.Redis(), folder, from_snapshot=True) as copy:
                count = await _write(_in_database(copy, _database_of(config)), written, progress)
        except _NotAStore:
            raise
        except BrokerError as error:
            log.warning("no snapshot could be taken; reading the store itself", extra={"error": str(error)})
            count = await _write(config, written, progress)
        written.chmod(0o600)
        with written.open("rb") as stream:
            os.fsync(stream)  # Or a power cut could leave an empty file where the last good backup was.
        if keep:
            _rotate(file, keep)
        written.replace(file)
    return count


async def restore(config: settings.Redis, file: Path, progress: OnRecords, *, replace: bool) -> int:
    """Puts a backup into the store, in the backup's own format, and returns the number of records.

    The file is read through first, so that a damaged one changes nothing.
    """
    header, count = await asyncio.to_thread(_verified, file)
    async with opened(config) as db:
        await format.check_server(db)
        existing = await db.keys(f"{PREFIX}*")
        if any(name.startswith(key("lease", "").encode()) for name in existing):
            raise BrokerError(Text("backup.store_in_use"))
        if not replace and await db.call("EXISTS", key("sites"), key("events")):
            raise BrokerError(Text("backup.store_not_empty"))
        await db.call("SET", format.FORMAT_KEY, format.RESTORING)
        for batch in batches([name for name in existing if name != format.FORMAT_KEY.encode()]):
            await db.call("UNLINK", *batch)
        for record in _lines(file):
            if isinstance(record, _Record):
                async with db.transaction() as tx:
                    tx.add(record.command, record.key, *record.items)
                    if record.expires_in_ms > 0:
                        tx.add("PEXPIRE", record.key, record.expires_in_ms)
                progress(1)
        await db.call("SET", format.FORMAT_KEY, header.format)
    return count


def _database_of(config: settings.Redis) -> int:
    """The number of the database that the settings select, as the client reads it from the URL."""
    with client(config) as server:
        return int(server.connection_pool.connection_kwargs.get("db", 0))


def _in_database(server: settings.Redis, number: int) -> settings.Redis:
    assert server.url
    return server.model_copy(update={"url": SecretStr(f"{server.url.get_secret_value()}?db={number}")})


def _clear_abandoned_scratch(folder: Path) -> None:
    """Deletes the snapshots that killed backups left behind, which would otherwise fill the volume."""
    for scratch in folder.glob(f"{_SCRATCH_PREFIX}*"):
        with contextlib.suppress(OSError):
            if (scratch / embedded.SNAPSHOT).stat().st_mtime < time.time() - _ABANDONED_AFTER_S:
                shutil.rmtree(scratch)


def _rotate(file: Path, keep: int) -> None:
    numbered = {0: file} if file.exists() else {}
    for other in file.parent.iterdir():
        if other.stem == file.name and re.fullmatch(r"\.[1-9]\d{0,3}", other.suffix):
            numbered[int(other.suffix[1:])] = other
    for number in sorted(numbered, reverse=True):
        if number + 1 < keep:
            numbered[number].replace(file.with_name(f"{file.name}.{number + 1}"))
        elif number:
            numbered[number].unlink()


async def _write(config: settings.Redis, file: Path, progress: OnRecords) -> int:
    count = 0
    async with opened(config) as db:
        if await format.is_blank(db):
            raise _NotAStore(Text("backup.not_a_store", database=str(_database_of(config))))
        commits = await db.call("GET", COMMITS)
        with gzip.open(file, "wb", compresslevel=1) as out:
            out.write(msgspec.json.encode(_Header(await format.stored(db), datetime.now(UTC))) + b"\n")
            for name in await db.keys(f"{PREFIX}*"):
                async for record in _records(db, name):
                    out.write(msgspec.json.encode(record) + b"\n")
                    count += 1
                    progress(1)
            out.write(msgspec.json.encode(_Footer(count)) + b"\n")
        if commits != await db.call("GET", COMMITS):
            raise BrokerError(Text("backup.store_changed"))
    return count


async def _records(db: Database, name: bytes) -> AsyncIterator[_Record]:
    if name.startswith(_TRANSIENT):
        return
    lifetime, kind = db.call("PTTL", name), await db.call("TYPE", name)
    command: Literal["SET", "HSET", "RPUSH", "SADD", "ZADD"]
    match kind:
        case b"string":
            command, items = "SET", [await db.call("GET", name)]
        case b"hash":
            command, items = "HSET", await db.call("HGETALL", name)
        case b"list":
            command, items = "RPUSH", await db.call("LRANGE", name, 0, -1)
        case b"set":
            command, items = "SADD", await db.call("SMEMBERS", name)
        case b"zset":  # Reversed, each score comes before its member, as ZADD wants.
            command, items = "ZADD", (await db.call("ZRANGE", name, 0, -1, "WITHSCORES"))[::-1]
        case b"none":
            return
        case _:
            raise BrokerError(Text("backup.foreign_type", key=name.decode(), type=kind.decode()))
    for batch in batches([item for item in items if item is not None]):
        yield _Record(name.decode(), command, list(batch), await lifetime)


def _lines(file: Path) -> Iterator[_Header | _Record | _Footer]:
    try:
        with gzip.open(file, "rb") as lines:
            yield from map(_decode, lines)
    except (gzip.BadGzipFile, EOFError, zlib.error, msgspec.DecodeError) as error:
        raise BrokerError(Text("backup.damaged", file=str(file), reason=str(error))) from None


def _verified(file: Path) -> tuple[_Header, int]:
    lines = _lines(file)
    if not isinstance(header := next(lines, None), _Header):
        raise BrokerError(Text("backup.not_a_backup", file=str(file)))
    format.check_readable(header.format, str(file))
    count, last = 0, None
    for last in lines:
        if isinstance(last, _Record):
            count += 1
            if not last.key.startswith(PREFIX):
                raise BrokerError(Text("backup.foreign_key", file=str(file), key=last.key))
    if last != _Footer(count):
        raise BrokerError(Text("backup.truncated", file=str(file)))
    if not count:
        raise BrokerError(Text("backup.empty", file=str(file)))
    return header, count
