"""Fetches what the utility has for the broker: oadrRequestEvent to catch up, then oadrPoll."""

import random
import time

from broker import wire
from broker.translate.replies import name_of, new_request_id
from broker.upstream import inbox, registration
from broker.upstream.link import Declined, Session, UtilityError

_CATCH_UP_EVERY_S = 300
_MOST_QUICK_POLLS = 10
_FORGOTTEN = (wire.Code.INVALID_ID, wire.Code.NOT_AUTHORIZED)


class Poller:
    def __init__(self) -> None:
        self._due = 0.0
        self._caught_up = False
        self._quick_polls = 0
        self._last_kind: type | None = None

    def start_over(self) -> None:
        self._due, self._caught_up = 0.0, False

    async def tend(self, session: Session) -> bool:
        """Whether the utility was heard from."""
        started = time.monotonic()
        if started < self._due:
            return False
        pushed = bool(session.config.push or session.config.xmpp)
        if pushed or not self._caught_up:
            # A pushed VEN does not poll, but still asks now and then, to notice a dead link.
            await self._catch_up(session)
            self._due = started + _CATCH_UP_EVERY_S if pushed else 0.0
        elif await self._poll(session) and self._quick_polls < _MOST_QUICK_POLLS:
            self._quick_polls += 1  # Rule 500: the rate does not hold while the queue is being emptied.
        else:
            jitter = 1 + random.uniform(0, session.config.poll_jitter)
            self._due, self._quick_polls = started + session.poll_every.total_seconds() * jitter, 0
        return True

    async def _catch_up(self, session: Session) -> None:
        try:
            await _fetch(session, wire.RequestEvent(new_request_id(), session.ven_id))
        except Declined:
            self._caught_up = True  # Polling may work where this does not.
            raise
        self._caught_up = True

    async def _poll(self, session: Session) -> bool:
        """Whether more may be waiting. Some utilities answer every poll with their events."""
        last, self._last_kind = self._last_kind, await _fetch(session, wire.Poll(session.ven_id))
        return self._last_kind is not None and not (self._last_kind is last is wire.DistributeEvent)


async def _fetch(session: Session, request: wire.Poll | wire.RequestEvent) -> type | None:
    try:
        decoded = await session.line.ask(request)
    except Declined as error:
        if error.code in _FORGOTTEN:
            await registration.erase(session.context)
        raise
    if not decoded or isinstance(decoded.message, wire.Response):
        return None
    message = decoded.message
    if reply := await inbox.receive(session, decoded):
        if isinstance(message, wire.DistributeEvent) and isinstance(reply, wire.Response):
            reply = wire.CreatedEvent(reply.response, session.ven_id)  # Rule 35: the error, and no event responses.
        await session.line.ask(reply, wire.service_of(message))
        response: wire.EiResponse = getattr(reply, "response", wire.ok())
        if not response.ok:
            raise UtilityError(f"{name_of(message)} was refused with {response.code}: {response.description}")
    return type(message)
