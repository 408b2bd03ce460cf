"""The roster as a file: an import that applies exactly what was previewed, and the export."""

import asyncio
import hashlib
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import msgspec
from fastapi import APIRouter, Depends, Query, Request, Response

from broker.files.sites.columns import COLUMNS
from broker.files.sites.ignored import Ignored
from broker.files.sites.roster import read_roster_file, write_roster
from broker.files.spreadsheets.table import Format
from broker.i18n import Text
from broker.ops.api.context import Api, ApiContext
from broker.ops.api.models import ApiModel, Paged, ResultPage, download
from broker.ops.permissions import allow, whole_portfolio
from broker.ops.problems import ApiError
from broker.policy.programs.policy import Programs
from broker.policy.programs.season import locked_moves
from broker.policy.site import Site, SiteId
from broker.store.records import roster
from broker.store.records.lockout import lockouts

router = APIRouter(tags=["roster"])

OverrideLock = Annotated[bool, Query(description="Let schools change programme during its season.")]

_FILE: dict[str, Any] = {
    "requestBody": {
        "description": "A CSV, TSV, xlsx, ods or xls file, of at most limits.upload_bytes.",
        "required": True,
        "content": {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}},
    }
}


class Difference(ApiModel):
    field: str
    before: str
    after: str

    def text(self, programs: Programs | None = None) -> Text:
        def shown(value: str) -> str:
            program = programs.get(value) if programs and self.field == "program" else None
            return program.label if program else value or "∅"

        column = next(column.label for column in COLUMNS if column.name == self.field)
        return Text("roster.difference", column=column, before=shown(self.before), after=shown(self.after))

    def __str__(self) -> str:
        return str(self.text())


class SiteChange(ApiModel):
    site_id: str
    name: str
    kind: Literal["added", "changed", "retired"]
    differences: Sequence[Difference]


class Counts(ApiModel):
    added: int
    changed: int
    retired: int
    unchanged: int
    ignored: Ignored
    """What the file holds that was not read."""


class RosterPreview(Counts):
    confirm: str
    """Names these changes to this roster. The import takes it."""
    shut_out: int
    """Schools that would lose their last certificate or XMPP address."""
    changes: ResultPage[SiteChange]
    """Retirements first, then changes, then additions."""


@dataclass(frozen=True, slots=True)
class RosterUpload:
    changes: roster.Changes
    ignored: Ignored


async def _upload(
    api: Api,
    request: Request,
    retire_missing: Annotated[bool, Query(description="Retire the schools that the file does not list.")] = False,
    override_plan_lock: OverrideLock = False,
    allow_lockout: Annotated[
        bool, Query(description="Allow an empty column of credentials to lock schools out.")
    ] = False,
) -> RosterUpload:
    file = await asyncio.to_thread(read_roster_file, await request.body(), Text("file.upload"), programs=api.programs)
    retire = None if retire_missing else ()
    changes = await changes_for(api, file.sites, override_plan_lock, retire=retire, keep=file.absent)
    if not allow_lockout and (refused := lockouts(file.sites, changes.pairs)):
        causes = (Text("roster.lockout_in_api", problem=each) for each in refused.values())
        raise ApiError(409, next(iter(refused)), *causes)
    return RosterUpload(changes, file.ignored)


Upload = Annotated[RosterUpload, Depends(_upload)]


@router.post("/roster/preview", openapi_extra=_FILE)
@allow(confined=True)
async def preview_roster(upload: Upload, paging: Paged) -> RosterPreview:
    """What importing the file would change. Nothing is saved."""
    changes = upload.changes
    pairs = sorted(changes.pairs, key=lambda pair: _kind(*pair), reverse=True)
    shown = [
        SiteChange(site_id=site.id, name=site.name, kind=_kind(before, site), differences=differences(before, site))
        for before, site in paging.cut(pairs)
    ]
    shut_out = sum(_is_known(before) and not _is_known(site) and not site.retired for before, site in pairs)
    return RosterPreview(
        **dict(_counts(upload)),
        confirm=_digest(changes),
        shut_out=shut_out,
        changes=paging.page(shown, len(pairs)),
    )


@router.post("/roster", openapi_extra=_FILE)
@allow(confined=True)
async def import_roster(
    api: Api, upload: Upload, confirm: Annotated[str, Query(description="From the preview of the same file.")]
) -> Counts:
    """Imports a roster, all or nothing. Answers 409 unless it would make exactly the changes that were previewed."""
    changes = upload.changes
    if confirm != _digest(changes):
        raise ApiError(409, "confirm", Text("roster.stale_preview"))
    if changes.pairs:
        detail = Text("input.clauses", clauses=[changes.text, *upload.ignored.notes()])
        async with api.change("roster.import", detail=detail) as tx:
            await roster.apply(api.store, tx, changes, api.now)
    return _counts(upload)


@router.get("/roster", response_class=Response)
@allow(confined=True)
async def export_roster(api: Api, format: Format = "csv") -> Response:
    sites = (await api.directory.sites()).values()
    return download(await asyncio.to_thread(write_roster, sites, format), "roster", format)


async def changes_for(
    api: ApiContext,
    sites: Sequence[Site],
    override_plan_lock: bool,
    *,
    retire: Collection[SiteId] | None = (),
    keep: Collection[str] = (),
) -> roster.Changes:
    """Returns what saving these sites would change.

    The plan lock is checked here, so that its error names the API's field and the API's way round it.
    """
    if api.caller.groups:
        await _check_own(api, sites)
        retire = (await api.directory.sites()).keys() if retire is None else retire
    try:
        changes = await roster.preview(
            api.store,
            api.programs,
            sites,
            api.now,
            retire=retire,
            keep=keep,
            override_plan_lock=True,
            allow_lockout=True,
        )
    except roster.RosterConflict:
        if api.caller.groups and sites:  # Its words name the school that has the credential.
            raise ApiError(409, None, Text("access.credential_taken")) from None
        raise
    if not all(api.caller.sees(site) for pair in changes.pairs for site in pair if site):
        raise whole_portfolio(api.caller, "group")
    if not override_plan_lock and (moves := locked_moves(changes.pairs, api.programs, api.now)):
        raise ApiError(409, "program", *(Text("roster.plan_lock_in_api", problem=move) for move in moves))
    return changes


async def _check_own(api: ApiContext, sites: Sequence[Site]) -> None:
    """Refuses another group's school even where nothing would change, since "unchanged" would tell its fields."""
    stored = await api.store.sites.table.many([site.id for site in sites])
    if not all(map(api.caller.sees, stored.values())):
        raise whole_portfolio(api.caller, "site_id")


def differences(before: Site | None, after: Site) -> list[Difference]:
    columns = COLUMNS if before else [column for column in COLUMNS if column.required and column.name != "site_id"]
    values = ((each.name, getattr(before, each.attribute, ""), getattr(after, each.attribute)) for each in columns)
    return [Difference(field=name, before=_text(old), after=_text(new)) for name, old, new in values if old != new]


def _text(value: object) -> str:
    match value:
        case bool():
            return "yes" if value else "no"
        case tuple():
            return " ".join(map(str, value))
        case float():
            return f"{value:.12g}"
    return str(value)


def _kind(before: Site | None, after: Site) -> Literal["added", "changed", "retired"]:
    return "added" if not before else "retired" if after.retired and not before.retired else "changed"


def _is_known(site: Site | None) -> bool:
    return bool(site and (site.fingerprints or site.xmpp_addresses))


def _counts(upload: RosterUpload) -> Counts:
    changes = upload.changes
    added, retired = len(changes.added), len(changes.retired)
    changed = len(changes.pairs) - added - retired
    return Counts(added=added, changed=changed, retired=retired, unchanged=changes.unchanged, ignored=upload.ignored)


def _digest(changes: roster.Changes) -> str:
    return hashlib.sha256(msgspec.json.encode(changes.pairs)).hexdigest()[:32]
