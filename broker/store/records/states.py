"""Gathers from the store all that the policy must know of some schools."""

from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta

from broker.policy.dispatching.dispatch import Answer, Dispatch
from broker.policy.event import EventKey
from broker.policy.site import ProgramId, Site, SiteId
from broker.policy.state import SiteState
from broker.store import Store
from broker.store.records.registrations import Connectivity


async def load(
    store: Store, program: ProgramId, now: datetime, offline_after: timedelta, event_key: EventKey | None = None
) -> list[SiteState]:
    """Returns the programme's schools by ID, and with an event also those that have left since it was dispatched."""
    asked: Mapping[SiteId, tuple[Dispatch, Answer | None]] = (
        await store.dispatches.latest(event_key) if event_key else {}
    )
    sites = [
        site for site in await store.sites.all() if site.id in asked or (site.program == program and not site.retired)
    ]
    if event_key and (record := await store.events.table.get(event_key)) and record.site_ids:
        sites = [site for site in sites if site.id in record.site_ids]
    return await of(store, sites, now, offline_after, asked)


async def of(
    store: Store,
    sites: Sequence[Site],
    now: datetime,
    offline_after: timedelta,
    asked: Mapping[SiteId, tuple[Dispatch, Answer | None]] | None = None,
) -> list[SiteState]:
    """Returns the states of these schools. `asked` holds their dispatches and answers in one event."""
    asked = asked or {}
    presence = await store.registrations.presence(sites, now, offline_after)
    opts = await store.opts.in_force(sites)
    histories = await store.dispatches.histories.many([site.id for site in sites])
    capacities = await store.telemetry.capacities.all()
    return [
        SiteState(
            site,
            present.registration is not None,
            present.connectivity is Connectivity.ONLINE,
            bool(present.registration and present.registration.report_only),
            schedules,
            histories.get(site.id, ()),
            dispatch,
            answer,
            capacities.get(site.id),
        )
        for site, present, schedules in zip(sites, presence, opts, strict=True)
        for dispatch, answer in [asked.get(site.id, (None, None))]
    ]
