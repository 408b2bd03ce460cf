"""`oadr-broker settle` for a whole period, none of which has been settled before."""

import json
import re
import time
from collections.abc import AsyncIterator
from pathlib import Path

from benchmarks.scale import checks, past, release
from benchmarks.scale.figures import Figure
from benchmarks.scale.portfolio import Portfolio
from benchmarks.scale.process import command
from benchmarks.scale.size import Size

_EVENTS = 8
"""All that a period's eight hours allow."""


async def measure(size: Size, folder: Path) -> AsyncIterator[Figure]:
    """No broker runs, so the time includes starting Redis and loading its files."""
    source = release.unpack(folder)
    portfolio = Portfolio(folder, size.schools)
    await past.fill(portfolio, size.days, events=_EVENTS)
    started_s = time.perf_counter()
    output, progress = await command(folder, "settle", "--config", portfolio.config, "--format", "json")
    took_s = time.perf_counter() - started_s
    checks.require(f"Settling: {_EVENTS} of {_EVENTS}" in progress, f"no progress was shown: {progress}")
    events = json.loads(output)["settlements"]
    checks.require([len(event["schools"]) for event in events] == [size.schools] * _EVENTS, "schools are missing")
    noise = size.schools**-0.5  # What an unbiased baseline stays within.
    for event in events:
        checks.near(event["portfolio"]["asked_kwh"], portfolio.target_kw, "what was asked", 1e-4)
        checks.near(event["portfolio"]["delivered_kwh"], portfolio.target_kw, "what was delivered", 3 * noise)
    errors = [100 * abs(event["portfolio"]["delivered_kwh"] / portfolio.target_kw - 1) for event in events]
    yield Figure("Error of what was delivered", errors, "%", 100 * noise, "the shed is a fifth of the load")
    yield Figure(f"Settlement of {_EVENTS} events for {size.schools:,} schools", [took_s], "s", 10, "progress shown")
    if source:
        release_s = await _release_s(source, size)
        yield Figure(
            "The same to the release's", [took_s / release_s], "×", 0.5, f"{took_s:.3g} s to {release_s:.3g} s"
        )


async def _release_s(source: Path, size: Size) -> float:
    """By the release's own copy of this measure."""
    options = f"--schools={size.schools}", f"--days={size.days}", "--rounds=1"
    async with release.running(source, "benchmarks.scale", "settlement", *options) as benchmark:
        while not (found := re.match(r"Settlement of .* schools +([\d.]+) s", await benchmark.line())):
            pass
    return float(found[1])
