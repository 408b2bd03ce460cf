"""The fault run."""

import asyncio
import statistics
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from benchmarks.faults.cluster import Cluster
from benchmarks.faults.injector import Blow, FaultInjector
from benchmarks.faults.ledger import CHECKS, Ledger
from benchmarks.faults.traffic import Traffic

SCHOOLS = 36

_LONGEST_S_A_FAULT = 20
_LONGEST_S_BESIDES = 1200


@dataclass
class Outcome:
    ledger: Ledger
    faults: Counter[str]
    took_s: float
    keys: list[str]
    """All that are in Redis at the end."""

    def __str__(self) -> str:
        ledger, took_s = self.ledger, sorted(delivery.took_s for delivery in self.ledger.deliveries)
        rows = [
            (f"Faults in {self.took_s / 60:.1f} min", self.faults.total()),
            *((f"- {name}", count) for name, count in sorted(self.faults.items())),
            ("Readings acknowledged", len(ledger.acknowledged_wh)),
            ("Imports acknowledged", ledger.imports),
            ("Readings imported", len(ledger.imported_wh)),
            ("Opt-outs acknowledged", len(ledger.opt_outs)),
            ("Revisions followed to every school", len(took_s)),
            ("Cancellations among them", sum(delivery.cancelled for delivery in ledger.deliveries)),
            ("Seconds for one, median and longest", f"{statistics.median(took_s):.1f}, {took_s[-1]:.1f}"),
            ("Modifications seen by the peers", sum(map(len, ledger.sightings.values()))),
            ("Shares moved by the closed loop", ledger.corrections),
            ("Notices received", len(ledger.notices)),
            ("Payments compared", len(ledger.owed)),
            ("Events among them", len({line.event_id for line in ledger.owed})),
            ("Periods closed", len(ledger.closed)),
            ("Lines in their books", sum(map(len, ledger.closed.values()))),
            *((check.__name__.replace("_", " ").capitalize(), len(check(ledger))) for check in CHECKS),
        ]
        return "\n".join(f"| {name} | {value} |" for name, value in rows)


async def fault_run(
    folder: Path,
    plan: Sequence[Blow],
    seed: int,
    schools: int = SCHOOLS,
    release: Path | None = None,
    say: Callable[[str], object] = lambda _: None,
) -> Outcome:
    """With the source of the `release`, the run begins on that, and the plan must begin with the upgrade."""
    async with (
        asyncio.timeout(len(plan) * _LONGEST_S_A_FAULT + _LONGEST_S_BESIDES),
        Cluster(folder, seed, schools, release) as cluster,
        asyncio.TaskGroup() as peers,
    ):
        traffic, injector = Traffic(cluster), FaultInjector(cluster)
        await traffic.start(peers)
        started_s = time.monotonic()
        await injector.inject(plan, lambda name: say(f"{cluster.clock.now():%T} {name}"))
        took_s = time.monotonic() - started_s
        ledger = await traffic.finish()
        for replica in cluster.replicas:
            await replica.ready()  # Raises if one has died by itself.
        keys = [name.decode() for name in await cluster.redis.primary.call("KEYS", "*")]
        return Outcome(ledger, injector.done, took_s, keys)
