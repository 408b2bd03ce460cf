"""Every school of one event in brief, and a few of them in full."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from msgspec import Struct

from broker.policy.dispatching.dispatch import Answer, Dispatch, Reason
from broker.policy.event import EventKey
from broker.policy.settlement.columns import RowColumns
from broker.policy.site import SiteId
from broker.store import Store

# These read a part of the stored records, out of the garbage collector's sight. Tens of thousands of whole records
# make it stop the event loop for a quarter of a second.


class DispatchSummary(Struct, frozen=True, gc=False):
    """A dispatch, reduced to what the event page lists."""

    site_id: SiteId
    serial: int
    reason: Reason
    cancelled: bool
    by_notice: bool = False


class AnswerSummary(Struct, frozen=True, gc=False):
    """A school's answer, reduced to what the event page lists."""

    opt_in: bool


@dataclass(frozen=True, slots=True)
class EventSites:
    """How each school stands in one event."""

    event_key: EventKey
    dispatches: Mapping[SiteId, DispatchSummary]
    """Each school's latest."""
    answers: Mapping[SiteId, AnswerSummary]
    """The answers to those."""
    excluded: Mapping[SiteId, Reason]
    rows: RowColumns
    fields: Mapping[SiteId, str]
    """Under which a dispatch and its answer are stored."""


async def load(store: Store, event_key: EventKey) -> EventSites:
    stored = await store.dispatches.of_event(event_key).as_part(DispatchSummary).all()
    fields: dict[SiteId, str] = {}
    for field, dispatch in stored.items():
        if dispatch.site_id not in fields or stored[fields[dispatch.site_id]].serial < dispatch.serial:
            fields[dispatch.site_id] = field
    answers = await store.dispatches.answers(event_key).as_part(AnswerSummary).all()
    return EventSites(
        event_key,
        {site_id: stored[field] for site_id, field in fields.items()},
        {site_id: answers[field] for site_id, field in fields.items() if field in answers},
        await store.events.exclusions(event_key).all(),
        await store.settlements.columns(event_key),
        fields,
    )


async def in_full(
    store: Store, sites: EventSites, ids: Sequence[SiteId]
) -> dict[SiteId, tuple[Dispatch, Answer | None]]:
    """Returns the whole of these schools' latest dispatches and answers."""
    fields = [sites.fields[site_id] for site_id in ids if site_id in sites.fields]
    dispatches = await store.dispatches.of_event(sites.event_key).many(fields)
    answers = await store.dispatches.answers(sites.event_key).many(fields)
    return {dispatch.site_id: (dispatch, answers.get(field)) for field, dispatch in dispatches.items()}
