"""One conversation with the utility: a message out, and its answer checked and read."""

import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import dataclass
from datetime import timedelta
from http import HTTPStatus
from typing import Any

from broker import certificates, metrics
from broker.context import Context
from broker.errors import OadrError
from broker.i18n import Text
from broker.oadr2 import wire
from broker.oadr2.message_codec import MessageCodec, Unreadable
from broker.policy.timeline import SECOND
from broker.services.utility.errors import RemoteError, UtilityError
from broker.services.utility.link_health import LinkHealth
from broker.settings import Upstream
from broker.store.records.journal import UTILITY, Exchange
from broker.store.records.utility import UtilityRegistration
from broker.transport.exchange import Link, TransportError

# Section 9.1.5: after these, the same request must not be sent again.
_FINAL = (HTTPStatus.NOT_FOUND, HTTPStatus.NOT_ACCEPTABLE, HTTPStatus.NOT_IMPLEMENTED)
UNKNOWN_ID = (wire.Code.INVALID_ID, wire.Code.NOT_AUTHORIZED)
"""The codes with which a utility says that it does not know the VEN, or what its message refers to."""
_DELIVERIES = (
    wire.RegisterReport,
    wire.CreatedReport,
    wire.UpdateReport,
    wire.CreatedEvent,
    wire.CreateOpt,
    wire.CancelOpt,
)
_USUAL_POLL_EVERY = timedelta(seconds=10)


def is_by_http(error: RemoteError) -> bool:
    """Whether a refusal may have come from a proxy, and so says nothing of what the utility knows."""
    return error.code in _FINAL


class Invalid(UtilityError):
    """The answer cannot be read."""

    def __init__(self, reason: str, cause: wire.WireError) -> None:
        super().__init__(reason)
        self.cause = cause


class Untrusted(UtilityError):
    """The answer's signature is missing or does not hold."""

    def __init__(self, reason: str, message: wire.Message, error: OadrError) -> None:
        super().__init__(reason)
        self.message = message
        self.error = error


@contextlib.asynccontextmanager
async def once(done: Callable[[], Awaitable[None]]) -> AsyncIterator[None]:
    """Calls `done` when the block's request is not to be sent again: it was accepted, or declined."""
    try:
        yield
    except RemoteError:
        await done()
        raise
    await done()


class VtnClient:
    """Signs, sends, verifies and journals, over whichever transport the link is."""

    def __init__(self, context: Context, config: Upstream, link: Link) -> None:
        self._context = context
        self._link = link
        self.unrecognised = False
        """Whether an answer since the last poll suggests that the utility has forgotten the broker."""
        self._required = config.signatures.require
        peer_cert = config.signatures.peer_cert
        self._signers = (
            [certificates.fingerprint_of(c) for c in certificates.read_certificates(peer_cert)] if peer_cert else []
        )
        self.codec = MessageCodec("upstream", context.settings, config.signatures, context.store.first_use)

    async def ask(self, message: wire.Message, service: str | None = None) -> wire.Decoded | None:
        """The utility's answer, or None for an empty one. Raises UtilityError, also for a 4xx code in the answer."""
        # A replica that has lost the lease, or could not store the answer, must not take it from the utility's queue.
        await self._context.store.check_writable()
        sent, received, decoded = self.codec.sign(wire.encode(message)), b"", None
        try:
            try:
                received = await self._link.send(service or wire.service_of(message), sent) or b""
                if received.strip():
                    decoded = await self.codec.decode(received)
                    await self.verify(received, decoded)
            except TransportError as error:
                received = error.body
                raise _explained(message, error) from None
            except Unreadable as error:
                reason = Text("utility.unreadable_answer", request=wire.name_of(message), problem=Text.of(error))
                raise Invalid(reason, error.cause) from None
            except OadrError as error:
                assert decoded
                metrics.ERRORS.labels("upstream", str(error.code)).inc()
                reason = Text(
                    "utility.answer_refused", request=wire.name_of(message), status=error.code, problem=error.text
                )
                raise Untrusted(reason, decoded.message, error) from None
            self._check_recognised(message, decoded)
            _check_code(message, decoded)
        except UtilityError as error:
            self.note(message, received, sent, decoded, Text.of(error))
            raise
        if not (isinstance(message, wire.Poll) and (not decoded or isinstance(decoded.message, wire.Response))):
            self.note(message, received, sent, decoded)
        return decoded

    def _check_recognised(self, message: wire.Message, decoded: wire.Decoded | None) -> None:
        """Some utilities answer whatever a stranger sends with a request to register, and drop what it sent."""
        if not decoded or not isinstance(message, _DELIVERIES):
            return
        if isinstance(decoded.message, wire.RequestReregistration):
            self.unrecognised = True
            raise UtilityError(Text("utility.asked_to_reregister", request=wire.name_of(message)))
        response: wire.EiResponse | None = getattr(decoded.message, "response", None)
        self.unrecognised |= response is not None and response.code in UNKNOWN_ID

    async def verify(self, body: bytes, decoded: wire.Decoded) -> None:
        await self.codec.verify(body, decoded.signed, self._signers, self._required)

    def note(
        self, message: wire.Message, received: bytes, sent: bytes, decoded: wire.Decoded | None, error: str = ""
    ) -> None:
        now, repairs = self._context.clock.now(), decoded.repairs if decoded else ()
        exchange = Exchange(now, wire.name_of(message), received, sent, repairs, error or _fault(decoded))
        self._context.store.journal.note(UTILITY, exchange, routine=isinstance(message, wire.UpdateReport))


@dataclass(frozen=True, slots=True)
class UtilitySession:
    """What a service needs in order to speak to the utility as a registered VEN."""

    context: Context
    config: Upstream
    client: VtnClient
    health: LinkHealth
    registration: UtilityRegistration

    @property
    def ven_id(self) -> wire.VenId:
        return wire.VenId(self.registration.ven_id)

    @property
    def vtn_id(self) -> wire.VtnId:
        return wire.VtnId(self.registration.vtn_id)

    @property
    def pushed(self) -> bool:
        return bool(self.config.push or self.config.xmpp)

    @property
    def poll_every(self) -> timedelta:
        return self.config.poll_every or max(self.registration.poll_every or _USUAL_POLL_EVERY, SECOND)


UtilityHandler = Callable[[UtilitySession, Any], Awaitable[wire.Message | None]]
"""Returns the answer to send to the utility at once, if any. Raises OadrError."""


def _fault(decoded: wire.Decoded | None) -> str:
    return decoded.fault if decoded else ""


def _check_code(message: wire.Message, decoded: wire.Decoded | None) -> None:
    response: wire.EiResponse | None = getattr(decoded and decoded.message, "response", None)
    if response and not response.ok:
        metrics.ERRORS.labels("upstream", str(response.code)).inc()
        reason = Text("utility.answered", request=wire.name_of(message), answer=_code_and_text(response))
        raise RemoteError(reason, response.code) if 400 <= response.code < 500 else UtilityError(reason)


def _explained(message: wire.Message, error: TransportError) -> UtilityError:
    metrics.ERRORS.labels("upstream", str(error.status or "unreachable")).inc()
    reason = Text("utility.request_failed", request=wire.name_of(message), problem=error.text)
    response = None
    with contextlib.suppress(wire.WireError):
        response = getattr(wire.decode(error.body).message, "response", None)
    if response:
        reason = Text("utility.failed_with_answer", failure=reason, answer=_code_and_text(response))
    return RemoteError(reason, error.status) if error.status in _FINAL else UtilityError(reason, error.retry_after_s)


def _code_and_text(response: wire.EiResponse) -> str:
    return f"{response.code} {response.description or ''}".strip()
