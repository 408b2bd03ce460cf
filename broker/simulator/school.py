"""A simulated school: a conforming VEN that can be led step by step, or left to run."""

import asyncio
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from typing import Any, TypeVar

from broker.clock import Clock
from broker.errors import BrokerError
from broker.oadr2 import wire
from broker.oadr2.mapping.replies import new_request_id
from broker.services.ids import new_id
from broker.simulator.codec import UNSIGNED, PeerCodec, UnexpectedReply
from broker.simulator.metering import METADATA, Metering, ReadMeter, UsageReading
from broker.transport.backoff import Backoff
from broker.transport.exchange import Link, Request

log = logging.getLogger(__name__)

ReplyT = TypeVar("ReplyT", bound=wire.Message)

_MOST_POLLS = 20
_FORGOTTEN = (wire.Code.INVALID_ID, wire.Code.NOT_AUTHORIZED)


@dataclass(slots=True)
class Acknowledged:
    """What the VTN has acknowledged."""

    readings_kwh: dict[datetime, float] = field(default_factory=dict)
    answers: dict[wire.EventId, wire.EventResponse] = field(default_factory=dict)
    opts: dict[wire.OptId, wire.CreateOpt] = field(default_factory=dict)


class School:
    """Polls, unless it has an `address`: an HTTP base address or a full JID, at which `handle` is served.

    `send` returns whatever is answered. The other steps raise UnexpectedReply for an error code.
    """

    def __init__(
        self, ven_id: str, link: Link, clock: Clock, *, codec: PeerCodec = UNSIGNED, address: str | None = None
    ) -> None:
        self.ven_id = wire.VenId(ven_id)
        self.link = link
        self.codec = codec
        self.address = address
        self.decide: Callable[[wire.EiEvent], wire.OptType | None] = lambda _: wire.OptType.OPT_IN
        """How `sync` answers an event. None leaves it unanswered."""
        self.meter: ReadMeter | None = None
        """What `step` reports. Without it only `report` does."""
        self.metering = Metering(clock)
        self.registration_id: wire.RegistrationId | None = None
        self.events: dict[wire.EventId, wire.EiEvent] = {}
        """Every event received, as it last came."""
        self.received: list[wire.Message] = []
        """Everything from the VTN, but for the answers to idle polls."""
        self.acknowledged = Acknowledged()
        self._clock = clock
        self._distribution: wire.DistributeEvent | None = None
        self._joined = False

    @property
    def event(self) -> wire.EiEvent | None:
        """The event that was received last."""
        return next(reversed(self.events.values()), None)

    def received_of(self, kind: type[ReplyT]) -> list[ReplyT]:
        return [message for message in self.received if isinstance(message, kind)]

    async def send(self, message: wire.Message | bytes, service: str | None = None) -> wire.Message | None:
        if service is None:
            service = wire.service_of(wire.decode(message).message if isinstance(message, bytes) else message)
        if not (body := await self.link.send(service, self.codec.write(message))):
            return None
        reply = self.codec.read(body)
        if not (isinstance(message, wire.Poll) and isinstance(reply, wire.Response) and reply.response.ok):
            self._note(reply)
        return reply

    async def handle(self, request: Request) -> bytes | None:
        """Takes a push. Events are answered by the next `sync`."""
        message = self.codec.read(request.body)
        self._note(message)
        reply = self._handle_message(message)
        return self.codec.write(reply) if reply else None

    async def register(self, **fields: Any) -> wire.CreatedPartyRegistration:
        """Re-registers if it is registered. `fields` replace those of the request."""
        xmpp = self.address is not None and "://" not in self.address
        request = wire.CreatePartyRegistration(
            new_request_id(),
            self.registration_id,
            self.ven_id,
            profile_name=wire.ProfileName(self.codec.profile),
            transport_name=wire.TransportName.XMPP if xmpp else wire.TransportName.SIMPLE_HTTP,
            transport_address=self.address,
            xml_signature=self.codec.signer is not None,
            ven_name=self.ven_id,
            http_pull_model=None if xmpp else self.address is None,
        )
        request = replace(request, **fields)
        # 2.0a has no registration, so a 2.0a VEN that wants pushes asks for them in 2.0b.
        body = await self.link.send(wire.Service.REGISTER_PARTY, replace(self.codec, profile="2.0b").write(request))
        reply = self.codec.read(body) if body else None
        if reply:
            self._note(reply)
        granted = _expected(request, reply, wire.CreatedPartyRegistration)
        if not request.registration_id:
            self.metering.requests.clear()  # Rule 406.
        self.registration_id = granted.registration_id
        return granted

    async def offer_reports(self, offers: Sequence[wire.Report] | None = None) -> wire.RegisteredReport:
        """Offers reports, by default one meter's energy, and confirms the requests that come with the answer."""
        if offers is not None:
            self.metering.offers = tuple(offers)
        return await self._offer(None)

    async def join(self) -> None:
        """All that a VEN does when it starts."""
        if self.codec.profile == "2.0b" or self.address:
            await self.register()
        if self.codec.profile == "2.0b":
            await self.offer_reports()
        await self.request_events()
        self._joined = True

    async def request_events(self, reply_limit: int | None = None) -> tuple[wire.EiEvent, ...]:
        request = wire.RequestEvent(new_request_id(), self.ven_id, reply_limit)
        return (await self._ask(request, wire.DistributeEvent)).events

    async def poll(self) -> wire.Message | None:
        """One poll. What comes is noted, but not answered."""
        return await self.send(wire.Poll(self.ven_id))

    async def sync(self) -> None:
        """Fetches whatever is waiting, and answers it."""
        if not self.address:
            await (self._drain() if self.codec.profile == "2.0b" else self.request_events())
        await self._answer_events()
        for request in list(self.metering.requests.values()):
            if request.report_specifier_id == METADATA:
                await self._offer(request.report_request_id)
                self.metering.cancel([request.report_request_id])

    async def answer(self, event: wire.EiEvent, opt: wire.OptType = wire.OptType.OPT_IN) -> None:
        request_id = self._distribution.request_id if self._distribution else wire.NO_REQUEST
        answer = wire.EventResponse(event.event_id, event.modification_number, opt, 200, "OK", request_id)
        await self._ask(wire.CreatedEvent(wire.ok(), self.ven_id, (answer,)), wire.Response)
        self.acknowledged.answers[event.event_id] = answer

    async def report(self, start: datetime, duration: timedelta, *kwh: float) -> wire.UpdatedReport:
        """One reading, or several for intervals that follow one another."""
        return await self._report([UsageReading(start + n * duration, duration, value) for n, value in enumerate(kwh)])

    async def opt_out(self, start: datetime, duration: timedelta = timedelta(days=1), **fields: Any) -> wire.OptId:
        """Sends a schedule. `fields` replace those of the request."""
        request = wire.CreateOpt(
            request_id=new_request_id(),
            opt_id=wire.OptId(new_id("opt")),
            opt_type=wire.OptType.OPT_OUT,
            opt_reason="notParticipating",
            ven_id=self.ven_id,
            created_at=self._clock.now(),
            windows=(wire.TimeSpan(start, duration),),
        )
        request = replace(request, **fields)
        await self._ask(request, wire.CreatedOpt)
        self.acknowledged.opts[request.opt_id] = request
        return request.opt_id

    async def cancel_opt(self, opt_id: wire.OptId) -> None:
        await self._ask(wire.CancelOpt(new_request_id(), opt_id, self.ven_id), wire.CanceledOpt)
        self.acknowledged.opts.pop(opt_id, None)

    async def step(self) -> None:
        """Everything that is due. After a failure, the next step takes up what is left."""
        try:
            if not self._joined:
                await self.join()
            await self.sync()
            while self.meter and (readings := self.metering.read(self.meter)):
                await self._report(readings)
        except UnexpectedReply as refusal:
            if refusal.code in _FORGOTTEN:
                self.registration_id, self._joined = None, False
            raise

    async def run(self, every_s: float = 1, longest_backoff_s: float = 5) -> None:
        backoff = Backoff(every_s, max(longest_backoff_s, every_s))
        while True:
            try:
                await self.step()
            except BrokerError as error:
                log.debug("a simulated school will retry", extra={"ven_id": self.ven_id, "error": str(error)})
                await asyncio.sleep(backoff.next_s())
            else:
                backoff.reset()
                await asyncio.sleep(every_s)

    async def _ask(self, request: wire.Message, kind: type[ReplyT]) -> ReplyT:
        return _expected(request, await self.send(request), kind)

    async def _offer(self, asked_by: wire.ReportRequestId | None) -> wire.RegisteredReport:
        offers = tuple(replace(offer, created_at=self._clock.now()) for offer in self.metering.offers)
        offer = wire.RegisterReport(new_request_id(), offers, self.ven_id, asked_by)
        reply = await self._ask(offer, wire.RegisteredReport)
        if reply.requests:
            self.metering.accept(reply.requests)
            await self.send(wire.CreatedReport(wire.ok(reply.response.request_id), self._pending, self.ven_id))
        return reply

    async def _report(self, readings: list[UsageReading]) -> wire.UpdatedReport:
        if not (request := self.metering.usage_request):
            raise BrokerError(f"{self.ven_id} has not been asked for its usage; offer reports first")
        update = wire.UpdateReport(new_request_id(), (self.metering.report(request, readings),), self.ven_id)
        reply = await self._ask(update, wire.UpdatedReport)
        for start, _, kwh in readings:
            self.acknowledged.readings_kwh[start] = kwh
            self.metering.unsent.pop(start, None)
        if reply.cancel_report and (confirmation := self._handle_message(reply.cancel_report)):
            await self.send(confirmation)
        return reply

    async def _drain(self) -> None:
        for _ in range(_MOST_POLLS):
            message = await self.poll()
            if message is None or isinstance(message, wire.Response):
                _expected(wire.Poll(self.ven_id), message, wire.Response)
                return
            if reply := self._handle_message(message):
                await self.send(reply, wire.service_of(message))
            await self._answer_events()
            if isinstance(message, wire.CancelPartyRegistration | wire.RequestReregistration):
                return

    async def _answer_events(self) -> None:
        distribution = self._distribution
        for event in distribution.events if distribution else ():
            last = self.acknowledged.answers.get(event.event_id)
            answered = last and last.modification_number == event.modification_number
            if not answered and event.response_required is wire.ResponseRequired.ALWAYS:
                # A cancellation is confirmed with optIn.
                opt = wire.OptType.OPT_IN if event.status is wire.EventStatus.CANCELLED else self.decide(event)
                try:
                    if opt:
                        await self.answer(event, opt)
                except UnexpectedReply as refusal:
                    if refusal.code != wire.Code.OUT_OF_SEQUENCE:  # If so, a newer revision is on its way.
                        raise

    def _note(self, message: wire.Message) -> None:
        self.received.append(message)
        if isinstance(message, wire.DistributeEvent):
            self._distribution = message
            self.events |= {event.event_id: event for event in message.events}

    @property
    def _pending(self) -> tuple[wire.ReportRequestId, ...]:
        return tuple(self.metering.requests)

    def _handle_message(self, message: wire.Message) -> wire.Message | None:
        """Does as the VTN asks, and returns any immediate answer."""
        match message:
            case wire.RegisterReport():
                return wire.RegisteredReport(wire.ok(message.request_id), ven_id=self.ven_id)
            case wire.CreateReport():
                self.metering.accept(message.requests)
                return wire.CreatedReport(wire.ok(message.request_id), self._pending, self.ven_id)
            case wire.CancelReport():
                self.metering.cancel(message.report_request_ids)
                return wire.CanceledReport(wire.ok(message.request_id), self._pending, self.ven_id)
            case wire.RequestReregistration():
                self._joined = False
                return wire.Response(wire.ok(), self.ven_id)
            case wire.CancelPartyRegistration():
                self.registration_id, self._joined = None, False
                return wire.CanceledPartyRegistration(wire.ok(message.request_id), message.registration_id, self.ven_id)
        return None


def _expected(request: wire.Message, reply: wire.Message | None, kind: type[ReplyT]) -> ReplyT:
    response: wire.EiResponse | None = getattr(reply, "response", None)
    if not isinstance(reply, kind) or (response and not response.ok):
        raise UnexpectedReply(request, reply)
    return reply
