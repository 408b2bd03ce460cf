"""A school's resources: at /resources in 3.1, and under its ven in 3.0.1."""

import dataclasses
from collections.abc import Collection, Sequence
from http import HTTPStatus

from msgspec.structs import replace

from broker.oadr3 import messages as m
from broker.oadr3.downstream.request import SMALL_OBJECT_BYTES, RestReply, RestRequest, Routes, not_found
from broker.oadr3.mapping.ids import object_id
from broker.policy.site import Site
from broker.store import Transaction
from broker.store.redis.table import Table
from broker.transport.exchange import HttpError

_MOST_RESOURCES = 200


async def list_resources(request: RestRequest) -> RestReply:
    site = request.site
    return request.reply_page(
        each
        for each in (await _held(request)).values()
        if request.allows("resourceName", each.resource_name)
        and request.allows("venID", each.ven_id)
        and request.targets_any((each.resource_name, site.ven_id, site.group))
    )


async def get_resource(request: RestRequest) -> RestReply:
    return request.reply(request.pick(await _held(request), "resource"))


async def save_resource(request: RestRequest) -> RestReply:
    """Creates a resource, or replaces the one that the path names."""
    async with request.context.store.transaction() as tx:
        await request.context.store.clients.guard_objects(tx, request.site.id)
        held = await _held(request)
        earlier = request.pick(held, "resource") if "id" in request.ids else None
        resource = _stamped(request, await request.read(m.ResourceObject, SMALL_OBJECT_BYTES), earlier)
        _check([*(each for each in held.values() if each is not earlier), resource])
        table_of(request).put(tx, str(resource.id), resource)
        if earlier and earlier.resource_name != resource.resource_name:
            await _drop_meters(request, tx, [earlier.resource_name])
        return request.reply(resource, HTTPStatus.OK if earlier else HTTPStatus.CREATED)


async def delete_resource(request: RestRequest) -> RestReply:
    async with request.context.store.transaction() as tx:
        await request.context.store.clients.guard_objects(tx, request.site.id)
        resource = request.pick(await _held(request), "resource")
        table_of(request).delete(tx, [request.ids["id"]])
        await _drop_meters(request, tx, [resource.resource_name])
    return request.reply(resource)


async def replace_all(request: RestRequest, tx: Transaction, given: Sequence[m.ResourceObject]) -> None:
    """Makes these the school's resources. One that keeps its name keeps its ID."""
    await request.context.store.clients.guard_objects(tx, request.site.id)
    table = table_of(request)
    earlier = {each.resource_name: each for each in (await table.all()).values()}
    resources = [_stamped(request, each, earlier.get(each.resource_name)) for each in given]
    _check(resources)
    for each in resources:
        request.reply(each)  # What cannot be written back is not stored.
    table.drop(tx)
    table.put_many(tx, {str(each.id): each for each in resources})
    await _drop_meters(request, tx, earlier.keys() - {each.resource_name for each in resources})


def ven_id_of(site: Site) -> str:
    """Returns the ID of the school's ven object."""
    return object_id(site.ven_id)


def targets_of(site: Site) -> tuple[m.TargetLabel, ...]:
    group = [m.TargetLabel(site.group[:128], "GROUP")] if site.group else []
    return (m.TargetLabel(site.ven_id[:128], "VEN_NAME"), *group)


def table_of(request: RestRequest) -> Table[str, m.ResourceObject]:
    return request.context.store.clients.objects(request.site.id, "resources", m.ResourceObject)


async def _held(request: RestRequest) -> dict[str, m.ResourceObject]:
    _check_ven(request, request.ids.get("ven"))
    return await table_of(request).all()


def _stamped(request: RestRequest, given: m.ResourceObject, earlier: m.ResourceObject | None) -> m.ResourceObject:
    _check_ven(request, given.ven_id)
    return replace(request.stamped(given, "resource", earlier), ven_id=ven_id_of(request.site), targets=())


def _check_ven(request: RestRequest, ven_id: str | None) -> None:
    if ven_id is not None and ven_id != ven_id_of(request.site):
        raise not_found("ven", ven_id)


def _check(resources: Sequence[m.ResourceObject]) -> None:
    if len(resources) > _MOST_RESOURCES:
        raise HttpError(HTTPStatus.CONFLICT, f"a ven may have at most {_MOST_RESOURCES} resources")
    if len({each.resource_name for each in resources}) < len(resources):
        raise HttpError(HTTPStatus.CONFLICT, "resourceName: this ven already has a resource of that name")


async def _drop_meters(request: RestRequest, tx: Transaction, names: Collection[str]) -> None:
    """Stops expecting readings from these resources. The school's load would be unknown without them."""
    offers = request.context.store.reports.offers
    if names and (offer := await offers.get(request.site.id, tx)):
        meters = tuple(meter for meter in offer.meters if not any(name in names for name in meter.resources))
        offers.put(tx, request.site.id, dataclasses.replace(offer, meters=meters))


def routes(version: m.ApiVersion) -> Routes:
    path = "/vens/{ven}/resources" if version is m.ApiVersion.V3_0 else "/resources"
    return {
        path: {"GET": list_resources, "POST": save_resource},
        path + "/{id}": {"GET": get_resource, "PUT": save_resource, "DELETE": delete_resource},
    }
