"""/vens: a school's row of the roster. A POST claims it, and gives it a name and attributes; its targets are ours."""

from datetime import UTC, datetime
from http import HTTPStatus

from msgspec.structs import replace

from broker.oadr3 import messages as m
from broker.oadr3.downstream import resources
from broker.oadr3.downstream.request import SMALL_OBJECT_BYTES, RestReply, RestRequest, Routes
from broker.store.redis.table import Table
from broker.transport.exchange import HttpError


async def list_vens(request: RestRequest) -> RestReply:
    ven = await _own(request)
    is_named = request.allows("venName", ven.ven_name) or request.allows("venName", request.site.ven_id)
    return request.reply_page([ven] if is_named and await is_targeted(request) else [])


async def get_ven(request: RestRequest) -> RestReply:
    return request.reply(await _named(request))


async def create_ven(request: RestRequest) -> RestReply:
    given = await request.read(m.VenObject, SMALL_OBJECT_BYTES)
    ven_id = resources.ven_id_of(request.site)
    if await _table(request).get(ven_id):
        raise HttpError(HTTPStatus.CONFLICT, f"this client already has the ven {ven_id!r}; change it with PUT")
    return await _save(request, given, await _own(request), HTTPStatus.CREATED)


async def update_ven(request: RestRequest) -> RestReply:
    earlier = await _named(request)
    return await _save(request, await request.read(m.VenObject, SMALL_OBJECT_BYTES), earlier, HTTPStatus.OK)


async def delete_ven(request: RestRequest) -> RestReply:
    """Forgets what the school said of itself and its resources. It stays on the roster."""
    ven = await _named(request)
    async with request.context.store.transaction() as tx:
        await resources.replace_all(request, tx, ())
        _table(request).drop(tx)
        request.context.store.reports.offers.delete(tx, [request.site.id])  # Also those that were only reported.
    return request.reply(ven)


async def is_targeted(request: RestRequest, *other_names: str) -> bool:
    """Whether the query's targets, if it has any, include a name that the school or its programme goes by."""
    site = request.site
    if request.targets_any((site.ven_id, site.id, site.group, site.program, *other_names)):
        return True
    program = request.context.programs.get(site.program)
    ven = await _own(request)
    held = await resources.table_of(request).all()
    names = [ven.id, ven.ven_name, program and program.match.program_name, *(r.resource_name for r in held.values())]
    return request.targets_any([name for name in names if name])


async def _save(request: RestRequest, given: m.VenObject, earlier: m.VenObject, status: HTTPStatus) -> RestReply:
    ven = replace(request.stamped(given, "ven", earlier), targets=(), resources=())
    request.reply(ven)  # What cannot be written back is not stored.
    async with request.context.store.transaction() as tx:
        if given.resources:
            await resources.replace_all(request, tx, given.resources)
        _table(request).put(tx, resources.ven_id_of(request.site), ven)
    return request.reply(await _own(request), status)


async def _named(request: RestRequest) -> m.VenObject:
    return request.pick({resources.ven_id_of(request.site): await _own(request)}, "ven")


async def _own(request: RestRequest) -> m.VenObject:
    site = request.site
    ven_id = resources.ven_id_of(site)
    since = datetime(request.context.clock.now().year, 1, 1, tzinfo=UTC)
    ven = await _table(request).get(ven_id) or m.VenObject(
        id=ven_id, created_date_time=since, modification_date_time=since, ven_name=site.ven_id[:128]
    )
    held = await resources.table_of(request).all() if request.version is m.ApiVersion.V3_0 else {}
    return replace(
        ven,
        client_id=site.ven_id[:128],
        targets=resources.targets_of(site),
        resources=tuple(sorted(held.values(), key=lambda each: each.resource_name)),
    )


def _table(request: RestRequest) -> Table[str, m.VenObject]:
    return request.context.store.clients.objects(request.site.id, "vens", m.VenObject)


ROUTES: Routes = {
    "/vens": {"GET": list_vens, "POST": create_ven},
    "/vens/{id}": {"GET": get_ven, "PUT": update_ven, "DELETE": delete_ven},
}
