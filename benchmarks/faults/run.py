"""The fault run."""

import asyncio
import statistics
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from benchmarks.faults.deployment import Deployment
from benchmarks.faults.injector import FaultInjector
from benchmarks.faults.ledger import CHECKS, Ledger
from benchmarks.faults.servers import Replicated
from benchmarks.faults.traffic import INTERVAL, Traffic

ROLES = ("downstream", "downstream", "upstream", "upstream", "worker", "worker")

_LONGEST_S_A_FAULT = 20
_LONGEST_S_BESIDES = 600


@dataclass
class Outcome:
    ledger: Ledger
    faults: Counter[str]
    took_s: float
    keys: list[str]
    """All that are in Redis at the end."""

    def __str__(self) -> str:
        ledger, took_s = self.ledger, sorted(delivery.took_s for delivery in self.ledger.deliveries)
        schools_wh, utility_wh = ledger.totals_wh()
        rows = [
            (f"Faults in {self.took_s / 60:.1f} min", self.faults.total()),
            *((f"- {name}", count) for name, count in sorted(self.faults.items())),
            ("Readings acknowledged", sum(map(len, ledger.acknowledged_wh.values()))),
            ("Opt-outs acknowledged", len(ledger.opt_outs)),
            ("Revisions followed to every school", len(took_s)),
            ("Seconds for one, median and longest", f"{statistics.median(took_s):.1f}, {took_s[-1]:.1f}"),
            ("Modifications seen by the peers", sum(map(len, ledger.sightings.values()))),
            ("kWh, the schools' and the utility's", f"{schools_wh / 1000}, {utility_wh / 1000}"),
            *((check.__name__.replace("_", " ").capitalize(), len(check(ledger))) for check in CHECKS),
        ]
        return "\n".join(f"| {name} | {value} |" for name, value in rows)


async def fault_run(
    folder: Path, faults: int, seed: int, schools: int = 200, say: Callable[[str], object] = lambda _: None
) -> Outcome:
    async with asyncio.timeout(faults * _LONGEST_S_A_FAULT + _LONGEST_S_BESIDES), Deployment(folder, seed) as broker:
        redis = Replicated(folder)
        broker.own(*redis.processes)
        await redis.up()
        telemetry = {"interval": f"PT{INTERVAL.seconds}S", "grace": "PT5S"}
        broker.configure(schools, {"redis": redis.settings, "telemetry": telemetry, "ops": None})
        await broker.serve(*ROLES)
        traffic, injector = Traffic(broker), FaultInjector(broker, redis, seed)
        await traffic.start()
        started_s = time.monotonic()
        await injector.inject(faults, lambda name: say(f"{broker.clock.now():%T} {name}"))
        took_s = time.monotonic() - started_s
        ledger = await traffic.finish()
        for replica in broker.replicas:
            await replica.ready()  # Raises if one has died by itself.
        return Outcome(ledger, injector.done, took_s, [name.decode() for name in await redis.primary.call("KEYS", "*")])
