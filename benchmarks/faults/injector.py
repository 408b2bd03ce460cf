"""The faults, and the seeded order in which they come. Faults of different parts overlap."""

import asyncio
import contextlib
import itertools
import random
from collections import Counter, defaultdict
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import Literal, NamedTuple

from benchmarks.faults.cluster import Cluster, Node
from benchmarks.faults.processes import until
from broker.store.redis.lease import LEASE_S

_GAP_S = (0.5, 3)
_CALM_S = 3
"""After a fault of Redis, so that there is something acknowledged for the next one to lose."""
_UPGRADE_AFTER_S = 30
"""By then the release has events running."""


class Blow(NamedTuple):
    """One fault of a run."""

    name: str
    pause_s: float
    """Before it."""
    lot: float
    """A number below 1 that sets its length and its victims."""


class FaultInjector:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster, self._redis, self._utility = cluster, cluster.redis, cluster.utility
        self.done: Counter[str] = Counter()

    async def inject(self, blows: Sequence[Blow], say: Callable[[str], object]) -> None:
        parts: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)

        async def strike(kind: Kind, blow: Blow) -> None:
            if kind.part == "redis":
                await until(self._redis.whole, every_s=0.5)
            say(f"{blow.name} ({blow.lot:.3f})")
            await kind.strike(self, blow.lot)
            if kind.part == "redis":
                await until(self._redis.whole, every_s=0.5)
                await asyncio.sleep(_CALM_S)
            self.done[blow.name] += 1
            parts[kind.part].release()

        async with asyncio.TaskGroup() as faults:
            for blow in blows:
                kind = KINDS[blow.name]
                await asyncio.gather(asyncio.sleep(blow.pause_s), parts[kind.part].acquire())
                fault = faults.create_task(strike(kind, blow))
                if kind.part == "everything":
                    await fault

    async def upgrade(self, _: float) -> None:
        await self._cluster.upgrade()

    async def kill(self, lot: float, role: str) -> None:
        replicas = self._cluster.playing(role)
        victim = self._cluster.leader() if role == "upstream" else replicas[int(lot * 100) % len(replicas)]
        await victim.ready()  # Raises if it has died of something else.
        victim.kill()
        await asyncio.sleep(2 * lot)
        victim.start()
        await until(victim.ready, every_s=0.5)

    async def pause_leader(self, lot: float) -> None:
        with self._cluster.leader().paused():
            await asyncio.sleep(LEASE_S + 2 + 4 * lot)

    async def restart(self, lot: float, which: Literal["primary", "replica"]) -> None:
        server = getattr(self._redis, which)
        server.kill()
        await asyncio.sleep(lot)
        await server.up()

    async def fail_over_dead(self, _: float) -> None:
        self._redis.primary.kill()
        await self._redis.replaced()
        await self._redis.primary.up()

    async def fail_over_frozen(self, _: float) -> None:
        """Its connections stay open and silent, and it wakes believing that it is still the primary."""
        with self._redis.primary.paused():
            await self._redis.replaced()

    async def fail_over_alive(self, _: float) -> None:
        await self._redis.fail_over()

    async def fill_disk(self, lot: float, appendfsync: Literal["always", "everysec"]) -> None:
        """With `always` the primary exits in the middle of a write. With `everysec` it stays, and refuses writes."""
        server = self._redis.primary
        await server.call("CONFIG", "SET", "appendfsync", appendfsync)
        with server.disk_full():
            await until(server.cannot_write, every_s=0.2)
            await asyncio.sleep(4 * lot)
        await until(server.restored, every_s=0.2)
        await server.rewrite_log()

    async def silence_sentinel(self, lot: float) -> None:
        with self._redis.sentinels[int(lot * 100) % len(self._redis.sentinels)].paused():
            await asyncio.sleep(3 + 4 * lot)

    async def cut_links(self, lot: float, directions: Sequence[Literal["requests", "replies"]]) -> None:
        """For up to twice as long as a connection may be silent, and longer than a lease."""
        with contextlib.ExitStack() as cuts:
            for node, direction in itertools.product(self._victims(lot), directions):
                cuts.enter_context(getattr(node.link, direction).cut())
            await asyncio.sleep(3 + 7 * lot)

    async def move_clocks(self, lot: float, sign: Literal[1, -1]) -> None:
        """By two to three minutes, and after a while back to the right time."""
        for node in self._victims(lot):
            node.set_clock(sign * (120 + 60 * lot))
        await asyncio.sleep(5 + 10 * lot)
        for node in self._victims(lot):
            node.set_clock(0)

    async def take_utility_down(self, lot: float) -> None:
        await self._utility.go_down()
        await asyncio.sleep(2 + 4 * lot)
        await self._utility.come_up()

    async def stall_utility(self, lot: float) -> None:
        self._utility.awake.clear()
        await asyncio.sleep(4 + 4 * lot)
        self._utility.awake.set()

    async def garble_utility(self, lot: float) -> None:
        self._utility.garbling = True
        await asyncio.sleep(2 + 4 * lot)
        self._utility.garbling = False

    async def take_mail_down(self, lot: float) -> None:
        self._cluster.inbox.stop()
        await asyncio.sleep(2 + 4 * lot)
        await self._cluster.inbox.start()

    def _victims(self, lot: float) -> list[Node]:
        """One replica, those of one role, or all."""
        nodes = self._cluster.nodes
        one = nodes[int(lot * 100) % len(nodes)]
        return ([one], [each for each in nodes if each.replica.role == one.replica.role], nodes)[int(lot * 10_000) % 3]


class Kind(NamedTuple):
    part: str
    """Faults of one part wait for each other."""
    copies: int
    """How many there are in each shuffled round."""
    strike: Callable[[FaultInjector, float], Awaitable[None]]


UPGRADE = "upgrade from the release"
KINDS = {
    UPGRADE: Kind("everything", 0, FaultInjector.upgrade),
    "downstream killed": Kind("downstream", 2, partial(FaultInjector.kill, role="downstream")),
    "worker killed": Kind("worker", 3, partial(FaultInjector.kill, role="worker")),
    "leader killed": Kind("upstream", 2, partial(FaultInjector.kill, role="upstream")),
    "leader paused past its lease": Kind("upstream", 1, FaultInjector.pause_leader),
    "primary killed and restarted": Kind("redis", 1, partial(FaultInjector.restart, which="primary")),
    "replica killed and restarted": Kind("redis", 1, partial(FaultInjector.restart, which="replica")),
    "failover, primary killed": Kind("redis", 1, FaultInjector.fail_over_dead),
    "failover, primary frozen": Kind("redis", 1, FaultInjector.fail_over_frozen),
    "failover, primary alive": Kind("redis", 1, FaultInjector.fail_over_alive),
    "disk full, primary exits": Kind("redis", 1, partial(FaultInjector.fill_disk, appendfsync="always")),
    "disk full, primary refuses": Kind("redis", 1, partial(FaultInjector.fill_disk, appendfsync="everysec")),
    "Sentinel silent": Kind("sentinel", 2, FaultInjector.silence_sentinel),
    "link to Redis cut": Kind("link", 2, partial(FaultInjector.cut_links, directions=("requests", "replies"))),
    "link to Redis one-way": Kind("link", 2, partial(FaultInjector.cut_links, directions=("replies",))),
    "clock ahead": Kind("clock", 1, partial(FaultInjector.move_clocks, sign=1)),
    "clock behind": Kind("clock", 1, partial(FaultInjector.move_clocks, sign=-1)),
    "utility down": Kind("utility", 1, FaultInjector.take_utility_down),
    "utility stalling": Kind("utility", 1, FaultInjector.stall_utility),
    "utility answering garbage": Kind("utility", 1, FaultInjector.garble_utility),
    "mail server down": Kind("mail", 1, FaultInjector.take_mail_down),
}


def plan(count: int, seed: int, *, upgrade: bool = False) -> list[Blow]:
    """The upgrade if there is one, then one fault of each other kind, and then shuffled rounds."""
    chance = random.Random(f"faults {seed}")
    deck = [name for name, kind in KINDS.items() for _ in range(kind.copies)]
    rounds = itertools.chain([list(dict.fromkeys(deck))], itertools.repeat(deck))
    names = itertools.chain.from_iterable(chance.sample(each, len(each)) for each in rounds)
    blows = (Blow(name, chance.uniform(*_GAP_S), chance.random()) for name in names)
    return list(itertools.islice(itertools.chain([Blow(UPGRADE, _UPGRADE_AFTER_S, 0)] * upgrade, blows), count))
