"""The migration of what the first release stored, whole and interrupted."""

import asyncio
import itertools
import json
import signal
import sys

import pytest
from msgspec.structs import asdict

from broker.migrations import connect
from broker.policy.rejection import RejectionCause
from broker.settings import Redis
from broker.store import opened
from broker.store.admin import embedded, format
from broker.store.admin.backup import restore
from broker.store.redis.database import Transaction
from broker.store.redis.table import encode
from tests.store.fixtures.make import fixture_of

READERS = {b"hash": ("HGETALL",), b"list": ("LRANGE", 0, -1), b"zset": ("ZRANGE", 0, -1, "WITHSCORES")}
KILLED_AFTER_TWO_COMMITS = """
import asyncio, itertools, os, signal, sys
from broker.migrations import connect
from broker.settings import Redis
from broker.store.redis.database import Transaction

commit, commits = Transaction.__aexit__, itertools.count(1)

async def commit_and_die(*arguments):
    await commit(*arguments)
    if next(commits) == 2:
        os.kill(os.getpid(), signal.SIGKILL)

async def start():
    async with connect(Redis(url=sys.argv[1])):
        pass

Transaction.__aexit__ = commit_and_die
asyncio.run(start())
"""


class Interrupted(Exception):
    pass


@pytest.fixture
async def config(tmp_path):
    async with embedded.running(Redis(), tmp_path / "data") as config:
        yield config


async def restore_format_1(config):
    await restore(config, fixture_of(1), lambda _: None, replace=True)


async def migrated(config):
    """Starts on the store, and returns all that it then holds but for timers and the count of commits."""
    contents = {}
    async with connect(config) as store:
        assert await format.stored(store.db) == format.FORMAT
        for name in await store.db.keys("oadr:*"):
            if name == b"oadr:commits" or name.startswith((b"oadr:resting:", b"oadr:lease:")):
                continue
            kind = await store.db.call("TYPE", name)
            command, *arguments = READERS.get(kind if isinstance(kind, bytes) else kind.encode(), ("DUMP",))
            value = await store.db.call(command, name, *arguments)
            contents[name] = dict(zip(value[::2], value[1::2], strict=True)) if command == "HGETALL" else value
    return contents


async def test_no_event_or_outbox_still_holds_xml(config):
    await restore_format_1(config)
    contents = await migrated(config)
    converted = [value for name, value in contents.items() if name.startswith((b"oadr:templates:", b"oadr:outbox:"))]
    assert converted
    assert "xmlns" not in repr(converted)


async def test_a_migration_that_stops_before_any_of_its_commits_ends_as_a_whole_one_does(config, monkeypatch):
    await restore_format_1(config)
    whole = await migrated(config)
    commit = Transaction.__aexit__
    for allowed in itertools.count():
        await restore_format_1(config)
        commits = itertools.count()

        async def commit_or_stop(*arguments, commits=commits, allowed=allowed):
            if next(commits) >= allowed:
                raise Interrupted
            await commit(*arguments)

        with monkeypatch.context() as patched:
            patched.setattr(Transaction, "__aexit__", commit_or_stop)
            try:
                await migrated(config)
                break
            except Interrupted:
                pass
        assert await migrated(config) == whole, f"stopped after {allowed} commits"
    assert allowed > 3


async def test_a_migration_whose_process_is_killed_completes_at_the_next_start(config):
    await restore_format_1(config)
    whole = await migrated(config)
    await restore_format_1(config)
    url = config.url.get_secret_value()
    process = await asyncio.create_subprocess_exec(sys.executable, "-c", KILLED_AFTER_TWO_COMMITS, url)
    assert await process.wait() == -signal.SIGKILL
    async with opened(config) as db:
        assert await format.stored(db) == 1
        assert await db.call("PEXPIRE", "oadr:lease:migration", 200), "the dead process's lease, made to lapse sooner"
    assert await migrated(config) == whole


async def test_stored_response_codes_become_causes(config):
    await restore_format_1(config)
    async with opened(config) as db:
        key, stored, *_ = await db.call("HGETALL", "oadr:events")
        refusal = {"code": 462, "reason": "no programme matches"}
        await db.call("HSET", "oadr:events", key, json.dumps(json.loads(stored) | {"refusal": refusal}))
        response = {"modification_number": 0, "request_id": "r", "received_at": "2027-06-15T02:00:00Z"}
        for code in (200, 450):
            await db.call("HSET", "oadr:utility:owed", code, json.dumps(response | {"code": code}))
    async with connect(config) as store:
        refusal = (await store.events.table.get(key.decode())).refusal
        assert (refusal.cause, refusal.reason) == (RejectionCause.TARGET_MISMATCH, "no programme matches")
        responses = await store.utility.responses.all()
        assert (responses["200"].cause, responses["450"].cause) == (None, RejectionCause.OUT_OF_SEQUENCE)


async def test_histories_keep_every_field_of_every_line(config):
    await restore_format_1(config)
    async with opened(config) as db:
        flat = await db.call("HGETALL", "oadr:histories")
    before = {site_id.decode(): json.loads(lines) for site_id, lines in zip(flat[::2], flat[1::2], strict=True)}
    assert any(line["delivered_kwh"] for lines in before.values() for line in lines)
    async with connect(config) as store:
        after = await store.dispatches.histories.all()
    assert {site_id: [json.loads(encode(asdict(line))) for line in lines] for site_id, lines in after.items()} == {
        site_id: [line | {"response": None} for line in lines] for site_id, lines in before.items()
    }
