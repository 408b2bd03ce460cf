"""The version of the stored data, and the checks made before it is used."""

import logging
from collections.abc import Awaitable, Callable, Sequence

from broker.errors import BrokerError
from broker.i18n import Text
from broker.store.redis.database import Database, key
from broker.store.redis.lease import Lease

log = logging.getLogger(__name__)

Migration = Callable[[Database], Awaitable[None]]
"""Brings the store from one format to the next. It must be safe to repeat, since it may be interrupted."""

FORMAT = 2
FORMAT_KEY = key("format")
RESTORING = b"restoring"


def check_readable(found: int, what: str, newest: int = FORMAT) -> None:
    if found > newest:
        raise BrokerError(Text("store.format_too_new", what=what, found=found, newest=newest))


async def stored(db: Database) -> int:
    """The format of the stored data. An empty store counts as being of the present format."""
    if (found := await db.call("GET", FORMAT_KEY)) == RESTORING:
        raise BrokerError(Text("store.restore_unfinished"))
    return int(found or FORMAT)


async def is_blank(db: Database) -> bool:
    return not await db.call("EXISTS", FORMAT_KEY)


async def check_server(db: Database) -> None:
    lines = (await db.call("INFO")).decode().splitlines()
    info = dict(line.split(":", 1) for line in lines if ":" in line)
    if int(info["redis_version"].split(".")[0]) < 7:
        raise BrokerError(Text("store.redis_too_old", version=info["redis_version"]))
    if info.get("cluster_enabled") == "1":
        raise BrokerError(Text("store.cluster"))
    if (policy := info.get("maxmemory_policy", "noeviction")) != "noeviction":
        raise BrokerError(Text("store.eviction", policy=policy))
    if info.get("aof_enabled") == "0":
        log.warning("Redis keeps no append-only file, so its restart loses what was acknowledged; set appendonly yes")


async def require_present(db: Database) -> None:
    """Marks an empty store as being of the present format, and refuses a store of any other."""
    if await is_blank(db):
        await db.call("SET", FORMAT_KEY, FORMAT, "NX")
    found = await stored(db)
    check_readable(found, "the store")
    if found < FORMAT:
        raise BrokerError(Text("store.format_too_old", found=str(found), current=FORMAT))


async def migrate(db: Database, migrations: Sequence[Migration]) -> None:
    """Runs the migrations that the store has yet to have, of which the first turns format 1 into 2.

    Of several processes, one migrates and the others wait.
    """
    newest = 1 + len(migrations)
    if await db.call("GET", FORMAT_KEY) == b"%d" % newest:
        return
    lease = Lease(db, "migration")
    await lease.wait(every_s=0.1)
    async with lease.kept():
        await db.call("SET", FORMAT_KEY, newest, "NX")
        found = await stored(db)
        check_readable(found, "the store", newest)
        fenced = db.fenced(lease.fence)
        for reached, migration in enumerate(migrations[found - 1 :], start=found + 1):
            log.warning("migrating the store; earlier releases will not open it", extra={"to_format": reached})
            await migration(fenced)
            async with fenced.transaction() as tx:
                tx.add("SET", FORMAT_KEY, reached)
