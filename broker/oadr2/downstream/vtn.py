"""The VTN: decodes a school's message, checks its sender, runs its handler, and encodes the reply."""

import logging
from http import HTTPStatus

from msgspec.structs import replace

from broker import metrics
from broker.context import Context
from broker.errors import OadrError
from broker.oadr2 import wire
from broker.oadr2.downstream import event, identity, opt, poll, registration, report
from broker.oadr2.downstream.handler import SiteHandler
from broker.oadr2.mapping.replies import error_reply, with_fault
from broker.oadr2.message_codec import MessageCodec
from broker.policy.site import Site
from broker.services.last_seen import LastSeenBuffer
from broker.store import Conflict, Unavailable
from broker.store.records.journal import Exchange
from broker.store.records.sites import Credential, SiteSnapshot, by_ven_id
from broker.transport.exchange import NOBODY, HttpError, Request
from broker.transport.rate_limit import RateLimiter

log = logging.getLogger(__name__)

HANDLERS: dict[type, SiteHandler] = {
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


class Vtn:
    def __init__(self, context: Context) -> None:
        settings = context.settings
        self._context = context
        self._store = context.store
        self._config = settings.downstream
        # The standard has no 429: it is 503 that tells a VEN to back off (section 9.1.5).
        self._rate = RateLimiter(
            settings.limits.requests_per_second, settings.limits.request_burst, HTTPStatus.SERVICE_UNAVAILABLE
        )
        self.last_seen = LastSeenBuffer(context)
        self.codec = MessageCodec("downstream", settings, self._config.signatures, context.store.first_use)

    async def handle(self, request: Request) -> bytes:
        try:
            return await self._handle(request, identity.proven(request.peer))
        except (Unavailable, Conflict) as error:
            metrics.ERRORS.labels("downstream", "503").inc()
            log.warning("a school was asked to retry", extra={"error": str(error) or "its requests collide"})
            raise HttpError(HTTPStatus.SERVICE_UNAVAILABLE, "the store is unavailable; try again", 5) from None

    async def handle_reply(self, site: Site, reply: bytes) -> None:
        """Takes a site's reply to a push as if the site had sent it."""
        await self._handle(Request(reply, NOBODY), by_ven_id(site.ven_id))

    def encode(self, message: wire.Message, profile: str, *, over_xmpp: bool) -> bytes:
        """Returns the message's bytes, signed if they can be: 2.0a has no signatures, and XMPP would break one."""
        payload = wire.encode(message, profile=profile)
        return self.codec.sign(payload) if profile == "2.0b" and not over_xmpp else payload

    async def _handle(self, request: Request, proven: Credential | None) -> bytes:
        if proven:
            self._rate.spend(proven)
        try:
            decoded = await self.codec.decode(request.body)
        except HttpError as error:
            await self._note_unreadable(request, proven, error)
            raise
        credential = proven or identity.claimed(decoded.message)
        if credential and not proven:
            self._rate.spend(credential)
        found = await self._store.sites.snapshot_and_last_seen(credential) if credential else None
        if not found:
            return self._answer_stranger(request, decoded, credential)
        snapshot, last_seen_s = found
        context = self._context
        message = decoded.message
        try:
            handler = _handler(message, request.service)
            await identity.authenticate(context, self.codec, request.body, decoded, snapshot.site)
            # No sooner: an impostor must not keep a school online.
            self._store.certificates.note(request.peer)
            await self.last_seen.note(snapshot.site.id, last_seen_s)
            if decoded.profile == "2.0a":
                sender = replace(snapshot, xmpp_address=request.peer.xmpp_address)
                snapshot = await registration.admit_2a(context, sender, message)
            reply = await self._run(handler, snapshot, message, request.peer.xmpp_address)
        except OadrError as refusal:
            return self._refuse(request, decoded, credential, snapshot, refusal)
        is_idle_poll = isinstance(message, wire.Poll) and isinstance(reply, wire.Response)
        if is_idle_poll:  # It would push all else out of the site's journal.
            return self._reply(request, decoded, None, reply)
        return self._reply(request, decoded, snapshot, reply, _own_error(message))

    async def _run(
        self, handler: SiteHandler, snapshot: SiteSnapshot, message: wire.Message, xmpp_address: str | None
    ) -> wire.Message:
        for _ in range(_ATTEMPTS):
            try:
                snapshot = replace(snapshot, xmpp_address=xmpp_address) if xmpp_address else snapshot
                if not snapshot.registration:
                    snapshot = await self._admit_unregistered(snapshot, message)
                return await handler(self._context, snapshot, message)
            except Conflict:
                snapshot = await self._store.sites.snapshot_of(snapshot.site) or snapshot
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
        except OadrError as refusal:
            return self._refuse(request, decoded, credential, None, refusal)
        return self._reply(request, decoded, None, registration.offer(self._context, message.request_id))

    def _refuse(
        self,
        request: Request,
        decoded: wire.Decoded,
        sender: str | None,
        snapshot: SiteSnapshot | None,
        refusal: OadrError,
    ) -> bytes:
        message = decoded.message
        error = f"{refusal.code} {refusal}"
        metrics.ERRORS.labels("downstream", str(refusal.code)).inc()
        log.warning("refused", extra={"peer": sender, "type": wire.name_of(message), "error": error})
        if isinstance(refusal, identity.WrongIdentity):
            self._store.refusals.note("downstream", refusal.cause, request.peer, str(refusal))
        reply = error_reply(message, refusal, getattr(message, "ven_id", None), wire.VtnId(self._config.vtn_id))
        return self._reply(request, decoded, snapshot, reply, error)

    def _reply(
        self,
        request: Request,
        decoded: wire.Decoded,
        snapshot: SiteSnapshot | None,
        reply: wire.Message,
        error: str = "",
    ) -> bytes:
        """Returns the reply's bytes. Given a snapshot, the exchange is entered in that site's journal."""
        if decoded.unreadable_parts:
            reply = with_fault(reply, decoded.fault)
            error = f"{error}; {decoded.fault}".removeprefix("; ")
        body = self.encode(reply, decoded.profile, over_xmpp=bool(request.peer.xmpp_address))
        if snapshot:
            message = decoded.message
            now = self._context.clock.now()
            exchange = Exchange(now, wire.name_of(message), request.body, body, decoded.repairs, error)
            self._store.journal.note(snapshot.site.id, exchange, routine=isinstance(message, _ROUTINE))
        return body

    async def _note_unreadable(self, request: Request, proven: Credential | None, refusal: HttpError) -> None:
        log.warning("unreadable message", extra={"peer": proven, "error": str(refusal)})
        if proven and (snapshot := await self._store.sites.snapshot(proven)):
            exchange = Exchange(self._context.clock.now(), "unreadable", request.body, error=f"406 {refusal}")
            self._store.journal.note(snapshot.site.id, exchange)


def _handler(message: wire.Message, service: str | None) -> SiteHandler:
    if not (handler := HANDLERS.get(type(message))):
        raise OadrError(wire.Code.COMPLIANCE_ERROR, f"a VEN does not send {wire.name_of(message)}")
    if service and service != wire.service_of(message) and not isinstance(message, wire.Response):
        raise OadrError(wire.Code.COMPLIANCE_ERROR, f"{wire.name_of(message)} goes to {wire.service_of(message)}")
    return handler


def _own_error(message: wire.Message) -> str:
    """The error that a school's message reports, if any."""
    response: wire.EiResponse | None = getattr(message, "response", None)
    return event.error_text(response) if response else ""
