"""Opens the store for a command, without loading the servers and protocols that only `serve` needs."""

import contextlib
import logging
from collections.abc import AsyncIterator

from broker import migrations
from broker.clock import Clock
from broker.context import Context
from broker.files.configuration import Configuration
from broker.settings import Redis, Settings
from broker.store.admin import embedded
from broker.store.records import roster

log = logging.getLogger(__name__)


@contextlib.asynccontextmanager
async def reachable(settings: Settings) -> AsyncIterator[Redis]:
    """The Redis for a command: an embedded one is the running broker's, or else is started for the command."""
    async with contextlib.AsyncExitStack() as stack:
        redis = settings.redis
        if redis.embedded:
            try:
                redis = await stack.enter_async_context(embedded.running(redis, settings.data_dir))
            except embedded.FolderInUse:
                redis = embedded.located(redis, settings.data_dir)
        yield redis


@contextlib.asynccontextmanager
async def attached(configuration: Configuration) -> AsyncIterator[Context]:
    settings = configuration.settings
    async with reachable(settings) as redis, migrations.connect(redis) as store:
        context = Context(settings.model_copy(update={"redis": redis}), configuration.programs, store, Clock())
        await context.refresh_calendar()
        yield context


async def import_roster(context: Context, configuration: Configuration) -> None:
    for warning in configuration.warnings:
        log.warning(warning)
    sites, digest, now = configuration.sites, configuration.roster_digest, context.clock.now()
    if sites is None or not digest:
        return
    listed = await roster.with_last_values(context.store, sites, configuration.unread)
    if changes := await roster.import_file(context.store, context.programs, listed, digest, now):
        log.info("roster imported", extra={"changes": str(changes)})
