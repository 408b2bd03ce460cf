"""When the operator's drill must make way for a real event."""

from datetime import datetime

from broker.policy.decide import objection
from broker.policy.event import Event
from broker.policy.programs.program import Program
from broker.policy.timeline import OPEN_END


def gives_way(drill: Event, other: Event, program: Program, now: datetime) -> bool:
    """Whether the drill could keep schools from a real event of its programme (rule 18)."""
    if drill.cancelled or other.cancelled or other.test or objection(other, program):
        return False
    # Rule 30: with a randomised start, the event holds its schools past its end.
    other_end = min(other.window.end + other.start_after, OPEN_END)
    return max(now, drill.start, other.start) < min(drill.window.end, other_end)
