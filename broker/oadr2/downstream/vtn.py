"""The one door for schools' messages: each is opened, its sender checked, and the right service answers."""

import contextlib
import logging
from dataclasses import dataclass, replace
from functools import lru_cache
from http import HTTPStatus

from broker import metrics
from broker.context import Context
from broker.errors import OadrError
from broker.oadr2 import wire
from broker.oadr2.downstream import event, identity, opt, poll, readings, registration, report
from broker.oadr2.downstream.handler import Handler
from broker.oadr2.downstream.last_seen import LastSeenBuffer
from broker.oadr2.downstream.rate_limit import RateLimit
from broker.oadr2.mapping.replies import error_reply, with_fault
from broker.oadr2.message_codec import POLL_BYTES, MessageCodec
from broker.policy.site import Site, SiteId
from broker.store import Conflict, Unavailable
from broker.store.records.journal import Exchange
from broker.store.records.sites import Credential, SiteSnapshot, StoredSnapshot, by_ven_id
from broker.transport.exchange import NOBODY, HttpError, Request, Usual

log = logging.getLogger(__name__)

HANDLERS: dict[type, Handler] = {
    **registration.HANDLERS,
    **event.HANDLERS,
    **report.HANDLERS,
    **opt.HANDLERS,
    **poll.HANDLERS,
}

_BEFORE_REGISTRATION = (wire.QueryRegistration, wire.CreatePartyRegistration)
_ENDING_REGISTRATION = (wire.CancelPartyRegistration, wire.CanceledPartyRegistration)
_ANSWERED_UNREGISTERED = (wire.Poll, wire.Response)
"""Their handlers serve the request to register, and take the answer to it."""
_ATTEMPTS = 8
_ROUTINE = (wire.UpdateReport, wire.RequestEvent)


@dataclass(slots=True)
class _Regular:
    """A sender whose last message was accepted without a signature."""

    site_id: SiteId
    stored: StoredSnapshot
    idle_poll: Request | None = None
    """A poll that found no letter. While `stored` holds, the same poll has the same answer."""
    idle_answer: bytes = b""


class Vtn:
    def __init__(self, context: Context) -> None:
        settings = context.settings
        self._context = context
        self._store = context.store
        self._config = settings.downstream
        self._rate = RateLimit(settings.limits.requests_per_second, settings.limits.request_burst)
        self._regulars: dict[Credential, _Regular] = {}
        self.last_seen = LastSeenBuffer(context)
        self.codec = MessageCodec("downstream", settings, self._config.signatures, context.store.first_use)

    async def handle(self, request: Request) -> bytes:
        try:
            return await self._handle(request, identity.proven(request.peer))
        except (Unavailable, Conflict) as error:
            metrics.ERRORS.labels("downstream", "503").inc()
            log.warning("a school was asked to retry", extra={"error": str(error) or "its requests collide"})
            raise HttpError(HTTPStatus.SERVICE_UNAVAILABLE, "the store is unavailable; try again", 5) from None

    async def hear(self, site: Site, reply: bytes) -> None:
        """Takes a site's reply to a push as if the site had sent it."""
        await self._handle(Request(reply, NOBODY), by_ven_id(site.ven_id))

    def sealed(self, message: wire.Message | bytes, profile: str, *, over_xmpp: bool) -> bytes:
        """2.0a has no signatures, and one sent over XMPP would arrive broken."""
        payload = message if isinstance(message, bytes) else wire.encode(message, profile=profile)
        return self.codec.seal(payload) if profile == "2.0b" and not over_xmpp else payload

    async def _handle(self, request: Request, proven: Credential | None) -> bytes:
        if proven:
            self._rate.spend(proven)
        try:
            decoded = await self.codec.open(request.body)
        except HttpError as refusal:
            await self._note_unreadable(request, proven, refusal)
            raise
        if not (credential := proven or identity.claimed(decoded.message)):
            return self._answer_stranger(request, decoded, None)
        if not proven:
            self._rate.spend(credential)

        regular = None if decoded.signed else self._regulars.get(credential)
        if regular and isinstance(decoded.message, wire.UpdateReport):
            with contextlib.suppress(Conflict, OadrError):  # The plain way knows better.
                return await self._take_readings(request, decoded, credential, regular.stored)
        if not (found := await self._store.sites.stored_snapshot(credential)):
            self._regulars.pop(credential, None)
            return self._answer_stranger(request, decoded, credential)
        stored, heard_s = found[0], float(found[1])
        if regular and regular.stored == stored and regular.idle_poll == request:
            await self.last_seen.note(regular.site_id, heard_s)
            return regular.idle_answer
        return await self._answer(request, decoded, credential, stored, heard_s)

    async def _take_readings(
        self, request: Request, decoded: wire.Decoded, credential: Credential, stored: StoredSnapshot
    ) -> bytes:
        """Goes by what was last seen of the site, and leaves it to the commit to check that: one round trip."""
        context, tx, message = self._context, self._store.transaction(), decoded.message
        assert isinstance(message, wire.UpdateReport)
        snapshot = self._store.sites.presumed_snapshot(tx, credential, stored, context.clock.now())
        _handler(message, request.service)
        await identity.authenticate(context, self.codec, request.body, decoded, snapshot.site)
        if not snapshot.registration:
            raise registration.not_registered(snapshot)
        return self._reply(request, decoded, snapshot, await readings.take(context, tx, snapshot, message))

    async def _answer(
        self, request: Request, decoded: wire.Decoded, credential: Credential, stored: StoredSnapshot, heard_s: float
    ) -> bytes:
        context, message, snapshot = self._context, decoded.message, self._store.sites.read_snapshot(stored)
        regular = _Regular(snapshot.site.id, stored)
        try:
            handler = _handler(message, request.service)
            self._regulars.pop(credential, None)
            await identity.authenticate(context, self.codec, request.body, decoded, snapshot.site)
            self._store.certificates.note(request.peer)
            if not decoded.signed:
                self._regulars[credential] = regular
            await self.last_seen.note(
                snapshot.site.id, heard_s
            )  # No sooner: an impostor must not keep a school online.
            if decoded.profile == "2.0a":
                sender = replace(snapshot, xmpp_address=request.peer.xmpp_address)
                snapshot = await registration.admit_2a(context, sender, message)
            reply = await self._run(handler, snapshot, message, request.peer.xmpp_address)
        except OadrError as rejection:
            return self._refuse(request, decoded, credential, snapshot, rejection)
        if not (isinstance(message, wire.Poll) and isinstance(reply, wire.Response)):
            return self._reply(request, decoded, snapshot, reply, _own_error(message))
        if self._config.signatures.sign:
            return self.codec.seal(_idle(reply))
        if not snapshot.letters and len(request.body) <= POLL_BYTES:
            regular.idle_poll, regular.idle_answer = request, _idle(reply)
        return _idle(reply)

    async def _run(
        self, handler: Handler, snapshot: SiteSnapshot, message: wire.Message, xmpp_address: str | None
    ) -> wire.Message | bytes:
        for _ in range(_ATTEMPTS):
            try:
                snapshot = replace(snapshot, xmpp_address=xmpp_address) if xmpp_address else snapshot
                if not snapshot.registration:
                    snapshot = await self._admit_unregistered(snapshot, message)
                return await handler(self._context, snapshot, message)
            except Conflict:
                snapshot = await self._store.sites.snapshot(by_ven_id(snapshot.site.ven_id)) or snapshot
        raise Conflict

    async def _admit_unregistered(self, snapshot: SiteSnapshot, message: wire.Message) -> SiteSnapshot:
        """Raises OadrError for a message that needs a registration, once the school has been asked to make one."""
        if isinstance(message, _BEFORE_REGISTRATION):
            return snapshot
        if not isinstance(message, _ENDING_REGISTRATION):
            snapshot = replace(
                await registration.ask_to_register(self._context, snapshot), xmpp_address=snapshot.xmpp_address
            )
        if not isinstance(message, _ANSWERED_UNREGISTERED):
            raise registration.not_registered(snapshot)
        return snapshot

    def _answer_stranger(self, request: Request, decoded: wire.Decoded, credential: Credential | None) -> bytes:
        message = decoded.message
        try:
            _handler(message, request.service)
            if credential or not isinstance(message, wire.QueryRegistration):
                raise identity.stranger(message, credential, is_proven=request.peer != NOBODY)
        except OadrError as rejection:
            return self._refuse(request, decoded, credential, None, rejection)
        return self._reply(request, decoded, None, registration.offer(self._context, message.request_id))

    def _refuse(
        self,
        request: Request,
        decoded: wire.Decoded,
        sender: str | None,
        snapshot: SiteSnapshot | None,
        rejection: OadrError,
    ) -> bytes:
        message, error = decoded.message, f"{rejection.code} {rejection}"
        metrics.ERRORS.labels("downstream", str(rejection.code)).inc()
        log.warning("refused", extra={"peer": sender, "type": wire.name_of(message), "error": error})
        if isinstance(rejection, identity.WrongIdentity):
            self._store.refusals.note("downstream", rejection.cause, request.peer, str(rejection))
        reply = error_reply(message, rejection, getattr(message, "ven_id", None), wire.VtnId(self._config.vtn_id))
        return self._reply(request, decoded, snapshot, reply, error)

    def _reply(
        self,
        request: Request,
        decoded: wire.Decoded,
        snapshot: SiteSnapshot | None,
        reply: wire.Message | bytes,
        error: str = "",
    ) -> bytes:
        if decoded.fault and not isinstance(reply, bytes):
            reply, error = with_fault(reply, decoded.fault), f"{error}; {decoded.fault}".removeprefix("; ")
        body, message = self.sealed(reply, decoded.profile, over_xmpp=bool(request.peer.xmpp_address)), decoded.message
        if snapshot:
            now = self._context.clock.now()
            exchange = Exchange(now, wire.name_of(message), request.body, body, decoded.repairs, error)
            self._store.journal.note(snapshot.site.id, exchange, routine=isinstance(message, _ROUTINE))
        return body

    async def _note_unreadable(self, request: Request, proven: Credential | None, refusal: HttpError) -> None:
        log.warning("unreadable message", extra={"peer": proven, "error": str(refusal)})
        if proven and (snapshot := await self._store.sites.snapshot(proven)):
            exchange = Exchange(self._context.clock.now(), "unreadable", request.body, error=f"406 {refusal}")
            self._store.journal.note(snapshot.site.id, exchange)


@lru_cache(maxsize=100_000)
def _idle(reply: wire.Response) -> Usual:
    return Usual(wire.encode(reply))


def _handler(message: wire.Message, service: str | None) -> Handler:
    if not (handler := HANDLERS.get(type(message))):
        raise OadrError(wire.Code.COMPLIANCE_ERROR, f"a VEN does not send {wire.name_of(message)}")
    if service and service != wire.service_of(message) and not isinstance(message, wire.Response):
        raise OadrError(wire.Code.COMPLIANCE_ERROR, f"{wire.name_of(message)} goes to {wire.service_of(message)}")
    return handler


def _own_error(message: wire.Message) -> str:
    """The error that a school's message reports, if any."""
    response: wire.EiResponse | None = getattr(message, "response", None)
    return event.error_text(response) if response else ""
