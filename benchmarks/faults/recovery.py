"""How long the broker takes to get over a killed leader, a killed worker and a Redis that was away."""

import asyncio
import contextlib
import time
from datetime import datetime, timedelta
from pathlib import Path

from benchmarks.faults.deployment import Deployment, Replica
from benchmarks.faults.processes import until
from benchmarks.faults.relay import Relay
from broker.errors import BrokerError
from broker.oadr2 import wire
from broker.simulator.events import shed_event
from broker.simulator.school import School
from broker.store.redis.database import BATCH

SPLIT_SCHOOLS = BATCH + 100
SHARE_KW = 50


def issue(broker: Deployment, days: float = 1) -> wire.EiEvent:
    start = broker.clock.now().replace(microsecond=0) + timedelta(days)
    return broker.utility.issue(shed_event(start, SHARE_KW * len(broker.sites)))


async def leader_killed(broker: Deployment) -> float:
    """Seconds from the kill until a standby polls the utility."""
    await broker.with_redis(1)
    await broker.serve("upstream", "upstream")
    await until(lambda: broker.utility.received_of(wire.Poll))
    broker.leader().kill()
    started_s = time.monotonic()
    # A new leader first asks for the events, so a last poll of the old one is not mistaken for it.
    await until(lambda: len(broker.utility.received_of(wire.RequestEvent)) > 1)
    await until(lambda: isinstance(broker.utility.received[-1], wire.Poll))
    return time.monotonic() - started_s


async def worker_killed_mid_split(broker: Deployment) -> tuple[float, list[School], int]:
    """Seconds from the event until the last school has it, the schools, and how many were saved before the kill."""
    redis = await broker.with_redis(SPLIT_SCHOOLS)
    last_batch, killed = f"oadr:held:{broker.sites[-1]['site_id']}".encode(), asyncio.Event()

    def kill_before_the_last_batch(worker: Replica, data: bytes) -> bool:
        if killed.is_set() or last_batch not in data:
            return True
        worker.kill()
        killed.set()
        return False

    workers = []
    for _ in range(2):
        relay = await broker.enter_async_context(Relay(redis.port))
        workers.append(worker := broker.launch("worker", redis_url=relay.url))
        relay.passes = lambda data, worker=worker: kill_before_the_last_batch(worker, data)
    await broker.serve("downstream", "upstream")
    for worker in workers:
        await until(worker.ready)
    schools = broker.schools()
    for school in schools:
        await school.register()
    await until(lambda: broker.utility.received_of(wire.Poll))

    started_s = time.monotonic()
    issue(broker)
    await asyncio.wait_for(killed.wait(), 120)
    saved = len(await redis.call("KEYS", "oadr:held:*"))
    for school in reversed(schools):
        await until(lambda school=school: _polled_an_event(school), every_s=0.1 if school is schools[-1] else 0)
    return time.monotonic() - started_s, schools, saved


async def redis_restarted(broker: Deployment) -> float:
    """Seconds from the server's return until a school's reading is acknowledged."""
    redis = await broker.with_redis(1)
    await broker.serve("downstream")
    (school,) = broker.schools()
    await school.step()
    redis.kill()
    await asyncio.sleep(3)
    await redis.up()
    started_s = time.monotonic()
    await until(lambda: reports(school, broker.clock.now()))
    return time.monotonic() - started_s


async def reports(school: School, now: datetime) -> wire.UpdatedReport | None:
    with contextlib.suppress(BrokerError):
        return await school.report(now.replace(microsecond=0) - timedelta(hours=1), timedelta(minutes=15), 10)


async def _polled_an_event(school: School) -> wire.EiEvent | None:
    await school.poll()
    return school.event or (await school.poll() and school.event)  # The VTN's metadata comes first.


async def measure(folder: Path, repeats: int) -> None:
    for scenario in (leader_killed, worker_killed_mid_split, redis_restarted):
        times_s = []
        for number in range(repeats):
            async with Deployment(folder / f"{scenario.__name__}-{number}") as broker:
                result = await scenario(broker)
                times_s.append(result[0] if isinstance(result, tuple) else result)
        print(f"| {scenario.__name__.replace('_', ' ')} | {min(times_s):.1f} to {max(times_s):.1f} s |", flush=True)
