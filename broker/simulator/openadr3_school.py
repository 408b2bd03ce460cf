"""A simulated school that polls over OpenADR 3, led step by step as a 2.0b one is."""

from collections.abc import Callable
from dataclasses import replace
from datetime import datetime, timedelta
from urllib.parse import urlencode

from broker.clock import Clock
from broker.errors import BrokerError
from broker.oadr2 import wire
from broker.oadr3 import codec
from broker.oadr3 import messages as m
from broker.simulator.events import plain_event
from broker.simulator.school import Acknowledged
from broker.transport.http.client import HttpClient


class OpenAdr3School:
    """It keeps its events in 2.0b's form, so that one model of a school's load serves both protocols."""

    def __init__(
        self, client: HttpClient, url: str, version: m.ApiVersion, client_id: str, secret: str, clock: Clock
    ) -> None:
        self.decide: Callable[[wire.EiEvent | None], wire.OptType | None] = lambda _: wire.OptType.OPT_IN
        """What `sync` does. To fetch is to accept, so with None it does not even poll."""
        self.event: wire.EiEvent | None = None
        """The event that was received last."""
        self.acknowledged = Acknowledged()
        self._client = client
        self._url = url
        self._version = version
        self._client_id = client_id
        self._secret = secret
        self._clock = clock
        self._headers: dict[str, str] = {}
        self._standing: m.EventObject | None = None
        self._dispatch: m.EventObject | None = None

    async def step(self) -> None:
        """Gets a token, and polls."""
        form = {"grant_type": "client_credentials", "client_id": self._client_id, "client_secret": self._secret}
        headers = {"Content-Type": "application/x-www-form-urlencoded"}
        body = await self._client.request("POST", f"{self._url}/auth/token", urlencode(form).encode(), headers)
        token = codec.decode(body, m.TokenReply, self._version).value.access_token
        self._headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}
        await self.sync()

    async def sync(self) -> None:
        if not (opt := self.decide(self.event)):
            return
        body = await self._client.request("GET", f"{self._url}/events", None, self._headers)
        *dispatches, self._standing = (
            each.value for each in codec.decode_list(body, m.EventObject, self._version).objects
        )
        if dispatches and dispatches[0] != self._dispatch:
            self._dispatch = dispatches[0]
            self.event = _as_2b(self._dispatch, self.event.modification_number + 1 if self.event else 0)
            await self.answer(self.event, opt)
        elif not dispatches and self.event and self._clock.now() < self.event.start + self.event.duration:
            self.event = replace(self.event, status=wire.EventStatus.CANCELLED)

    async def answer(self, event: wire.EiEvent, opt: wire.OptType) -> None:
        if opt is wire.OptType.OPT_OUT:
            await self._post(
                self._dispatch, m.IntervalObject(0, (m.ValuesMap("OPERATING_STATE", ("IDLE_OPTED_OUT",)),))
            )
        self.acknowledged.answers[event.event_id] = wire.EventResponse(event.event_id, event.modification_number, opt)

    async def report(self, start: datetime, duration: timedelta, *kwh: float) -> None:
        """One reading, or several for intervals that follow one another."""
        readings = {start + number * duration: value for number, value in enumerate(kwh)}
        intervals = (
            m.IntervalObject(number, (m.ValuesMap("USAGE", (value,)),), m.IntervalPeriod(at, duration))
            for number, (at, value) in enumerate(readings.items())
        )
        await self._post(self._standing, *intervals)
        self.acknowledged.readings_kwh |= readings

    async def _post(self, event: m.EventObject | None, *intervals: m.IntervalObject) -> None:
        if not event or not event.id:
            raise BrokerError(f"{self._client_id} has no event to report against; poll first")
        report = m.ReportObject(
            program_id=event.program_id,
            event_id=event.id,
            client_name=self._client_id,
            resources=(m.ReportResource("AGGREGATED_REPORT", intervals),),
        )
        body = codec.encode_request(report, self._version)
        await self._client.request("POST", f"{self._url}/reports", body, self._headers)


def _as_2b(event: m.EventObject, modification_number: int) -> wire.EiEvent:
    placed = m.place_event(event, first_seen=m.BEGINNING_OF_TIME, until=m.BEGINNING_OF_TIME).intervals
    sign = -1 if placed[0].payloads[0].type == "DISPATCH_SETPOINT_RELATIVE" else 1
    intervals = tuple(
        wire.EiInterval(each.end - each.start, sign * float(str(each.payloads[0].values[0])))
        for each in placed
        if each.end
    )
    duration = sum((each.duration for each in intervals if each.duration), timedelta(0))
    plain = plain_event(placed[0].start, duration=duration, event_id=event.id, modification_number=modification_number)
    return replace(plain, signals=(replace(plain.signals[0], intervals=intervals),))
