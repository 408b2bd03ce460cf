"""What one school is asked to do in one event, and what it answered."""

from datetime import datetime
from enum import StrEnum

from msgspec import Struct

from broker.i18n import Text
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
    UNSUPPORTED_SIGNAL = "unsupported_signal"
    NO_TESTS = "no_tests"
    OFFLINE = "offline"
    EXCLUDED_DATE = "excluded_date"
    NO_SCHOOL = "no_school"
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
    def text(self) -> Text:
        return _TEXTS[self]


_TEXTS = {
    Reason.DISPATCHED: Text("reason.dispatched"),
    Reason.RECRUITED: Text("reason.recruited"),
    Reason.EVENT_MODIFIED: Text("reason.event_modified"),
    Reason.SHARE_RAISED: Text("reason.share_raised"),
    Reason.SHARE_LOWERED: Text("reason.share_lowered"),
    Reason.EVENT_CANCELLED: Text("reason.event_cancelled"),
    Reason.EVENT_DECLINED: Text("reason.event_declined"),
    Reason.SHORTFALL: Text("reason.shortfall"),
    Reason.EVENT_OVER: Text("reason.event_over"),
    Reason.RETIRED: Text("reason.retired"),
    Reason.OTHER_PROGRAM: Text("reason.other_program"),
    Reason.UNREGISTERED: Text("reason.unregistered"),
    Reason.REPORT_ONLY: Text("reason.report_only"),
    Reason.UNSUPPORTED_SIGNAL: Text("reason.unsupported_signal"),
    Reason.NO_TESTS: Text("reason.no_tests"),
    Reason.OFFLINE: Text("reason.offline"),
    Reason.EXCLUDED_DATE: Text("reason.excluded_date"),
    Reason.NO_SCHOOL: Text("reason.no_school"),
    Reason.OPTED_OUT: Text("reason.opted_out"),
    Reason.DECLINED: Text("reason.declined"),
    Reason.SILENT: Text("reason.silent"),
    Reason.OVERLAP: Text("reason.overlap"),
    Reason.SUPERSEDED: Text("reason.superseded"),
    Reason.DAY_LIMIT: Text("reason.day_limit"),
    Reason.CYCLE_LIMIT: Text("reason.cycle_limit"),
    Reason.PERIOD_LIMIT: Text("reason.period_limit"),
    Reason.LENGTH_LIMIT: Text("reason.length_limit"),
    Reason.NOT_NEEDED: Text("reason.not_needed"),
}


class Change(Struct, frozen=True, gc=False):
    modification: int
    at: datetime
    reason: Reason
    share_kw: float | None = None
    """The largest share from then on, in a split."""


class Dispatch(Struct, frozen=True, gc=False):
    site_id: SiteId
    serial: int
    """Counts the school's dispatches in this event, from 1. Each is an event ID of its own to the school."""
    modification: int
    revision: int
    """The revision of the event that it follows."""
    start: datetime
    steps: tuple[Step, ...]
    """What the school is asked, in the signal's own meaning and sign."""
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
    by_notice: bool = False
    """A person was told, and no answer is awaited: the school takes part unless it declines."""

    @property
    def window(self) -> Window:
        return window_of(self.start, self.steps)

    def asked(self, until: datetime = OPEN_END) -> list[Span]:
        """What the school has been asked in this event, under every serial, from when it could know."""
        if until <= self.start and not self.earlier:
            return []
        since = max(self.issued_at, self.earlier[-1].end) if self.earlier else self.issued_at
        own = clip(spans_of(self.start, self.steps), since, min(until, self.changed_at) if self.cancelled else until)
        return [*clip(self.earlier, self.earlier[0].start, until), *own] if self.earlier else own


class Answer(Struct, frozen=True, gc=False):
    """A school's latest word on a dispatch."""

    serial: int
    modification: int
    opt_in: bool
    at: datetime
    error: str = ""
    """The code and description, if the school answered with an error."""
