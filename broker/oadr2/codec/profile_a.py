"""What profile 2.0a has of 2.0b: four messages, and fewer fields."""

from dataclasses import replace
from datetime import timedelta

from broker.oadr2.codec.errors import WireError
from broker.oadr2.messages.event import CreatedEvent, DistributeEvent, EiEvent, RequestEvent, Signal
from broker.oadr2.messages.message import Message, name_of
from broker.oadr2.messages.response import Response
from broker.oadr2.messages.target import Target

MESSAGES = (DistributeEvent, CreatedEvent, RequestEvent, Response)


class AnyName(str):
    """A signal name that is written as it is: 2.0a has no list of them."""


def narrowed(message: Message) -> Message:
    """The message without what 2.0a lacks, and with what 2.0a alone requires."""
    if not isinstance(message, MESSAGES):
        raise WireError(f"profile 2.0a has no {name_of(message)}")
    if isinstance(message, DistributeEvent):
        return replace(message, events=tuple(map(_event, message.events)))
    return Response(message.response) if isinstance(message, Response) else message


def _event(event: EiEvent) -> EiEvent:
    was = event.target
    return replace(
        event,
        modified_at=None,
        modification_reason=None,
        notification=event.notification or timedelta(0),
        signals=tuple(_signal(signal, event.duration) for signal in event.signals),
        baseline=None,
        target=Target(
            group_ids=was.group_ids, resource_ids=was.resource_ids, ven_ids=was.ven_ids, party_ids=was.party_ids
        ),
    )


def _signal(signal: Signal, event_duration: timedelta) -> Signal:
    if signal.type.startswith("x-"):
        raise WireError(f"profile 2.0a has no signal type {signal.type}; send a SIMPLE level instead")
    intervals = tuple(
        replace(each, start=None, duration=event_duration if each.duration is None else each.duration)
        for each in signal.intervals
    )
    return replace(
        signal,
        name=AnyName(signal.name),
        intervals=intervals,
        unit=None,
        target=None,
        current_value=signal.current_value or 0.0,
    )
