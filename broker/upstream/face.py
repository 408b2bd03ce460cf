"""The VEN's duties. Each runs by itself and backs off by itself, so that one that fails holds up no other."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from dataclasses import replace
from functools import partial
from http import HTTPStatus

from broker import wire
from broker.context import Context, repeat
from broker.errors import Rejection
from broker.settings import Upstream
from broker.store import Conflict, LeaseLost, Unavailable
from broker.store.utility import Trouble
from broker.translate.replies import name_of
from broker.transport.backoff import Backoff
from broker.transport.exchange import Link, Peer, Refusal, Request
from broker.upstream import event, inbox, opt, registration, report
from broker.upstream.link import Declined, Line, Session, UtilityError
from broker.upstream.poll import Poller

log = logging.getLogger(__name__)

Duty = Callable[[Session], Awaitable[bool]]
"""Sends what is due, and says whether the utility answered anything. Raises UtilityError."""

_TICK_S = 0.1
_LONGEST_BACKOFF_S = 60


class Ven:
    def __init__(self, context: Context, config: Upstream, link: Link) -> None:
        self._context = context
        self._config = config
        self._line = Line(context, config, link)
        self._poller = Poller()
        self._backoffs: dict[str, Backoff] = {}
        self._longest_backoff_s: float = _LONGEST_BACKOFF_S

    async def run(self) -> None:
        duties: dict[str, Callable[[], Awaitable[bool]]] = {
            "link": self._keep_link,
            "answers": partial(self._once_introduced, event.answer_events),
            "reports": partial(self._once_introduced, report.send_due),
            "opts": partial(self._once_introduced, opt.send_changes),
        }
        async with asyncio.TaskGroup() as tasks:
            for name, duty in duties.items():
                tasks.create_task(repeat(partial(self._tend, name, duty), _TICK_S))

    async def handle(self, request: Request) -> bytes | None:
        """Answers a push."""
        try:
            return await self._handle(request)
        except (Unavailable, Conflict, LeaseLost):
            raise Refusal(HTTPStatus.SERVICE_UNAVAILABLE, "the store is unavailable; try again", 5) from None

    async def _handle(self, request: Request) -> bytes | None:
        if not (session := await self._session()):
            raise Refusal(HTTPStatus.SERVICE_UNAVAILABLE, "this VEN is not registered", 1)  # Rule 405.
        decoded = await self._line.envelope.open(request.body)
        try:
            self._check_sender(request.peer, decoded.message)
            await self._line.verify(request.body, decoded)
            reply = await inbox.receive(session, decoded)
        except Rejection as rejection:
            reply = inbox.refuse(session, decoded.message, rejection)
        body = self._line.envelope.seal(wire.encode(reply)) if reply else None
        self._line.note(decoded.message, request.body, body or b"", decoded)
        return body

    def _check_sender(self, peer: Peer, message: wire.Message) -> None:
        config = self._config
        if config.xmpp:
            known = peer.xmpp_address == config.xmpp.vtn_jid.partition("/")[0].lower()
        else:
            fingerprints = config.push.fingerprints if config.push else ()
            known = config.insecure or _bare(peer.fingerprint or "") in map(_bare, fingerprints)
        if not known:
            sender = peer.fingerprint or peer.xmpp_address
            raise Rejection(
                wire.Code.NOT_AUTHORIZED, f"{name_of(message)} came from {sender}, which is not the utility"
            )

    async def _keep_link(self) -> bool:
        """One step at a time, from the stored state: the utility may change it between any two."""
        session = await registration.establish(self._context, self._config, self._line)
        if not session:
            return False
        # An event comes with ten minutes' notice: never wait much longer than between two polls.
        self._longest_backoff_s = min(max(session.poll_every.total_seconds(), 8), _LONGEST_BACKOFF_S)
        digest = report.offer_digest(self._context)
        if session.registration.offered == digest:
            return await self._poller.tend(session)
        await self._introduce(session, digest)
        self._poller.start_over()
        return False

    async def _introduce(self, session: Session, digest: str) -> None:
        """Rule 309: the offer of reports comes first. One that fails must not keep events away, though."""
        store = self._context.store
        try:
            await report.offer(session)
        except Declined as error:
            log.warning("the utility declined the offer of reports", extra={"error": str(error)})
        except UtilityError:
            await self._poller.tend(session)
            raise
        async with store.transaction() as tx:
            if await store.utility.registration(tx) == session.registration:
                store.utility.save(tx, replace(session.registration, offered=digest))

    async def _session(self) -> Session | None:
        held = await self._context.store.utility.registration()
        return Session(self._context, self._config, self._line, held) if held else None

    async def _once_introduced(self, duty: Duty) -> bool:
        session = await self._session()
        return await duty(session) if session and not session.registration.renew else False

    async def _tend(self, name: str, duty: Callable[[], Awaitable[bool]]) -> None:
        store, clock = self._context.store, self._context.clock
        try:
            if not await duty():
                return
        except UtilityError as error:
            backoff = self._backoffs.setdefault(name, Backoff(most_s=self._longest_backoff_s))
            wait_s = max(backoff.next_s(), min(error.retry_after_s or 0, _LONGEST_BACKOFF_S))
            log.warning(
                "trouble with the utility", extra={"duty": name, "error": str(error), "retry_s": round(wait_s, 1)}
            )
            async with store.transaction() as tx:
                store.utility.troubles.put(tx, name, Trouble(clock.now(), str(error)))
            await asyncio.sleep(wait_s)
        else:
            self._backoffs.pop(name, None)
            async with store.transaction() as tx:
                store.utility.troubles.delete(tx, [name])
                store.utility.hear(tx, clock.now())


def _bare(fingerprint: str) -> str:
    return fingerprint.replace(":", "").upper()
