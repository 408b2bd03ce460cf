"""A school's excluded dates and opt schedules, as far as they bear on one event."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date

from broker.policy.baseline.days import LOOK_BACK
from broker.policy.dispatching.opts import Opts
from broker.policy.event import Event
from broker.policy.programs.program import Program
from broker.policy.site import SiteId
from broker.policy.state import SiteState
from broker.policy.timeline import DAY, Window


@dataclass(frozen=True, slots=True)
class SiteCalendar:
    """One school's days off. It is stored with the event, so that a later change cannot change a settlement."""

    excluded_dates: tuple[date, ...] = ()
    opts: Opts = ()


def calendars_of(sites: Sequence[SiteState], event: Event, program: Program) -> dict[SiteId, SiteCalendar]:
    """The calendars that are not empty, from the oldest day that a baseline may use to the event's end."""
    span = Window(event.start - LOOK_BACK - DAY, event.window.end)
    first_day, last_day = span.first_day(program.zone), span.last_day(program.zone)
    calendars = {}
    for state in sites:
        if not (state.site.excluded_dates or state.opts):
            continue
        dates = tuple(day for day in state.site.excluded_dates if first_day <= day <= last_day)
        opts = tuple(
            replace(schedule, windows=windows)
            for schedule in state.opts
            if (windows := tuple(filter(span.overlaps, schedule.windows)))
        )
        if dates or opts:
            calendars[state.site.id] = SiteCalendar(dates, opts)
    return calendars
