"""Writes a dispatch as the oadrEvent that its school receives."""

from dataclasses import replace

from broker.oadr2 import wire
from broker.oadr2.mapping.event import to_wire
from broker.policy.events.full_event import FullEvent


def school_event(event: FullEvent, profile: str) -> wire.EiEvent:
    """A site's event in its profile's spelling: 2.0a names its one signal in lower case."""
    if profile == "2.0a":
        event = replace(event, signals=tuple(replace(signal, name="simple") for signal in event.signals))
    return to_wire(event)
