"""The migration from format 1 to format 2, as a list of steps.

An interrupted migration starts again from its first step. So a step skips what it has already converted, and writes
in transactions of bounded size, each of which leaves whole records.
"""

from broker.migrations import (
    compact_histories,
    neutral_events,
    neutral_outbox,
    neutral_replies,
    region_sums,
    settlement_columns,
)
from broker.store.admin.format import Migration
from broker.store.queue import queues
from broker.store.redis.database import Database

STEPS: tuple[Migration, ...] = (
    queues.drop_jobs,  # They name a module that has moved. The record of due work queues them again.
    neutral_outbox.convert,
    neutral_replies.convert,
    neutral_events.convert_templates,
    neutral_events.convert_error_codes,
    region_sums.convert,
    compact_histories.convert,
    settlement_columns.convert,
)


async def migrate(db: Database) -> None:
    for step in STEPS:
        await step(db)
