import asyncio
import contextlib
import json
import signal
from dataclasses import replace

from benchmarks.faults import excesses, recovery
from benchmarks.faults.deployment import PATH
from benchmarks.faults.processes import until
from broker.oadr2 import wire
from broker.store.redis.database import BATCH
from tests.support.rig import values_of


async def test_a_standby_takes_over_without_registering_anew(broker):
    await recovery.leader_killed(broker)
    assert broker.leader().running
    assert len(broker.utility.registrations) == len(broker.utility.received_of(wire.RegisterReport)) == 1


async def test_a_leader_that_wakes_after_its_lease_has_passed_on_changes_nothing(broker):
    await broker.with_redis(1, {"upstream": {"timeout": "PT5M"}})
    await broker.serve("upstream", "upstream", "worker")
    utility, asked, answer = broker.utility, asyncio.Event(), asyncio.Event()
    real = recovery.issue(broker)
    await until(lambda: utility.answer_to(real))

    async def stale_news(poll):
        """It would add an event and, by leaving the real one out, cancel that."""
        utility.overrides.clear()
        asked.set()
        await answer.wait()
        return wire.DistributeEvent("stale", utility.vtn_id, (replace(real, event_id="ghost"),))

    utility.overrides[wire.Poll] = stale_news
    await asked.wait()
    stale = broker.leader()
    with stale.paused():
        answer.set()
        real = utility.modify(real)
        await until(lambda: utility.answer_to(real))
    await until(lambda: stale.logged("the lease was lost") or stale.logged("Redis is unavailable; standing by"))

    _, listed = await stale.get("/api/v1/events")
    (event,) = json.loads(listed)["items"]
    assert (event["event_id"], event["modification_number"]) == (real.event_id, 1)
    assert event["state"] != "cancelled"
    assert broker.leader() is not stale
    assert len(utility.registrations) == 1


async def test_an_event_reaches_every_school_though_its_worker_is_killed_mid_split(broker):
    _, schools, saved = await recovery.worker_killed_mid_split(broker)
    assert saved == BATCH < len(schools)
    assert [worker.running for worker in broker.playing("worker")].count(True) == 1
    assert {(len(school.events), school.event.modification_number, *values_of(school.event)) for school in schools} == {
        (1, 0, recovery.SHARE_KW)
    }


async def test_sigterm_lets_a_request_under_way_finish(broker):
    redis = await broker.with_redis(1)
    (replica,) = await broker.serve("downstream")
    (school,) = broker.schools()
    await school.step()
    body = excesses.readings(school, broker.clock.now().replace(microsecond=0), 1)

    async def connect():
        return await asyncio.open_connection("127.0.0.1", replica.port)

    reader, writer = await connect()
    idle, idle_writer = await connect()
    with contextlib.closing(writer), contextlib.closing(idle_writer):
        idle_writer.write(b"GET / HTTP/1.1\r\n\r\n")
        await idle.readuntil(b"\r\n\r\n")
        head = f"POST {PATH}/EiReport HTTP/1.1\r\nExpect: 100-continue\r\nContent-Length: {len(body)}\r\n\r\n"
        writer.write(head.encode())
        assert b"100 Continue" in await reader.readuntil(b"\r\n\r\n")

        replica.child.send_signal(signal.SIGTERM)
        await idle.read()  # It is closed when the drain begins.
        writer.write(body)
        answer = wire.decode((await reader.read()).partition(b"\r\n\r\n")[2]).message
    assert answer.response.ok
    assert await redis.call("HEXISTS", "oadr:readings:heads", "S001")
    await until(lambda: not replica.running)
    assert replica.child.returncode == 0
