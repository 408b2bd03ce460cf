"""The schools of one event, from what was stored with it rather than from the roster and schedules of today."""

from collections.abc import Mapping
from dataclasses import replace

from broker.policy.dispatching.dispatch import Answer, Dispatch
from broker.policy.event import EventKey
from broker.policy.programs.site_calendar import SiteCalendar
from broker.policy.site import SiteId
from broker.policy.state import SiteState
from broker.store import Store


async def load(store: Store, event_key: EventKey, calendars: Mapping[SiteId, SiteCalendar]) -> list[SiteState]:
    """Returns, by ID, every school that the event was decided for, whether it was dispatched or left out."""
    asked = await _asked(store, event_key)
    ids = asked.keys() | calendars.keys() | (await store.events.exclusions(event_key).all()).keys()
    sites = [site for site in await store.sites.all() if site.id in ids]
    histories = await store.dispatches.histories.many([site.id for site in sites])
    states = []
    for site in sites:
        calendar = calendars.get(site.id, SiteCalendar())
        dispatch, answer = asked.get(site.id, (None, None))
        if site.excluded_dates != calendar.excluded_dates:
            site = replace(site, excluded_dates=calendar.excluded_dates)
        history = histories.get(site.id, ())
        states.append(SiteState(site, opts=calendar.opts, history=history, dispatch=dispatch, answer=answer))
    return states


async def _asked(store: Store, event_key: EventKey) -> dict[SiteId, tuple[Dispatch, Answer | None]]:
    """Returns each school's latest dispatch and its latest answer, which may be to an earlier dispatch."""
    dispatches = await store.dispatches.of_event(event_key).all()
    answers = await store.dispatches.answers(event_key).all()
    asked: dict[SiteId, tuple[Dispatch, Answer | None]] = {}
    for field, dispatch in sorted(dispatches.items(), key=lambda item: item[1].serial):
        _, earlier = asked.get(dispatch.site_id, (None, None))
        asked[dispatch.site_id] = dispatch, answers.get(field, earlier)
    return asked
