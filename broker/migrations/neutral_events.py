"""Format 1 kept an event's template as 2.0b XML, and an error as a 2.0b response code. Format 2 keeps neither."""

from typing import Any

from broker.oadr2 import wire
from broker.oadr2.mapping.errors import CODES
from broker.oadr2.mapping.event import from_wire
from broker.store.records.events import encode_template
from broker.store.redis.database import Database, batches, key
from broker.store.redis.table import Table

_CAUSES = {code.value: cause for cause, code in CODES.items()}
_TEMPLATES_AT_ONCE = 20


async def convert_templates(db: Database) -> None:
    for event_key in await db.call("HKEYS", key("events")):
        name = key("templates", event_key.decode())
        for revisions in batches(await db.call("HKEYS", name), _TEMPLATES_AT_ONCE):
            stored = zip(revisions, await db.call("HMGET", name, *revisions), strict=True)
            if as_xml := {revision: text for revision, text in stored if text.startswith(b"<")}:
                async with db.transaction() as tx:
                    for revision, xml in as_xml.items():
                        tx.add("HSET", name, revision, encode_template(from_wire(wire.decode_event(xml))))


async def convert_error_codes(db: Database) -> None:
    events: Table[str, dict[str, Any]] = Table(db, key("events"), dict[str, Any])
    refused = {name: each for name, each in (await events.all()).items() if _replace_code(each.get("refusal"))}
    await _save(db, events, refused)
    responses: Table[str, dict[str, Any]] = Table(db, key("utility", "owed"), dict[str, Any])
    await _save(db, responses, {name: each for name, each in (await responses.all()).items() if _replace_code(each)})


def _replace_code(record: dict[str, Any] | None) -> bool:
    """Puts a cause in place of the record's code, and returns whether it had one. The code 200 has no cause."""
    if not record or "code" not in record:
        return False
    record["cause"] = _CAUSES.get(record.pop("code"))
    return True


async def _save(db: Database, table: Table[str, dict[str, Any]], records: dict[str, dict[str, Any]]) -> None:
    for batch in batches(list(records.items())):
        async with db.transaction() as tx:
            table.put_many(tx, dict(batch))
