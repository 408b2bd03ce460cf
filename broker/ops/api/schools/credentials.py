"""An OpenADR 3 school's client secret."""

from datetime import datetime

from fastapi import APIRouter

from broker.i18n import Text
from broker.ops.api.context import Api, ApiContext
from broker.ops.api.models import ApiModel
from broker.ops.permissions import allow
from broker.ops.problems import ApiError
from broker.policy.site import Site
from broker.services import credentials

router = APIRouter(tags=["sites"])


class SecretStatus(ApiModel):
    issued_at: datetime | None
    """Null if the school has no secret."""
    rotating: bool
    """The earlier secret still works, since the school has yet to use this one."""
    listening: bool
    """Whether `downstream.openadr3` is set, without which the school cannot connect."""


class NewSecret(ApiModel):
    client_id: str
    client_secret: str


@router.get("/sites/{site_id:path}/credentials")
@allow(confined=True)
async def get_secret_status(api: Api, site_id: str) -> SecretStatus:
    client = await api.store.clients.table.get((await api.site(site_id)).id)
    return SecretStatus(
        issued_at=client.issued_at if client else None,
        rotating=bool(client and client.earlier_hash),
        listening=api.settings.downstream.openadr3 is not None,
    )


@router.post("/sites/{site_id:path}/credentials", status_code=201)
@allow(confined=True)
async def issue_secret(api: Api, site_id: str, rotate: bool = False) -> NewSecret:
    """The secret is given only here. An earlier one stops at once, or with `rotate` when this one is first used."""
    site = await _client(api, site_id)
    async with api.change("credentials.rotate" if rotate else "credentials.issue", site.id) as tx:
        (issued,) = await credentials.issue(api.context, tx, [site], rotate=rotate)
    return NewSecret(client_id=issued.client_id, client_secret=issued.client_secret)


@router.delete("/sites/{site_id:path}/credentials", status_code=204)
@allow(confined=True)
async def revoke_secret(api: Api, site_id: str) -> None:
    """The school's secret, tokens and webhooks stop at once."""
    site = await _client(api, site_id)
    async with api.change("credentials.revoke", site.id) as tx:
        credentials.revoke(api.context, tx, [site])


async def _client(api: ApiContext, site_id: str) -> Site:
    site = await api.site(site_id)
    if not credentials.takes_secret(site):
        raise ApiError(409, "site_id", Text("credentials.not_a_client", site=site.id))
    return site
