"""What the policy decided about an event, and why."""

from dataclasses import dataclass, field
from datetime import datetime
from enum import StrEnum

from broker.i18n import Text
from broker.policy.dispatching.dispatch import Dispatch, Reason
from broker.policy.site import SiteId


class DecisionCause(StrEnum):
    ACCEPTED = "accepted"
    CANCELLED = "cancelled"
    OVER = "over"
    UNSUPPORTED_SIGNAL = "unsupported_signal"
    INVALID_EVENT = "invalid_event"
    OUTSIDE_DAYS = "outside_days"
    OUTSIDE_HOURS = "outside_hours"
    TOO_LONG = "too_long"
    TOO_MANY_CYCLES = "too_many_cycles"
    SHORT_NOTICE = "short_notice"
    NO_ELIGIBLE_SITE = "no_eligible_site"
    SHORTFALL = "shortfall"
    BASELINE_FALLBACK = "baseline_fallback"


@dataclass(frozen=True, slots=True)
class Finding:
    cause: DecisionCause
    reason: Text


@dataclass(frozen=True, slots=True)
class Decision:
    opt_in: bool
    cause: DecisionCause
    reason: Text
    warnings: tuple[Finding, ...] = ()
    dispatches: tuple[Dispatch, ...] = ()
    """The dispatches that are new or changed, in the order of the sites."""
    exclusions: dict[SiteId, Reason] = field(default_factory=dict)
    """Every school that does not count toward the event at present."""
    target_kw: float | None = None
    """For a split: the size of the present interval's value, or of the one with the largest shortfall."""
    committed_kw: float | None = None
    """What the schools are expected to deliver of it; under a ceiling, the load that they are expected to keep to."""
    shortfall_kw: float = 0.0
    available_kw: float | None = None
    """For a split that sheds: what the schools would deliver if asked for all they have, in its weakest interval."""
    flying_blind: bool = False
    """For a split: too few of its schools have a baseline for readings to correct it."""
    review_at: datetime | None = None
    """When to decide again even if nothing else happens; None once there is nothing to wait for."""


_OF_THE_WHOLE_EVENT = (Reason.EVENT_CANCELLED, Reason.EVENT_DECLINED, Reason.SHORTFALL, Reason.EVENT_OVER)


def lasting_reason(before: Reason | None, latest: Reason) -> Reason:
    """Why a school is out of an event. What befalls the whole event later does not hide why it was out already."""
    if before is None or latest not in _OF_THE_WHOLE_EVENT:
        return latest
    return before if latest is Reason.EVENT_CANCELLED or before not in _OF_THE_WHOLE_EVENT else latest
