"""Turns the replies that wait to go to the utility from OpenADR 2.0b XML into neutral values."""

from dataclasses import replace

import msgspec

from broker.oadr2 import wire
from broker.oadr2.mapping.report_utility import stored_reply
from broker.store.records.reports import Reports
from broker.store.redis.database import Database


class _Format1Reply(msgspec.Struct, frozen=True):
    holds: tuple[str, ...]
    made_at: float
    payload: str | None = None
    """The reply as XML; None once it is converted."""
    not_before: float = 0
    failures: int = 0


async def convert(db: Database) -> None:
    table = Reports(db).replies
    for name, old in (await table.as_part(_Format1Reply).all()).items():
        message = wire.decode(old.payload.encode()).message if old.payload else None
        if isinstance(message, wire.CreatedReport | wire.CanceledReport):
            reply = stored_reply(message, old.holds, old.made_at)
            async with db.transaction() as tx:
                table.put(tx, name, replace(reply, not_before=old.not_before, failures=old.failures))
