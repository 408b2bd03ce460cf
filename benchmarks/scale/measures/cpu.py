"""Server CPU for each kind of request, as a ratio to openleadr's on the same requests."""

import tempfile
from collections.abc import AsyncIterator
from pathlib import Path

from benchmarks.scale import contest
from benchmarks.scale.figures import Figure
from benchmarks.scale.size import IN_FLIGHT, Size


async def measure(size: Size, folder: Path) -> AsyncIterator[Figure]:
    for transport in ("HTTP", "mutual TLS"):
        own_folder = Path(tempfile.mkdtemp(dir=folder))
        readings = size.rounds * len(IN_FLIGHT)
        async with contest.running(size, own_folder, readings=readings, tls=transport != "HTTP") as both:
            kinds = {"idle poll": both.idle_poll, "reading": both.reading, "poll with an event": both.event_poll}
            for kind, play in kinds.items():
                for in_flight in IN_FLIGHT:
                    costs = [await play(in_flight) for _ in range(size.rounds)]
                    yield contest.figure(f"{kind}, {transport}, {in_flight} in flight", costs)
