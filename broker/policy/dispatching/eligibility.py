"""Whether an event keeps to its programme, and whether and until when each school may take part."""

import math
from datetime import datetime, timedelta

from broker.i18n import Text
from broker.policy.capabilities import capabilities_of
from broker.policy.decision import DecisionCause, Finding
from broker.policy.dispatching.cycling import count_cycles
from broker.policy.dispatching.dispatch import Dispatch, Reason
from broker.policy.dispatching.history import hours_of
from broker.policy.dispatching.opts import opted_out
from broker.policy.event import Event
from broker.policy.programs.market import normalise_context
from broker.policy.programs.program import Program
from broker.policy.state import Participation, SiteState
from broker.policy.timeline import OPEN_END, SECOND, Window, clip

_MOST_SERIALS = 3
"""A school that keeps falling silent or offline is not recruited again and again."""


def breaches(event: Event, program: Program) -> list[Finding]:
    """Each way in which the event breaks the programme's rules."""
    window, zone = event.window, program.zone
    found = []
    if closed := next(filter(None, map(program.why_closed, window.days(zone))), None):
        found.append(Finding(DecisionCause.OUTSIDE_DAYS, closed))
    if program.hours:
        closing = program.hours.closing_after(event.start, zone)
        if closing is None or closing < window.end < OPEN_END:
            moment = window.end if closing else event.start
            time = f"{moment.astimezone(zone):%H:%M:%S}".removesuffix(":00")
            if closing:
                reason = Text("decision.ends_outside_hours", time=time, hours=program.hours.text)
            else:
                reason = Text("decision.starts_outside_hours", time=time, hours=program.hours.text)
            found.append(Finding(DecisionCause.OUTSIDE_HOURS, reason))
    if (
        program.longest_event
        and not window.open_ended
        and (length := window.end - window.start) > program.longest_event
    ):
        reason = Text("decision.too_long", length_s=length / SECOND, longest_s=program.longest_event / SECOND)
        found.append(Finding(DecisionCause.TOO_LONG, reason))
    if program.cycles_per_day and (cycles := count_cycles(program, event.spans)) > program.cycles_per_day:
        reason = Text("decision.too_many_cycles", cycles=cycles, most=program.cycles_per_day)
        found.append(Finding(DecisionCause.TOO_MANY_CYCLES, reason))
    if program.notice and (notice := max(event.start - event.created, timedelta(0))) < program.notice:
        reason = Text("decision.short_notice", notice_s=notice // SECOND, promised_s=program.notice / SECOND)
        found.append(Finding(DecisionCause.SHORT_NOTICE, reason))
    return found


class Eligibility:
    """Judges schools for one event at one moment. What is the same for all of them is worked out once."""

    def __init__(self, event: Event, program: Program, now: datetime, *, first: bool) -> None:
        self.event, self.program, self.now = event, program, now
        self.first = first
        """Whether these are the event's first dispatches, which keep the utility's timing even if it has begun."""
        window, zone = event.window, program.zone
        self.cut = event.start + math.ceil((now - event.start) / SECOND) * SECOND
        """The first instant that can still be changed. Intervals are whole seconds long."""
        self.begins = max(event.start, self.cut)
        self.joins = event.start if first else self.begins
        """Where a new dispatch starts."""
        self.today = Window.of_day(program.day_of(self.begins), zone)
        self._end = window.end
        if window.open_ended and program.hours and not event.test:
            self._end = program.hours.closing_after(event.start, zone) or OPEN_END
        # An open-ended event is judged a day at a time, or a date next month would keep a school out of it today.
        self._judged = Window(max(event.start, self.today.start), self.today.end) if window.open_ended else window
        self._dates = set(self._judged.days(zone))
        # The policy's own days off bind only where a breach is declined. A declared closure always does.
        self._closed = program.closed_groups(self._dates, declared_only=event.test or program.on_breach == "dispatch")
        self._days = Window(Window.of_day(min(self._dates), zone).start, Window.of_day(max(self._dates), zone).end)
        self._taken = Window(max(event.start, now), min(self._end + event.start_after, OPEN_END))
        self._period = program.period_of(window.first_day(zone)).window
        self._recent_since = min(self._taken.start, self._days.start)
        self._context = normalise_context(event.market_context)
        self._cycles = count_cycles(program, clip(event.spans, self.joins, self._end))
        self._may_shorten = window.open_ended
        self._ends: dict[tuple[float, float, bool], datetime | Reason] = {}
        """What `_end_for` has answered. Most schools have served and used the same."""

    def live(self, state: SiteState) -> Dispatch | None:
        """The school's dispatch, if it can still be modified."""
        if not (dispatch := state.dispatch) or dispatch.cancelled:
            return None
        return dispatch if dispatch.start >= self.cut or dispatch.window.end > self.cut else None

    def admit(self, state: SiteState) -> datetime | Reason:
        """Until when the school may take part, or why it may not."""
        live = self.live(state)
        recent = [
            line for line in state.history if line.window.end > self._recent_since and line.event_key != self.event.key
        ]
        return (
            self._why_unavailable(state)
            or self._why_unreachable(state, live)
            or self._why_taken(recent)
            or self._within_limits(state, recent, live)
        )

    def answer_due(self, state: SiteState) -> datetime | None:
        """When the oldest thing that the school has not answered is, or was, due."""
        dispatch, reply = state.dispatch, state.reply
        if not dispatch or (reply and reply.modification >= dispatch.modification):
            return None
        if self.program.strategy != "split" or not capabilities_of(state.site).acknowledges:
            return None
        if not reply:
            return dispatch.issued_at + self.program.answer_within
        unanswered = (change.at for change in dispatch.changes if change.modification > reply.modification)
        since = next(unanswered, None)
        return since and since + self.program.answer_within

    def cycles_left(self, state: SiteState) -> float:
        if not self.program.cycles_per_day or self.event.test:
            return math.inf
        today = (
            line for line in state.history if line.event_key != self.event.key and line.window.overlaps(self._days)
        )
        return self.program.cycles_per_day - sum(line.cycles for line in today)

    def _why_unavailable(self, state: SiteState) -> Reason | None:
        if state.site.retired:
            return Reason.RETIRED
        if state.site.program != self.program.id:
            return Reason.OTHER_PROGRAM
        capabilities = capabilities_of(state.site)
        if not state.registered and capabilities.registers:
            return Reason.UNREGISTERED
        if not capabilities.can_receive(self.event, self.program):
            return Reason.UNSUPPORTED_SIGNAL
        if self.event.test and not (capabilities.knows_tests or self.program.openadr3.send_tests):
            return Reason.NO_TESTS
        if state.report_only:
            return Reason.REPORT_ONLY
        if self._closed and state.site.group in self._closed:
            return Reason.NO_SCHOOL
        if not self._dates.isdisjoint(state.site.excluded_dates):
            return Reason.EXCLUDED_DATE
        if state.opts and opted_out(state.opts, self._judged, self._context):
            return Reason.OPTED_OUT
        return None

    def _why_unreachable(self, state: SiteState, live: Dispatch | None) -> Reason | None:
        if state.declined:
            return None if live else Reason.DECLINED
        # Where there is no share to move, a school that drops off the network keeps the event that it has.
        if not state.online and (not live or self.program.strategy == "split"):
            return Reason.OFFLINE
        if live:
            due = None if state.reply else self.answer_due(state)
            return Reason.SILENT if due and due <= self.now else None
        if (dropped := state.dispatch) and dropped.reason in (Reason.SILENT, Reason.OFFLINE):
            still_silent = dropped.reason is Reason.SILENT and not state.reply
            return dropped.reason if still_silent or dropped.serial >= _MOST_SERIALS else None
        return None

    def _why_taken(self, recent: list[Participation]) -> Reason | None:
        """Rule 18. Across contexts a school can follow the priorities itself, but its kW cannot be promised twice."""
        for line in recent:
            if not line.window.overlaps(self._taken):
                continue
            if line.market_context == self._context:
                return Reason.OVERLAP
            if self.program.strategy == "split":
                theirs, ours = line.priority or math.inf, self.event.priority or math.inf
                if theirs <= ours:
                    return Reason.SUPERSEDED if theirs < ours else Reason.OVERLAP
        return None

    def _within_limits(self, state: SiteState, recent: list[Participation], live: Dispatch | None) -> datetime | Reason:
        program, end = self.program, self._end
        if self.begins >= end:
            return Reason.LENGTH_LIMIT
        if self.event.test:
            return end
        if program.events_per_day and recent:
            events = sum(line.hours > 0 and line.window.overlaps(self._days) for line in recent)
            if events >= program.events_per_day:
                return Reason.DAY_LIMIT
        if not live and self._cycles > self.cycles_left(state):
            return Reason.CYCLE_LIMIT
        asked = state.dispatch.asked(self.cut) if state.dispatch else ()
        used_hours = 0.0
        for line in state.history:
            if line.window.overlaps(self._period) and line.event_key != self.event.key:
                used_hours += line.hours
        if (case := (hours_of(asked) if asked else 0, used_hours, bool(live))) not in self._ends:
            self._ends[case] = self._end_for(*case)
        return self._ends[case]

    def _end_for(self, served_hours: float, used_hours: float, live: bool) -> datetime | Reason:
        """When a school must stop that has served so much of this event, and used so much of its period in others."""
        program, end, served = self.program, self._end, timedelta(hours=served_hours)
        if not live and self.joins < self.begins:
            served += self.cut - self.now
        if program.longest_event:
            end = self._shortened(end, program.longest_event - served)
            if end <= self.begins:
                return Reason.LENGTH_LIMIT
        if program.hours_per_period:
            left = timedelta(hours=max(program.hours_per_period - used_hours, 0)) - served
            allowed = self._shortened(end, left)
            # A school that is already in the event serves out its budget; a new one must fit all that is left.
            if allowed <= self.begins or (allowed < end and not live and not self._may_shorten):
                return Reason.PERIOD_LIMIT
            end = allowed
        return end

    def _shortened(self, end: datetime, left: timedelta) -> datetime:
        """An end within `left`, on a whole second; the millisecond absorbs the rounding of hours."""
        return min(end, self.begins + (left + timedelta(milliseconds=1)) // SECOND * SECOND)
