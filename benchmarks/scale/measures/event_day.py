"""Every school on mutual TLS: all join at once, then poll and report at their real rates through an event."""

import asyncio
import random
import time
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import closing
from pathlib import Path

from benchmarks.scale import checks, past, served
from benchmarks.scale.client import Client
from benchmarks.scale.crowd import Crowd, steady, this_second
from benchmarks.scale.figures import Figure, percentile
from benchmarks.scale.portfolio import STEP, Portfolio
from benchmarks.scale.process import until
from benchmarks.scale.size import Size
from broker.clock import Clock
from broker.policy.metering.event_load import Grid
from broker.policy.timeline import HOUR
from broker.simulator.events import shed_event
from broker.simulator.school import School
from broker.transport.exchange import TransportError

_TRIES = 10
_REFUSING_S = 3


class _Timed:
    """A link that notes how long each request took."""

    def __init__(self, client: Client, waits_ms: list[float]) -> None:
        self._client, self._waits_ms = client, waits_ms

    async def send(self, service: str, body: bytes) -> bytes:
        started_s = time.perf_counter()
        reply = await self._client.send(service, body)
        self._waits_ms.append((time.perf_counter() - started_s) * 1000)
        return reply


async def measure(size: Size, folder: Path) -> AsyncIterator[Figure]:
    portfolio = Portfolio(folder, size.schools, tls=True)
    before = await past.fill(portfolio, size.days, events=3, unread=1)
    waits_ms: list[float] = []
    async with served.running(portfolio, excused=["OutOfMemoryError"]) as broker:  # The last storm fills Redis.
        with closing(Crowd(portfolio, broker.port, broker.family)) as crowd:
            schools = _schools(crowd, waits_ms)
            for figure in await _storm(broker, schools):
                yield figure
            waits_ms.clear()
            peaks_mb, cpu_s, started_s = [broker.memory_mb()], broker.family.cpu_s(), time.perf_counter()
            with steady():
                await _event(broker, schools, Grid(before.read_until, STEP, 1), size.poll_every_s, peaks_mb)
            cores = (broker.family.cpu_s() - cpu_s) / (time.perf_counter() - started_s)
            note = f"median {percentile(waits_ms, 50):.1f} ms, slowest {max(waits_ms):.0f} ms of {len(waits_ms):,}"
            yield Figure("Request p99 during an event", [percentile(waits_ms, 99)], "ms", 50, note)
            yield Figure("Errors meanwhile", [await broker.metric("errors_total", face="downstream")], "", 0)
            yield Figure("Cores in use meanwhile, Redis's included", [cores], "")
            note = ", ".join(f"{role} {mb:.0f}" for role, mb in broker.memory_by_role_mb().items())
            note = f"at the end {note}; {broker.memory_mb('pss'):.0f} MB with shared pages divided"
            yield Figure("Peak memory of the broker's processes meanwhile", [max(peaks_mb)], "MB", 450, note)
            note = f"{await broker.redis_mb('used_memory_rss'):.0f} MB resident"
            yield Figure(f"Redis memory with {size.days} days of readings", [await broker.redis_mb()], "MB", 250, note)
            crowd.close()
            for figure in await _storm(broker, _schools(crowd, waits_ms), _REFUSING_S):
                yield figure


def _schools(crowd: Crowd, waits_ms: list[float]) -> list[School]:
    pairs = zip(crowd.ven_ids, crowd.clients, strict=True)
    return [School(ven_id, _Timed(client, waits_ms), Clock()) for ven_id, client in pairs]


async def _storm(broker: served.Broker, schools: list[School], refusing_s: float = 0) -> list[Figure]:
    """In the same instant each connects, registers, offers its meter, asks for events and empties its outbox.

    With `refusing_s`, Redis is full until so long after the first school has been turned away.
    """
    retries: Counter[int | None] = Counter()

    async def turned_away() -> int:
        return retries[503]

    async def make_room() -> None:
        await until(turned_away, "a 503")
        await asyncio.sleep(refusing_s)
        await broker.store.db.call("CONFIG", "SET", "maxmemory", 0)

    async def join(school: School) -> None:
        for _ in range(_TRIES):
            try:
                return await school.step()
            except TransportError as error:
                checks.require(error.status in (503, None), f"{school.ven_id} could not join: {error}")
                retries[error.status] += 1
                await asyncio.sleep(error.retry_after_s or 1)
        raise checks.Wrong(f"{school.ven_id} could not join in {_TRIES} tries")

    if refusing_s:
        await broker.store.db.call("CONFIG", "SET", "maxmemory", 1)
    started_s = time.perf_counter()
    with steady():
        await asyncio.gather(*map(join, schools), *([make_room()] if refusing_s else []))
    took_s = time.perf_counter() - started_s
    registrations = await broker.store.registrations.table.all()
    stored = [registrations[site.id].id for site in broker.portfolio.sites]
    checks.require(stored == [school.registration_id for school in schools], "a registration was not stored")
    name = f"All {len(schools):,} schools connect and register at once"
    name += f", Redis full for {refusing_s} s" if refusing_s else ""
    return [
        Figure(name, [took_s], "s", 60, f"{retries[503]:,} requests were answered 503 first"),
        Figure("Connections that failed meanwhile", [retries[None]], "", 0),
    ]


async def _event(
    broker: served.Broker, schools: list[School], grid: Grid, every_s: float, peaks_mb: list[float]
) -> None:
    """The busiest minute: a quarter hour has ended, so every school reports, and an event starts with no notice."""
    portfolio, chance = broker.portfolio, random.Random(0)
    energies_kwh = (portfolio.load_kw(grid)[:, 0] * (STEP / HOUR)).round(3).tolist()

    async def poll(school: School) -> None:
        await asyncio.sleep(chance.uniform(0, every_s))
        await school.sync()
        while not school.acknowledged.answers:
            await asyncio.sleep(every_s)
            await school.sync()

    async def report(school: School, kwh: float) -> None:
        await asyncio.sleep(chance.uniform(0, every_s))
        await school.report(grid.start, STEP, kwh)

    day = asyncio.gather(
        broker.dispatch(shed_event(this_second(), portfolio.target_kw)),
        *map(poll, schools),
        *map(report, schools, energies_kwh),
    )
    async with asyncio.timeout(3 * every_s + 60):
        while not (await asyncio.wait([day], timeout=5))[0]:
            await broker.get("/metrics")
            peaks_mb.append(await asyncio.to_thread(broker.memory_mb))
    await day
    await broker.quiet()
    await broker.check_shares([checks.share_kw(school.event) for school in schools], portfolio.target_kw)
    checks.near((await broker.store.telemetry.portfolio(None, grid)).kwh[0], sum(energies_kwh), "the roll-up")
