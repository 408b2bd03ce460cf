"""A school's days off: those that it books on its page, and the others that bind it."""

from dataclasses import dataclass
from datetime import date
from typing import Literal

from broker.context import Context
from broker.errors import BrokerError
from broker.i18n import Text
from broker.policy.dispatching.opts import OptSchedule
from broker.policy.programs.program import Program
from broker.policy.site import Site
from broker.policy.timeline import YEAR, Window
from broker.services import opts
from broker.services.opts import OptScope
from broker.store import Transaction

_ID_KIND = "school"

BookedBy = Literal["school", "equipment", "operator"]


@dataclass(frozen=True, slots=True)
class TimeOff:
    window: Window
    booked_by: BookedBy
    opt_id: str = ""


def is_from_page(schedule: OptSchedule) -> bool:
    """Whether the school booked it. It is kept with the operator's, which a VEN's next schedule does not replace."""
    return schedule.opt_id.startswith(f"{_ID_KIND}-")


async def ahead(context: Context, site: Site, program: Program) -> list[TimeOff]:
    """Returns the times still to end at which the school is not called, earliest first."""
    store = context.store
    scopes: dict[OptScope, BookedBy] = {
        OptScope.for_site(store, site): "operator",
        OptScope.for_program(store, site.program): "operator",
        OptScope.own(store, site): "equipment",
    }
    found = [TimeOff(Window.of_day(day, program.zone), "operator") for day in site.excluded_dates]
    for scope, keeper in scopes.items():
        for schedule in await scope.read():
            if not schedule.lapsed and not schedule.opt_in:
                booked_by = "school" if keeper == "operator" and is_from_page(schedule) else keeper
                found += [TimeOff(window, booked_by, schedule.opt_id) for window in schedule.windows]
    now = context.clock.now()
    return sorted((each for each in found if each.window.end > now), key=lambda each: each.window.start)


def window_of_days(context: Context, program: Program, first_day: date, last_day: date) -> Window:
    """Returns the time that whole days take, both included. Raises BrokerError for days that cannot be booked."""
    today = program.day_of(context.clock.now())
    if last_day < first_day:
        raise BrokerError(Text("school.ends_before_start"))
    if first_day < today:
        raise BrokerError(Text("school.day_is_past"))
    if last_day > today + YEAR:
        raise BrokerError(Text("school.too_far_ahead"))
    return Window(Window.of_day(first_day, program.zone).start, Window.of_day(last_day, program.zone).end)


async def book(context: Context, tx: Transaction, site: Site, window: Window) -> None:
    """Raises DuplicateOptOut or OptLimitReached."""
    await opts.add_opt_out(context, tx, OptScope.for_site(context.store, site), window, id_kind=_ID_KIND)


async def withdraw(context: Context, tx: Transaction, site: Site, opt_id: str) -> Window:
    """Withdraws time off that the school itself booked, and returns when it was."""
    scope = OptScope.for_site(context.store, site)
    for schedule in await scope.read(tx):
        if schedule.opt_id == opt_id and is_from_page(schedule) and not schedule.lapsed:
            await opts.cancel(context, tx, scope, opt_id)
            return schedule.windows[0]
    raise BrokerError(Text("school.no_such_day_off"))
