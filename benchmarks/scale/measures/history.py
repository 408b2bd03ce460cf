"""`readings import` of every school's quarter hours from one CSV file, into a broker that is being polled."""

import asyncio
import contextlib
import itertools
import json
import time
from collections.abc import AsyncIterator
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

import numpy as np
import psutil

from benchmarks.scale import checks, past, served
from benchmarks.scale.crowd import Crowd, steady
from benchmarks.scale.figures import Figure, percentile
from benchmarks.scale.portfolio import STEP, Portfolio, quarter_hour
from benchmarks.scale.process import cpu_s, spawned
from benchmarks.scale.size import GROWTH, Size
from broker.oadr2 import wire
from broker.policy.metering.event_load import Floats, Grid

_SAMPLE_EVERY_S = 0.05
_FEWEST_POLLS_A_SECOND = 50


@dataclass(frozen=True, slots=True)
class _Run:
    readings: int
    wall_s: float
    cpu_s: float
    peak_mb: float
    counts: dict[str, int]
    progress_lines: int


async def measure(size: Size, folder: Path) -> AsyncIterator[Figure]:
    small, *_ = await _trial(folder / "small", max(size.schools // GROWTH, 1), size)
    first, repeat, waits_ms = await _trial(folder / "whole", size.schools, size)
    note = f"{first.cpu_s:.1f} s of its own CPU, {first.progress_lines} lines of progress"
    yield Figure(f"Import of {first.readings:,} readings", [first.wall_s], "s", 120, note)
    yield Figure("Its peak memory", [first.peak_mb], "MB", 1000)
    note = f"median {percentile(waits_ms, 50):.1f} ms, slowest {max(waits_ms):.0f} ms of {len(waits_ms):,}"
    yield Figure("Poll p99 meanwhile, and until the sums are made", [percentile(waits_ms, 99)], "ms", 50, note)
    yield Figure("A repeat, which changes nothing", [repeat.wall_s], "s")
    growth = (first.cpu_s / first.readings) / (small.cpu_s / small.readings)
    yield Figure("CPU for each reading, against a file a tenth as large", [growth], "×", 1.2)


async def _trial(folder: Path, schools: int, size: Size) -> tuple[_Run, _Run, list[float]]:
    folder.mkdir()
    portfolio = Portfolio(folder, schools)
    grid = Grid(quarter_hour() - timedelta(days=size.days), STEP, size.days * 96)
    kwh = (portfolio.load_kw(grid) / 4).round(3)
    file = folder / "history.csv"
    _write(file, portfolio, grid, kwh)
    await past.fill(portfolio, days=0)  # The schools are registered, and have no readings.
    waits_ms: list[float] = []
    async with served.running(portfolio) as broker:
        with contextlib.closing(Crowd(portfolio, broker.port, broker.family)) as crowd, steady():
            await crowd.poll_idle()
            polling = asyncio.create_task(
                _poll(crowd, max(schools / size.poll_every_s, _FEWEST_POLLS_A_SECOND), waits_ms)
            )
            first = await _import(portfolio, file)
            await broker.quiet()
            checks.require(not polling.done(), f"polling stopped: {polling.done() and polling.exception()}")
            polling.cancel()
            await asyncio.wait([polling])
        checks.require(first.counts["new"] == kwh.size, f"the import reported {first.counts}")
        summed = await broker.store.telemetry.portfolio(None, grid)
        checks.require(np.allclose(summed.kwh, kwh.sum(axis=0)), "the portfolio's sums are not the file's")
        repeat = await _import(portfolio, file)
        checks.require(repeat.counts["unchanged"] == kwh.size, f"the repeat reported {repeat.counts}")
    return first, repeat, waits_ms


def _write(file: Path, portfolio: Portfolio, grid: Grid, kwh: Floats) -> None:
    """A row for each reading: the slowest layout to read."""
    starts = [(grid.start + slot * STEP).isoformat() for slot in range(grid.slots)]
    with file.open("w") as out:
        out.write("site_id,start,kwh\n")
        for site, values in zip(portfolio.sites, kwh, strict=True):
            out.writelines(f"{site.id},{at},{value}\n" for at, value in zip(starts, values.tolist(), strict=True))


async def _import(portfolio: Portfolio, file: Path) -> _Run:
    log, started_s = portfolio.folder / "import.log", time.perf_counter()
    async with spawned(log, "broker", "readings", "import", file, "--config", portfolio.config, "--json") as process:
        watched, output = psutil.Process(process.pid), asyncio.create_task(process.communicate())
        spent_s = peak_mb = 0.0
        while not output.done():
            with contextlib.suppress(psutil.Error, OSError):
                spent_s, peak_mb = cpu_s(watched), max(peak_mb, watched.memory_info().rss / 1e6)
            await asyncio.wait([output], timeout=_SAMPLE_EVERY_S)
    checks.require(process.returncode == 0, f"the import failed: {log.read_text()}")
    counts, lines = json.loads(output.result()[0])["counts"], log.read_text().count("per cent")
    return _Run(counts["readings"], time.perf_counter() - started_s, spent_s, peak_mb, counts, lines)


async def _poll(crowd: Crowd, a_second: float, waits_ms: list[float]) -> None:
    """Each poll is timed from when it was due, so that a stall counts against every poll that it holds up."""

    async def poll(number: int, due_s: float) -> None:
        reply = await crowd.clients[number].send(wire.Service.POLL, crowd.polls[number])
        waits_ms.append((time.perf_counter() - due_s) * 1000)
        checks.idle(reply, crowd.ven_ids[number])

    started_s = time.perf_counter()
    for turn in itertools.count():
        due_s = started_s + turn / a_second
        await asyncio.sleep(due_s - time.perf_counter())
        await poll(turn % len(crowd.polls), min(due_s, time.perf_counter()))
