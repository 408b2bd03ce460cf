"""Fetches what the utility has for the broker: oadrRequestEvent to catch up, then oadrPoll."""

import asyncio
import contextlib
import random
import time

from broker.i18n import Text
from broker.oadr2 import wire
from broker.oadr2.mapping.replies import new_request_id, reply_to_invalid
from broker.oadr2.messages.message import SERVICES
from broker.oadr2.upstream import inbox, registration
from broker.oadr2.upstream.vtn_client import UNKNOWN_ID, Invalid, Untrusted, UtilitySession, is_by_http
from broker.services.utility.errors import RemoteError, UtilityError

_PROBE_EVERY_S = 300
_PROBE_TRIES = 2
_MOST_QUICK_POLLS = 10
_REFUSALS_BEFORE_RENEWAL = 3
_NEVER_QUEUED_TWICE = (wire.DistributeEvent, wire.RequestReregistration, wire.CancelPartyRegistration)


class Poller:
    def __init__(self) -> None:
        self.behind = True
        """Whether the utility may have events that no poll will bring."""
        self._due_s = 0.0
        self._interrupted = False
        self._quick_polls = 0
        self._refusals = 0
        self._last_kind: type | None = None
        self._overtaken = False
        self._taking_events = asyncio.Lock()

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._due_s

    async def catch_up(self, session: UtilitySession) -> bool:
        try:
            await _take_events(session, await _ask(session, wire.RequestEvent(new_request_id(), session.ven_id)))
        except RemoteError:
            self.behind = False  # Polling may work where this does not.
            raise
        self.behind = False
        return True

    async def probe(self, session: UtilitySession) -> bool:
        """Rule 51: a pushed VEN does not poll. It asks for its events now and then, to notice a dead link."""
        self.behind, self._due_s = False, 0.0
        for _ in range(_PROBE_TRIES):
            self._overtaken = False
            decoded = await self._fetch(session, wire.RequestEvent(new_request_id(), session.ven_id))
            async with self._taking_events:
                if not self._overtaken:  # An answer older than a push would cancel what that brought (rule 61).
                    await _take_events(session, decoded)
                    break
        self._due_s = time.monotonic() + _PROBE_EVERY_S
        return True

    async def take_push(self, session: UtilitySession, decoded: wire.Decoded) -> wire.Message | None:
        """Distributions are taken in one at a time, as they came."""
        if not isinstance(decoded.message, wire.DistributeEvent):
            return await inbox.receive(session, decoded)
        async with self._taking_events:
            self._overtaken = True
            return await inbox.receive(session, decoded)

    async def poll(self, session: UtilitySession) -> bool:
        started_s = time.monotonic()
        interrupted, self._interrupted = self._interrupted, True
        decoded = await self._fetch(session, wire.Poll(session.ven_id))
        last, self._last_kind = self._last_kind, await _take(session, decoded)
        # A poll that failed may have carried a distribution, which some utilities send only once.
        self.behind, self._interrupted = self.behind or interrupted, False
        # Rule 500: the rate does not hold while the queue is emptied. Some utilities give every poll the same answer.
        emptied = self._last_kind is None or (self._last_kind is last and last in _NEVER_QUEUED_TWICE)
        if emptied or self._quick_polls >= _MOST_QUICK_POLLS:
            jitter = 1 + random.uniform(0, session.config.poll_jitter)
            self._due_s, self._quick_polls = started_s + session.poll_every.total_seconds() * jitter, 0
        else:
            self._quick_polls += 1
        return True

    async def _fetch(self, session: UtilitySession, request: wire.Poll | wire.RequestEvent) -> wire.Decoded | None:
        """Asks, and mends the registration if the utility's refusal puts it in doubt."""
        session.client.unrecognised = False
        try:
            decoded = await _ask(session, request)
        except RemoteError as error:
            self._refusals += not is_by_http(error)
            forgotten = error.code in UNKNOWN_ID
            if forgotten or self._refusals >= _REFUSALS_BEFORE_RENEWAL:
                self._refusals = 0
                anew = forgotten and not session.config.preregistered
                await (registration.erase if anew else registration.renew)(session.context)
            raise
        self._refusals = 0
        return decoded


async def _ask(session: UtilitySession, request: wire.Poll | wire.RequestEvent) -> wire.Decoded | None:
    try:
        return await session.client.ask(request)
    except Untrusted as error:
        if not isinstance(error.message, wire.Response):
            with contextlib.suppress(UtilityError):
                await _reply(session, error.message, inbox.error_for(session, error.message, error.error))
        raise
    except Invalid as error:
        invalid = error.cause
        if isinstance(invalid, wire.InvalidMessage) and (reply := reply_to_invalid(invalid, session.ven_id)):
            with contextlib.suppress(UtilityError):
                await session.client.ask(reply, SERVICES[invalid.message_type])
        raise


async def _take_events(session: UtilitySession, decoded: wire.Decoded | None) -> None:
    """Each registration is followed by a request for events, so without a failure to back off from, this would loop."""
    if await _take(session, decoded) is wire.RequestReregistration:
        raise UtilityError(Text("utility.asked_to_reregister", request="oadrRequestEvent"))


async def _take(session: UtilitySession, decoded: wire.Decoded | None) -> type | None:
    """The kind of message that came, if any."""
    if not decoded or isinstance(decoded.message, wire.Response):
        return None
    if reply := await inbox.receive(session, decoded):
        # A reply is not sent again if the utility refuses it, as it may once the registration is cancelled.
        with contextlib.suppress(RemoteError):
            await _reply(session, decoded.message, reply)
    return type(decoded.message)


async def _reply(session: UtilitySession, message: wire.Message, reply: wire.Message) -> None:
    if isinstance(message, wire.DistributeEvent) and isinstance(reply, wire.Response):
        reply = wire.CreatedEvent(reply.response, session.ven_id)  # Rule 35: the error, and no event responses.
    await session.client.ask(reply, wire.service_of(message))
