"""How the utility's event takes over a local one that the operator started for it, after a phone call.

A cancellation takes over nothing.
"""

from dataclasses import replace
from datetime import datetime

from broker.policy.decide import objection
from broker.policy.event import Event
from broker.policy.programs.program import Program
from broker.policy.timeline import clip, steps_of


def continuation(local: Event, sent: Event, program: Program) -> Event | None:
    """`sent` as the next revision of `local`, or None if it is a test or would be declined.

    The notice counts from whichever was announced first, since that is when the schools were told.
    """
    event = replace(sent, key=local.key, revision=local.revision + 1, created=min(local.created, sent.created))
    return None if event.test or objection(event, program) else event


def with_early_start(event: Event, earlier: Event, program: Program, now: datetime) -> Event:
    """`event`, led by the part of `earlier` that comes before it, if the schools have begun that part.

    They then neither stop and start again, nor go unpaid for what they did at the operator's word.
    """
    begun = earlier.start < min(now, event.start) and event.start < earlier.window.end
    same_meaning = (earlier.signal_type, earlier.is_power) == (event.signal_type, event.is_power)
    if not begun or not same_meaning or earlier.cancelled or event.window.open_ended:
        return event
    spans = [*clip(earlier.spans, earlier.start, event.start), *event.spans]
    longer = replace(event, start=earlier.start, steps=steps_of(spans))
    return event if objection(longer, program) else longer
