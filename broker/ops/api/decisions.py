"""A decision about an event as the API gives it: each reason in English, and in the caller's language."""

from collections.abc import Sequence
from datetime import datetime

from broker.ops.api.models import RecordView
from broker.ops.language import LocalizedText, text_of
from broker.policy.decision import DecisionCause


class FindingView(RecordView):
    cause: DecisionCause
    reason: str
    reason_text: LocalizedText = text_of("reason")


class WindowView(RecordView):
    """From `start` up to, but not including, `end`."""

    start: datetime
    end: datetime


class PlanView(RecordView):
    """The latest decision about an event, without the part that concerns single schools."""

    revision: int
    opt_in: bool
    cause: DecisionCause
    reason: str
    reason_text: LocalizedText = text_of("reason")
    warnings: Sequence[FindingView]
    target_kw: float | None
    committed_kw: float | None
    shortfall_kw: float
    schools: int
    """How many count toward the event."""
    served: WindowView | None
    """From the first to the last moment that any school is asked to act."""
    flying_blind: bool
    """Too few schools have a baseline for readings to correct the split."""
