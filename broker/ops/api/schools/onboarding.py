"""Onboarding: how far each school has come, and the download for its vendor."""

from collections.abc import Mapping
from typing import Annotated, Literal

from fastapi import APIRouter, Query, Request, Response
from pydantic import ConfigDict

from broker.certificates import Identity, KeyType
from broker.i18n import Language, Text
from broker.ops.api.context import Api, ApiContext
from broker.ops.api.models import ApiModel, Paged, ResultPage, Search, download
from broker.ops.language import LocalizedText
from broker.ops.permissions import allow
from broker.ops.problems import ApiError
from broker.policy.site import Site, SiteProfile
from broker.services.notices.posting import language_of
from broker.services.onboarding import credential
from broker.services.onboarding.checklist import STEPS, Checklists, ChecklistStep
from broker.services.onboarding.credential import CredentialKind
from broker.services.onboarding.package import package_of
from broker.store.access.audit import AuditAction

router = APIRouter(tags=["onboarding"])


class SiteProgress(ApiModel):
    site_id: str
    name: str
    program: str
    group: str
    profile: SiteProfile
    steps: Mapping[ChecklistStep, bool | None]
    """Null where a step does not apply to the school."""


class ProgressPage(ResultPage[SiteProgress]):
    model_config = ConfigDict(use_attribute_docstrings=True)

    schools: int
    """Like the other counts, it follows every filter but `lacking`."""
    complete: int
    lacking: Mapping[ChecklistStep, int]


class PackageOffer(ApiModel):
    credential: CredentialKind | None
    has_credential: bool
    why_not_issued: LocalizedText | None
    """What keeps a new credential out of the download."""
    language: Language


class PackageOptions(ApiModel):
    credential: Literal["if_missing", "rotate", "none"] = "if_missing"
    """`rotate` issues a second one. The first works until `certs finish`, or until the new secret is used."""
    key_type: KeyType = "rsa"
    language: Language | None = None
    """The language of the vendor's sheet. By default the school's."""


@router.get("/onboarding")
@allow(confined=True)
async def list_onboarding(
    api: Api,
    request: Request,
    paging: Paged,
    q: Search = "",
    program: str | None = None,
    group: str | None = None,
    lacking: Annotated[
        ChecklistStep | Literal["any", "none"] | None, Query(description="Only schools that lack it.")
    ] = None,
) -> ProgressPage:
    """The checklist of the schools in service, in order of ID."""
    if program is not None:
        api.program(program, 422)
    found = await api.directory.search(q)
    sites = [
        site for site in found if not site.retired and program in (None, site.program) and group in (None, site.group)
    ]
    checklists: Checklists = request.app.state.checklists
    checklist = await checklists.of(sites)
    incomplete = set[str]().union(*checklist.lacking.values())
    if lacking is None:
        chosen = sites
    elif lacking == "any" or lacking == "none":
        chosen = [site for site in sites if (site.id in incomplete) == (lacking == "any")]
    else:
        chosen = [site for site in sites if site.id in checklist.lacking[lacking]]
    items = [
        SiteProgress(
            site_id=site.id,
            name=site.name,
            program=site.program,
            group=site.group,
            profile=site.profile,
            steps=checklist.steps_of(site.id),
        )
        for site in paging.cut(chosen)
    ]
    return ProgressPage(
        items=items,
        total=len(chosen),
        offset=paging.offset,
        limit=paging.limit,
        schools=len(sites),
        complete=len(sites) - len(incomplete),
        lacking={step: len(checklist.lacking[step]) for step in STEPS},
    )


@router.get("/sites/{site_id:path}/onboarding")
@allow(confined=True)
async def get_onboarding_offer(api: Api, site_id: str) -> PackageOffer:
    """What the school's download can hold."""
    site = await api.site(site_id)
    cause = _beyond_the_caller(api, site) or credential.why_not_issued(api.context, site)
    return PackageOffer(
        credential=credential.kind_for(api.context, site),
        has_credential=await credential.is_held(api.context, site),
        why_not_issued=LocalizedText.of(cause) if cause else None,
        language=language_of(site, api.settings.notify),
    )


@router.post("/sites/{site_id:path}/onboarding", response_class=Response)
@allow(confined=True)
async def download_onboarding(api: Api, site_id: str, body: PackageOptions | None = None) -> Response:
    """A ZIP file with the vendor's sheet, the authority, and a new credential, which cannot be downloaded again."""
    site, options = await api.site(site_id), body or PackageOptions()
    language = options.language or language_of(site, api.settings.notify)
    async with api.change("site.onboarding", site.id) as tx:
        issued, is_held = None, await credential.is_held(api.context, site, tx)
        is_wanted = options.credential == "rotate" or (options.credential == "if_missing" and not is_held)
        if is_wanted and credential.kind_for(api.context, site):
            if cause := _beyond_the_caller(api, site):
                raise ApiError(403, "credential", cause)
            issued = await credential.add(api.context, tx, site, options.key_type)
            if isinstance(issued, Identity):
                action: AuditAction = "certs.rotate" if is_held else "certs.issue"
                api.store.audit.record(tx, api.entry(action, site.id, issued.fingerprint))
            else:
                action = "credentials.rotate" if is_held else "credentials.issue"
                api.store.audit.record(tx, api.entry(action, site.id))
        # Before the commit, so that no credential is stored that nobody was given.
        package = package_of(api.context, site, issued, language)
    return download(package, f"onboarding-{site.id}", "zip")


def _beyond_the_caller(api: ApiContext, site: Site) -> Text | None:
    """Why a confined caller may not issue this school's certificate, if so.

    A county edits its schools' addresses, and so could have a certificate made out to anyone's host or user.
    """
    is_certified = credential.kind_for(api.context, site) == "certificate"
    names_others = is_certified and (site.push_url or site.xmpp_addresses)
    return Text("onboarding.needs_unconfined") if api.caller.groups and names_others else None
