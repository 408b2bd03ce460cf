"""What one school is asked to do in one event, and what it answered."""

from dataclasses import dataclass
from datetime import datetime
from enum import StrEnum

from broker.policy.site import SiteId
from broker.policy.timeline import OPEN_END, Span, Step, Window, clip, spans_of, window_of


class Reason(StrEnum):
    """Why a school was dispatched, re-dispatched or left out."""

    DISPATCHED = "dispatched"
    RECRUITED = "recruited"
    EVENT_MODIFIED = "event_modified"
    SHARE_RAISED = "share_raised"
    SHARE_LOWERED = "share_lowered"
    EVENT_CANCELLED = "event_cancelled"
    EVENT_DECLINED = "event_declined"
    SHORTFALL = "shortfall"
    EVENT_OVER = "event_over"
    RETIRED = "retired"
    OTHER_PROGRAM = "other_program"
    UNREGISTERED = "unregistered"
    REPORT_ONLY = "report_only"
    OFFLINE = "offline"
    EXCLUDED_DATE = "excluded_date"
    OPTED_OUT = "opted_out"
    DECLINED = "declined"
    SILENT = "silent"
    OVERLAP = "overlap"
    SUPERSEDED = "superseded"
    DAY_LIMIT = "day_limit"
    CYCLE_LIMIT = "cycle_limit"
    PERIOD_LIMIT = "period_limit"
    LENGTH_LIMIT = "length_limit"
    NOT_NEEDED = "not_needed"

    @property
    def text(self) -> str:
        return _TEXTS[self]


_TEXTS = {
    Reason.DISPATCHED: "dispatched with the event",
    Reason.RECRUITED: "recruited after the first dispatch",
    Reason.EVENT_MODIFIED: "the event was modified",
    Reason.SHARE_RAISED: "share raised to make up for what others do not deliver",
    Reason.SHARE_LOWERED: "share lowered: it was more than is needed, or than the school can give",
    Reason.EVENT_CANCELLED: "the event was cancelled",
    Reason.EVENT_DECLINED: "the broker opted out of the event",
    Reason.SHORTFALL: "the broker opted out: the target is out of reach",
    Reason.EVENT_OVER: "the event is over",
    Reason.RETIRED: "retired from the roster",
    Reason.OTHER_PROGRAM: "in another programme",
    Reason.UNREGISTERED: "not registered",
    Reason.REPORT_ONLY: "registered for reports only",
    Reason.OFFLINE: "offline",
    Reason.EXCLUDED_DATE: "the date is one of the school's excluded dates",
    Reason.OPTED_OUT: "opted out of this time",
    Reason.DECLINED: "opted out of this event",
    Reason.SILENT: "did not answer in time",
    Reason.OVERLAP: "already in another event at this time",
    Reason.SUPERSEDED: "needed for an event of higher priority",
    Reason.DAY_LIMIT: "has reached its limit of events for the day",
    Reason.CYCLE_LIMIT: "would pass its limit of cycles for the day",
    Reason.PERIOD_LIMIT: "would pass its limit of hours for the period",
    Reason.LENGTH_LIMIT: "has served as long as one event may last",
    Reason.NOT_NEEDED: "has no useful share: too small, capped, or the others cover the target",
}


@dataclass(frozen=True, slots=True)
class Change:
    modification: int
    at: datetime
    reason: Reason
    share_kw: float | None = None
    """The largest share from then on, in a split."""


@dataclass(frozen=True, slots=True)
class Dispatch:
    site_id: SiteId
    serial: int
    """From 1. It rises when a school is recruited again, and each serial is an event ID of its own."""
    modification: int
    revision: int
    """The revision of the event that it follows."""
    start: datetime
    steps: tuple[Step, ...]
    """In the signal's own meaning and sign."""
    issued_at: datetime
    changed_at: datetime
    """Nothing changes after a cancellation, so for a cancelled dispatch this is when it stopped."""
    reason: Reason = Reason.DISPATCHED
    cancelled: bool = False
    baseline_kw: float | None = None
    rotation_group: int = 0
    earlier: tuple[Span, ...] = ()
    """What the school was asked before, where `steps` no longer show it."""
    changes: tuple[Change, ...] = ()
    """The latest few, oldest first."""

    @property
    def window(self) -> Window:
        return window_of(self.start, self.steps)

    def asked(self, until: datetime = OPEN_END) -> list[Span]:
        """What the school has been asked in this event, under every serial, from when it could know."""
        since = max(self.issued_at, self.earlier[-1].end) if self.earlier else self.issued_at
        own = clip(spans_of(self.start, self.steps), since, min(until, self.changed_at) if self.cancelled else until)
        return [*clip(self.earlier, self.earlier[0].start, until), *own] if self.earlier else own


@dataclass(frozen=True, slots=True)
class Answer:
    """A school's latest word on a dispatch."""

    serial: int
    modification: int
    opt_in: bool
    at: datetime
    error: str = ""
    """The code and description, if the school answered with an error."""
