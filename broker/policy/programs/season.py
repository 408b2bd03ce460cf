"""A programme's standing over its season: who is available, how often it was called, and the plan lock."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta

from broker.i18n import Text
from broker.policy.dispatching.eligibility import Eligibility
from broker.policy.dispatching.opts import opted_out_throughout
from broker.policy.event import Event, EventKey
from broker.policy.programs.policy import Programs
from broker.policy.programs.program import Program
from broker.policy.site import Site
from broker.policy.state import SiteState
from broker.policy.timeline import DAY, Step, Window


@dataclass(frozen=True, slots=True)
class ActivationCount:
    period: str
    activations: int
    required: int | None


def period_progress(program: Program, events: Iterable[tuple[Event, Window | None]], today: date) -> ActivationCount:
    """Activations so far in the period of `today`. Each event comes with the time that schools served, if any."""
    period = program.period_of(today)
    activations = sum(
        served is not None and not event.test and period.window.start <= served.start < period.window.end
        for event, served in events
    )
    return ActivationCount(period.name, activations, program.required_activations)


def why_plan_locked(program: Program, today: date) -> Text | None:
    """Why a school cannot leave `program` today."""
    if program.plan_lock and program.plan_lock.covers(today):
        return Text("roster.plan_locked", program=program.label, season=str(program.plan_lock))
    return None


def locked_moves(pairs: Iterable[tuple[Site | None, Site]], programs: Programs, now: datetime) -> list[Text]:
    """A sentence for each change of a site, given as before and after, that a plan lock forbids."""
    return [
        Text("roster.cannot_move", site=site.id, program=site.program, reason=reason)
        for before, site in pairs
        if before and before.program != site.program and (program := programs.get(before.program))
        if (reason := why_plan_locked(program, program.day_of(now)))
    ]


def unavailable_dates(program: Program, sites: Sequence[SiteState], first: date, days: int) -> list[date]:
    """The dates on which the programme could be called, but each school is closed, or out for all of its hours."""
    members = [state for state in sites if state.site.program == program.id and not state.site.retired]
    context = program.match.market_context

    def is_out(state: SiteState, day: date, hours: Window) -> bool:
        # A programme that is matched in another way has no known context; a schedule's own is taken to be it.
        contexts = {context} if context else {schedule.market_context for schedule in state.opts}
        return day in state.site.excluded_dates or any(opted_out_throughout(state.opts, hours, c) for c in contexts)

    dates = []
    for day in (first + DAY * count for count in range(days)):
        hours, closed = program.hours_within(day), program.closed_groups([day])
        if not program.in_season(day) or (program.why_usually_no_school(day) and closed.by_default):
            continue
        if members and all(state.site.group in closed or is_out(state, day, hours) for state in members):
            dates.append(day)
    return dates


def available_kw(program: Program, sites: Sequence[SiteState], now: datetime) -> float:
    """The agreed capacity of the schools that could be dispatched now, whatever the policy's calendar says."""
    probe = Event(
        EventKey(""), 0, now, now, (Step(timedelta(seconds=1), 0.0),), market_context=program.match.market_context or ""
    )
    eligibility = Eligibility(probe, program.model_copy(update={"on_breach": "dispatch"}), now, first=True)
    fresh = (SiteState(s.site, s.registered, s.online, s.report_only, s.opts, s.history) for s in sites)
    return sum(state.site.capacity_kw for state in fresh if isinstance(eligibility.admit(state), datetime))
