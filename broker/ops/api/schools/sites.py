"""The schools: finding, adding, editing and retiring them, and their registrations."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, replace
from datetime import UTC, date, datetime
from operator import attrgetter
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Body, Query

from broker.files.sites.columns import COLUMNS
from broker.files.sites.roster import site_from_fields
from broker.i18n import Text
from broker.ops.api.context import Api, ApiContext
from broker.ops.api.models import ApiModel, Paged, ResultPage, Search
from broker.ops.api.schools.roster import OverrideLock, changes_for, differences
from broker.ops.fleet_status import fleet_status, status_of
from broker.ops.permissions import allow
from broker.ops.problems import ApiError
from broker.policy.capabilities import Capabilities
from broker.policy.dispatching.history import Budget, budget_used, reliability
from broker.policy.site import Site, SiteProfile
from broker.services import registrations
from broker.store.access.audit import AuditAction
from broker.store.records import roster
from broker.store.records.registrations import Connectivity, Presence, Registration, capabilities

router = APIRouter(tags=["sites"])

Fields = Annotated[
    dict[str, Any],
    Body(
        description=f"The roster's columns: {', '.join(column.name for column in COLUMNS)}.",
        examples=[{"site_id": "S001", "name": "大安國小", "ven_id": "VEN_S001", "program": "shed", "capacity_kw": 200}],
    ),
]


class SiteSummary(ApiModel):
    site_id: str
    name: str
    ven_id: str
    program: str
    capacity_kw: float
    group: str
    link: Connectivity
    seen_at: datetime | None


class Group(ApiModel):
    group: str
    schools: int


class Silence(ApiModel):
    """A school that is online, and has sent no readings for several periods."""

    last_reading_at: datetime | None
    asked_at: datetime
    times_asked: int


class SiteDetail(SiteSummary):
    fingerprints: Sequence[str]
    xmpp_addresses: Sequence[str]
    push_url: str
    profile: SiteProfile
    signatures: Literal["default", "optional", "required"]
    excluded_dates: Sequence[date]
    retired: bool
    signals: Literal["as_sent", "simple"]
    meter_ids: Sequence[str]
    contact: str
    email: str
    phone: str
    language: Literal["", "en", "zh-TW"]
    timezone: str
    registration: Registration | None
    capabilities: Capabilities
    waiting: Sequence[str]
    """What the school has yet to receive or acknowledge over OpenADR."""
    silence: Silence | None
    budget: Budget | None
    reliability: float
    """The part of a share that it is expected to deliver."""


@router.get("/sites")
@allow(confined=True)
async def list_sites(
    api: Api,
    paging: Paged,
    q: Search = "",
    link: Annotated[Connectivity | None, Query(description="Without it, all but the retired.")] = None,
    program: str | None = None,
    group: str | None = None,
    sort: Literal["site_id", "name", "program", "group", "capacity_kw"] = "site_id",
    descending: bool = False,
) -> ResultPage[SiteSummary]:
    if program is not None:
        api.program(program, 422)
    retired = link is Connectivity.RETIRED
    sites = [site for site in await api.directory.search(q) if site.retired == retired]
    if program is not None or group is not None:
        sites = [site for site in sites if program in (None, site.program) and group in (None, site.group)]
    if link and not retired:
        # The overview's own count, so that its tile and this list agree.
        counts = (await (status_of(api.context, sites) if api.caller.groups else fleet_status(api.context))).programs
        sites = [site for site in sites if site.program in counts and counts[site.program].links.get(site.id) is link]
    sites.sort(key=attrgetter("id" if sort == "site_id" else sort), reverse=descending)
    shown = paging.cut(sites)
    rows = list(map(_summary, shown, await _presence(api, shown)))
    return paging.page([row.model_copy(update={"link": link}) for row in rows] if link else rows, len(sites))


@router.get("/groups")
@allow(confined=True)
async def list_groups(api: Api, paging: Paged) -> ResultPage[Group]:
    """The roster's groups, in order of name."""
    sizes = Counter(site.group for site in (await api.directory.sites()).values() if site.group and not site.retired)
    return paging.page([Group(group=name, schools=sizes[name]) for name in paging.cut(sorted(sizes))], len(sizes))


@router.post("/sites", status_code=201)
@allow(confined=True)
async def add_site(api: Api, fields: Fields) -> SiteDetail:
    site = _read(api, fields)
    return await _save(api, "site.add", None, site)


@router.post("/sites/{site_id:path}/re-register", status_code=204)
@allow(confined=True)
async def ask_to_re_register(api: Api, site_id: str) -> None:
    site, _ = await _registered(api, site_id)
    async with api.change("site.re_register", site.id) as tx:
        registrations.ask_to_register_again(api.context, tx, site)


@router.post("/sites/{site_id:path}/unregister", status_code=204)
@allow(confined=True)
async def cancel_registration(api: Api, site_id: str) -> None:
    """The registration ends when the school confirms, and it may register again. To shut it out, retire it."""
    site, registration = await _registered(api, site_id)
    async with api.change("site.unregister", site.id) as tx:
        registrations.ask_to_unregister(api.context, tx, site, registration)


@router.get("/sites/{site_id:path}")
@allow(confined=True)
async def get_site(api: Api, site_id: str) -> SiteDetail:
    site = await api.site(site_id)
    (presence,) = await _presence(api, [site])
    history, program = await api.store.dispatches.histories.get(site.id) or (), api.programs.get(site.program)
    able = capabilities(site, presence.registration)
    return SiteDetail(
        **_summary(site, presence).model_dump() | {key: value for key, value in asdict(site).items() if key != "id"},
        timezone=api.calendar_of(site.program).timezone,
        registration=presence.registration,
        capabilities=able,
        waiting=sorted(await api.store.outbox.of(site.id).all()) if able.automated else (),
        silence=await _silence(api, site),
        budget=budget_used(history, program, program.day_of(api.now)) if program else None,
        reliability=reliability(history),
    )


@router.patch("/sites/{site_id:path}")
@allow(confined=True)
async def edit_site(api: Api, site_id: str, fields: Fields, override_plan_lock: OverrideLock = False) -> SiteDetail:
    """Changes the fields given. `"retired": false` brings a retired school back."""
    before = await api.site(site_id)
    kept = {
        column.name: getattr(before, column.attribute)
        for column in COLUMNS
        if fields.keys().isdisjoint((column.name, column.attribute))
    }
    site = _read(api, kept | fields)
    if site.id != before.id:
        raise ApiError(422, "site_id", Text("site.id_is_fixed"))
    return await _save(api, "site.edit", before, site, override_plan_lock)


@router.delete("/sites/{site_id:path}")
@allow(confined=True)
async def retire_site(api: Api, site_id: str) -> SiteDetail:
    """The school is shut out at once. Its readings and settlements stay."""
    before = await api.site(site_id)
    return await _save(api, "site.retire", before, replace(before, retired=True))


def _read(api: ApiContext, fields: dict[str, Any]) -> Site:
    return site_from_fields(fields, programs=api.programs)


async def _save(
    api: ApiContext, action: AuditAction, before: Site | None, site: Site, override_lock: bool = False
) -> SiteDetail:
    changes = await changes_for(api, [site], override_lock)
    if not before and not changes.added:
        raise ApiError(409, "site_id", Text("site.exists", site=site.id))
    if changes.pairs:
        detail = Text(
            "input.clauses", clauses=[difference.text(api.programs) for difference in differences(before, site)]
        )
        if override_lock:
            detail = Text("site.lock_overridden", changes=detail)
        async with api.change(action, site.id, detail) as tx:
            if before and await api.store.sites.table.get(site.id) != before:
                raise ApiError(409, None, Text("site.edited_meanwhile"))
            await roster.apply(api.store, tx, changes, api.now)
    return await get_site(api, site.id)


async def _registered(api: ApiContext, site_id: str) -> tuple[Site, Registration]:
    site = await api.site(site_id)
    registration = await api.store.registrations.table.get(site.id)
    if not registration:
        raise ApiError(409, "site_id", Text("site.unregistered", site=site.id))
    if not capabilities(site, registration).registers:
        raise ApiError(409, "site_id", Text("site.cannot_register", site=site.id))
    return site, registration


async def _presence(api: ApiContext, sites: Sequence[Site]) -> list[Presence]:
    return await api.store.registrations.presence(sites, api.now, api.settings.downstream.offline_after)


async def _silence(api: ApiContext, site: Site) -> Silence | None:
    last = await api.store.reports.last_requests.get(site.id)
    watermark = await api.store.readings.watermarks.get(site.id)
    until = watermark.until if watermark else None
    if site.retired or not last or not last.unanswered(until):
        return None
    return Silence(
        last_reading_at=datetime.fromtimestamp(until, UTC) if until else None,
        asked_at=datetime.fromtimestamp(last.at, UTC),
        times_asked=last.reminders,
    )


def _summary(site: Site, presence: Presence) -> SiteSummary:
    return SiteSummary(
        site_id=site.id,
        name=site.name,
        ven_id=site.ven_id,
        program=site.program,
        capacity_kw=site.capacity_kw,
        group=site.group,
        link=presence.connectivity,
        seen_at=presence.seen_at,
    )
