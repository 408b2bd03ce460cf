"""The schools of the fault run. They poll, answer, shed a little less than they are asked, and report their load."""

import asyncio
import contextlib
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime, timedelta
from http import HTTPStatus
from typing import Any

from benchmarks.faults.admin import Admin
from benchmarks.faults.cluster import Cluster
from benchmarks.faults.deployment import PATH, Balancer
from benchmarks.faults.ledger import INTERVAL, Ledger, Reading, usual_wh
from benchmarks.faults.processes import until
from broker.errors import BrokerError
from broker.oadr2 import wire
from broker.oadr3.messages import ApiVersion
from broker.policy.timeline import EPOCH, HOUR
from broker.settings import Limits
from broker.simulator.codec import UnexpectedReply
from broker.simulator.openadr3_school import OpenAdr3School
from broker.simulator.school import School
from broker.transport.exchange import TransportError
from broker.transport.http.client import HttpClient
from broker.transport.tls import anonymous_client_context, client_context

POLL_EVERY_S = 3

_DELIVERY_RATIO = 0.7
"""Below 1, so that the closed loop has something to correct."""
_REPEATING = 0.02
_VERSIONS = {"3.0.1": ("3.0.1", ApiVersion.V3_0), "3.1": ("3.1.0", ApiVersion.V3_1)}


class Participant(ABC):
    """What a school does in either protocol. All that is acknowledged to it goes into the ledger."""

    ven: School | OpenAdr3School

    def __init__(self, cluster: Cluster, row: Mapping[str, Any], ledger: Ledger) -> None:
        self.site_id, self.program = row["site_id"], row["program"]
        self.declines: set[datetime] = set()
        """The starts of the events that it opts out of."""
        self.joined = False
        self.reads_until = datetime.max.replace(tzinfo=UTC)
        self._cluster, self._row, self._ledger, self._chance = cluster, row, ledger, cluster.chance
        self._unsent_wh: dict[datetime, int] = {}

    @property
    @abstractmethod
    def events(self) -> Iterable[wire.EiEvent]:
        """Those that it holds, as they last came."""

    def has_accepted(self, held: wire.EiEvent) -> bool:
        answer = self.ven.acknowledged.answers.get(held.event_id)
        said = answer and (answer.modification_number, answer.opt_type)
        return said == (held.modification_number, wire.OptType.OPT_IN)

    @property
    def has_reported_all(self) -> bool:
        return not self._unsent_wh and self._read_until + INTERVAL > self.reads_until

    async def live(self) -> None:
        await self._connect()
        now = self._cluster.clock.now()
        self._read_until = now - (now - EPOCH) % INTERVAL
        while True:
            self._read_meter()
            for _ in range(3):  # Another replica may be alive.
                with contextlib.suppress(BrokerError):
                    await self._exchange()
                    self.joined = True
                    await self._report()
                    break
            await asyncio.sleep(POLL_EVERY_S * self._chance.uniform(0.5, 1.5))

    @abstractmethod
    async def _connect(self) -> None: ...

    @abstractmethod
    async def _exchange(self) -> None:
        """Fetches its events, and answers them."""

    def _decide(self, event: wire.EiEvent | None) -> wire.OptType:
        return wire.OptType.OPT_OUT if event and event.start in self.declines else wire.OptType.OPT_IN

    def _read_meter(self) -> None:
        """Each interval is read once, so a retry sends the same."""
        while (start := self._read_until) + INTERVAL <= min(self._cluster.clock.now(), self.reads_until):
            asked_kw = sum(share_kw(held, start) for held in self.events if held.start not in self.declines)
            self._unsent_wh[start] = usual_wh(self._chance) - round(_DELIVERY_RATIO * asked_kw * 1000 * INTERVAL / HOUR)
            self._read_until += INTERVAL

    async def _report(self) -> None:
        for start, wh in list(self._unsent_wh.items()):
            await self.ven.report(start, INTERVAL, wh / 1000)
            self._ledger.acknowledged_wh[Reading(self.site_id, start)] = self._unsent_wh.pop(start)
            if self._chance.random() < _REPEATING:
                await self.ven.report(start, INTERVAL, wh / 1000)

    async def _client(self, tls: Any) -> HttpClient:
        return await self._cluster.enter_async_context(HttpClient(tls, timeout_s=10, limits=Limits()))


class OpenAdr2Participant(Participant):
    ven: School
    leaving: wire.TimeSpan | None = None
    """An opt-out schedule that has yet to be acknowledged."""

    @property
    def events(self) -> Iterable[wire.EiEvent]:
        return self.ven.events.values()

    async def check_opt_outs(self) -> None:
        """Cancels each. By rule 208, that is refused for an optID that the VTN does not have."""
        for opt_id in list(self.ven.acknowledged.opts):

            async def cancelled(opt_id: wire.OptId = opt_id) -> bool | None:
                with contextlib.suppress(TransportError):
                    await self.ven.cancel_opt(opt_id)
                    return True

            self._ledger.opt_outs[opt_id] = False
            with contextlib.suppress(UnexpectedReply):
                self._ledger.opt_outs[opt_id] = await until(cancelled, every_s=0.5)

    async def _connect(self) -> None:
        client = await self._client(client_context(self._cluster.files.identity(self.site_id).tls))
        links = [client.link(f"https://127.0.0.1:{each.port}{PATH}") for each in self._cluster.playing("downstream")]
        self.ven = School(self._row["ven_id"], Balancer(links, self._chance), self._cluster.clock)
        self.ven.decide = self._decide

    async def _exchange(self) -> None:
        try:
            if self.leaving:
                await self.ven.opt_out(self.leaving.start, self.leaving.duration)
                self.leaving = None
            await self.ven.step()
        finally:
            self._note_received()

    def _note_received(self) -> None:
        self._ledger.registrations[self.site_id] += len(self.ven.received_of(wire.CreatedPartyRegistration))
        for distribution in self.ven.received_of(wire.DistributeEvent):
            for event in distribution.events:
                asked = () if event.status is wire.EventStatus.CANCELLED else event.signals[0].intervals
                seen, sighting = self._ledger.sightings[event.event_id], (event.modification_number, asked)
                if seen[-1:] != [sighting]:
                    seen.append(sighting)
        self.ven.received.clear()


class OpenAdr3Participant(Participant):
    """It is enrolled once the broker speaks its protocol."""

    ven: OpenAdr3School
    _has_token = False

    @property
    def events(self) -> Iterable[wire.EiEvent]:
        return [self.ven.event] if self.ven.event else []

    async def request(self, method: str, path: str, body: bytes | None, headers: Mapping[str, str]) -> bytes:
        """Stands in for its HTTP client, to send each request to any one replica."""
        return await self._http.request(method, self._chance.choice(self._origins) + path, body, headers)

    async def _connect(self) -> None:
        cluster = self._cluster
        await cluster.upgraded.wait()
        issued = await Admin(cluster).call("POST", f"sites/{self.site_id}/credentials")
        self._http = await self._client(anonymous_client_context(cluster.files.pki.ca))
        self._origins = [
            f"https://127.0.0.1:{node.openadr3_port}" for node in cluster.nodes if node.replica.role == "downstream"
        ]
        name, version = _VERSIONS[self._row["profile"]]
        client_id, secret = issued["client_id"], issued["client_secret"]
        self.ven = OpenAdr3School(self, f"/openadr3/{name}", version, client_id, secret, cluster.clock)

    async def _exchange(self) -> None:
        try:
            await (self.ven.sync() if self._has_token else self.ven.step())
        except TransportError as error:
            self._has_token &= error.status != HTTPStatus.UNAUTHORIZED
            raise
        self._has_token = True
        held = self.ven.event
        is_unwanted = held and held.status is not wire.EventStatus.CANCELLED and held.start in self.declines
        if is_unwanted and self.has_accepted(held):  # To fetch is to accept.
            await self.ven.answer(held, wire.OptType.OPT_OUT)


def participant(cluster: Cluster, row: Mapping[str, Any], ledger: Ledger) -> Participant:
    return (OpenAdr2Participant if row["profile"] == "2.0b" else OpenAdr3Participant)(cluster, row, ledger)


def share_kw(event: wire.EiEvent, at: datetime) -> float:
    """What the event asks at an instant."""
    elapsed = at - event.start
    for interval in () if event.status is wire.EventStatus.CANCELLED else event.signals[0].intervals:
        if timedelta(0) <= elapsed < interval.duration:
            return interval.value
        elapsed -= interval.duration
    return 0
