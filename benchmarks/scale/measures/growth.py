"""The roll-up and a poll at two sizes, and how the larger broker answers while it does long work."""

import asyncio
import json
import tempfile
import time
from collections.abc import AsyncIterator, Awaitable
from contextlib import AsyncExitStack, closing
from dataclasses import replace
from pathlib import Path
from statistics import median

from benchmarks.scale import checks, past, served
from benchmarks.scale.crowd import Crowd, reading, steady, this_second
from benchmarks.scale.figures import Figure, percentile, ratios
from benchmarks.scale.portfolio import STEP, Portfolio
from benchmarks.scale.process import command, until
from benchmarks.scale.size import GROWTH, IN_FLIGHT, Size
from benchmarks.scale.splits import PAST_EVENTS
from broker.clock import Clock
from broker.context import Context
from broker.files.configuration import load_configuration
from broker.files.sites.roster import write_roster
from broker.jobs.rollup import sum_page
from broker.oadr2 import wire
from broker.policy.metering.event_load import Grid
from broker.policy.timeline import HOUR
from broker.simulator.events import shed_event
from broker.store.metering.pages import Page


async def measure(size: Size, folder: Path) -> AsyncIterator[Figure]:
    counts = size.schools, size.schools * GROWTH
    async with AsyncExitStack() as stack:
        pair = []
        for count in counts:
            portfolio = Portfolio(Path(tempfile.mkdtemp(dir=folder)), count)
            before = await past.fill(portfolio, size.days, events=PAST_EVENTS, corrections=False)
            broker = await stack.enter_async_context(served.running(portfolio))
            crowd = stack.enter_context(closing(Crowd(portfolio, broker.port, broker.family)))
            await crowd.poll_idle()
            pair.append(_Trial(broker, crowd, before))

        rounds = [[await trial.idle_poll() for trial in pair] for _ in range(size.rounds)]
        small, large = zip(*rounds, strict=True)
        note = f"{median(large):.0f} µs to {median(small):.0f} µs"
        yield Figure(
            f"CPU of an idle poll, {counts[1]:,} schools to {counts[0]:,}", ratios(large, small), "×", 1.2, note
        )

        turns = range(min(3 * size.rounds, size.schools))  # It is so short that one stall would decide a round.
        waited, worked = zip(*[await _in_turn(pair) for _ in turns], strict=True)
        for figure in _at_both_sizes("Last reading until its roll-up", waited, counts, 0.25):
            yield figure
        for figure in _at_both_sizes("The roll-up job alone", worked, counts, 0.25):
            yield figure
        rounds = [[await pair[0].sums(GROWTH), await pair[1].sums(1)] for _ in turns]
        small, large = zip(*rounds, strict=True)
        name = f"Summing {counts[1]:,} schools once, to {counts[0]:,} {GROWTH} times in a row"
        yield Figure(name, ratios(large, small), "×", note=f"{median(large):.3g} s to {median(small):.3g} s")

        largest = pair[1]
        event = shed_event(this_second() - HOUR / 2, largest.broker.portfolio.target_kw)
        for name, work in (
            ("a split", lambda: largest.broker.dispatch(event)),
            ("a settlement", lambda: largest.settle(event)),
            ("a roster import", largest.rename_all),
        ):
            waits_ms, took_s = await largest.crowd.probe(work())
            note = f"slowest {max(waits_ms):.0f} ms of {len(waits_ms)} polls in {took_s:.1f} s"
            yield Figure(f"Poll p99 during {name}, {counts[1]:,} schools", [percentile(waits_ms, 99)], "ms", 50, note)
        for name, look in (("/metrics scrape", largest.scrape), ("Console's overview", largest.overview)):
            yield Figure(f"{name}, {counts[1]:,} schools", [await _timed_ms(look()) for _ in range(9)], "ms", 200)
        yield Figure(f"Memory of the broker's processes, {counts[1]:,} schools", [largest.broker.memory_mb()], "MB")
        yield Figure(
            f"Redis memory without corrections, {counts[1]:,} schools", [await largest.broker.redis_mb()], "MB"
        )


class _Trial:
    def __init__(self, broker: served.Broker, crowd: Crowd, before: past.Past) -> None:
        self.broker, self.crowd, self._before = broker, crowd, before
        self._sites = broker.portfolio.sites
        last_s, step_s = (before.read_until - STEP).timestamp(), int(STEP.total_seconds())
        self._page = next(Page.between(step_s, last_s, last_s + step_s))
        self._reporters = iter(self._sites)
        self._renamed = broker.portfolio.folder / "renamed.csv"
        self._renamed.write_bytes(write_roster([replace(site, name=f"新{site.name}") for site in self._sites], "csv"))

    async def idle_poll(self) -> float:
        return await self.crowd.poll_idle(max(IN_FLIGHT))

    async def roll_up(self) -> tuple[float, float]:
        """One school corrects a reading. Seconds until the sum of all shows it, and those of the job itself."""
        broker, site, grid = self.broker, next(self._reporters), Grid(self._before.read_until - STEP, STEP, 1)
        await broker.quiet()
        # Well before the job, since a scrape starts a recount of the schools that would share its cores.
        worked_s = await broker.metric("job_duration_seconds_sum", kind="roll-up")
        await asyncio.sleep(await broker.store.telemetry.rest_left_s(self._page))  # That of the last round's roll-up.
        loads_kw = await broker.store.telemetry.load_kw([each.id for each in self._sites], grid)
        energies_kwh = loads_kw[:, 0] * (STEP / HOUR)
        expected_kwh = energies_kwh.sum() - energies_kwh[self._sites.index(site)] + 1
        correction = reading(site.ven_id, self._before.requests[0], grid.start, 1)
        body = wire.encode(correction)
        checks.stored(await self.crowd.clients[0].send(wire.Service.REPORT, body), site.ven_id, correction.request_id)
        started_s = time.perf_counter()

        async def summed() -> bool:
            return abs((await broker.store.telemetry.portfolio(None, grid)).kwh[0] - expected_kwh) < 1e-3

        await until(summed, "the right sum", 0.005)
        waited_s = time.perf_counter() - started_s
        await broker.quiet()
        return waited_s, await broker.metric("job_duration_seconds_sum", kind="roll-up") - worked_s

    async def sums(self, times: int) -> float:
        """The roll-up's work, in this process. A control: a shared host runs a short burst faster than a long one."""
        configuration = load_configuration(self.broker.portfolio.config)
        context = Context(configuration.settings, configuration.programs, self.broker.store, Clock())
        await self.broker.store.sites.batched()  # The worker keeps it too.
        await self.broker.quiet()
        started_s = time.perf_counter()
        with steady():
            for _ in range(times):
                await sum_page(context, self._page)
        return time.perf_counter() - started_s

    async def settle(self, event: wire.EiEvent) -> None:
        portfolio = self.broker.portfolio
        output, _ = await command(portfolio.folder, "settle", "--config", portfolio.config, "--event", event.event_id)
        checks.require(output.count(",school,") == len(self._sites), "the settlement lacks schools")

    async def rename_all(self) -> None:
        portfolio = self.broker.portfolio
        output, _ = await command(portfolio.folder, "sites", "import", "--config", portfolio.config, self._renamed)
        checks.require(f"{len(self._sites)} changed" in output, f"the import said {output[-100:]}")

    async def scrape(self) -> None:
        counted = await self.broker.metric("schools")
        checks.require(counted == len(self._sites), f"/metrics counts {counted} schools")

    async def overview(self) -> None:
        counted = sum(json.loads(await self.broker.get("/api/v1/overview"))["programs"][0]["schools"].values())
        checks.require(counted == len(self._sites), f"the overview counts {counted} schools")


async def _in_turn(pair: list[_Trial]) -> list[tuple[float, ...]]:
    return list(zip(*[await trial.roll_up() for trial in pair], strict=True))


async def _timed_ms(work: Awaitable[object]) -> float:
    started_s = time.perf_counter()
    await work
    return (time.perf_counter() - started_s) * 1000


def _at_both_sizes(name: str, rounds_s: list[list[float]], counts: tuple[int, int], most_s: float) -> list[Figure]:
    small_s, large_s = zip(*rounds_s, strict=True)
    return [
        Figure(f"{name}, {counts[0]:,} schools", small_s, "s", most_s),
        Figure(
            f"{name}, {counts[1]:,} to {counts[0]:,}", ratios(large_s, small_s), "×", 12, f"{median(large_s):.3g} s"
        ),
    ]
