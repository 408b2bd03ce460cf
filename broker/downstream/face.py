"""The one door for schools' messages: who is speaking, whether they may, and which service answers."""

import contextlib
import logging
from dataclasses import replace
from functools import lru_cache
from http import HTTPStatus

from broker import metrics, wire
from broker.context import Context
from broker.downstream import event, opt, poll, registration, report
from broker.downstream.handler import Handler
from broker.downstream.rate import RateLimit
from broker.errors import Rejection
from broker.policy.site import Site
from broker.store import Conflict, Unavailable
from broker.store.journal import Exchange
from broker.store.sites import Credential, Visit, by_fingerprint, by_ven_id, by_xmpp_address
from broker.translate.replies import error_reply
from broker.transport.envelope import Envelope
from broker.transport.exchange import NOBODY, Peer, Refusal, Request, Usual

log = logging.getLogger(__name__)

HANDLERS: dict[type, Handler] = {
    **registration.HANDLERS,
    **event.HANDLERS,
    **report.HANDLERS,
    **opt.HANDLERS,
    **poll.HANDLERS,
}

_BEFORE_REGISTRATION = (wire.QueryRegistration, wire.CreatePartyRegistration)
_ATTEMPTS = 8
_ROUTINE = (wire.UpdateReport, wire.RequestEvent)
_idle = lru_cache(maxsize=100_000)(wire.encode)


class Vtn:
    def __init__(self, context: Context) -> None:
        settings = context.settings
        self._context = context
        self._store = context.store
        self._config = settings.downstream
        self._rate = RateLimit(settings.limits.requests_per_second, settings.limits.request_burst)
        self._unsigned: set[Credential] = set()
        """Senders whose last message was accepted without a signature."""
        self._last_idle: dict[Credential | None, tuple[tuple[Request, object], bytes]] = {}
        """With no letter and no signature, the answer to a poll follows from the request and the stored visit alone."""
        self.envelope = Envelope("downstream", settings, self._config.signatures, context.store.first_use)

    async def handle(self, request: Request) -> bytes:
        try:
            return await self._handle(request, _proven(request.peer))
        except (Unavailable, Conflict) as error:
            metrics.ERRORS.labels("downstream", "503").inc()
            log.warning("a school was asked to retry", extra={"error": str(error) or "its requests collide"})
            raise Refusal(HTTPStatus.SERVICE_UNAVAILABLE, "the store is unavailable; try again", 5) from None

    async def hear(self, site: Site, reply: bytes) -> None:
        """Takes a site's reply to a push as if the site had sent it."""
        await self._handle(Request(reply, NOBODY), by_ven_id(site.ven_id))

    async def _handle(self, request: Request, proven: Credential | None) -> bytes:
        if proven:
            self._rate.spend(proven)
        try:
            decoded = await self.envelope.open(request.body)
        except Refusal as refusal:
            await self._note_unreadable(request, proven, refusal)
            raise
        message = decoded.message
        credential = proven or _claimed(message)
        if credential and not proven:
            self._rate.spend(credential)
        # A refused message must not keep a school online, so only the usual sender is noted as heard at once.
        heard = credential in self._unsigned and not decoded.signed
        heard_at = self._context.clock.now() if heard else None
        stored = await self._store.sites.stored_visit(credential, heard_at) if credential else None
        if heard and (idle := self._last_idle.get(credential)) and idle[0] == (request, stored):
            return idle[1]
        visit = self._store.sites.read_visit(stored)
        try:
            reply, error = await self._answer(request, decoded, credential, visit, heard), ""
        except Rejection as rejection:
            error = f"{rejection.code} {rejection}"
            metrics.ERRORS.labels("downstream", str(rejection.code)).inc()
            log.warning("refused", extra={"peer": credential, "type": wire.name_of(message), "error": error})
            reply = error_reply(message, rejection, getattr(message, "ven_id", None), wire.VtnId(self._config.vtn_id))
        if isinstance(message, wire.Poll) and isinstance(reply, wire.Response) and not error:
            if not (visit and credential) or decoded.signed:
                return self.envelope.seal(_idle(reply))
            answer = Usual(self.envelope.seal(_idle(reply)))
            answer.sender = credential
            if not visit.letters and not self._config.signatures.sign:
                self._last_idle[credential] = (request, stored), answer
            return answer
        body = self.sealed(reply, decoded.profile, over_xmpp=bool(request.peer.xmpp_address))
        if visit:
            exchange = Exchange(
                self._context.clock.now(), wire.name_of(message), request.body, body, decoded.repairs, error
            )
            self._store.journal.note(visit.site.id, exchange, routine=isinstance(message, _ROUTINE))
        return body

    def sealed(self, message: wire.Message | bytes, profile: str, *, over_xmpp: bool) -> bytes:
        """2.0a has no signatures, and one sent over XMPP would arrive broken."""
        payload = message if isinstance(message, bytes) else wire.encode(message, profile=wire.ProfileName(profile))
        return self.envelope.seal(payload) if profile == "2.0b" and not over_xmpp else payload

    async def _answer(
        self, request: Request, decoded: wire.Decoded, credential: Credential | None, visit: Visit | None, heard: bool
    ) -> wire.Message | bytes:
        message = decoded.message
        handler = _handler(message, request.service)
        if not (visit and credential):
            if isinstance(message, wire.QueryRegistration) and not credential:
                return registration.offer(self._context, message.request_id)
            raise _stranger(message, credential, proven=request.peer != NOBODY)
        self._unsigned.discard(credential)
        await self._authenticate(request, decoded, visit)
        if not decoded.signed:
            self._unsigned.add(credential)
        if not heard:
            await self._store.sites.visit(credential, self._context.clock.now())
        if decoded.profile == "2.0a":
            visit = await registration.admit_2a(self._context, visit, message)
        if not visit.registration and not isinstance(message, _BEFORE_REGISTRATION):
            raise Rejection(wire.Code.NOT_AUTHORIZED, f"{visit.site.ven_id} is not registered")
        visit = replace(visit, xmpp_address=request.peer.xmpp_address) if request.peer.xmpp_address else visit
        for _ in range(_ATTEMPTS):
            with contextlib.suppress(Conflict):
                return await handler(self._context, visit, message)
            if fresh := await self._store.sites.visit(by_ven_id(visit.site.ven_id)):
                visit = replace(fresh, xmpp_address=visit.xmpp_address)
        raise Conflict

    async def _authenticate(self, request: Request, decoded: wire.Decoded, visit: Visit) -> None:
        site = visit.site
        required = site.signatures == "required" or (site.signatures == "default" and self._config.signatures.require)
        await self.envelope.verify(request.body, decoded.signed, site.fingerprints, required)
        ven_id = getattr(decoded.message, "ven_id", None)
        if ven_id is not None and ven_id != site.ven_id:
            # Rule 517 gives 452 for a wrong ID; section 9.2.1.1 gives 463 for speaking as someone else.
            other = await self._store.sites.visit(by_ven_id(ven_id))
            code = wire.Code.NOT_AUTHORIZED if other else wire.Code.INVALID_ID
            raise Rejection(code, f"venID is {ven_id or 'empty'}, but the sender is {site.ven_id}")

    async def _note_unreadable(self, request: Request, proven: Credential | None, refusal: Refusal) -> None:
        log.warning("unreadable message", extra={"peer": proven, "error": str(refusal)})
        if proven and (visit := await self._store.sites.visit(proven)):
            exchange = Exchange(self._context.clock.now(), "unreadable", request.body, error=f"406 {refusal}")
            self._store.journal.note(visit.site.id, exchange)


def _proven(peer: Peer) -> Credential | None:
    if peer.fingerprint:
        return by_fingerprint(peer.fingerprint)
    return by_xmpp_address(peer.xmpp_address) if peer.xmpp_address else None


def _claimed(message: wire.Message) -> Credential | None:
    """Over plain HTTP, a VEN is who it says it is."""
    name = getattr(message, "ven_id", None) or getattr(message, "ven_name", None)
    return by_ven_id(name) if name else None


def _handler(message: wire.Message, service: str | None) -> Handler:
    if not (handler := HANDLERS.get(type(message))):
        raise Rejection(wire.Code.COMPLIANCE_ERROR, f"a VEN does not send {wire.name_of(message)}")
    if service and service != wire.service_of(message) and not isinstance(message, wire.Response):
        raise Rejection(wire.Code.COMPLIANCE_ERROR, f"{wire.name_of(message)} goes to {wire.service_of(message)}")
    return handler


def _stranger(message: wire.Message, credential: Credential | None, proven: bool) -> Rejection:
    if not credential:
        return Rejection(wire.Code.INVALID_ID, "the message names no venID")
    # Rule 500: a wrong venID is 452. Anything else from a stranger is not authorised.
    wrong_id = not proven and not isinstance(message, wire.CreatePartyRegistration)
    code = wire.Code.INVALID_ID if wrong_id else wire.Code.NOT_AUTHORIZED
    return Rejection(code, f"{credential} is not on the roster")
