"""The broker and openleadr side by side, given the same requests in turn."""

import contextlib
from collections.abc import AsyncIterator, Awaitable, Sequence
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path
from statistics import median
from typing import NamedTuple, TypeVar

from benchmarks.scale import checks, past, peer, served
from benchmarks.scale.crowd import Crowd, reading, this_second
from benchmarks.scale.figures import Figure, ratios
from benchmarks.scale.portfolio import STEP, Portfolio
from benchmarks.scale.size import Size
from broker.oadr2 import wire
from broker.policy.metering.event_load import Grid
from broker.policy.timeline import HOUR
from broker.simulator.events import shed_event

T = TypeVar("T")

POLLS_TO_A_READING = 15
_MIX_REQUESTS = POLLS_TO_A_READING + 2
"""With the reading, and the answer to the event."""


class Cost(NamedTuple):
    """Microseconds of server CPU for a request, in one round."""

    broker_us: float
    openleadr_us: float


class _Readings(NamedTuple):
    messages: list[wire.UpdateReport]
    grid: Grid
    total_kwh: float


class Contest:
    """In each round, every school sends its requests first to the broker and then to openleadr."""

    def __init__(self, broker: served.Broker, openleadr: peer.Peer, ours: Crowd, theirs: Crowd, before: past.Past):
        self._broker = broker
        self._openleadr = openleadr
        self._ours = ours
        self._theirs = theirs
        self._request = before.requests[0]
        self._read_until = before.read_until
        self._event_start = this_second() + HOUR
        self._target_kw = broker.portfolio.target_kw

    async def idle_poll(self, in_flight: int, polls: int = 1) -> Cost:
        async def passes(crowd: Crowd) -> float:
            return sum([await crowd.poll_idle(in_flight) for _ in range(polls)])

        ours_us, _ = await self._in_full(passes(self._ours))
        return Cost(ours_us / polls, await passes(self._theirs) / polls)

    async def reading(self, in_flight: int) -> Cost:
        readings = self._next_readings()
        ours_us, _ = await self._in_full(self._ours.report(readings.messages, in_flight))
        await self._check_roll_up(readings)
        return Cost(ours_us, await self._theirs.report(readings.messages, in_flight))

    async def event_poll(self, in_flight: int) -> Cost:
        await self._modify_event()
        ours_us, (_, events) = await self._in_full(self._ours.poll_event(self._event_start, in_flight))
        await self._ours.accept(events)
        await self._hand_on(events)
        theirs_us, events = await self._theirs.poll_event(self._event_start, in_flight)
        self._check_openleadr(events)
        return Cost(ours_us, theirs_us)

    async def mix(self, in_flight: int) -> Cost:
        """A school's quarter of an hour: fifteen polls, of which one brings an event, its answer, and a reading."""
        readings = self._next_readings()

        async def quarter_hour(crowd: Crowd) -> tuple[float, list[wire.EiEvent]]:
            spent_us, events = await crowd.poll_event(self._event_start, in_flight)
            spent_us += await crowd.accept(events, in_flight)
            spent_us += await crowd.report(readings.messages, in_flight)
            for _ in range(POLLS_TO_A_READING - 1):
                spent_us += await crowd.poll_idle(in_flight)
            return spent_us, events

        await self._modify_event()
        ours_us, (_, events) = await self._in_full(quarter_hour(self._ours))
        await self._check_roll_up(readings)
        await self._hand_on(events)
        theirs_us, events = await quarter_hour(self._theirs)
        self._check_openleadr(events)
        return Cost(ours_us / _MIX_REQUESTS, theirs_us / _MIX_REQUESTS)

    def _next_readings(self) -> _Readings:
        grid = Grid(self._read_until, STEP, 1)
        self._read_until = grid.end
        energies_kwh = (self._broker.portfolio.load_kw(grid)[:, 0] * (STEP / HOUR)).round(3).tolist()
        pairs = zip(self._ours.ven_ids, energies_kwh, strict=True)
        messages = [reading(ven_id, self._request, grid.start, kwh) for ven_id, kwh in pairs]
        return _Readings(messages, grid, sum(energies_kwh))

    async def _check_roll_up(self, readings: _Readings) -> None:
        stored = await self._broker.store.telemetry.portfolio(None, readings.grid)
        checks.near(stored.kwh[0], readings.total_kwh, "the roll-up")

    async def _modify_event(self) -> None:
        """Each round modifies the one event, so that every reply holds exactly one."""
        self._target_kw += 1
        await self._broker.dispatch(shed_event(self._event_start, self._target_kw, event_id="benchmark"))
        await self._broker.quiet()

    async def _hand_on(self, events: Sequence[wire.EiEvent]) -> None:
        """Checks the broker's shares, and gives openleadr the same ones to send."""
        shares_kw = [checks.share_kw(event) for event in events]
        await self._broker.check_shares(shares_kw, self._target_kw)
        await self._openleadr.dispatch(self._event_start, dict(zip(self._ours.ven_ids, shares_kw, strict=True)))

    def _check_openleadr(self, events: Sequence[wire.EiEvent]) -> None:
        checks.near(sum(map(checks.share_kw, events)), self._target_kw, "the sum of openleadr's shares")

    async def _in_full(self, requests: Awaitable[T]) -> tuple[float, T]:
        """The broker's microseconds for each school, until its background work has written and rolled up everything."""
        broker = self._broker
        since = datetime.now(UTC)
        before_s = broker.family.cpu_s()
        result = await requests
        await broker.all_seen(since)
        await broker.quiet()
        return (broker.family.cpu_s() - before_s) / len(self._ours.ven_ids) * 1e6, result


@contextlib.asynccontextmanager
async def running(size: Size, folder: Path, *, readings: int, tls: bool = False) -> AsyncIterator[Contest]:
    """Both servers, with every school connected and so many `readings` left for it to send."""
    portfolio = Portfolio(folder, size.schools, tls=tls)
    before = await past.fill(portfolio, size.days, unread=readings)
    async with served.running(portfolio) as broker, peer.running(portfolio) as openleadr:
        with (
            closing(Crowd(portfolio, broker.port, broker.family)) as ours,
            closing(Crowd(portfolio, openleadr.port, openleadr.family)) as theirs,
        ):
            await ours.poll_idle()
            await theirs.poll_idle()
            yield Contest(broker, openleadr, ours, theirs, before)


def figure(name: str, costs: Sequence[Cost], most: float | None = None) -> Figure:
    ours_us, theirs_us = zip(*costs, strict=True)
    note = f"{median(ours_us):.0f} µs to {median(theirs_us):.0f} µs"
    return Figure(f"CPU to openleadr's: {name}", ratios(ours_us, theirs_us), "×", most, note)
