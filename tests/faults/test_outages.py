import asyncio
import contextlib
import signal

import pytest

from benchmarks.faults import recovery
from benchmarks.faults.processes import until
from benchmarks.faults.relay import Relay
from benchmarks.faults.servers import Replicated, data_server
from broker.errors import BrokerError
from broker.settings import Redis
from broker.simulator.events import shed_event
from broker.store import Unavailable, connect
from broker.transport.exchange import TransportError
from tests.support.rig import eventually, values_of


async def turned_away(school, replicas):
    with pytest.raises(TransportError) as refusal:
        await school.poll()
    assert (refusal.value.status, refusal.value.retry_after_s) == (503, 5)
    for replica in replicas:
        assert [(await replica.get(path))[0] for path in ("/readyz", "/healthz")] == [503, 200]


async def carries_an_event(broker, school, days):
    event = recovery.issue(broker, days)

    async def dispatched():
        with contextlib.suppress(BrokerError):
            await school.step()
        return school.event and school.event.start == event.start and values_of(school.event) == [recovery.SHARE_KW]

    await until(dispatched, every_s=0.2)


async def test_roles_outwait_a_redis_that_is_late_then_killed_then_emptied(broker):
    broker.own(redis := data_server(broker.folder))
    broker.configure(1, {"redis": {"url": redis.url}})
    *replicas, impatient = [broker.launch(role) for role in ("downstream", "upstream", "worker", "worker")]
    (school,) = broker.schools()
    await until(lambda: all(replica.logged("waiting for Redis") for replica in broker.replicas))
    await turned_away(school, replicas)
    impatient.signal(signal.SIGTERM)
    await until(lambda: not impatient.running)
    assert impatient.child.returncode == 0

    await redis.up()
    await carries_an_event(broker, school, days=1)
    redis.kill()
    await turned_away(school, replicas)
    await redis.up()
    await carries_an_event(broker, school, days=2)
    assert len(broker.utility.registrations) == 1

    await redis.call("FLUSHALL")
    await carries_an_event(broker, school, days=3)
    for replica in replicas:
        await until(replica.ready)


async def test_a_connection_that_has_gone_silent_is_replaced(broker):
    redis = await broker.with_redis(0)
    async with Relay(redis.port) as relay, connect(Redis(url=relay.url)) as store:
        relay.passes = lambda data: b"swallowed" not in data
        with pytest.raises(Unavailable, match="no answer within"):
            await store.db.call("ECHO", "swallowed")
        assert await store.db.call("ECHO", "heard") == b"heard"


async def test_a_primary_that_sentinel_has_replaced_but_cannot_demote_is_left(broker, make_rig):
    redis = Replicated(broker.folder)
    broker.own(*redis.processes)
    await redis.up()
    rig = await make_rig(settings={"redis": redis.settings | {"wait_for_replicas": 0}})
    school, former = await rig.school(), redis.primary
    await until(lambda: former.ask("WAIT", 1, 100))
    await former.call("ACL", "SETUSER", "default", "-replicaof", "-slaveof", "-client|kill")
    await redis.fail_over()

    async def moved():
        with contextlib.suppress(Unavailable):
            return b"tcp_port:%d" % redis.replica.port in await rig.store.db.call("INFO", "server")

    await eventually(moved)
    rig.utility.issue(shed_event(rig.at("10:00"), kw=100))
    assert values_of(await rig.dispatch(school)) == [100]
    assert (await former.call("INFO", "replication"))["role"] == "master"


async def test_without_its_replica_nothing_is_shown_or_acknowledged_and_then_all_goes_on(broker, make_rig):
    redis = Replicated(broker.folder)
    broker.own(*redis.processes)
    for server in redis.servers:
        await server.up()
    await until(redis.replica_is_in_step)
    rig = await make_rig(settings={"redis": {"url": redis.primary.url, "wait_for_replicas": 1}})
    school = await rig.school()
    event = rig.utility.issue(shed_event(rig.at("10:00"), kw=100))
    await rig.dispatch(school)

    with redis.replica.paused():
        # Writes are made though they are not acknowledged, and a failover could yet take them back.
        refusals = await asyncio.gather(
            school.request_events(), school.opt_out(rig.at("10:00", 1)), return_exceptions=True
        )
        assert [refusal.status for refusal in refusals] == [503, 503]
    rig.utility.cancel(event)
    await eventually(lambda: not_raising(rig.dispatch(school, lambda held: held.modification_number)))


async def not_raising(work):
    with contextlib.suppress(BrokerError):
        return await work
