"""Several replicas of the VEN face on one store."""

import asyncio

import pytest

from broker import settings
from broker.oadr2 import wire
from broker.oadr2.upstream.vtn_client import VtnClient
from broker.simulator.events import shed_event
from broker.store import LeaseLost
from broker.store.admin import embedded
from broker.store.records.utility import LEADER
from tests.support.rig import eventually
from tests.support.upstream import answered, distribution, polled


async def test_one_replica_speaks_and_the_other_takes_over_without_registering(make_rig, tmp_path):
    async with embedded.running(settings.Redis(), tmp_path / "store") as redis:
        shared = {"redis": {"url": redis.url.get_secret_value()}}
        first = await make_rig(settings=shared)
        utility = first.utility
        await polled(first)
        shared["upstream"] = {"url": first.settings["upstream"]["url"]}
        second = await make_rig(settings=shared, clock=first.clock)
        await polled(first, 15)
        assert len(utility.received_of(wire.RequestEvent)) == 1, "each leader begins by asking for the events"

        await first.stop()
        await answered(first, utility.issue(shed_event(first.at("10:00"))))
        assert (len(utility.registrations), len(utility.received_of(wire.RequestEvent))) == (1, 2)
        await second.stop()


async def test_a_leader_that_has_been_replaced_stores_nothing_and_falls_silent(rig, caplog):
    utility, store = rig.utility, rig.store
    await polled(rig)
    asked = asyncio.Event()

    async def replace_the_leader_and_answer(_):
        await store.db.call("SET", store.lease(LEADER).key, "another replica")
        asked.set()
        return distribution(rig, shed_event(rig.at("10:00")))

    utility.overrides[wire.Poll] = replace_the_leader_and_answer
    await asked.wait()
    heard = len(utility.received)
    await eventually(lambda: "the lease was lost" in caplog.text)
    assert not await store.events.open()
    assert len(utility.received) == heard

    utility.overrides.clear()
    await store.db.call("DEL", store.lease(LEADER).key)
    await polled(rig)
    assert len(utility.registrations) == 1


async def test_a_replica_without_the_lease_takes_nothing_from_the_utilitys_queue(make_rig):
    rig = await make_rig(roles={"worker"})
    config, link = rig.context.settings.upstream, await rig.link(rig.settings["upstream"]["url"], "ven")
    stale = rig.context.fenced(rig.store.lease(LEADER))
    with pytest.raises(LeaseLost):
        await VtnClient(stale, config, link).ask(wire.Poll("AGG_1"))
    assert not rig.utility.received
