"""What an operator must know of an event's baseline."""

import numpy as np

from broker.i18n import Text
from broker.policy.decision import DecisionCause, Finding
from broker.policy.metering.event_load import EventLoad, Fallback

_FALLBACKS = {
    Fallback.NOT_YET_LEARNED: Text("baseline.not_yet_learned"),
    Fallback.TOO_LITTLE_HISTORY: Text("baseline.too_little_history"),
    Fallback.WORSE_THAN_PLAIN: Text("baseline.worse_than_plain"),
}


def baseline_findings(load: EventLoad | None) -> list[Finding]:
    """Warns when day matching stands in for the learned baseline, unless it has no readings to go by either."""
    if load and load.fallback and np.isfinite(load.baseline_kw).any():
        return [Finding(DecisionCause.BASELINE_FALLBACK, _FALLBACKS[load.fallback])]
    return []
