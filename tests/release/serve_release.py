"""Serves the release on a clock that the test moves: serve_release.py CONFIG NOW.

Each line of standard input is a time to move to. The imports name the release's modules, not the present ones.
"""

import asyncio
import sys
from datetime import datetime
from pathlib import Path

from broker.cli.assembly import running

from broker.clock import SteppedClock
from broker.files.configuration import load_configuration


async def serve(config, now):
    clock = SteppedClock(datetime.fromisoformat(now), running=True)
    async with running(load_configuration(Path(config)), clock=clock):
        print("ready", flush=True)
        while line := await asyncio.to_thread(sys.stdin.readline):
            clock.advance(datetime.fromisoformat(line.strip()) - clock.now())
            print("moved", flush=True)


if __name__ == "__main__":
    asyncio.run(serve(*sys.argv[1:]))
