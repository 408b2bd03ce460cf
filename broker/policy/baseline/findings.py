"""What an operator must know of an event's baseline."""

import numpy as np

from broker.i18n import Text
from broker.policy.decision import Cause, Finding
from broker.policy.event import Event
from broker.policy.metering.event_load import EventLoad, Fallback
from broker.policy.programs.program import Program

_FALLBACKS = {
    Fallback.NOT_YET_LEARNED: Text("baseline.not_yet_learned"),
    Fallback.TOO_LITTLE_HISTORY: Text("baseline.too_little_history"),
    Fallback.WORSE_THAN_PLAIN: Text("baseline.worse_than_plain"),
}


def baseline_findings(event: Event, program: Program, load: EventLoad | None) -> list[Finding]:
    """Warns when most schools have no baseline, or else when day matching stands in for the learned one."""
    if not (load and program.baseline.method):
        return []
    during = load.grid.cover(event.start, event.window.end) > 0
    schools, known = len(load.baseline_kw), int(np.isfinite(load.baseline_kw[:, during]).any(axis=1).sum())
    if 2 * known < schools:
        return [Finding(Cause.FLYING_BLIND, Text("baseline.flying_blind", without=schools - known, schools=schools))]
    return [Finding(Cause.BASELINE_FALLBACK, _FALLBACKS[load.fallback])] if load.fallback else []
