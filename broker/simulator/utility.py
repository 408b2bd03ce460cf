"""A simulated utility: a conforming VTN for one VEN, which records all that it is told."""

import asyncio
import contextlib
import inspect
import time
from collections import defaultdict, deque
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any, TypeVar

from broker.clock import Clock
from broker.errors import OadrError
from broker.oadr2 import wire
from broker.oadr2.mapping.replies import error_reply, new_request_id
from broker.services.ids import new_id
from broker.simulator.codec import UNSIGNED, PeerCodec
from broker.simulator.metering import QUARTER
from broker.transport.exchange import Link, Request, TransportError

Received = TypeVar("Received", bound=wire.Message)
UtilityReply = wire.Message | bytes | None
Override = Callable[[Any], UtilityReply | Awaitable[UtilityReply]]
"""Answers in the utility's place. It may stall, raise an HttpError, or call `Utility.answer`."""

_PUSH_EVERY_S = 0.05
_BEFORE_REGISTRATION = (wire.QueryRegistration, wire.CreatePartyRegistration, wire.CanceledPartyRegistration)


class Utility:
    """Serve `handle`. For a VEN that does not poll, also run `push_through`."""

    def __init__(
        self, clock: Clock, *, codec: PeerCodec = UNSIGNED, vtn_id: str = "UTILITY", ven_id: str = "AGG_1"
    ) -> None:
        self.vtn_id = wire.VtnId(vtn_id)
        self.ven_id = wire.VenId(ven_id)
        self.codec = codec
        self.poll_every = timedelta(seconds=1)
        self.repeat_after_s: float | None = 1
        """How soon unanswered events and report requests are sent again; None for never."""
        self.requests_on_offer = False
        """Whether each offer ends the earlier requests, and is answered with one for the portfolio's energy."""
        self.forgotten_requests: set[wire.ReportRequestId] = set()
        """Reports that answer these are refused."""
        self.overrides: dict[type, Override] = {}
        self.registration_id: wire.RegistrationId | None = None
        self.events: dict[wire.EventId, wire.EiEvent] = {}
        self.bodies: list[bytes] = []
        self.received: list[wire.Message] = []
        self.answers: dict[wire.EventId, wire.EventResponse] = {}
        """The last answer to each event."""
        self.opts: dict[wire.OptId, wire.CreateOpt] = {}
        """The schedules in force."""
        self.offers: tuple[wire.Report, ...] = ()
        self.readings: dict[str, dict[datetime, wire.Reading]] = defaultdict(dict)
        """The latest reading by rID and by the start of its interval."""
        self._clock = clock
        self._queue: deque[wire.Message | bytes] = deque()
        self._unconfirmed: dict[wire.RequestId, wire.CreateReport] = {}
        self._requested: set[wire.ReportRequestId] = set()
        self._events_changed = False
        self._sent_at_s = 0.0

    def received_of(self, kind: type[Received]) -> list[Received]:
        return [message for message in self.received if isinstance(message, kind)]

    @property
    def registrations(self) -> list[wire.CreatePartyRegistration]:
        return self.received_of(wire.CreatePartyRegistration)

    @property
    def reports(self) -> list[wire.Report]:
        return [report for update in self.received_of(wire.UpdateReport) for report in update.reports]

    def values(self, r_id: str = "portfolio") -> dict[datetime, float | None]:
        return {start: reading.value for start, reading in sorted(self.readings[r_id].items())}

    def answer_to(self, event: wire.EiEvent) -> wire.EventResponse | None:
        """The answer to this very revision."""
        answer = self.answers.get(event.event_id)
        return answer if answer and answer.modification_number == event.modification_number else None

    def issue(self, event: wire.EiEvent) -> wire.EiEvent:
        self.events[event.event_id] = event = replace(event, created_at=self._clock.now().replace(microsecond=0))
        self._events_changed = True
        return event

    def modify(self, event: wire.EiEvent, **changes: Any) -> wire.EiEvent:
        """Issues `event`, with any `changes`, as the next revision of the one that has its ID."""
        number = self.events[event.event_id].modification_number + 1
        return self.issue(replace(replace(event, modification_number=number), **changes))

    def cancel(self, event: wire.EiEvent) -> wire.EiEvent:
        return self.modify(self.events[event.event_id], status=wire.EventStatus.CANCELLED)

    def drop(self, event: wire.EiEvent) -> None:
        """Leaves the event out from now on, which implies its cancellation."""
        del self.events[event.event_id]
        self._events_changed = True

    def request_report(
        self,
        r_ids: Sequence[str] = ("portfolio",),
        granularity: timedelta = QUARTER,
        *,
        back: timedelta | None = None,
        window: wire.TimeSpan | None = None,
        specifier: str = "energyReal",
    ) -> wire.ReportRequest:
        """Requests reports: by default one after each interval from now on, or only one if `back` is zero."""
        request = replace(
            self._new_request(r_ids),
            report_specifier_id=wire.ReportSpecifierId(specifier),
            granularity=granularity,
            report_back_duration=granularity if back is None else back,
            window=window,
        )
        message = wire.CreateReport(new_request_id(), (request,), self.ven_id)
        self._unconfirmed[message.request_id] = message
        self.queue(message)
        return request

    def confirmed(self, request: wire.ReportRequest) -> bool:
        """Whether the VEN has answered the request, with a yes or a no."""
        return all(request not in message.requests for message in self._unconfirmed.values())

    def forget(self) -> None:
        """Loses its registration, events, offers and requests, as in a restart with an empty database."""
        self.registration_id, self.offers = None, ()
        for state in (self.events, self.answers, self.opts, self._queue):
            state.clear()
        self.forget_requests()

    def forget_requests(self) -> None:
        self.forgotten_requests |= self._requested
        self._unconfirmed.clear()

    def queue(self, message: wire.Message | bytes) -> None:
        """Queues a message for the next poll or push."""
        self._queue.append(message)

    def distribution(self, response: wire.EiResponse | None = None) -> wire.DistributeEvent:
        self._events_changed = False
        # Rule 15: active events first, then by start.
        events = sorted(self._current(), key=lambda event: (event.status is not wire.EventStatus.ACTIVE, event.start))
        return wire.DistributeEvent(new_request_id(), self.vtn_id, tuple(events), response)

    async def handle(self, request: Request) -> bytes | None:
        message = self._receive(request.body)
        reply = self.overrides.get(type(message), self.answer)(message)
        if inspect.isawaitable(reply):
            reply = await reply
        return self.codec.write(reply) if reply else None

    def answer(self, message: wire.Message) -> UtilityReply:
        """Acts on a message as a conforming VTN does."""
        try:
            if not self.registration_id and not isinstance(message, _BEFORE_REGISTRATION):
                raise OadrError(wire.Code.NOT_AUTHORIZED, "not registered")
            return self._act(message, wire.ok(getattr(message, "request_id", wire.NO_REQUEST)))
        except OadrError as rejection:
            return error_reply(message, rejection, self.ven_id, self.vtn_id)

    async def push(self, link: Link, message: wire.Message | bytes) -> wire.Message | None:
        """Sends one message now, and acts on the VEN's reply."""
        service = wire.service_of(wire.decode(message).message if isinstance(message, bytes) else message)
        if not (body := await link.send(service, self.codec.write(message))):
            return None
        self.answer(reply := self._receive(body))
        return reply

    async def push_through(self, link: Link) -> None:
        """Pushes whatever a poll would fetch, for ever."""
        while True:
            if self.registration_id and (message := self._next(None)):
                with contextlib.suppress(TransportError):
                    await self.push(link, message)
                    continue
                self._queue.appendleft(message)
            await asyncio.sleep(_PUSH_EVERY_S)

    def _receive(self, body: bytes) -> wire.Message:
        self.bodies.append(body)
        self.received.append(message := self.codec.read(body))
        return message

    def _act(self, message: wire.Message, ok: wire.EiResponse) -> UtilityReply:
        match message:
            case wire.QueryRegistration():
                return wire.CreatedPartyRegistration(ok, self.vtn_id, poll_every=self.poll_every)
            case wire.CreatePartyRegistration():
                return self._register(message, ok)
            case wire.CancelPartyRegistration():
                self.registration_id = None
                return wire.CanceledPartyRegistration(ok, message.registration_id, self.ven_id)
            case wire.CanceledPartyRegistration() if message.registration_id == self.registration_id:
                self.registration_id = None
            case wire.Poll():
                return self._next(ok) or wire.Response(ok, self.ven_id)
            case wire.RequestEvent():
                return self.distribution(ok)
            case wire.CreatedEvent():
                self.answers |= {answer.event_id: answer for answer in message.event_responses}
            case wire.RegisterReport():
                return self._take_offer(message, ok)
            case wire.CreatedReport():
                self._unconfirmed.pop(message.response.request_id, None)
            case wire.UpdateReport():
                for report in message.reports:
                    self._record(report)
                return wire.UpdatedReport(ok, ven_id=self.ven_id)
            case wire.CreateOpt():
                self.opts[message.opt_id] = message
                return wire.CreatedOpt(ok, message.opt_id)
            case wire.CancelOpt():
                self.opts.pop(message.opt_id, None)
                return wire.CanceledOpt(ok, message.opt_id)
        return wire.Response(ok, self.ven_id)

    def _register(self, message: wire.CreatePartyRegistration, ok: wire.EiResponse) -> wire.Message:
        if message.registration_id and message.registration_id != self.registration_id:
            raise OadrError(wire.Code.INVALID_ID, f"there is no registration {message.registration_id}")
        self.registration_id = message.registration_id or wire.RegistrationId(new_id("reg"))
        self.ven_id = message.ven_id or self.ven_id
        return wire.CreatedPartyRegistration(
            ok, self.vtn_id, self.registration_id, self.ven_id, poll_every=self.poll_every
        )

    def _take_offer(self, message: wire.RegisterReport, ok: wire.EiResponse) -> wire.Message:
        self.offers = message.reports
        if not self.requests_on_offer:
            return wire.RegisteredReport(ok, ven_id=self.ven_id)
        self.forget_requests()  # Rule 306.
        return wire.RegisteredReport(ok, (self._new_request(["portfolio"]),), self.ven_id)

    def _new_request(self, r_ids: Sequence[str]) -> wire.ReportRequest:
        request = wire.ReportRequest(
            report_request_id=wire.ReportRequestId(new_id("report")),
            report_specifier_id=wire.ReportSpecifierId("energyReal"),
            granularity=QUARTER,
            report_back_duration=QUARTER,
            payloads=tuple(wire.SpecifierPayload(wire.RId(r_id)) for r_id in r_ids),
        )
        self._requested.add(request.report_request_id)
        return request

    def _record(self, report: wire.Report) -> None:
        if report.report_request_id in self.forgotten_requests:
            raise OadrError(wire.Code.INVALID_ID, f"there is no request {report.report_request_id}")
        for interval in report.intervals:
            for reading in interval.readings:
                self.readings[reading.r_id][interval.start or report.start or report.created_at] = reading

    def _next(self, response: wire.EiResponse | None) -> UtilityReply:
        overdue = self.repeat_after_s is not None and time.monotonic() - self._sent_at_s > self.repeat_after_s
        if overdue and not self._queue:
            self._queue.extend(self._unconfirmed.values())
            self._events_changed |= any(map(self._awaits_answer, self._current()))
        if not (self._queue or self._events_changed):
            return None
        self._sent_at_s = time.monotonic()
        return self._queue.popleft() if self._queue else self.distribution(response)

    def _awaits_answer(self, event: wire.EiEvent) -> bool:
        return event.response_required is wire.ResponseRequired.ALWAYS and not self.answer_to(event)

    def _current(self) -> list[wire.EiEvent]:
        """Events that are not over, in their present status. A cancellation stays until it is answered."""
        now, current = self._clock.now(), []
        for event in self.events.values():
            if event.status is wire.EventStatus.CANCELLED:
                current += [] if self.answer_to(event) else [event]
            elif now < event.start:
                near = event.ramp_up and now >= event.start - event.ramp_up
                current.append(replace(event, status=wire.EventStatus.NEAR if near else wire.EventStatus.FAR))
            elif not event.duration or now < event.start + event.duration:
                current.append(replace(event, status=wire.EventStatus.ACTIVE))
        return current
