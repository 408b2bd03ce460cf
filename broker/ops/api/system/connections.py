"""Who was turned away, and whose certificate expires next."""

from datetime import datetime

from fastapi import APIRouter

from broker.ops.api.context import Api
from broker.ops.api.models import ApiModel, Paged, ResultPage
from broker.ops.permissions import allow
from broker.peer import RefusalCause
from broker.store.access.refusals import FaceName

router = APIRouter(tags=["upkeep"])


class RefusedConnection(ApiModel):
    at: datetime
    face: FaceName
    cause: RefusalCause
    address: str
    fingerprint: str | None
    """Unknown when the TLS handshake failed."""
    site_id: str | None
    """The school that the fingerprint belongs to now."""
    name: str | None
    detail: str
    count: int


class SchoolCertificate(ApiModel):
    site_id: str
    name: str
    fingerprint: str
    expires_at: datetime


@router.get("/refusals")
async def list_refusals(api: Api, paging: Paged) -> ResultPage[RefusedConnection]:
    """Refused connections and unread messages, newest first: one row for each peer and cause, up to 50 a cause."""
    refused = await api.store.refusals.latest(api.now)
    owners = {fingerprint: site for site in await api.store.sites.all() for fingerprint in site.fingerprints}
    shown = []
    for each in paging.cut(refused):
        site = owners.get(each.fingerprint or "")
        shown.append(
            RefusedConnection(
                at=each.at or api.now,
                face=each.face,
                cause=each.cause,
                address=each.address,
                fingerprint=each.fingerprint,
                site_id=site.id if site else None,
                name=site.name if site else None,
                detail=each.detail,
                count=each.count,
            )
        )
    return paging.page(shown, len(refused))


@router.get("/certificates")
@allow(confined=True)
async def list_certificates(api: Api, paging: Paged) -> ResultPage[SchoolCertificate]:
    """The certificates with which schools have connected over HTTPS, first to expire first."""
    certificates = await api.store.certificates.of(list((await api.directory.sites()).values()))
    shown = [
        SchoolCertificate(site_id=site.id, name=site.name, fingerprint=fingerprint, expires_at=expires_at)
        for site, fingerprint, expires_at in paging.cut(certificates)
    ]
    return paging.page(shown, len(certificates))
