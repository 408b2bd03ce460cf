"""Each school in one event: its share, its answer, what it delivers, and why."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from enum import StrEnum
from functools import partial
from itertools import compress
from typing import Literal, NamedTuple

import numpy as np
from fastapi import APIRouter
from pydantic import ConfigDict

from broker.ops.api.context import Api, ApiContext
from broker.ops.api.models import ApiModel, Paged, RecordView, ResultPage, Search
from broker.ops.permissions import allow
from broker.policy.capabilities import capabilities_of
from broker.policy.dispatching.dispatch import Answer, Dispatch, Reason
from broker.policy.event import EventKey
from broker.policy.settlement.columns import RowColumns
from broker.policy.settlement.delivery import Row
from broker.policy.site import Site, SiteId
from broker.store import Store
from broker.store.records import event_sites
from broker.store.records.dispatches import AckState
from broker.store.records.events import EventRecord

router = APIRouter(tags=["events"])

_ENOUGH = 0.75
"""Less of its share than this is falling short. It is judged by the estimate, so that a hot day blames nobody."""
_FAILURES = (Reason.SILENT, Reason.OFFLINE, Reason.UNREGISTERED, Reason.DECLINED, Reason.OPTED_OUT)


class Standing(StrEnum):
    """Those that need the operator come first."""

    SHORT = "short"
    DROPPED = "dropped"
    UNMEASURED = "unmeasured"
    WAITING = "waiting"
    TAKING_PART = "taking_part"
    RELEASED = "released"
    LEFT_OUT = "left_out"


class Share(ApiModel):
    site_id: str
    name: str
    capacity_kw: float
    values: Sequence[float]
    """The values of its dispatch, one for each interval."""
    reason: Reason
    """Why it was left out, or else why its dispatch last changed."""


class ChangeView(RecordView):
    modification: int
    at: datetime
    reason: Reason
    share_kw: float | None = None
    """The largest share from then on, in a split."""


class Participant(Share):
    standing: Standing
    answer: Literal["optIn", "optOut"] | None
    answered_at: datetime | None
    fetched: bool = False
    """Its optIn is implied: it is an OpenADR 3 school that has fetched the event."""
    error: str | None
    """The code and description, if the school answered with an error."""
    changes: Sequence[ChangeView]
    asked_kwh: float | None
    delivered_kwh: float | None
    coverage: float | None
    payment: float | None


class Participants(ResultPage[Participant]):
    model_config = ConfigDict(use_attribute_docstrings=True)

    standings: Mapping[Standing, int]
    """How many schools stand each way, before the filter."""


class _Standings(NamedTuple):
    summaries: event_sites.EventSites
    by_site: Mapping[SiteId, Standing]


@router.get("/events/{event_key}/sites")
@allow(confined=True)
async def list_event_sites(
    api: Api, event_key: EventKey, paging: Paged, q: Search = "", standing: Standing | None = None
) -> Participants:
    """The failing schools first. Over 5,000 schools, how they stand may be up to 90 s old."""
    record = await api.event(event_key)
    plan = await api.store.events.plans.get(event_key)
    key = "event sites", event_key, plan and plan.revision  # Never a list from before the split.
    judged = await api.recent_pages.latest(key, partial(_standings, api.store, event_key))
    standings: dict[Standing, list[Site]] = {each: [] for each in Standing}
    for site in await api.directory.search(q):
        if found := judged.by_site.get(site.id):
            standings[found].append(site)
    sites = [site for each, members in standings.items() if standing in (None, each) for site in members]
    ids = [site.id for site in paging.cut(sites)]
    asked, rows = (
        await event_sites.in_full(api.store, judged.summaries, ids),
        await api.store.settlements.rows(event_key).many(ids),
    )
    shown = [_participant(judged, site, asked.get(site.id), rows.get(site.id)) for site in paging.cut(sites)]
    for participant, site in zip(shown, paging.cut(sites), strict=True):
        participant.fetched = participant.answer == "optIn" and await _accepts_by_fetching(api, record, site)
    page = paging.page(shown, len(sites))
    return Participants(**dict(page), standings={each: len(members) for each, members in standings.items()})


def share_of(site: Site, dispatch: Dispatch | None, reason: Reason) -> Share:
    values = [step.value for step in dispatch.steps] if dispatch else []
    return Share(site_id=site.id, name=site.name, capacity_kw=site.capacity_kw, values=values, reason=reason)


def _participant(
    judged: _Standings, site: Site, asked: tuple[Dispatch, Answer | None] | None, row: Row | None
) -> Participant:
    dispatch, answer = asked or (None, None)
    reason = judged.summaries.excluded.get(site.id) or (dispatch.reason if dispatch else Reason.NOT_NEEDED)
    return Participant(
        **dict(share_of(site, dispatch, reason)),
        standing=judged.by_site[site.id],
        answer=("optIn" if answer.opt_in else "optOut") if answer else None,
        answered_at=answer.at if answer else None,
        error=answer.error or None if answer else None,
        changes=[ChangeView.model_validate(change) for change in dispatch.changes] if dispatch else (),
        asked_kwh=row.asked_kwh if row and row.hours else None,
        delivered_kwh=row.delivered_kwh if row else None,
        coverage=row.coverage if row else None,
        payment=row.payment if row else None,
    )


async def _accepts_by_fetching(api: ApiContext, record: EventRecord, site: Site) -> bool:
    """Whether a school's optIn is only implied by its fetch. A pinned one was given by a person, on its page."""
    program = api.programs.get(record.program or "")
    if not capabilities_of(site).uses_tokens or not program or program.openadr3.schools.acknowledgement:
        return False
    held = await api.store.dispatches.of_site(site.id)
    return not any(each.event_key == record.key and each.ack is AckState.PINNED for each in held)


async def _standings(store: Store, event_key: EventKey) -> _Standings:
    summaries = await event_sites.load(store, event_key)
    measured = _by_readings(summaries.rows)
    found = dict.fromkeys(summaries.fields, Standing.WAITING)
    unanswered = [site_id for site_id in measured if site_id in found and site_id not in summaries.opt_ins]
    for site_id in await event_sites.told_by_notice(store, summaries, unanswered):
        found[site_id] = measured[site_id]
    for site_id, opt_in in summaries.opt_ins.items():
        found[site_id] = (measured.get(site_id) or Standing.TAKING_PART) if opt_in else Standing.DROPPED
    for site_id, reason in summaries.excluded.items():
        if site_id in found:
            found[site_id] = Standing.DROPPED if reason in _FAILURES else Standing.RELEASED
        else:
            found[site_id] = Standing.LEFT_OUT
    return _Standings(summaries, found)


def _by_readings(rows: RowColumns) -> dict[SiteId, Standing]:
    """How the schools stand whose readings are due. Until then a row has no coverage."""
    values = rows.values
    standings = np.array([Standing.TAKING_PART] * len(values), dtype=object)
    standings[(values["asked_kwh"] != 0) & (values["estimated_kwh"] < _ENOUGH * values["asked_kwh"])] = Standing.SHORT
    standings[np.isnan(values["delivered_kwh"])] = Standing.UNMEASURED
    is_due = ~np.isnan(values["coverage"])
    return dict(compress(zip(rows.site_ids, standings.tolist(), strict=True), is_due.tolist()))
