"""The VEN's operations. Each runs by itself and backs off by itself, so that one that fails holds up no other."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable
from functools import partial
from http import HTTPStatus

from broker.context import Context, run_periodically
from broker.errors import OadrError
from broker.oadr2 import wire
from broker.oadr2.upstream import event, inbox, opt, registration, report
from broker.oadr2.upstream.poll import Poller
from broker.oadr2.upstream.vtn_client import UtilitySession, VtnClient
from broker.services.utility.errors import RemoteError, UtilityError
from broker.services.utility.link_health import LinkHealth
from broker.settings import Upstream
from broker.store import Conflict, LeaseLost, Unavailable
from broker.store.records.utility import Operation, UtilityRegistration
from broker.transport.exchange import HttpError, Link, Peer, RefusalCause, Request, bare_jid

_Step = Callable[[UtilitySession], Awaitable[bool]]
"""Sends what is due, and says whether the utility answered anything. Raises UtilityError."""

_TICK_S = 0.2
_OPTS_EVERY_S = 3 * _TICK_S
_SETTLING_S = 1
"""After a registration ends, the utility gets this long to take in the confirmation before a new one is made."""


class Ven:
    def __init__(self, context: Context, config: Upstream, link: Link) -> None:
        self._context = context
        self._config = config
        self._client = VtnClient(context, config, link)
        self._health = LinkHealth(context)
        self._poller = Poller()
        self._introduced = False

    async def run(self) -> None:
        await self._health.take_over()
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(run_periodically(self._maintain_link, _TICK_S))
            for operation, step, every_s in (
                (Operation.ANSWERS, event.answer_events, _TICK_S),
                (Operation.REPORTS, report.send_due, _TICK_S),
                (Operation.OPTS, opt.send_changes, _OPTS_EVERY_S),
            ):
                tasks.create_task(run_periodically(partial(self._run_step, operation, step), every_s))

    async def handle(self, request: Request) -> bytes | None:
        """Answers a push."""
        try:
            return await self._handle(request)
        except (Unavailable, Conflict, LeaseLost):
            raise HttpError(HTTPStatus.SERVICE_UNAVAILABLE, "the store is unavailable; try again", 5) from None

    async def _handle(self, request: Request) -> bytes | None:
        if not (stored := await self._context.store.utility.registration()):
            raise HttpError(HTTPStatus.SERVICE_UNAVAILABLE, "this VEN is not registered", 1)  # Rule 405.
        session, decoded = self._session(stored), await self._client.codec.decode(request.body)
        reply: wire.Message | None
        if not self._is_the_utility(request.peer):
            detail = f"{wire.name_of(decoded.message)} came from a peer that is not the utility"
            self._context.store.refusals.note("upstream", RefusalCause.UNLISTED, request.peer, detail)
            reply = inbox.refuse_stranger(
                session, decoded.message, request.peer.fingerprint or request.peer.xmpp_address
            )
        else:
            try:
                await self._client.verify(request.body, decoded)
                reply = await self._poller.take_push(session, decoded)
            except OadrError as error:
                reply = await inbox.refuse(session, decoded.message, error)
        body = self._client.codec.sign(wire.encode(reply)) if reply else None
        self._client.note(decoded.message, request.body, body or b"", decoded)
        return body

    def _is_the_utility(self, peer: Peer) -> bool:
        config = self._config
        if config.xmpp:
            return peer.xmpp_address == bare_jid(config.xmpp.vtn_jid)
        fingerprints = config.push.fingerprints if config.push else ()
        return config.insecure or _digits(peer.fingerprint or "") in map(_digits, fingerprints)

    async def _maintain_link(self) -> None:
        """One step at a time, from the stored state: the utility may change it between any two.

        Rules 309 and 405 give the order. An offer or a request that fails is tried again, while polling goes on.
        """
        health = self._health
        await health.expire_refusals()
        if not health.may_try(Operation.LINK):
            return
        if not (stored := await registration.in_force(self._context, self._config)):
            await self._register()
            return
        session = self._session(stored)
        health.cap_backoff(session.poll_every)
        if report.offer_is_due(self._context, stored) and health.may_try(Operation.OFFER):
            await self._attempt(Operation.OFFER, report.offer, session)
        elif self._poller.behind and session.pushed:
            await self._attempt(Operation.LINK, self._poller.probe, session)
        elif self._poller.behind and health.may_try(Operation.EVENTS):
            await self._attempt(Operation.EVENTS, self._poller.catch_up, session)
        else:
            self._introduced = True
            if self._poller.due or self._client.unrecognised:
                await self._attempt(
                    Operation.LINK, self._poller.probe if session.pushed else self._poller.poll, session
                )

    async def _register(self) -> None:
        """Only an answered poll ends a failure of the link: a utility may register a VEN, and then not know it."""
        was_introduced, self._introduced = self._introduced, False
        if was_introduced and not await self._context.store.utility.registration():
            await asyncio.sleep(_SETTLING_S)
        async with self._recording_failure(Operation.LINK):
            if await registration.establish(self._context, self._config, self._client):
                self._poller.behind = True
            else:
                await self._health.clear_all()

    async def _run_step(self, operation: Operation, step: _Step) -> None:
        stored = await self._context.store.utility.registration()
        if stored and not stored.renew and self._introduced and self._health.may_try(operation):
            await self._attempt(operation, step, self._session(stored))

    async def _attempt(self, operation: Operation, step: _Step, session: UtilitySession) -> None:
        async with self._recording_failure(operation):
            await (self._health.succeeded(operation) if await step(session) else self._health.idle(operation))

    @contextlib.asynccontextmanager
    async def _recording_failure(self, operation: Operation) -> AsyncIterator[None]:
        try:
            yield
        except UtilityError as error:
            if isinstance(error, RemoteError) and operation is not Operation.LINK:
                await self._health.refused(operation, error.text)
            else:
                await self._health.failed(operation, error.text, error.retry_after_s)

    def _session(self, stored: UtilityRegistration) -> UtilitySession:
        return UtilitySession(self._context, self._config, self._client, self._health, stored)


def _digits(fingerprint: str) -> str:
    return fingerprint.replace(":", "").upper()
