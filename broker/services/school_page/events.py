"""The events that lie ahead of a school, and its leaving or accepting them."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

from broker.context import Context
from broker.errors import BrokerError
from broker.i18n import Text
from broker.policy.dispatching.dispatch import Reason
from broker.policy.dispatching.opts import opted_out
from broker.policy.notices import schedule_of
from broker.policy.site import Site
from broker.policy.timeline import OPEN_END, Span, Window, clip
from broker.services import dispatches
from broker.services.dispatches import CurrentDispatch, SiteAnswer
from broker.services.notices.wording import EventWording
from broker.services.school_page import days_off
from broker.store.access.audit import Entry


class SchoolStanding(StrEnum):
    """Where a school stands in an event."""

    TAKING_PART = "taking_part"
    TO_ANSWER = "to_answer"
    """A person is to carry it out, and has yet to accept. The school is counted on meanwhile."""
    DECLINED = "declined"
    LEFT = "left"
    """It has booked the time off."""
    RELEASED = "released"


@dataclass(frozen=True, slots=True)
class ComingEvent:
    """An event that is to come or running, as one school has it."""

    current: CurrentDispatch
    words: EventWording
    standing: SchoolStanding
    schedule: Sequence[Span]
    """What is still to be done."""
    automated: bool

    @property
    def window(self) -> Window:
        return self.current.dispatch.window

    @property
    def may_leave(self) -> bool:
        return self.standing in (SchoolStanding.TAKING_PART, SchoolStanding.TO_ANSWER)

    @property
    def may_accept(self) -> bool:
        return not self.automated and self.standing in (SchoolStanding.TO_ANSWER, SchoolStanding.DECLINED)


async def coming(context: Context, site: Site) -> list[ComingEvent]:
    """Returns the school's events that have yet to end: first those that it is in, and then by start."""
    store = context.store
    if not (snapshot := await store.sites.snapshot_of(site)):
        return []
    listing = await dispatches.list_dispatches(context, snapshot)
    by_serial = sorted(listing.dispatches, key=lambda each: each.dispatch.serial)
    latest = {each.event_key: each for each in by_serial if each.event_key not in listing.orphaned}
    time_off = await store.opts.for_sites.get(site.id) or ()
    automated = snapshot.capabilities.automated
    found = []
    for key, record in (await store.events.table.many(list(latest))).items():
        current = latest[key]
        if current.dispatch.window.end > listing.now:
            judged = _time_to_book(current, context)
            standing = _standing(current, automated, has_time_off=opted_out(time_off, judged, ""))
            schedule = clip(schedule_of(current.dispatch), listing.now, OPEN_END)
            words = EventWording(record, current.program, None)
            found.append(ComingEvent(current, words, standing, schedule, automated))
    return sorted(found, key=lambda each: (not each.may_leave, each.window.start))


async def find(context: Context, site: Site, event_key: str) -> ComingEvent:
    for event in await coming(context, site):
        if event.current.event_key == event_key:
            return event
    raise BrokerError(Text("school.event_gone"))


async def leave(context: Context, site: Site, event: ComingEvent, audit: Entry) -> None:
    """Takes the school out of the event, unless it is out already.

    A declined dispatch stays in force, and a controller would still carry it out. So an automated school books the
    time off instead, which cancels its dispatch.
    """
    if not event.may_leave:
        return
    if not event.automated:
        await dispatches.pin_answer(context, SiteAnswer(event.current, opt_in=False), audit)
        return
    async with context.store.transaction() as tx:
        await days_off.book(context, tx, site, _time_to_book(event.current, context))
        context.store.audit.record(tx, audit)


async def accept(context: Context, event: ComingEvent, modification: str, audit: Entry) -> None:
    """Accepts the dispatch for a manual school, if it is still the modification that the person was shown."""
    if event.standing is SchoolStanding.TAKING_PART:
        return
    if not event.may_accept or modification != modification_of(event):
        raise BrokerError(Text("school.event_changed"))
    await dispatches.pin_answer(context, SiteAnswer(event.current, opt_in=True), audit)


def modification_of(event: ComingEvent) -> str:
    return f"{event.current.dispatch.serial}.{event.current.dispatch.modification}"


def _standing(current: CurrentDispatch, automated: bool, *, has_time_off: bool) -> SchoolStanding:
    dispatch, answer = current.dispatch, current.answer
    if dispatch.cancelled:
        return SchoolStanding.LEFT if dispatch.reason is Reason.OPTED_OUT else SchoolStanding.RELEASED
    if has_time_off:  # The split has yet to cancel it.
        return SchoolStanding.LEFT
    if answer and not answer.opt_in:
        return SchoolStanding.DECLINED
    is_accepted = answer and answer.modification == dispatch.modification
    return SchoolStanding.TAKING_PART if automated or is_accepted else SchoolStanding.TO_ANSWER


def _time_to_book(current: CurrentDispatch, context: Context) -> Window:
    """Returns the dispatch's time. One without an end is left a day at a time, as it is judged."""
    window, program = current.dispatch.window, current.program
    if not window.open_ended:
        return window
    day = Window.of_day(program.day_of(max(window.start, context.clock.now())), program.zone)
    return Window(max(window.start, day.start), day.end)
