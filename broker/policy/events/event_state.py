"""The life of an event in the broker.

The state is not stored: `EventRecord.state` reads it from the record and the time. A later modification is judged
afresh in any state, and only a declined event stays as it was.
"""

from enum import StrEnum
from typing import NamedTuple


class EventState(StrEnum):
    COMING = "coming"
    RUNNING = "running"
    OVER = "over"
    CANCELLED = "cancelled"
    VANISHED = "vanished"
    """The utility has stopped listing it, which cancels it (OpenADR 2.0b rule 61)."""
    DECLINED = "declined"
    """The operator has opted out of it."""
    REFUSED = "refused"
    """The broker cannot act on it."""


class EventStage(NamedTuple):
    live: bool
    """Schools are asked to act. The operator can stop it, and the utility's list must name it."""
    judged_again: bool
    """If the utility lists the same modification again, it is taken as if it were new."""
    once_refused: EventState
    """The state after a modification that is refused. An event that has run its course is still settled."""


COMING, RUNNING, OVER, CANCELLED, VANISHED, DECLINED, REFUSED = EventState

# fmt: off
LIFE: dict[EventState, EventStage] = {
    #                     live   judged_again  once_refused
    COMING:    EventStage(True,  False,        REFUSED),
    RUNNING:   EventStage(True,  False,        REFUSED),
    OVER:      EventStage(False, False,        OVER),
    CANCELLED: EventStage(False, False,        REFUSED),
    VANISHED:  EventStage(False, True,         REFUSED),
    DECLINED:  EventStage(False, False,        REFUSED),
    REFUSED:   EventStage(False, True,         REFUSED),
}
# fmt: on
