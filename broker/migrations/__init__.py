"""Brings a store that an earlier release wrote to the present format.

It stands above the store and the protocols, since format 1 holds OpenADR 2.0b XML.
"""

import contextlib
from collections.abc import AsyncIterator

from broker import settings
from broker.migrations import format2
from broker.store import Store, opened
from broker.store.admin import format

MIGRATIONS: tuple[format.Migration, ...] = (format2.migrate,)
"""The first turns format 1 into 2, and so on."""


@contextlib.asynccontextmanager
async def connect(config: settings.Redis) -> AsyncIterator[Store]:
    """Opens the store as `broker.store.connect` does, but first migrates an older format."""
    async with opened(config) as db:
        await format.check_server(db)
        await format.migrate(db, MIGRATIONS)
        yield Store(db)
