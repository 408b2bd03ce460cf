"""The type of a message's handler, and the plainest reply."""

from collections.abc import Awaitable, Callable
from typing import Any

from broker.context import Context
from broker.oadr2 import wire
from broker.store.records.sites import SiteSnapshot

SiteHandler = Callable[[Context, SiteSnapshot, Any], Awaitable[wire.Message]]
"""Returns the reply, or raises OadrError. It is run again after a Conflict."""


def acknowledgement(snapshot: SiteSnapshot, request_id: wire.RequestId) -> wire.Response:
    return wire.Response(wire.ok(request_id), wire.VenId(snapshot.site.ven_id))
