"""Every school of one event in brief, and a few of them in full."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from msgspec import Struct

from broker.policy.dispatching.dispatch import Answer, Dispatch, Reason
from broker.policy.event import EventKey
from broker.policy.settlement.columns import RowColumns
from broker.policy.site import SiteId
from broker.store import Store


class _OptIn(Struct, frozen=True, gc=False):
    opt_in: bool


class _ByNotice(Struct, frozen=True, gc=False):
    by_notice: bool = False


@dataclass(frozen=True, slots=True)
class EventSites:
    """How each school stands in one event. The dispatches themselves are left unread: they are most of the bytes."""

    event_key: EventKey
    fields: Mapping[SiteId, str]
    """Under which each school's latest dispatch and its answer are stored."""
    opt_ins: Mapping[SiteId, bool]
    """Of the schools that have answered it."""
    excluded: Mapping[SiteId, Reason]
    """It holds every school whose latest dispatch is cancelled."""
    rows: RowColumns


async def load(store: Store, event_key: EventKey) -> EventSites:
    fields = await store.dispatches.latest_fields(event_key)
    answers = await store.dispatches.answers(event_key).as_part(_OptIn).all()
    return EventSites(
        event_key,
        fields,
        {site_id: answer.opt_in for site_id, field in fields.items() if (answer := answers.get(field))},
        await store.events.exclusions(event_key).all(),
        await store.settlements.columns(event_key),
    )


async def told_by_notice(store: Store, sites: EventSites, ids: Sequence[SiteId]) -> list[SiteId]:
    """Returns those of these dispatched schools from which no answer is awaited."""
    table = store.dispatches.of_event(sites.event_key).as_part(_ByNotice)
    stored = await table.many([sites.fields[site_id] for site_id in ids])
    return [site_id for site_id in ids if (dispatch := stored.get(sites.fields[site_id])) and dispatch.by_notice]


async def in_full(
    store: Store, sites: EventSites, ids: Sequence[SiteId]
) -> dict[SiteId, tuple[Dispatch, Answer | None]]:
    """Returns the whole of these schools' latest dispatches and answers."""
    fields = [sites.fields[site_id] for site_id in ids if site_id in sites.fields]
    dispatches = await store.dispatches.of_event(sites.event_key).many(fields)
    answers = await store.dispatches.answers(sites.event_key).many(fields)
    return {dispatch.site_id: (dispatch, answers.get(field)) for field, dispatch in dispatches.items()}
