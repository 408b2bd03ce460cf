import asyncio

import pytest

from broker.errors import BrokerError
from broker.migrations import MIGRATIONS
from broker.store import Conflict, LeaseLost, Unavailable
from broker.store.admin import format
from broker.store.redis import connection
from broker.store.redis.database import key
from broker.store.redis.table import Table


@pytest.fixture
def numbers(store):
    return Table(store.db, key("numbers"), int)


async def test_a_transaction_writes_nothing_if_what_it_read_has_changed(store, numbers):
    with pytest.raises(Conflict):
        async with store.transaction() as slow:
            await numbers.get("read", slow)
            numbers.put(slow, "written", 1)
            async with store.transaction() as quick:
                numbers.put(quick, "read", 2)
    assert await numbers.all() == {"read": 2}


async def test_a_transaction_writes_nothing_if_its_block_fails(store, numbers):
    with pytest.raises(ZeroDivisionError):
        async with store.transaction() as tx:
            numbers.put(tx, "a", 1)
            numbers.put(tx, "b", 1 // 0)
    assert await numbers.all() == {}


async def test_a_table_larger_than_a_batch_is_written_and_read_whole(store, numbers):
    values = {f"n{number}": number for number in range(9000)}
    async with store.transaction() as tx:
        numbers.put_many(tx, values)
    assert await numbers.all() == await numbers.many([*values, "absent"]) == values


async def test_a_field_is_set_in_each_of_many_hashes_among_other_writes(store, numbers):
    others = [Table(store.db, key("numbers", name), int) for name in "abc"]
    async with store.transaction() as tx:
        others[0].put(tx, "kept", 1)
        tx.set_in_each([each.key for each in others], "kept", 2, unless_present=True)
        tx.set_in_each([], "none", 0)
        tx.set_in_each([each.key for each in others[1:]], "set", 3)
        tx.set_in_each([others[2].key], "set", 4)
        numbers.put(tx, "last", 5)
    written = [await each.all() for each in (*others, numbers)]
    assert written == [{"kept": 1}, {"kept": 2, "set": 3}, {"kept": 2, "set": 4}, {"last": 5}]


async def test_concurrent_callers_each_get_their_own_reply_though_one_fails_and_one_gives_up(store):
    calls = [store.db.call("ECHO", number) for number in range(100)]
    failing = store.db.call("INCRBY", key("a"), "x")
    calls += [store.db.call("ECHO", number) for number in range(100, 200)]
    calls.pop(50).cancel()
    assert list(map(int, await asyncio.gather(*calls))) == [*range(50), *range(51, 200)]
    assert "not an integer" in str(failing.exception())


async def test_a_fault_in_handing_over_replies_fails_its_callers_and_stalls_no_later_one(store, monkeypatch):
    monkeypatch.setattr(connection, "_explained", None)
    calls = [store.db.call("INCRBY", key("a"), "x"), store.db.call("ECHO", 1)]
    outcomes = await asyncio.wait_for(asyncio.gather(*calls, return_exceptions=True), 30)
    assert list(map(type, outcomes)) == [Unavailable] * 2
    assert await store.db.call("ECHO", 2) == b"2"


async def test_a_full_server_refuses_a_whole_transaction_even_one_that_starts_by_deleting(store, numbers):
    async with store.transaction() as tx:
        numbers.put(tx, "kept", 1)
    await store.db.call("CONFIG", "SET", "maxmemory", 1)
    with pytest.raises(Unavailable, match="full"):
        async with store.transaction() as tx:
            numbers.delete(tx, ["kept"])
            numbers.put(tx, "new", 2)
    await store.db.call("CONFIG", "SET", "maxmemory", 0)
    assert await numbers.all() == {"kept": 1}


async def test_scripts_are_loaded_again_when_the_server_has_forgotten_them(store):
    await store.db.call("SCRIPT", "FLUSH")
    with pytest.raises(Unavailable):
        await store.check_writable()
    await store.check_writable()


async def test_one_holder_has_a_lease_at_a_time(store):
    first, second = store.lease("duty"), store.lease("duty")
    assert await first.take()
    async with first.kept():
        assert not await second.take()
    assert await second.take()


async def test_a_stale_holder_can_write_nothing_and_cannot_free_the_lease(store, numbers):
    stale, current = store.lease("duty"), store.lease("duty")
    await stale.take()
    async with stale.kept():
        await store.db.call("PEXPIRE", stale.key, 0)
        await current.take()
        with pytest.raises(LeaseLost):
            async with store.fenced(stale).transaction() as tx:
                numbers.put(tx, "a", 1)
        with pytest.raises(LeaseLost):
            await stale.watch()
    async with store.fenced(current).transaction() as tx:
        numbers.put(tx, "b", 2)
    assert await numbers.all() == {"b": 2}


async def test_migrations_run_once_and_in_order_though_replicas_start_together(store, caplog):
    ran = []

    def step(name):
        async def migration(db):
            await db.call("PING")
            ran.append(name)

        return migration

    steps = [*MIGRATIONS, step("first"), step("second")]
    await asyncio.gather(*(format.migrate(store.db, steps) for _ in range(3)))
    assert ran == ["first", "second"]
    logged = [record.to_format for record in caplog.records if record.message.startswith("migrating the store")]
    assert logged == [format.FORMAT + 1, format.FORMAT + 2]
    assert await format.stored(store.db) == format.FORMAT + 2


async def test_a_newer_format_is_refused_and_left_alone(store):
    await store.db.call("SET", format.FORMAT_KEY, 99)
    with pytest.raises(BrokerError, match=r"format 99.*upgrade"):
        await format.migrate(store.db, MIGRATIONS)
    assert await format.stored(store.db) == 99


async def test_a_server_that_may_evict_keys_is_refused(store):
    await store.db.call("CONFIG", "SET", "maxmemory-policy", "volatile-lru")
    with pytest.raises(BrokerError, match=r"volatile-lru.*noeviction"):
        await format.check_server(store.db)
