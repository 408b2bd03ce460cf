"""`oadr-broker periods close`, and then `statements`: a page and a workbook for each school."""

import csv
import io
import json
import time
from collections.abc import AsyncIterator
from pathlib import Path

from benchmarks.scale import checks, past
from benchmarks.scale.figures import Figure
from benchmarks.scale.portfolio import Portfolio
from benchmarks.scale.process import command
from benchmarks.scale.size import Size

_EVENTS = 8
"""All that a period's eight hours allow."""


async def measure(size: Size, folder: Path) -> AsyncIterator[Figure]:
    """No broker runs, so each time includes starting Redis and loading its files."""
    portfolio = Portfolio(folder, size.schools)
    await past.fill(portfolio, size.days, events=_EVENTS)
    config, output = ("--config", portfolio.config), folder / "statements"
    settled, _ = await command(folder, "settle", *config, "--by", "period", "--format", "json")
    period = max(json.loads(settled)["settlements"], key=lambda each: each["portfolio"]["events"])
    size_of_it = f"{size.schools:,} schools in {period['portfolio']['events']} events"

    started_s = time.perf_counter()
    await command(folder, "periods", "close", period["period"], *config, "--early")
    yield Figure(f"Closing a period of {size_of_it}", [time.perf_counter() - started_s], "s")

    started_s = time.perf_counter()
    _, progress = await command(folder, "statements", period["period"], *config, "--output", output)
    took_s = time.perf_counter() - started_s
    checks.require(f"Writing: {size.schools} of {size.schools}" in progress, f"no progress was shown: {progress}")
    for suffix in ("html", "xlsx"):
        checks.require(len(list(output.glob(f"*/0001-*.{suffix}"))) == size.schools, f"{suffix} files are missing")
    payments = csv.DictReader(io.StringIO((output / "payments.csv").read_text("utf-8-sig")))
    checks.near(sum(float(line["total"]) for line in payments), period["portfolio"]["payment"], "what is paid", 1e-9)
    yield Figure(f"Statements of {size_of_it}", [took_s], "s", 60, "progress shown")
