"""Lists a site's dispatches, and records its answers to them."""

from collections.abc import Iterable
from datetime import datetime
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from broker.context import Context
from broker.policy.dispatching.dispatch import Answer
from broker.policy.dispatching.dispatch_state import LIFE, DispatchStage, DispatchState, state_of
from broker.policy.events.full_event import FullEvent
from broker.policy.events.site_event import precedence, site_event, turning_points
from broker.policy.programs.program import Program, stand_in
from broker.policy.timeline import ZERO
from broker.store import Transaction
from broker.store.access.audit import Entry
from broker.store.queue.work import Kind, Task
from broker.store.records.dispatches import AckState, SiteDispatch
from broker.store.records.outbox_messages import EVENTS, EventList, OutboxMessage
from broker.store.records.sites import SiteSnapshot


class CurrentDispatch(SiteDispatch, frozen=True):
    """A site's dispatch with its present state, and all that is needed to show it."""

    state: DispatchState
    template: FullEvent
    program: Program

    @property
    def stage(self) -> DispatchStage:
        return LIFE[self.state]


class Listing(Struct, frozen=True):
    """A site's dispatches in the open events, as they stand at `now`."""

    snapshot: SiteSnapshot
    now: datetime
    dispatches: list[CurrentDispatch]
    """Every dispatch that the site may answer, whether or not it is still listed."""
    orphaned: frozenset[str]
    """The keys of events whose programme has left the policy. They are not shown until they are cancelled."""

    @property
    def listed(self) -> list[CurrentDispatch]:
        """Those that the site is shown."""
        return [each for each in self.dispatches if each.stage.listed and each.event_key not in self.orphaned]

    @property
    def unanswered(self) -> list[CurrentDispatch]:
        """Those for which an answer is awaited."""
        return [each for each in self.listed if each.stage.awaits_answer and self.snapshot.capabilities.acknowledges]

    def site_events(self) -> list[FullEvent]:
        """Returns the listed dispatches as the site's own events, the most pressing first, for a protocol to render."""
        return sorted(map(self.site_event, self.listed), key=lambda event: precedence(event, self.now))

    def site_event(self, each: CurrentDispatch) -> FullEvent:
        site = self.snapshot.site
        levels_only = not self.snapshot.capabilities.takes_kw
        return site_event(
            each.template, each.program, site, each.event_key, each.dispatch, self.now, levels_only=levels_only
        )

    def next_update(self) -> OutboxMessage | None:
        """Returns the message that sends the dispatches again when their status next changes, if it will."""
        if not self.snapshot.capabilities.gets_status:
            return None
        every_step = not self.snapshot.capabilities.keeps_clock
        moments = (
            at for each in self.listed for at in turning_points(each.dispatch, each.template.ramp_up, every_step)
        )
        changes_at = min((moment for moment in moments if moment > self.now), default=None)
        return OutboxMessage(EventList(), not_before=changes_at) if changes_at else None


class SiteAnswer(NamedTuple):
    """What a site says of the present modification of one dispatch."""

    to: CurrentDispatch
    opt_in: bool
    error: str = ""


async def list_dispatches(context: Context, snapshot: SiteSnapshot) -> Listing:
    """Returns the site's dispatches, once no failover can take back what they say."""
    listing = await read_dispatches(context, snapshot)
    if listing.dispatches:
        await context.store.db.confirm_reads()
    return listing


async def read_dispatches(context: Context, snapshot: SiteSnapshot) -> Listing:
    """Returns the site's dispatches, for a caller that commits before it tells the site anything."""
    dispatches, orphaned = [], set()
    stored = await _stored(context, snapshot)
    now = context.clock.now()
    for each in stored:
        program_id, template = await context.store.events.template(each.event_key, each.dispatch.revision)
        if program_id not in context.programs and not each.dispatch.cancelled:
            orphaned.add(each.event_key)
        # A stand-in that splits shows no amount of the whole portfolio.
        program = context.programs.get(program_id) or stand_in(program_id, "split")
        start_after = template.start_after or ZERO
        state = state_of(each.dispatch, each.answer, now, start_after=start_after, end_known=each.ack is AckState.DONE)
        dispatches.append(
            CurrentDispatch(each.event_key, each.ack, each.dispatch, each.answer, state, template, program)
        )
    return Listing(snapshot, now, dispatches, frozenset(orphaned))


async def record_answers(context: Context, listing: Listing, answers: Iterable[SiteAnswer]) -> None:
    """Stores the answers in their order, and stops repeating the dispatches once all are answered."""
    current = {(each.event_key, each.dispatch.serial): each for each in listing.dispatches}
    async with context.store.transaction() as tx:
        for answer in answers:
            name = answer.to.event_key, answer.to.dispatch.serial
            current[name] = _record(context, tx, answer._replace(to=current[name]), pin=False)
        after = replace(listing, dispatches=list(current.values()))
        snapshot = listing.snapshot
        if (message := snapshot.message(EVENTS)) and not after.unanswered:
            update = OutboxMessage(EventList()) if _may_have_missed_a_change(listing) else after.next_update()
            context.store.outbox.replace(tx, snapshot.site.id, snapshot.as_stored(message), update)


async def pin_answer(context: Context, answer: SiteAnswer, audit: Entry | None = None) -> None:
    """Stores a deliberate choice. Only another such changes it: `record_answers` then confirms, and no more."""
    async with context.store.transaction() as tx:
        _record(context, tx, answer, pin=True)
        if audit:
            context.store.audit.record(tx, audit)


def record_sent(context: Context, tx: Transaction, listing: Listing) -> None:
    """Notes that the site has been sent the listing."""
    for each in ended_by_sending(listing):
        context.store.dispatches.set_ack(tx, each, AckState.DONE)


def ended_by_sending(listing: Listing) -> list[CurrentDispatch]:
    """Returns the dispatches that are sent only once, since a site need not answer what is over."""
    return [each for each in listing.listed if not LIFE[each.stage.once_sent].listed]


def _may_have_missed_a_change(listing: Listing) -> bool:
    """Whether a site without a clock may be answering a dispatch whose status or value changed after it was sent."""
    return not listing.snapshot.capabilities.keeps_clock and any(
        each.dispatch.changed_at < at <= listing.now
        for each in listing.unanswered
        for at in turning_points(each.dispatch, each.template.ramp_up, every_step=True)
    )


def _record(context: Context, tx: Transaction, given: SiteAnswer, *, pin: bool) -> CurrentDispatch:
    store = context.store
    current, opt_in, error = given
    state = current.stage.once_answered
    if state is DispatchState.RELEASED:
        # This answers the cancellation. What the site said of the event itself stands.
        store.dispatches.set_ack(tx, current, AckState.DONE)
        return replace(current, ack=AckState.DONE, state=state)
    before = current.answer
    if pin:
        store.dispatches.set_ack(tx, current, AckState.PINNED)
    elif current.ack is AckState.PINNED and before:
        opt_in = before.opt_in
    now = context.clock.now()
    at = before.at if before and not before.opt_in and not opt_in else now
    answer = Answer(current.dispatch.serial, current.dispatch.modification, opt_in, at, error)
    store.dispatches.answer(tx, current, answer)
    if opt_in != (before.opt_in if before else True):
        store.work.schedule(tx, Task(Kind.SPLIT, current.event_key), now)
    return replace(current, answer=answer, state=state)


async def _stored(context: Context, snapshot: SiteSnapshot) -> list[SiteDispatch]:
    if snapshot.registration and snapshot.registration.report_only:
        return []
    if snapshot.stored_dispatches is None:
        return await context.store.dispatches.of_site(snapshot.site.id)
    return context.store.dispatches.read(snapshot.stored_dispatches)
