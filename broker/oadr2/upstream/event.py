"""EiEvent, as the VEN: takes a distribution, and answers its events once they are decided."""

import contextlib
from collections.abc import Mapping, Sequence
from functools import partial

from broker.oadr2 import wire
from broker.oadr2.mapping.errors import code_of
from broker.oadr2.mapping.event import from_wire
from broker.oadr2.upstream.vtn_client import UtilitySession, once
from broker.services.utility import responses
from broker.services.utility.errors import RemoteError
from broker.services.utility.intake import ListedEvent, MalformedEvent, take_events
from broker.store.records.utility import PendingResponse


async def distribute_event(
    session: UtilitySession,
    message: wire.DistributeEvent,
    unreadable: Sequence[wire.UnreadableEvent],
    *,
    complete: bool,
) -> None:
    """Stores the distribution. `answer_events` sends the responses that it requires.

    It is not `complete` if it lists an event with no ID. That may be any event, so none is cancelled for its absence.
    """
    listed: list[ListedEvent] = [*map(_malformed, unreadable), *map(from_wire, message.events)]
    await take_events(session.context, listed, ven_id=session.ven_id, request_id=message.request_id, complete=complete)


async def answer_events(session: UtilitySession) -> bool:
    """Sends the responses that are due, and returns whether there were any."""
    if not (due := await responses.due_responses(session.context)):
        return False
    async with once(partial(responses.mark_sent, session.context, due)):
        try:
            await _created_event(session, due)
        except RemoteError:
            if len(due) > 1:  # Rule 48: the utility may object to only one of them.
                await _created_event_for_each(session, due)
            raise
    return True


def _malformed(event: wire.UnreadableEvent) -> MalformedEvent:
    required = event.response_required is wire.ResponseRequired.ALWAYS
    return MalformedEvent(event.event_id, event.modification_number, event.reason, required)


async def _created_event_for_each(session: UtilitySession, due: Mapping[str, PendingResponse]) -> None:
    for event_id, response in due.items():
        with contextlib.suppress(RemoteError):
            await _created_event(session, {event_id: response})


async def _created_event(session: UtilitySession, due: Mapping[str, PendingResponse]) -> None:
    # Rule 42: the requestID goes in each event's response, and not in the whole's.
    event_responses = tuple(_event_response(event_id, response) for event_id, response in due.items())
    await session.client.ask(wire.CreatedEvent(wire.ok(), session.ven_id, event_responses))


def _event_response(event_id: str, response: PendingResponse) -> wire.EventResponse:
    return wire.EventResponse(
        wire.EventId(event_id),
        response.modification_number,
        wire.OptType.OPT_IN if response.opt_in else wire.OptType.OPT_OUT,
        code_of(response.cause),
        response.reason or "OK",
        wire.RequestId(response.request_id),
    )
