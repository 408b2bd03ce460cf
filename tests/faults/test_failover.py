"""Failover from a primary that is still running. The tests take each step for Sentinel, so none rests on timing."""

import asyncio
import contextlib
from unittest.mock import AsyncMock

import pytest
from redis.asyncio import Sentinel

from benchmarks.faults.processes import until
from benchmarks.faults.servers import MASTER, Server, data_server
from broker.context import run_periodically
from broker.oadr2 import wire
from broker.oadr2.upstream.vtn_client import VtnClient
from broker.services import outbox
from broker.settings import Redis
from broker.simulator.events import shed_event
from broker.store import Unavailable, connect
from broker.store.records.outbox_messages import OutboxMessage, RegisterAgain
from broker.store.records.sites import by_ven_id
from broker.store.redis import connection
from broker.transport.exchange import TransportError
from tests.support.rig import eventually, values_of


class Failover:
    """A primary, its successor, and a replica that lets whichever it follows acknowledge writes."""

    def __init__(self, folder):
        self.former = data_server(folder)
        self.successor, self.replica = (data_server(folder, f"replicaof 127.0.0.1 {self.former.port}") for _ in "ab")
        self.sentinel = Server(folder, arguments=["--sentinel"])
        self.servers = self.former, self.successor, self.replica, self.sentinel
        sentinel = {"addresses": [f"127.0.0.1:{self.sentinel.port}"], "master": MASTER}
        self.settings = {"sentinel": sentinel, "wait_for_replicas": 1}

    async def up(self):
        for server in self.servers:
            await server.up()
        for server in self.servers[:3]:  # So that Sentinel cannot undo a step.
            await server.call("ACL", "SETUSER", "watcher", "on", ">watcher", "&*", "+@all", "-replicaof", "-slaveof")
        await self.name(self.former)
        await self.replicated(self.former, 2)

    async def replicated(self, primary, replicas):
        async def acknowledged():
            async with contextlib.aclosing(connection.Connection(Redis(url=primary.url))) as direct:
                direct.call("INCR", "probe")
                return await direct.call("WAIT", replicas, 100) == replicas

        await until(acknowledged)

    async def promote(self):
        """From here on, the successor lacks what the former primary takes."""
        await self.replicated(self.former, 2)
        await self.successor.call("REPLICAOF", "NO", "ONE")

    async def move_replica(self):
        await self.replica.call("REPLICAOF", "127.0.0.1", self.successor.port)
        await self.replicated(self.successor, 1)

    async def name(self, primary):
        await self.sentinel.ask("SENTINEL", "REMOVE", MASTER)
        await self.sentinel.call("SENTINEL", "MONITOR", MASTER, "127.0.0.1", primary.port, 2)
        await self.sentinel.call("SENTINEL", "SET", MASTER, "auth-user", "watcher", "auth-pass", "watcher")

    async def finish(self, db):
        """Returns once `db` has moved, with nothing of the caller's in flight."""

        async def moved():
            with contextlib.suppress(Unavailable):
                return b"tcp_port:%d\r" % self.successor.port in await db.call("INFO", "server")

        await self.name(self.successor)
        await asyncio.create_task(eventually(moved))
        await self.move_replica()


@pytest.fixture
async def failover(broker, monkeypatch):
    monkeypatch.setattr(connection, "ASK_SENTINEL_EVERY_S", 0.05)
    failover = Failover(broker.folder)
    broker.own(*failover.servers)
    await failover.up()
    return failover


async def write(db, value):
    async with db.transaction() as tx:
        tx.add("SET", "oadr:share", value)


async def test_what_was_read_from_the_former_primary_is_neither_confirmed_nor_built_on(failover):
    async with connect(Redis(**failover.settings)) as store:
        db, moved, read = store.db, asyncio.Event(), []
        await failover.promote()
        await write(db, "lost")

        async def reading_then(finish):
            read.append(await db.call("GET", "oadr:share"))
            await moved.wait()
            with pytest.raises(Unavailable, match="connection changed"):
                await finish()
            assert await db.call("GET", "oadr:share") is None
            await db.confirm_reads()  # Starting over works.

        endings = db.confirm_reads, store.check_writable, lambda: write(db, "built on what was lost")
        readers = asyncio.gather(*map(reading_then, endings))
        await eventually(lambda: len(read) == len(endings))
        await failover.finish(db)
        moved.set()
        await readers
        assert set(read) == {b"lost"}


async def test_a_sentinel_that_hangs_up_at_the_wrong_moment_is_still_asked_afterwards(failover, monkeypatch):
    async with connect(Redis(**failover.settings)) as store:
        with monkeypatch.context() as patch:
            hung_up = AsyncMock(side_effect=RuntimeError("unable to perform operation on <TCPTransport closed=True>"))
            patch.setattr(Sentinel, "discover_master", hung_up)
            await eventually(lambda: hung_up.await_count)
        await failover.promote()
        await failover.finish(store.db)
        assert b"tcp_port:%d\r" % failover.successor.port in await store.db.call("INFO", "server")


async def test_a_connection_closes_though_a_question_to_sentinel_swallows_its_cancellation(failover, monkeypatch):
    asking = asyncio.Event()

    async def answered_just_then(*_):
        if not asking.is_set():
            asking.set()
            with contextlib.suppress(asyncio.CancelledError):
                await asyncio.Future()
        return "127.0.0.1", failover.former.port

    link = connection.Connection(Redis(**failover.settings))
    await link.call("PING")
    monkeypatch.setattr(Sentinel, "discover_master", answered_just_then)
    await asking.wait()
    await asyncio.wait_for(link.aclose(), 60)


async def test_a_confirmation_queued_behind_a_blocked_wait_is_not_passed_to_the_new_primary(failover, monkeypatch):
    monkeypatch.setattr(connection, "ASK_SENTINEL_EVERY_S", 3600)
    async with connect(Redis(**failover.settings)) as store:
        await failover.promote()
        await failover.move_replica()
        await failover.name(failover.successor)
        monkeypatch.setattr(connection, "REPLICA_WAIT_MS", 500)

        # One batch: the read is answered at once, while the write's WAIT blocks.
        saving = asyncio.create_task(write(store.db, "lost"))
        await asyncio.sleep(0)
        assert await store.db.call("GET", "oadr:share") == b"lost"
        with pytest.raises(Unavailable, match="connection changed"):
            await store.db.confirm_reads()
        with pytest.raises(Unavailable, match="reached 0 replicas"):
            await saving
        assert await store.db.call("GET", "oadr:share") is None


async def test_a_background_steps_own_tasks_rest_on_its_reads_and_the_next_step_starts_afresh(failover):
    async with connect(Redis(**failover.settings)) as store:
        await failover.promote()
        await write(store.db, "lost")
        read, written = [], []

        async def step():
            read.append(share := await store.db.call("GET", "oadr:share"))
            if share:
                await failover.finish(store.db)
            await asyncio.gather(write(store.db, share or "afresh"))
            written.append(share)

        repeating = asyncio.create_task(run_periodically(step, every_s=0.01))
        await eventually(lambda: written)
        repeating.cancel()
        assert (read[0], written[0]) == (b"lost", None)


async def test_a_school_is_not_shown_a_share_that_the_new_primary_lacks(failover, make_rig):
    rig = await make_rig(settings={"redis": failover.settings})
    school, db = await rig.school(), rig.store.db
    event = rig.utility.issue(shed_event(rig.at("10:00"), kw=100))
    await rig.dispatch(school)
    await failover.promote()
    event = rig.utility.modify(event, signals=shed_event(rig.at("10:00"), kw=50).signals)
    await eventually(lambda: rig.utility.answer_to(event))

    async def confirm_after_the_failover():
        del db.confirm_reads
        await failover.finish(db)
        await db.confirm_reads()

    db.confirm_reads = confirm_after_the_failover
    with pytest.raises(TransportError) as refusal:
        await school.poll()
    assert refusal.value.status == 503
    assert values_of(school.event) == [100]


async def test_a_request_read_from_the_former_primary_is_not_pushed(failover, make_rig):
    rig = await make_rig(settings={"redis": failover.settings})
    await rig.school()
    await failover.promote()
    async with rig.store.transaction() as tx:
        rig.store.outbox.post(tx, ["S001"], OutboxMessage(RegisterAgain()))
    snapshot = await rig.store.sites.snapshot(by_ven_id(rig.sites[0]["ven_id"]))
    await failover.finish(rig.store.db)
    with pytest.raises(Unavailable, match="connection changed"):
        await outbox.next_outgoing(rig.context, snapshot)


async def test_the_utility_is_not_told_what_was_read_from_the_former_primary(failover, make_rig):
    rig = await make_rig(settings={"redis": failover.settings})
    await rig.registered()
    config = rig.context.settings.upstream
    line = VtnClient(rig.context, config, await rig.link(str(config.url), "ven"))
    await failover.promote()

    await rig.store.utility.registration()
    await failover.finish(rig.store.db)
    with pytest.raises(Unavailable, match="connection changed"):
        await line.ask(wire.QueryRegistration("stale"))
    await line.ask(wire.QueryRegistration("afresh"))
    asked = {message.request_id for message in rig.utility.received_of(wire.QueryRegistration)}
    assert asked & {"stale", "afresh"} == {"afresh"}


async def test_an_event_that_was_cached_from_the_former_primary_is_read_again(failover, make_rig):
    rig = await make_rig(settings={"redis": failover.settings})
    event = rig.utility.issue(shed_event(rig.at("10:00"), kw=100))
    await eventually(lambda: rig.utility.answer_to(event))
    await failover.promote()
    event = rig.utility.modify(event, signals=shed_event(rig.at("10:00"), kw=50).signals)
    await eventually(lambda: rig.utility.answer_to(event))
    await rig.stop()

    async with connect(Redis(**failover.settings)) as store:
        (record,) = await store.events.open()
        assert values_of((await store.events.template(record.key, record.event.revision))[1]) == [50]
        await failover.finish(store.db)
        assert values_of((await store.events.template(record.key, record.event.revision))[1]) == [100]
