"""An OpenADR 3 school's poll beside a 2.0b one and at two sizes, and a whole portfolio getting its tokens."""

import asyncio
import csv
import json
import tempfile
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import AsyncExitStack, closing
from datetime import UTC, datetime
from pathlib import Path
from statistics import median
from urllib.parse import urlencode

from benchmarks.ports import free_port
from benchmarks.scale import served
from benchmarks.scale.checks import require
from benchmarks.scale.client import Client
from benchmarks.scale.crowd import Crowd, steady
from benchmarks.scale.figures import Figure, percentile, ratios
from benchmarks.scale.portfolio import Portfolio
from benchmarks.scale.process import command
from benchmarks.scale.size import GROWTH, IN_FLIGHT, Size
from broker.oadr2 import wire

_BASE = "/openadr3/3.1.0"
_MOST_CONNECTIONS = 3500
_LOG_INS_PER_S = 60
"""At which 3,500 take just under a minute."""


async def measure(size: Size, folder: Path) -> AsyncIterator[Figure]:
    schools = size.schools
    async with AsyncExitStack() as stack:
        rest = await _start(stack, Portfolio(_subfolder(folder), schools, tls=True, openadr3_schools=schools))
        crowd = stack.enter_context(closing(Crowd(rest.broker.portfolio, rest.broker.port, rest.broker.family)))
        await crowd.send(wire.Service.REGISTER_PARTY, [wire.encode(_registration(name)) for name in crowd.ven_ids])
        await crowd.send(wire.Service.POLL, crowd.polls)  # The VTN's own offer of reports.
        await crowd.poll_idle()

        for pace, every_s in ((f"{_LOG_INS_PER_S} a second", 1 / _LOG_INS_PER_S), ("as fast as they can", 0)):
            rest.close()
            waits_ms, took_s = await crowd.probe(rest.log_in(every_s))
            yield Figure(f"{schools:,} schools connect over TLS for a token, {pace}", [took_s], "s", 60)
            note = f"slowest {max(waits_ms):.0f} ms of {len(waits_ms)} polls"
            yield Figure("Other schools' poll p99 meanwhile", [percentile(waits_ms, 99)], "ms", 50, note)

        await rest.broker.quiet()
        await rest.poll()
        for in_flight in IN_FLIGHT:
            rounds = [(await rest.poll(in_flight), await crowd.poll_idle(in_flight)) for _ in range(size.rounds)]
            yield _ratio(f"CPU of a poll to a 2.0b idle poll, over TLS, {in_flight} in flight", rounds, 1.5)

    async with AsyncExitStack() as stack:
        counts = schools * GROWTH, schools
        pair = [await _start(stack, Portfolio(_subfolder(folder), 0, openadr3_schools=count)) for count in counts]
        for rest in pair:
            await rest.log_in()
            await rest.broker.quiet()
            await rest.poll()
        large, small = pair
        # Background jobs run during some rounds, and could decide the median of only three.
        turns = range(3 * size.rounds)
        rounds = [[await large.poll_in_full(1), await small.poll_in_full(GROWTH)] for _ in turns]
        yield _ratio(f"CPU of a poll, {counts[0]:,} schools to {counts[1]:,}", rounds, 1.2)


class _RestCrowd:
    """The portfolio's OpenADR 3 schools."""

    def __init__(self, broker: served.Broker, port: int, issued: list[dict[str, str]]) -> None:
        self.broker = broker
        self._last_id = issued[-1]["site_id"]
        self._secrets = secrets = [{key: row[key] for key in ("client_id", "client_secret")} for row in issued]
        self._tokens = [""] * len(secrets)
        tls = broker.portfolio.client_tls(None)
        self._clients = [Client(port, tls) for _ in secrets[:_MOST_CONNECTIONS]]

    def close(self) -> None:
        for client in self._clients:
            client.close()

    async def log_in(self, every_s: float = 0) -> None:
        started_s = time.perf_counter()

        async def ask(number: int, client: Client) -> None:
            await asyncio.sleep(started_s + number * every_s - time.perf_counter())
            form = urlencode({"grant_type": "client_credentials", **self._secrets[number]})
            self._tokens[number] = json.loads(await client.post_form(f"{_BASE}/auth/token", form))["access_token"]

        await self._each(ask, max(IN_FLIGHT))

    async def poll_in_full(self, passes: int) -> float:
        """The server's microseconds of CPU for each poll, including the later write of when each school was seen.

        That write is periodic. Without waiting for it, a long pass would count it and a short one mostly would not.
        """
        before_s = self.broker.family.cpu_s()
        for _ in range(passes):
            since = datetime.now(UTC)
            await self.poll()
        await self.broker.all_seen(since, self._last_id)
        return (self.broker.family.cpu_s() - before_s) / (passes * len(self._secrets)) * 1e6

    async def poll(self, in_flight: int = max(IN_FLIGHT)) -> float:
        """The server's microseconds of CPU for each poll."""
        replies = [b""] * len(self._secrets)

        async def ask(number: int, client: Client) -> None:
            replies[number] = await client.get(f"{_BASE}/events?programID=shed", self._tokens[number])

        with steady():
            before_s = self.broker.family.cpu_s()
            await self._each(ask, in_flight)
            await asyncio.sleep(0.1)  # As long as a 2.0b pass waits for its write-behind.
            spent_s = self.broker.family.cpu_s() - before_s
        for secret, reply in zip(self._secrets, replies, strict=True):
            targets = [event["targets"] for event in json.loads(reply)]
            require(targets == [[secret["client_id"]]], f"{secret['client_id']} was sent the events of {targets}")
        return spent_s / len(replies) * 1e6

    async def _each(self, ask: Callable[[int, Client], Awaitable[None]], in_flight: int) -> None:
        turns = iter(range(len(self._secrets)))

        async def lane() -> None:
            for number in turns:
                await ask(number, self._clients[number % len(self._clients)])

        await asyncio.gather(*(lane() for _ in range(in_flight)))


async def _start(stack: AsyncExitStack, portfolio: Portfolio) -> _RestCrowd:
    port = free_port()
    broker = await stack.enter_async_context(served.running(portfolio, openadr3={"listen": f"127.0.0.1:{port}"}))
    issued, _ = await command(portfolio.folder, "credentials", "issue", "--all", "--config", portfolio.config)
    return stack.enter_context(closing(_RestCrowd(broker, port, list(csv.DictReader(issued.splitlines())))))


def _registration(ven_id: str) -> wire.CreatePartyRegistration:
    return wire.CreatePartyRegistration("benchmark", ven_id=ven_id, ven_name=ven_id, http_pull_model=True)


def _ratio(name: str, rounds: Iterable[Iterable[float]], most: float) -> Figure:
    above, below = zip(*rounds, strict=True)
    return Figure(name, ratios(above, below), "×", most, f"{median(above):.0f} µs to {median(below):.0f} µs")


def _subfolder(folder: Path) -> Path:
    return Path(tempfile.mkdtemp(dir=folder))
