"""Who the broker is to the utility: its ven object, and the targets that it has been granted."""

import contextlib
from dataclasses import dataclass

from broker.context import Context
from broker.oadr3 import messages as m
from broker.oadr3.upstream.client import RestClient
from broker.policy.programs.program import PORTFOLIO
from broker.services.utility.errors import RemoteError
from broker.settings import Upstream


@dataclass(frozen=True, slots=True)
class Enrolment:
    ven_id: str = ""
    """The ID of the broker's ven object, if the utility keeps one."""
    granted: frozenset[str] = frozenset()
    names: frozenset[str] = frozenset()
    """The names of the broker's ven object and its resources, and the ven object's ID."""


async def read_enrolment(client: RestClient, config: Upstream) -> Enrolment:
    """Returns what the utility holds of the broker. One that does not let a VEN read that holds nothing."""
    vens: list[m.VenObject] = []
    resources: list[m.ResourceObject] = []
    with contextlib.suppress(RemoteError):
        # 3.1 lists only a client's own objects, whatever their names. 3.0.1 may list everyone's.
        is_private = client.version is m.ApiVersion.V3_1
        listed = client.list("/vens", m.VenObject, () if is_private else [("venName", config.ven_name)])
        vens = [each async for each in listed if isinstance(each, m.VenObject)]
        vens = [ven for ven in vens if ven.ven_name == config.ven_name] or (vens if is_private else [])
        for ven in vens:
            path, query = ("/resources", [("venID", ven.id or "")]) if is_private else (f"/vens/{ven.id}/resources", [])
            listed_resources = client.list(path, m.ResourceObject, query)
            resources += [each async for each in listed_resources if isinstance(each, m.ResourceObject)]
    holders: list[m.VenObject | m.ResourceObject] = [*vens, *resources]
    return Enrolment(
        (vens[0].id or "") if vens else "",
        frozenset(target.value for holder in holders for target in holder.targets),
        frozenset(resource.resource_name for resource in resources).union(
            name for ven in vens for name in (ven.id, ven.ven_name) if name
        ),
    )


async def create_ven(client: RestClient, config: Upstream) -> None:
    """Creates the broker's ven object. Many utilities enrol a VEN themselves, and refuse this."""
    with contextlib.suppress(RemoteError):
        await client.write("POST", "/vens", m.VenObject(ven_name=config.ven_name))


def configured_targets(context: Context, config: Upstream) -> set[str]:
    groups = (program.match.group_id for program in context.programs)
    named = (config.ven_name, config.ven_id, *config.group_ids, *config.party_ids, *config.resource_ids, *groups)
    return {name for name in named if name}


def own_targets(context: Context, config: Upstream, enrolment: Enrolment) -> frozenset[str]:
    """Returns every name by which an event or a request for reports may mean the broker."""
    points = (PORTFOLIO, *context.programs.ids)
    return enrolment.granted.union(enrolment.names, configured_targets(context, config), points)
