"""OpenADR over XMPP, for a VTN or a VEN, on a connection that reconnects by itself (section 9.3).

Reconnections are at most a minute apart. A VTN answers each VEN's presence once.
"""

import asyncio
import logging
import ssl
from collections.abc import Coroutine, Sequence
from contextlib import suppress
from http import HTTPStatus
from typing import Any, Self
from xml.etree.ElementTree import Element
from xml.sax.saxutils import quoteattr

from slixmpp import JID, InvalidJID

from broker.errors import BrokerError
from broker.i18n import Text
from broker.settings import Limits, UtilityXmpp, Xmpp
from broker.transport.backoff import Backoff
from broker.transport.exchange import Handler, HttpError, Link, Peer, Request, TransportError
from broker.transport.xmpp import stanza as xmpp_stanza
from broker.transport.xmpp.presence import OnPresence, XmppPresence
from broker.transport.xmpp.session import XmppSession

log = logging.getLogger(__name__)

_LONGEST_WAIT_S = 60
_TIMEOUTS_BETWEEN_PINGS = 3


class XmppClient:
    """A VEN if its settings name a `vtn_jid`, and otherwise a VTN. `serves` is what discovery lists."""

    def __init__(
        self,
        settings: Xmpp,
        tls: ssl.SSLContext,
        handler: Handler,
        *,
        on_presence: OnPresence | None = None,
        serves: Sequence[str] = (),
        timeout_s: float,
        limits: Limits,
    ) -> None:
        try:
            self._jid = _parsed(settings.jid)
            self._vtn = _parsed(settings.vtn_jid) if isinstance(settings, UtilityXmpp) else None
        except TransportError as error:
            raise BrokerError(Text("input.at", place="xmpp", problem=error.text)) from None
        if not self._jid.user:
            raise BrokerError(Text("transport.jid_without_user", jid=repr(settings.jid)))
        if not tls.check_hostname:
            raise BrokerError("xmpp: the server is known only by its name, so the TLS context must check it")
        self._server = settings.server
        self._tls = tls
        self._handler = handler
        self._on_presence = on_presence
        self._serves = serves
        self._timeout_s = timeout_s
        self._limits = limits
        self._session: XmppSession | None = None
        self._online = asyncio.Event()
        self._presence = XmppPresence()
        self._vtn_left = asyncio.Event()
        self._background: set[asyncio.Task[None]] = set()
        self._requests: set[asyncio.Task[None]] = set()

    async def __aenter__(self) -> Self:
        _spawn(self._stay_connected(), self._background)
        if self._on_presence:
            _spawn(self._presence.notify(self._on_presence), self._background)
        return self

    async def __aexit__(self, *_: object) -> None:
        if self._requests:
            await asyncio.wait(self._requests, timeout=self._timeout_s)
        while tasks := self._background | self._requests:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)

    @property
    def connected(self) -> bool:
        return self._online.is_set()

    async def wait_connected(self) -> None:
        await self._online.wait()

    def link(self, jid: str, *, discover: bool = False) -> Link:
        """The link to one peer. With `discover`, each service's address is looked up at first and after a failure."""
        return _XmppLink(self, jid, discover)

    async def discover(self, jid: str) -> dict[str, str]:
        """The address of each service, as the VTN lists them or else its domain does (section 9.3.4.9)."""
        session, target = self._route(jid)
        return await session.services_of(target) or await session.services_of(JID(target.domain))

    async def _send(self, jid: str, body: bytes) -> bytes | None:
        session, target = self._route(jid)
        result = await session.ask("set", target, xmpp_stanza.embedded(body, self._limits.body_bytes))
        try:
            return xmpp_stanza.extracted(result[0], self._limits.body_bytes) if len(result) else None
        except HttpError as fault:
            raise TransportError(f"{jid} answered, but {fault}") from None

    def _route(self, jid: str) -> tuple[XmppSession, JID]:
        target = _parsed(jid)
        if self._session is None:
            raise TransportError(Text("transport.xmpp_disconnected", jid=str(jid)))
        # An IQ to a bare address would go no further than the server.
        return self._session, target if target.resource else self._presence.newest(target.bare) or target

    async def _stay_connected(self) -> None:
        backoff = Backoff(most_s=_LONGEST_WAIT_S)
        while True:
            session = XmppSession(self._jid, self._tls, self._timeout_s, self._receive)
            try:
                await session.open(self._server, self._serves)
                await self._use(session, backoff)
            except TransportError:
                pass  # the session knows its fault
            except Exception:
                log.exception("the XMPP connection failed", extra={"jid": self._jid})
            finally:
                await session.close()
            self._presence.lose_all()
            wait_s = backoff.next_s()
            where = self._server or self._jid.domain
            fields = {"jid": self._jid, "server": where, "error": session.fault, "retry_in_s": round(wait_s)}
            log.warning("not connected to XMPP", extra=fields)
            await asyncio.sleep(wait_s)

    async def _use(self, session: XmppSession, backoff: Backoff) -> None:
        log.info("connected to XMPP", extra={"jid": self._jid})
        self._session = session
        self._online.set()
        announcing = _spawn(self._announce(session, self._vtn), self._background) if self._vtn else None
        try:
            while not await _is_set_within(session.lost, self._timeout_s * _TIMEOUTS_BETWEEN_PINGS):
                # Not at login: two clients with one address would throw each other out every second.
                backoff.reset()
                await session.ping()
        finally:
            self._session = None
            self._online.clear()
            if announcing:
                announcing.cancel()

    async def _announce(self, session: XmppSession, vtn: JID) -> None:
        """Sends presence to the VTN until it is returned, since a server keeps none for a VTN that is away."""
        backoff = Backoff(most_s=_LONGEST_WAIT_S)
        while True:
            self._vtn_left.clear()
            if not self._presence.newest(vtn.bare):
                session.send(f"<presence to={quoteattr(vtn.bare)}/>")
            if await _is_set_within(self._vtn_left, backoff.next_s()):
                backoff.reset()

    def _receive(self, session: XmppSession, sender: JID, stanza: Element) -> None:
        kind = stanza.get("type")
        if stanza.tag.endswith("}presence"):
            self._note_presence(session, sender, kind)
        elif kind != "error" and (payload := xmpp_stanza.payload_in(stanza)) is not None:
            _spawn(self._answer(session, sender, stanza, payload), self._requests)

    def _note_presence(self, session: XmppSession, sender: JID, kind: str | None) -> None:
        if sender.bare == self._jid.bare or (self._vtn and sender.bare != self._vtn.bare):
            return
        if kind == "unavailable":
            self._presence.left(sender)
            self._vtn_left.set()
        elif kind == "subscribe" and self._vtn:
            session.send(f'<presence type="subscribed" to={quoteattr(sender.bare)}/>')
        elif kind == "probe" or (kind is None and self._presence.arrived(sender)):
            # Directed presence also has the server tell this peer when the session ends.
            session.send(f"<presence to={quoteattr(sender.full)}/>")

    async def _answer(self, session: XmppSession, sender: JID, stanza: Element, payload: Element) -> None:
        try:
            if stanza.get("type") == "get":
                raise HttpError(HTTPStatus.BAD_REQUEST, "an OpenADR request is an IQ of type set")
            body = xmpp_stanza.extracted(payload, self._limits.body_bytes)
            answer = await self._handler(Request(body, Peer(xmpp_address=sender.bare)))
            kind = "result"
            content = xmpp_stanza.embedded(answer, self._limits.body_bytes) if answer else ""
        except HttpError as refusal:
            kind = "error"
            content = xmpp_stanza.error_for(refusal)
        except Exception:
            log.exception("a request failed", extra={"peer": sender})
            kind = "error"
            content = xmpp_stanza.error_for(HttpError(HTTPStatus.SERVICE_UNAVAILABLE, "try again shortly"))
        if stanza.tag.endswith("}iq"):  # a message is handled alike, but gets no answer (section 9.3.4.3)
            session.send(xmpp_stanza.iq(kind, sender.full, stanza.get("id", ""), content))


class _XmppLink:
    def __init__(self, client: XmppClient, jid: str, discover: bool) -> None:
        self._client = client
        self._jid = jid
        self._discover = discover
        self._services: dict[str, str] | None = None

    async def send(self, service: str, body: bytes) -> bytes | None:
        if self._discover and self._services is None:
            self._services = await self._client.discover(self._jid)
        try:
            return await self._client._send((self._services or {}).get(service, self._jid), body)
        except TransportError:
            self._services = None
            raise


def _parsed(jid: str) -> JID:
    with suppress(InvalidJID):
        if (parsed := JID(jid.strip())).domain:
            return parsed
    raise TransportError(Text("transport.bad_jid", jid=repr(jid)))


def _spawn(work: Coroutine[Any, Any, None], tasks: set[asyncio.Task[None]]) -> asyncio.Task[None]:
    task = asyncio.create_task(work)
    tasks.add(task)
    task.add_done_callback(tasks.discard)
    return task


async def _is_set_within(event: asyncio.Event, within_s: float) -> bool:
    with suppress(TimeoutError):
        async with asyncio.timeout(within_s):
            await event.wait()
    return event.is_set()
