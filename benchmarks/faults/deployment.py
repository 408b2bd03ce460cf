"""`oadr-broker serve` processes that share one set of files, and the peers that speak to them."""

import asyncio
import contextlib
import json
import random
import re
import sys
from collections.abc import Coroutine, Mapping, Sequence
from pathlib import Path
from typing import Any, Self, TypedDict, TypeVar, Unpack

import aiohttp

from benchmarks.faults.processes import Process, until
from benchmarks.faults.servers import Server, data_server
from benchmarks.faults.utility import FaultyUtility
from benchmarks.ports import free_port
from broker.clock import Clock
from broker.settings import Limits
from broker.simulator.school import School
from broker.transport.exchange import Link
from broker.transport.http.client import HttpClient
from tests.support.installation import PROGRAMS, TOKEN, Installation, merged, site

PATH = "/OpenADR2/Simple/2.0b"
CAPACITY_KW = 200

# A school that is kept from answering by the faults must not lose its share for that.
_POLICY = [PROGRAMS[0] | {"answer_within": "PT1H"}]

_Result = TypeVar("_Result")


class _LaunchOptions(TypedDict, total=False):
    redis_url: str | None
    memory_bytes: int | None


class Replica(Process):
    def __init__(
        self, files: Installation, name: str, role: str | None, redis_url: str | None = None, **options: int | None
    ) -> None:
        self.port, self.ops = free_port(), f"127.0.0.1:{free_port()}"
        environment = {
            "OADR_BROKER_DOWNSTREAM__LISTEN": f"127.0.0.1:{self.port}",
            "OADR_BROKER_OPS__LISTEN": self.ops,
            "TMPDIR": str(files.folder),  # A process that is killed cannot tidy up.
        } | ({"OADR_BROKER_REDIS__URL": redis_url} if redis_url else {})
        command = [sys.executable, "-P", "-m", "broker", "serve", "--config", files.config]
        log = files.folder / f"{name}.log"
        super().__init__(command + (["--role", role] if role else []), log, environment=environment, **options)
        self.role = role

    async def get(self, path: str) -> tuple[int | None, str]:
        """The status and text from its ops port, or no status while it does not listen."""
        headers = {"Authorization": f"Bearer {TOKEN}"}
        try:
            async with aiohttp.request("GET", f"http://{self.ops}{path}", headers=headers) as response:
                return response.status, await response.text()
        except aiohttp.ClientError:
            return None, ""

    async def ready(self) -> bool:
        if not self.running:
            raise RuntimeError(f"the broker ended by itself:\n{self.log.read_text()[-2000:]}")
        return (await self.get("/readyz"))[0] == 200

    @property
    def leads(self) -> bool:
        """Whether it has taken the lease, and has neither lost it nor been restarted since."""
        said = re.findall(r'"message": "(leading|serving|[^"]*standing by)"', self.log.read_text())
        return self.running and said[-1:] == ["leading"]

    def logged(self, message: str) -> list[str]:
        """The times at which it wrote the message."""
        lines = (line for line in self.log.read_text().splitlines() if f'"message": "{message}' in line)
        return [json.loads(line)["time"] for line in lines]


class Balancer:
    """Sends each request to any one replica, be it alive or not."""

    def __init__(self, links: Sequence[Link], chance: random.Random) -> None:
        self._links, self._chance = links, chance

    async def send(self, service: str, body: bytes) -> bytes | None:
        return await self._chance.choice(self._links).send(service, body)


class Deployment(contextlib.AsyncExitStack):
    """Everything that it starts is killed when its block ends."""

    def __init__(self, folder: Path, seed: int = 0) -> None:
        super().__init__()
        self.folder, self.clock, self.chance = folder, Clock(), random.Random(f"peers {seed}")
        self.files = Installation(folder, "ecc")
        self.utility = FaultyUtility(self.clock, random.Random(f"utility {seed}"))
        self.replicas: list[Replica] = []

    async def __aenter__(self) -> Self:
        self._client = await self.enter_async_context(HttpClient(None, timeout_s=10, limits=Limits()))
        self.push_async_callback(self.utility.go_down)
        await self.utility.come_up()
        return self

    def own(self, *processes: Process) -> None:
        for process in processes:
            self.callback(process.kill)

    async def with_redis(self, schools: int, settings: Mapping[str, object] | None = None) -> Server:
        """Starts one Valkey server, and writes the files for it."""
        self.own(server := data_server(self.folder))
        await server.up()
        self.configure(schools, merged({"redis": {"url": server.url}}, settings or {}))
        return server

    def configure(self, schools: int, settings: Mapping[str, object]) -> None:
        self.sites = [site(number, CAPACITY_KW) for number in range(1, schools + 1)]
        defaults = {
            "downstream": {"insecure": True, "poll_every": "PT3S"},
            "upstream": {"insecure": True, "url": f"http://{self.utility.address}{PATH}", "timeout": "PT3S"},
            "ops": {"token": TOKEN},
        }
        self.files.write(merged(defaults, settings), _POLICY, self.sites)

    def launch(self, role: str | None = None, **options: Unpack[_LaunchOptions]) -> Replica:
        replica = Replica(self.files, f"{role or 'all'}-{len(self.replicas)}", role, **options)
        self.replicas.append(replica)
        self.own(replica)
        replica.start()
        return replica

    async def serve(self, *roles: str | None, **options: Unpack[_LaunchOptions]) -> list[Replica]:
        """A role of None is all of them in one `serve`."""
        replicas = [self.launch(role, **options) for role in roles]
        for replica in replicas:
            await until(replica.ready, every_s=0.2)
        return replicas

    def playing(self, role: str) -> list[Replica]:
        return [replica for replica in self.replicas if replica.role in (role, None)]

    def leader(self) -> Replica:
        """The upstream replica that last took the lease. Clocks may be wrong, so one that still leads wins."""
        return max(self.playing("upstream"), key=lambda replica: (replica.leads, replica.logged("leading")[-1:]))

    def schools(self) -> list[School]:
        links = [self._client.link(f"http://127.0.0.1:{each.port}{PATH}") for each in self.playing("downstream")]
        return [School(row["ven_id"], Balancer(links, self.chance), self.clock) for row in self.sites]

    def in_background(self, work: Coroutine[Any, Any, _Result]) -> asyncio.Task[_Result]:
        task = asyncio.create_task(work)
        self.push_async_callback(asyncio.wait, [task])
        self.callback(task.cancel)
        return task
