"""A school is served by the services alone, as a web page or another protocol would serve it."""

from dataclasses import replace

from broker.policy import capabilities
from broker.policy.dispatching.dispatch_state import DispatchState
from broker.policy.timeline import MINUTE
from broker.services import dispatches, outbox, registrations
from broker.services.dispatches import SiteAnswer
from broker.services.last_seen import LastSeenBuffer
from broker.simulator.events import shed_event, temperature_event
from broker.store.records.registrations import Registration
from tests.support.rig import eventually
from tests.support.vtn import relayed


async def join(rig):
    """Registers every school and makes it online. Returns the first."""
    sites = await rig.store.sites.all()
    for site in sites:
        async with rig.store.transaction() as tx:
            registrations.register(rig.context, tx, site, Registration("reg"))
        await LastSeenBuffer(rig.context).note(site.id, 0)
    return sites[0]


async def listing_in(rig, site, state):
    """Waits until the school's one dispatch is in that state."""

    async def listing():
        return await dispatches.list_dispatches(rig.context, await rig.store.sites.snapshot_of(site))

    async def reached():
        return [each.state for each in (await listing()).dispatches] == [state]

    await eventually(reached)
    return await listing()  # The last one's snapshot may be from before the change.


async def opt_in_to_all(rig, listing):
    await dispatches.record_answers(rig.context, listing, [SiteAnswer(each, True) for each in listing.unanswered])


async def test_a_dispatch_is_answered_cancelled_and_released_without_a_protocol(make_rig):
    rig = await make_rig(sites=relayed(1))
    site = await join(rig)
    event = rig.utility.issue(temperature_event(rig.at("10:00")))
    listing = await listing_in(rig, site, DispatchState.UNANSWERED)
    assert await outbox.next_outgoing(rig.context, await rig.store.sites.snapshot_of(site))
    await opt_in_to_all(rig, listing)
    listing = await listing_in(rig, site, DispatchState.ANSWERED)
    assert await outbox.next_outgoing(rig.context, listing.snapshot) is None

    await dispatches.pin_answer(rig.context, SiteAnswer(listing.listed[0], opt_in=False))
    rig.utility.modify(event, vtn_comment="changed")
    await opt_in_to_all(rig, await listing_in(rig, site, DispatchState.UNANSWERED))
    (answered,) = (await listing_in(rig, site, DispatchState.ANSWERED)).listed
    assert (answered.answer.modification, answered.answer.opt_in) == (1, False), "a deliberate choice stands"

    rig.utility.cancel(event)
    await opt_in_to_all(rig, await listing_in(rig, site, DispatchState.CANCELLED))
    assert (await listing_in(rig, site, DispatchState.RELEASED)).listed == []


async def test_a_site_that_does_not_acknowledge_is_sent_its_dispatch_once(rig, monkeypatch):
    monkeypatch.setitem(capabilities.BY_PROFILE, "2.0b", replace(capabilities.BY_PROFILE["2.0b"], acknowledges=False))
    site = await join(rig)
    rig.utility.issue(shed_event(rig.at("10:00"), kw=1000))
    listing = await listing_in(rig, site, DispatchState.UNANSWERED)
    assert (len(listing.listed), listing.unanswered) == (1, [])
    snapshot = await rig.store.sites.snapshot_of(site)
    await outbox.mark_sent(rig.context, snapshot, await outbox.next_outgoing(rig.context, snapshot))
    assert await outbox.next_outgoing(rig.context, await rig.store.sites.snapshot_of(site)) is None


async def test_a_site_without_a_clock_that_answers_after_the_start_is_told_of_the_start(rig, monkeypatch):
    monkeypatch.setitem(capabilities.BY_PROFILE, "2.0b", replace(capabilities.BY_PROFILE["2.0b"], keeps_clock=False))
    site = await join(rig)
    rig.utility.issue(shed_event(rig.clock.now().replace(microsecond=0) + MINUTE, kw=1000))
    snapshot = (await listing_in(rig, site, DispatchState.UNANSWERED)).snapshot
    await outbox.mark_sent(rig.context, snapshot, await outbox.next_outgoing(rig.context, snapshot))

    rig.clock.advance(MINUTE)
    await opt_in_to_all(rig, await listing_in(rig, site, DispatchState.UNANSWERED))
    snapshot = await rig.store.sites.snapshot_of(site)
    outgoing = await outbox.next_outgoing(rig.context, snapshot)
    assert outgoing and [event.status for event in outgoing.listing.site_events()] == ["active"]

    await outbox.mark_sent(rig.context, snapshot, outgoing)
    await opt_in_to_all(rig, await listing_in(rig, site, DispatchState.ANSWERED))
    assert await outbox.next_outgoing(rig.context, await rig.store.sites.snapshot_of(site)) is None
