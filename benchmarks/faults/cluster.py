"""The deployment of the fault run: two replicas of each role, with mutual TLS, mail, and Valkey under Sentinel."""

import asyncio
import contextlib
import json
import os
import signal
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self
from zoneinfo import ZoneInfo

from benchmarks.faults.deployment import CAPACITY_KW, PATH, Deployment, Replica
from benchmarks.faults.inbox import Inbox
from benchmarks.faults.ledger import INTERVAL
from benchmarks.faults.processes import until
from benchmarks.faults.relay import RedisLink
from benchmarks.faults.servers import Replicated
from benchmarks.ports import free_port
from broker.transport.tls import server_context
from tests.support.installation import TOKEN, merged, site

ROLES = ("downstream", "downstream", "upstream", "upstream", "worker", "worker")
AHEAD = "ahead"
"""The programme whose events are on later days."""
TODAY = ("north", "south")
"""Those whose events run now."""

_GRACE_S = 30
"""As in Kubernetes, after which a replica that has not stopped is killed."""
_PROFILES = ("2.0b", "2.0b", "3.0.1", "2.0b", "2.0b", "3.1")
_STARTUP = Path(__file__).with_name("startup")
_RULES = {
    "strategy": "split",
    "value_means": "reduction",
    "baseline": {"days": 1},
    "rate_per_kwh": 10,
    "answer_within": "PT1H",  # A school that is kept from answering by the faults must not lose its share for that.
}


@dataclass
class Node:
    """A replica, and what its own machine would give it."""

    replica: Replica
    link: RedisLink
    clock_file: Path
    openadr3_port: int

    def set_clock(self, ahead_s: float) -> None:
        draft = self.clock_file.with_suffix(".new")
        draft.write_text(str(ahead_s))
        draft.replace(self.clock_file)


class Cluster(Deployment):
    """With the source of the `release`, that runs until `upgrade`, and lacks mail and the OpenADR 3 schools."""

    def __init__(self, folder: Path, seed: int, schools: int, release: Path | None) -> None:
        super().__init__(folder, seed)
        self.release, self.upgraded = release, asyncio.Event()
        self.redis, self.nodes = Replicated(folder), list[Node]()
        self.utility.tls = server_context(self.files.identity("utility").tls)
        self.zone = ZoneInfo(f"Etc/GMT{self.clock.now().hour - 12:+}")
        """One in which it is about noon, so that the run stays within a day."""
        self.inbox = Inbox(self.zone)
        programs = (AHEAD, *TODAY)
        self.sites = [
            site(number + 1, CAPACITY_KW, programs[number % 3], profile=_PROFILES[number // 3 % len(_PROFILES)])
            for number in range(schools)
        ]

    async def __aenter__(self) -> Self:
        async with contextlib.AsyncExitStack() as on_failure:
            on_failure.push_async_exit(self)
            await super().__aenter__()
            self.own(*self.redis.processes)
            await self.redis.up()
            await self.inbox.start()
            self.callback(self.inbox.stop)
            for role in ROLES:
                await self._add_node(role)
            await self._start(self.release)
            on_failure.pop_all()
        return self

    async def upgrade(self) -> None:
        """As the manual says: stop every replica, and start the new code on the same store."""
        for replica in self.replicas:
            replica.signal(signal.SIGTERM)
        with contextlib.suppress(TimeoutError):
            await until(lambda: not any(replica.running for replica in self.replicas), _GRACE_S)
        for replica in self.replicas:
            replica.kill()
        await self._start(None)

    async def _add_node(self, role: str) -> None:
        replica = Replica(self.files, f"{role}-{len(self.replicas)}", role)
        link = await self.enter_async_context(RedisLink(self.redis))
        node = Node(replica, link, replica.log.with_suffix(".clock"), free_port())
        node.set_clock(0)
        replica.environment |= {
            "OADR_BROKER_REDIS__SENTINEL__ADDRESSES": json.dumps(link.sentinel_addresses),
            "FAULTS_CLOCK_FILE": str(node.clock_file),
        }
        self.own(replica)
        self.replicas.append(replica)
        self.nodes.append(node)

    async def _start(self, release: Path | None) -> None:
        self._write_files(released=bool(release))
        source = release or Path(__file__).parents[2]
        for node in self.nodes:
            node.replica.environment["PYTHONPATH"] = os.pathsep.join(map(str, (source, _STARTUP)))
            if not release:
                node.replica.environment["OADR_BROKER_DOWNSTREAM__OPENADR3__LISTEN"] = f"127.0.0.1:{node.openadr3_port}"
            node.replica.start()
        for replica in self.replicas:
            await until(replica.ready, every_s=0.5)
        if not release:
            self.upgraded.set()

    def _write_files(self, *, released: bool) -> None:
        vtn, ven = (self.files.key_pair(face) | {"ca": self.files.pki.ca} for face in ("vtn", "ven"))
        settings: dict[str, Any] = {
            "redis": self.redis.settings,
            "downstream": {"tls": vtn, "poll_every": "PT3S"},
            "upstream": {"tls": ven, "url": f"https://{self.utility.address}{PATH}", "timeout": "PT3S"},
            "telemetry": {"interval": f"PT{INTERVAL.seconds}S", "grace": "PT5S"},
            "ops": {"token": TOKEN},
        }
        sites = [row for row in self.sites if row["profile"] == "2.0b"]
        if not released:
            settings = merged(settings, self.inbox.settings)
            sites = [row | {"email": f"{row['site_id']}@example.org", "language": "en"} for row in self.sites]
        programs = [{"id": name, "match": {"mrid": name}} | _RULES for name in (AHEAD, *TODAY)]
        self.files.write(settings, {"timezone": self.zone.key, "programs": programs}, sites)
