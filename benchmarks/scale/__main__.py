"""The command: runs the measures one after another, and prints each figure as it comes."""

import argparse
import asyncio
import contextlib
import os
import platform
import resource
import signal
import sys
import tempfile
import time
from pathlib import Path

import psutil
import uvloop

from benchmarks import scale
from benchmarks.scale.checks import Wrong
from benchmarks.scale.measures import (
    cores,
    cpu,
    event_day,
    growth,
    history,
    learning,
    mix,
    notices,
    onboarding,
    openadr3,
    regions,
    settlement,
    split,
    statements,
)
from benchmarks.scale.size import Size
from broker.errors import BrokerError

MEASURES = {
    "mix": mix,
    "cpu": cpu,
    "growth": growth,
    "split": split,
    "event-day": event_day,
    "settlement": settlement,
    "statements": statements,
    "history": history,
    "learning": learning,
    "notices": notices,
    "onboarding": onboarding,
    "cores": cores,
    "openadr3": openadr3,
    "regions": regions,
}
_LONGEST_MEASURE_S = 900


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scale", description=scale.__doc__)
    parser.add_argument("measures", nargs="*", metavar="MEASURE", help=f"{', '.join(MEASURES)}; by default all")
    usual = Size()
    parser.add_argument("--schools", type=int, default=usual.schools)
    parser.add_argument("--days", type=int, default=usual.days, help="of readings in the store; at least 14")
    parser.add_argument("--rounds", type=int, default=usual.rounds)
    parser.add_argument("--poll-every", type=int, default=usual.poll_every_s, metavar="SECONDS")
    options = parser.parse_args()
    if unknown := set(options.measures) - set(MEASURES):
        parser.error(f"there is no measure {min(unknown)}; choose from {', '.join(MEASURES)}")
    if options.days < 14 or min(options.schools, options.poll_every) < 1 or not 1 <= options.rounds <= options.schools:
        parser.error("expected at least 14 days, 1 second, and from 1 round to as many as there are schools")
    size = Size(options.schools, options.days, options.rounds, options.poll_every)
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    try:
        uvloop.run(_run(options.measures or list(MEASURES), size))
    except (Wrong, BrokerError) as error:
        sys.exit(f"wrong: {error}")
    except (asyncio.CancelledError, KeyboardInterrupt):
        sys.exit("stopped")


async def _run(names: list[str], size: Size) -> None:
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, asyncio.current_task().cancel)
    print(f"{os.cpu_count()} cores, load {os.getloadavg()[0]:.1f}, Python {platform.python_version()}, {size}")
    started_s, missed = time.monotonic(), 0
    for name in names:
        print(f"\n{name}: {MEASURES[name].__doc__}", flush=True)
        before = psutil.cpu_times()
        with tempfile.TemporaryDirectory(prefix="oadr-scale-") as folder:
            async with (
                asyncio.timeout(_LONGEST_MEASURE_S),
                contextlib.aclosing(MEASURES[name].measure(size, Path(folder))) as figures,
            ):
                async for figure in figures:
                    print(figure, flush=True)
                    missed += figure.missed
        after = psutil.cpu_times()
        stolen_s, worked_s = after.steal - before.steal, after.user + after.system - before.user - before.system
        print(f"The host held back {stolen_s / (stolen_s + worked_s):.0%} of the CPU time that was asked of it.")
    print(f"\nEvery reply was right. Targets missed: {missed}. It took {time.monotonic() - started_s:.0f} s.")


main()
