"""The faults, and the seeded order in which they come. Faults of different parts overlap."""

import asyncio
import itertools
import random
from collections import Counter, defaultdict
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Literal

from benchmarks.faults.deployment import Deployment
from benchmarks.faults.processes import until
from benchmarks.faults.servers import Replicated
from broker.store.redis.lease import LEASE_S

_GAP_S = (1, 4)
_CALM_S = 3
"""After a fault of Redis, so that there is something acknowledged for the next one to lose."""


class FaultInjector:
    def __init__(self, deployment: Deployment, redis: Replicated, seed: int) -> None:
        self._deployment, self._redis, self._utility = deployment, redis, deployment.utility
        self._chance = random.Random(f"faults {seed}")
        self.done: Counter[str] = Counter()
        self.kinds: dict[str, tuple[str, int, Callable[[float], Awaitable[None]]]] = {
            # The name, the part that it strikes, how many are in each shuffled round, and the fault.
            "downstream killed": ("downstream", 3, partial(self._kill, "downstream")),
            "worker killed": ("worker", 3, partial(self._kill, "worker")),
            "leader killed": ("upstream", 2, partial(self._kill, "upstream")),
            "leader paused past its lease": ("upstream", 1, self._pause_leader),
            "primary killed and restarted": ("redis", 1, partial(self._restart, "primary")),
            "replica killed and restarted": ("redis", 1, partial(self._restart, "replica")),
            "failover, primary killed": ("redis", 1, self._fail_over_dead),
            "failover, primary frozen": ("redis", 1, self._fail_over_frozen),
            "failover, primary alive": ("redis", 1, self._fail_over_alive),
            "utility down": ("utility", 1, self._take_utility_down),
            "utility stalling": ("utility", 1, self._stall_utility),
            "utility answering garbage": ("utility", 1, self._garble_utility),
        }

    def plan(self, count: int) -> list[tuple[str, float, float]]:
        """Each fault, the pause before it, and a number below 1 that sets its length and victim."""
        rounds = itertools.chain([list(self.kinds)], itertools.repeat(self._deck()))
        names = itertools.chain.from_iterable(self._chance.sample(deck, len(deck)) for deck in rounds)
        return [(name, self._chance.uniform(*_GAP_S), self._chance.random()) for name in itertools.islice(names, count)]

    async def inject(self, count: int, say: Callable[[str], object]) -> None:
        parts: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)

        async def strike(name: str, lot: float) -> None:
            part, _, fault = self.kinds[name]
            say(name)
            await fault(lot)
            if part == "redis":
                await until(self._redis.whole, every_s=0.2)
                await asyncio.sleep(_CALM_S)
            self.done[name] += 1
            parts[part].release()

        async with asyncio.TaskGroup() as faults:
            for name, pause_s, lot in self.plan(count):
                await asyncio.gather(asyncio.sleep(pause_s), parts[self.kinds[name][0]].acquire())
                faults.create_task(strike(name, lot))

    def _deck(self) -> list[str]:
        return [name for name, (_, copies, _) in self.kinds.items() for _ in range(copies)]

    async def _kill(self, role: str, lot: float) -> None:
        replicas = self._deployment.playing(role)
        victim = self._deployment.leader() if role == "upstream" else replicas[int(lot * 100) % len(replicas)]
        await victim.ready()  # Raises if it has died of something else.
        victim.kill()
        await asyncio.sleep(2 * lot)
        victim.start()
        await until(victim.ready, every_s=0.3)

    async def _pause_leader(self, lot: float) -> None:
        with self._deployment.leader().paused():
            await asyncio.sleep(LEASE_S + 2 + 4 * lot)

    async def _restart(self, which: Literal["primary", "replica"], lot: float) -> None:
        await until(self._redis.whole)
        server = getattr(self._redis, which)
        server.kill()
        await asyncio.sleep(lot)
        await server.up()

    async def _fail_over_dead(self, _: float) -> None:
        await until(self._redis.whole)
        self._redis.primary.kill()
        await self._redis.replaced()
        await self._redis.primary.up()

    async def _fail_over_frozen(self, _: float) -> None:
        """Its connections stay open and silent, and it wakes believing that it is still the primary."""
        await until(self._redis.whole)
        with self._redis.primary.paused():
            await self._redis.replaced()

    async def _fail_over_alive(self, _: float) -> None:
        await until(self._redis.whole)
        await self._redis.fail_over()

    async def _take_utility_down(self, lot: float) -> None:
        await self._utility.go_down()
        await asyncio.sleep(2 + 4 * lot)
        await self._utility.come_up()

    async def _stall_utility(self, lot: float) -> None:
        self._utility.awake.clear()
        await asyncio.sleep(4 + 4 * lot)
        self._utility.awake.set()

    async def _garble_utility(self, lot: float) -> None:
        self._utility.garbling = True
        await asyncio.sleep(2 + 4 * lot)
        self._utility.garbling = False
