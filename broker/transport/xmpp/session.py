"""One logged-in connection to an XMPP server, from its opening until it is lost."""

import asyncio
import secrets
import ssl
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any
from xml.etree.ElementTree import Element

from slixmpp import JID, ClientXMPP, InvalidJID
from slixmpp.xmlstream import StanzaBase

from broker.i18n import Text
from broker.settings import Address
from broker.transport.exchange import TransportError
from broker.transport.tls import PeerCertificate
from broker.transport.xmpp import stanza as xmpp_stanza

_FEATURE = "http://openadr.org/openadr2"
# Section 9.3.4.9.2 spells the node both ways.
_SERVICE_LISTS = ("http://openadr.org/openadr2#services", "http://openadr.org/OpenADR2#services")
_SERVICE = "http://openadr.org/OpenADR2/"
_ITEMS = "http://jabber.org/protocol/disco#items"
_CLOSE_WAIT_S = 1
_LATE_REASON_S = 0.1


class XmppSession:
    """slixmpp logs in, and answers pings and discovery. Payloads go raw, as it would drop attributes like oadr:Id."""

    def __init__(
        self, jid: JID, tls: ssl.SSLContext, timeout_s: float, on_stanza: Callable[["XmppSession", JID, Element], None]
    ) -> None:
        self._jid = jid
        self._timeout_s = timeout_s
        self._on_stanza = on_stanza
        self._certificate: PeerCertificate | None = None
        self._pending: dict[str, tuple[JID, asyncio.Future[Element | None]]] = {}
        self._settled = asyncio.Event()
        self.lost = asyncio.Event()
        self.fault = "the connection was closed"

        stream = self._stream = ClientXMPP(jid, "", sasl_mech="EXTERNAL", ssl_context=tls)
        stream.enable_direct_tls = False
        stream.register_plugin("xep_0030")
        stream.register_plugin("xep_0199")
        stream.add_filter("in", self._receive)
        stream.add_event_handler("session_start", self._started)
        stream.add_event_handler("connection_failed", lambda error: setattr(self, "fault", str(error)))
        stream.add_event_handler("ssl_invalid_chain", lambda error: self.end(f"TLS failed: {error}"))
        stream.add_event_handler("failed_all_auth", lambda _: self.end("the server did not accept the certificate"))
        stream.add_event_handler("stream_error", lambda error: self.end(f"the server said {error['condition']}"))
        stream.add_event_handler("disconnected", self._disconnected)

    async def open(self, server: Address | None, serves: Sequence[str]) -> None:
        try:
            async with asyncio.timeout(self._timeout_s):
                connecting = self._stream.connect(server.host, server.port) if server else self._stream.connect()
                if await connecting is not None:  # slixmpp's own retry, which has no jitter
                    self.end(self.fault)
                await self._settled.wait()
        except TimeoutError:
            self.end(f"no login within {self._timeout_s:g} s")
        if self.lost.is_set():
            raise TransportError(self.fault)
        discovery: Any = self._stream.plugin["xep_0030"]
        await discovery.add_feature(_FEATURE)
        for node in _SERVICE_LISTS:
            for service in serves:
                await discovery.add_item(jid=self._stream.boundjid.full, node=node, subnode=_SERVICE + service)
        self.send("<presence/>")

    async def close(self) -> None:
        try:
            if self._certificate and not self.lost.is_set():
                self.send('<presence type="unavailable"/>' + self._stream.stream_footer)  # section 9.3.4.5
                with suppress(TimeoutError):
                    async with asyncio.timeout(_CLOSE_WAIT_S):
                        await self.lost.wait()
        finally:
            self.end(self.fault)
            if sender := self._stream._run_out_filters:  # slixmpp has no public way to stop this task
                sender.cancel()

    def end(self, fault: str) -> None:
        if self.lost.is_set():
            return
        self.fault = fault
        self.lost.set()
        self._settled.set()
        self._stream.cancel_connection_attempt()
        self._stream.abort()
        for _, answer in self._pending.values():
            if not answer.done():
                answer.set_result(None)

    def send(self, stanza: str) -> None:
        if self._is_usable():
            self._stream.send_raw(stanza)

    async def ask(self, kind: str, to: JID, content: str) -> Element:
        """Sends an IQ, and returns the result. An error has a status if the other end answered at all."""
        stanza_id = secrets.token_hex(8)
        answer: asyncio.Future[Element | None] = asyncio.get_running_loop().create_future()
        self._pending[stanza_id] = to, answer
        try:
            self.send(xmpp_stanza.iq(kind, to.full, stanza_id, content))
            async with asyncio.timeout(self._timeout_s):
                stanza = None if self.lost.is_set() else await answer
        except TimeoutError:
            raise TransportError(Text("transport.timeout", peer=str(to), seconds=self._timeout_s)) from None
        finally:
            del self._pending[stanza_id]
        if stanza is None:
            raise TransportError(f"{to}: {self.fault}")
        if stanza.get("type") == "error":
            raise xmpp_stanza.error_in(stanza)
        return stanza

    async def ping(self) -> None:
        """Ends the session if the server is silent (section 9.3.4.6)."""
        try:
            await self.ask("get", JID(self._jid.domain), '<ping xmlns="urn:xmpp:ping"/>')
        except TransportError as error:
            if error.status is None:
                self.end("the server did not answer a ping")

    async def services_of(self, jid: JID) -> dict[str, str]:
        """The address of each service that a peer lists, by the service's name."""
        for node in _SERVICE_LISTS:
            try:
                result = await self.ask("get", jid, f'<query xmlns="{_ITEMS}" node="{node}"/>')
            except TransportError as error:
                if error.status is None:
                    raise
                continue
            items = [(item.get("node", ""), item.get("jid")) for item in result.iter(f"{{{_ITEMS}}}item")]
            if found := {name.rpartition("/")[2]: address for name, address in items if name and address}:
                return found
        return {}

    def _started(self, _: object) -> None:
        # slixmpp would go on in the clear with a server that offers no STARTTLS.
        certificate = PeerCertificate.of(self._stream.transport) if self._stream.transport else None
        if certificate is None:
            self.end("the server offered no TLS")
        elif self._stream.boundjid.bare != self._jid.bare:
            self.end(f"the certificate logs in as {self._stream.boundjid.bare}; its Common Name must be the user name")
        else:
            self._certificate = certificate
            self._settled.set()

    def _disconnected(self, _: object) -> None:
        if self._certificate:
            self.end(self.fault)
        else:  # slixmpp tells why a handshake failed only just after this
            asyncio.get_running_loop().call_later(_LATE_REASON_S, self.end, self.fault)

    def _is_usable(self) -> bool:
        if self._certificate and self._certificate.expired:
            self.end("the server's certificate has expired")
        return self._certificate is not None and not self.lost.is_set()

    def _receive(self, stanza: StanzaBase) -> StanzaBase | None:
        """Takes answers, presence and payloads. What it returns is left to slixmpp."""
        xml = stanza.xml
        if not self._is_usable():
            return stanza
        try:
            sender = JID(xml.get("from") or self._jid.domain)
        except InvalidJID:
            return None
        if stanza.name == "iq" and xml.get("type") in ("result", "error"):
            if (pending := self._pending.get(xml.get("id", ""))) is None:
                return stanza
            asked, answer = pending
            if sender.bare in (asked.bare, self._jid.domain) and not answer.done():
                answer.set_result(xml)
        elif stanza.name == "presence" or xmpp_stanza.payload_in(xml) is not None:
            self._on_stanza(self, sender, xml)
        else:
            return stanza
        return None
