"""Server CPU for fifteen polls to a reading, with one event, as a ratio to openleadr's on the same requests."""

from collections.abc import AsyncIterator
from pathlib import Path

from benchmarks.scale import contest
from benchmarks.scale.figures import Figure
from benchmarks.scale.size import Size

_MIX_TARGETS = {32: 0.4, 1: 0.7}
"""By the number of requests in flight."""
_IDLE_POLLS = 5


async def measure(size: Size, folder: Path) -> AsyncIterator[Figure]:
    async with contest.running(size, folder, readings=size.rounds * len(_MIX_TARGETS)) as both:
        costs = [await both.idle_poll(16, _IDLE_POLLS) for _ in range(size.rounds)]
        yield contest.figure("idle poll, 16 in flight", costs, 0.5)
        for in_flight, most in _MIX_TARGETS.items():
            costs = [await both.mix(in_flight) for _ in range(size.rounds)]
            yield contest.figure(f"the real mix, {in_flight} in flight", costs, most)
