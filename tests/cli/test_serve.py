import asyncio
import json
import signal
from datetime import timedelta

import psutil

from broker.oadr2 import wire
from broker.simulator.events import shed_event
from tests.support.command import oadr_broker
from tests.support.rig import eventually, values_of


def ended(processes):
    def alive(process):
        try:
            return process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return not any(map(alive, processes))


async def test_serve_survives_kill_9_refuses_a_twin_and_stops_cleanly(make_rig):
    rig = await make_rig(process=True, settings={"downstream": {"processes": 2}})
    schools = await rig.schools()
    start = rig.clock.now().replace(microsecond=0) + timedelta(minutes=20)
    rig.utility.issue(shed_event(start, kw=1000))
    before = await rig.dispatch(schools[2])
    assert await rig.metric("messages_received_total", face="downstream", type="oadrCreatePartyRegistration") == 3

    twin = await oadr_broker("serve", "--config", rig.files.config, status=1)
    assert "in use by another oadr-broker" in twin.err

    family = psutil.Process(rig.process.pid).children(recursive=True)
    assert any("valkey" in process.name() for process in family)
    rig.process.kill()
    await eventually(lambda: ended(family))
    await rig.restart()

    (after,) = await schools[2].request_events()
    assert (after.event_id, after.modification_number, values_of(after)) == (before.event_id, 0, [600])
    assert len(rig.utility.registrations) == 1

    family = psutil.Process(rig.process.pid).children(recursive=True)
    rig.process.send_signal(signal.SIGTERM)
    assert await asyncio.wait_for(rig.process.wait(), 60) == 0
    await eventually(lambda: ended(family))


async def test_while_redis_is_full_schools_are_asked_to_retry_and_then_all_recovers(rig):
    school = await rig.school()

    async def status(path):
        async with rig.http.get(f"http://{rig.ops_address}{path}") as response:
            return response.status

    await rig.store.db.call("CONFIG", "SET", "maxmemory", 1)
    answer = await rig.post("OadrPoll", wire.Poll(school.ven_id))
    assert (answer.status, answer.headers["Retry-After"]) == (503, "5")
    assert [await status(path) for path in ("/readyz", "/healthz", "/metrics")] == [503, 200, 200]

    await rig.store.db.call("CONFIG", "SET", "maxmemory", 0)
    assert await status("/readyz") == 200
    rig.utility.issue(shed_event(rig.at("10:00"), kw=100))
    assert values_of(await rig.dispatch(school)) == [100]


async def test_an_unreachable_redis_is_named_without_its_password(make_rig, tmp_path):
    rig = await make_rig(start=False)
    redis = {"url": f"unix://:hunter2@{tmp_path}/nothing.sock"}
    rig.files.write(
        rig.settings
        | {"redis": redis, "ops": {"listen": "127.0.0.1:0"}, "downstream": {"insecure": True, "listen": "127.0.0.1:0"}},
        rig.policy,
        rig.sites,
    )
    result = await oadr_broker("serve", "--config", rig.files.config, status=1)
    *logged, last = result.err.splitlines()
    assert "Redis is unavailable" in last
    assert "hunter2" not in result.err
    assert any("INSECURE" in json.loads(line)["message"] for line in logged)
