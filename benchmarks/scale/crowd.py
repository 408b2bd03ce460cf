"""A portfolio's connections to one server, and the requests that all its schools make in one pass."""

import asyncio
import contextlib
import gc
import time
from collections.abc import Awaitable, Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

from benchmarks.scale import checks
from benchmarks.scale.client import Client
from benchmarks.scale.portfolio import STEP, Portfolio
from benchmarks.scale.process import Family
from broker.clock import Clock
from broker.oadr2 import wire
from broker.oadr2.mapping.replies import new_request_id
from broker.simulator.metering import Metering

_PROBES_PER_S = 200
_WRITE_BEHIND_S = 0.1
"""The broker writes its journal a moment after it answers, and that must be counted too."""
_MOST_PLAIN_CONNECTIONS = 3500
"""Beyond this, schools without a certificate share connections, to stay within the limit on open files."""


@dataclass(frozen=True, slots=True)
class Pass:
    replies: list[bytes]
    cpu_us: float
    """What the server's processes spent meanwhile, for each request."""


class Crowd:
    def __init__(self, portfolio: Portfolio, port: int, family: Family) -> None:
        sites = portfolio.sites
        self.ven_ids = [site.ven_id for site in sites]
        self.polls = [wire.encode(wire.Poll(ven_id)) for ven_id in self.ven_ids]
        connected = sites if portfolio.tls else sites[:_MOST_PLAIN_CONNECTIONS]
        clients = [Client(port, portfolio.client_tls(site)) for site in connected]
        self.clients = [clients[number % len(clients)] for number in range(len(sites))]
        self._family = family

    def close(self) -> None:
        for client in self.clients:
            client.close()

    async def send(self, service: str, bodies: Sequence[bytes | None], in_flight: int = 32) -> Pass:
        """Each school sends its own body, if it has one."""
        replies, turns = [b""] * len(bodies), (number for number, body in enumerate(bodies) if body)

        async def lane() -> None:
            for number in turns:
                replies[number] = await self.clients[number].send(service, bodies[number])

        with steady():
            before_s = self._family.cpu_s()
            await asyncio.gather(*(lane() for _ in range(in_flight)))
            await asyncio.sleep(_WRITE_BEHIND_S)
            spent_s = self._family.cpu_s() - before_s
        return Pass(replies, spent_s / sum(map(bool, bodies)) * 1e6)

    async def poll_idle(self, in_flight: int = 32) -> float:
        """The server's microseconds of CPU for each poll."""
        done = await self.send(wire.Service.POLL, self.polls, in_flight)
        for ven_id, reply in zip(self.ven_ids, done.replies, strict=True):
            checks.idle(reply, ven_id)
        return done.cpu_us

    async def probe(self, work: Awaitable[object]) -> tuple[list[float], float]:
        """Polls at a steady rate, answered or not, until `work` ends. Their waits, and how long it took."""
        polls = []

        async def poll(number: int, due_s: float) -> tuple[float, bytes]:
            reply = await self.clients[number].send(wire.Service.POLL, self.polls[number])
            return (time.perf_counter() - due_s) * 1000, reply

        with steady():
            started_s, working = time.perf_counter(), asyncio.ensure_future(work)
            while not working.done():
                due_s = started_s + len(polls) / _PROBES_PER_S
                await asyncio.sleep(due_s - time.perf_counter())
                polls.append(asyncio.create_task(poll(len(polls) % len(self.polls), due_s)))
            took_s = time.perf_counter() - started_s
            waits_ms, replies = zip(*await asyncio.gather(*polls), strict=True)
        await working
        for message in (wire.decode(reply).message for reply in replies):
            # During an event, a poll may bring the request for faster readings.
            checks.require(isinstance(message, wire.CreateReport) or message.response.ok, "a poll was refused")
        return list(waits_ms), took_s

    async def poll_event(self, start: datetime, in_flight: int = 32) -> tuple[float, list[wire.EiEvent]]:
        done = await self.send(wire.Service.POLL, self.polls, in_flight)
        pairs = zip(self.ven_ids, done.replies, strict=True)
        return done.cpu_us, [checks.dispatched(reply, ven_id, start) for ven_id, reply in pairs]

    async def report(self, readings: Sequence[wire.UpdateReport], in_flight: int = 32) -> float:
        done = await self.send(wire.Service.REPORT, [wire.encode(reading) for reading in readings], in_flight)
        for reading, reply in zip(readings, done.replies, strict=True):
            checks.stored(reply, reading.ven_id, reading.request_id)
        return done.cpu_us

    async def accept(self, events: Sequence[wire.EiEvent], in_flight: int = 32) -> float:
        done = await self.send(wire.Service.EVENT, [wire.encode(acceptance(event)) for event in events], in_flight)
        for ven_id, reply in zip(self.ven_ids, done.replies, strict=True):
            checks.idle(reply, ven_id)
        return done.cpu_us


def reading(ven_id: str, request: wire.ReportRequest, start: datetime, kwh: float) -> wire.UpdateReport:
    return wire.UpdateReport(new_request_id(), (Metering(Clock()).report(request, [(start, STEP, kwh)]),), ven_id)


def acceptance(event: wire.EiEvent, *, opt_in: bool = True) -> wire.CreatedEvent:
    opt_type = wire.OptType.OPT_IN if opt_in else wire.OptType.OPT_OUT
    answer = wire.EventResponse(event.event_id, event.modification_number, opt_type)
    return wire.CreatedEvent(wire.ok(), event.target.ven_ids[0], (answer,))


def this_second() -> datetime:
    return datetime.now(UTC).replace(microsecond=0)


@contextlib.contextmanager
def steady() -> Iterator[None]:
    """The generator's own garbage collection would be taken for the server's latency."""
    gc.disable()
    try:
        yield
    finally:
        gc.enable()
