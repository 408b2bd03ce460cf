"""Brings a store that an earlier release wrote to the present format.

It stands above the store and the protocols, since format 1 holds OpenADR 2.0b XML.
"""

import contextlib
from collections.abc import AsyncIterator

from broker import settings
from broker.store import Store, opened
from broker.store.admin import format
from broker.store.redis.database import Database


async def _to_format_2(db: Database) -> None:
    from broker.migrations import format2  # It needs the XML codec, which would add 20 MB to every process.

    await format2.migrate(db)


MIGRATIONS: tuple[format.Migration, ...] = (_to_format_2,)
"""The first turns format 1 into 2, and so on."""


@contextlib.asynccontextmanager
async def connect(config: settings.Redis) -> AsyncIterator[Store]:
    """Opens the store as `broker.store.connect` does, but first migrates an older format."""
    async with opened(config) as db:
        await format.check_server(db)
        await format.migrate(db, MIGRATIONS)
        yield Store(db)
