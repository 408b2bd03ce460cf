"""A real `oadr-broker serve` with a simulated utility above it, and a view of its store."""

import contextlib
import json
import operator
import time
from collections import Counter
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import psutil
from prometheus_client.parser import text_string_to_metric_families

from benchmarks.scale.checks import near, require
from benchmarks.scale.client import Client
from benchmarks.scale.portfolio import STEP, TOKEN, Portfolio
from benchmarks.scale.process import Family, spawned, until
from broker import store as stores
from broker.clock import Clock
from broker.files.policies import load_policies
from broker.oadr2 import wire
from broker.oadr2.http_app import openadr_app
from broker.policy.event import Event, EventKey
from broker.policy.response.model import learned_model
from broker.policy.state import SiteState
from broker.policy.timeline import HOUR, Step
from broker.settings import Address, Limits, Redis
from broker.simulator.utility import Utility
from broker.store.admin import embedded
from broker.store.records.events import EventRecord
from broker.transport.exchange import TransportError
from broker.transport.http.server import listening_socket, serving

_SOON = timedelta(seconds=3)
_LOOK_EVERY_S = 0.005


class _Utility(Utility):
    distributed_at_s = 0.0
    """When it last handed over news."""

    def distribution(self, response: wire.EiResponse | None = None) -> wire.DistributeEvent:
        self.distributed_at_s = self.distributed_at_s or time.perf_counter()
        return super().distribution(response)


@dataclass(frozen=True, slots=True)
class Broker:
    portfolio: Portfolio
    port: int
    family: Family
    ops: Client
    utility: _Utility
    store: stores.Store

    async def quiet(self) -> None:
        """Waits until no job is running or about to."""

        async def no_work() -> bool:
            return not await self.store.work.overdue(datetime.now(UTC) + _SOON)

        await until(no_work, "the broker's jobs")

    async def all_seen(self, since: datetime, last_id: str = "") -> None:
        """Waits until the broker has stored when it saw the last school to speak, by default the last 2.0b one."""

        async def stored() -> bool:
            return await self.store.registrations.seen.get(last_id or self.portfolio.sites[-1].id) >= since.timestamp()

        await until(stored, "the schools to be stored as seen")

    async def dispatch(self, event: wire.EiEvent) -> float:
        """Issues an event or its next revision. Returns the seconds from handing it over until its split is saved."""
        utility, events = self.utility, self.store.events
        utility.distributed_at_s = 0.0
        event = utility.modify(event) if event.event_id in utility.events else utility.issue(event)

        async def decided() -> bool:
            record = await self.record(event)
            if not record or record.modification_number != event.modification_number:
                return False
            plan = await events.plans.get(record.key)  # It is saved after the last dispatch.
            return bool(plan and plan.revision == record.event.revision)

        await until(decided, "the split", _LOOK_EVERY_S)
        return time.perf_counter() - utility.distributed_at_s

    async def check_shares(self, shares_kw: Sequence[float], target_kw: float) -> None:
        """They add up to the target, once each is weighed by what its school is expected to deliver."""
        histories = await self.store.dispatches.histories.all()
        sites = [SiteState(site, history=histories[site.id]) for site in self.portfolio.sites]
        program = load_policies(["policy.yaml"], self.portfolio.folder)["shed"]
        now = datetime.now(UTC)
        coming = Event(EventKey(""), 0, now, now, (Step(HOUR, target_kw),))
        delivery_ratio = learned_model(coming, program, STEP, sites).ratio.mean.tolist()
        near(sum(map(operator.mul, shares_kw, delivery_ratio)), target_kw, "the sum of the shares", 1e-4)

    async def record(self, event: wire.EiEvent) -> EventRecord | None:
        key = await self.store.events.keys_by_id.get(event.event_id)
        return await self.store.events.table.get(key) if key else None

    def memory_mb(self, kind: str = "rss") -> float:
        """Without Redis. `rss` counts the libraries that the processes share for each of them, and `pss` once."""
        pythons = (member for member in self.family.members() if "-m" in member.cmdline())
        uses = (each.memory_info() if kind == "rss" else each.memory_full_info() for each in pythons)
        return sum(getattr(use, kind) for use in uses) / 1e6

    def memory_by_role_mb(self) -> dict[str, float]:
        """Resident. The first process runs the upstream role, the API and the console."""
        first, *children = (member for member in self.family.members() if "-m" in member.cmdline())
        uses = Counter({"first": first.memory_info().rss / 1e6})
        for child in children:
            uses[child.cmdline()[-1]] += child.memory_info().rss / 1e6
        return uses

    async def redis_mb(self, field: str = "used_memory") -> float:
        lines = (await self.store.db.call("INFO", "memory")).decode().splitlines()
        return next(int(line.partition(":")[2]) for line in lines if line.startswith(f"{field}:")) / 1e6

    def faces(self) -> list[psutil.Process]:
        """The processes that serve schools."""
        return [member for member in self.family.members() if member.cmdline()[-1:] == ["downstream"]]

    async def get(self, path: str) -> bytes:
        return await self.ops.get(path, TOKEN)

    async def metric(self, name: str, **labels: str) -> float:
        families = text_string_to_metric_families((await self.get("/metrics")).decode())
        samples = (sample for family in families for sample in family.samples if sample.name == f"oadr_broker_{name}")
        return sum(sample.value for sample in samples if labels.items() <= sample.labels.items())


@contextlib.asynccontextmanager
async def running(portfolio: Portfolio, *, excused: Sequence[str] = (), **downstream: object) -> AsyncIterator[Broker]:
    """The run is wrong if the broker logs an error, unless that has one of the `excused` texts."""
    log, utility = portfolio.folder / "broker.log", _Utility(Clock())
    app = openadr_app(utility.handle, services=list(wire.Service), limits=Limits(), insecure=True)
    listener = listening_socket(Address("127.0.0.1", 0))
    portfolio.configure(listener.getsockname()[1], **downstream)
    async with (
        serving(app, listener, tls=None, limits=Limits()),
        spawned(log, "broker", "serve", "--config", portfolio.config) as process,
    ):

        async def ports() -> list[int] | None:
            require(process.returncode is None, f"the broker stopped: {log.read_text()}")
            said = next((json.loads(line) for line in log.read_text().splitlines() if '"serving"' in line), None)
            return said and [int(said[name].rpartition(":")[2]) for name in ("schools", "ops")]

        async def ready() -> bool:
            with contextlib.suppress(TransportError):
                return bool(await ops.get("/readyz", TOKEN) and (utility.offers or "url" in portfolio.upstream))
            return False

        port, ops_port = await until(ports, "the broker to listen")
        with contextlib.closing(Client(ops_port)) as ops:
            await until(ready, "the broker to be ready")
            async with stores.connect(embedded.located(Redis(), portfolio.folder / "data")) as store:
                broker = Broker(portfolio, port, Family(process.pid), ops, utility, store)
                await broker.quiet()
                yield broker
        errors = [line for line in log.read_text().splitlines() if '"level": "error"' in line]
        errors = [line for line in errors if not any(text in line for text in excused)]
        require(not errors, f"the broker logged an error: {errors[:1]}")
