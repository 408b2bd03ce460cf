"""Server CPU for each kind of request, as a ratio to openleadr's on the same requests."""

import tempfile
from collections.abc import AsyncIterator, Awaitable
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path
from statistics import median
from typing import TypeVar

from benchmarks.scale import checks, past, peer, served
from benchmarks.scale.crowd import Crowd, reading, this_second
from benchmarks.scale.figures import Figure, ratios
from benchmarks.scale.portfolio import STEP, Portfolio
from benchmarks.scale.size import IN_FLIGHT, Size
from broker.policy.metering.event_load import Grid
from broker.policy.timeline import HOUR
from broker.simulator.events import shed_event

T = TypeVar("T")

Costs = list[tuple[float, float]]
"""For each round, the broker's microseconds and openleadr's."""


async def measure(size: Size, folder: Path) -> AsyncIterator[Figure]:
    for transport in ("HTTP", "mutual TLS"):
        portfolio = Portfolio(Path(tempfile.mkdtemp(dir=folder)), size.schools, tls=transport != "HTTP")
        before = await past.fill(portfolio, size.days, unread=size.rounds * len(IN_FLIGHT))
        async with served.running(portfolio) as broker, peer.running(portfolio) as openleadr:
            with (
                closing(Crowd(portfolio, broker.port, broker.family)) as ours,
                closing(Crowd(portfolio, openleadr.port, openleadr.family)) as theirs,
            ):
                contest = _Contest(broker, openleadr, ours, theirs, before)
                await contest.idle_poll(max(IN_FLIGHT))  # Connects.
                kinds = ("idle poll", contest.idle_poll, 1 / 2), ("reading", contest.reading, 1)
                for kind, play, most in (*kinds, ("poll with an event", contest.event_poll, 1 / 3)):
                    for in_flight in IN_FLIGHT:
                        costs = [await play(in_flight) for _ in range(size.rounds)]
                        yield _figure(f"CPU to openleadr's: {kind}, {transport}, {in_flight} in flight", costs, most)


class _Contest:
    """Each round is one request from every school, first to the broker and then to openleadr."""

    def __init__(self, broker: served.Broker, openleadr: peer.Peer, ours: Crowd, theirs: Crowd, before: past.Past):
        self._broker, self._openleadr, self._ours, self._theirs = broker, openleadr, ours, theirs
        self._request, self._read_until = before.requests[0], before.read_until
        self._event_start, self._target_kw = this_second() + HOUR, broker.portfolio.target_kw

    async def idle_poll(self, in_flight: int) -> tuple[float, float]:
        ours_us, _ = await self._in_full(self._ours.poll_idle(in_flight))
        return ours_us, await self._theirs.poll_idle(in_flight)

    async def reading(self, in_flight: int) -> tuple[float, float]:
        broker, grid = self._broker, Grid(self._read_until, STEP, 1)
        self._read_until = grid.end
        energies_kwh = (broker.portfolio.load_kw(grid)[:, 0] * (STEP / HOUR)).round(3).tolist()
        pairs = zip(self._ours.ven_ids, energies_kwh, strict=True)
        readings = [reading(ven_id, self._request, grid.start, kwh) for ven_id, kwh in pairs]
        ours_us, _ = await self._in_full(self._ours.report(readings, in_flight))
        checks.near(
            (await broker.store.metering.telemetry.portfolio(None, grid)).kwh[0], sum(energies_kwh), "the roll-up"
        )
        return ours_us, await self._theirs.report(readings, in_flight)

    async def event_poll(self, in_flight: int) -> tuple[float, float]:
        """Each round modifies the one event, so that every reply holds exactly one."""
        broker, start = self._broker, self._event_start
        self._target_kw = target_kw = self._target_kw + 1
        await broker.dispatch(shed_event(start, target_kw, event_id="benchmark"))
        await broker.quiet()
        ours_us, (_, events) = await self._in_full(self._ours.poll_event(start, in_flight))
        shares_kw = [checks.share_kw(event) for event in events]
        await broker.check_shares(shares_kw, target_kw)
        await self._ours.accept(events)
        await self._openleadr.dispatch(start, dict(zip(self._ours.ven_ids, shares_kw, strict=True)))
        theirs_us, events = await self._theirs.poll_event(start, in_flight)
        checks.near(sum(map(checks.share_kw, events)), target_kw, "the sum of openleadr's shares")
        return ours_us, theirs_us

    async def _in_full(self, requests: Awaitable[T]) -> tuple[float, T]:
        """The broker's cost runs on, its background work included, until it has written and rolled up everything."""
        broker, since, before_s = self._broker, datetime.now(UTC), self._broker.family.cpu_s()
        result = await requests
        await broker.heard_all(since)
        await broker.quiet()
        return (broker.family.cpu_s() - before_s) / len(self._ours.ven_ids) * 1e6, result


def _figure(name: str, costs: Costs, most: float) -> Figure:
    ours_us, theirs_us = zip(*costs, strict=True)
    return Figure(
        name, ratios(ours_us, theirs_us), "×", most, f"{median(ours_us):.0f} µs to {median(theirs_us):.0f} µs"
    )
