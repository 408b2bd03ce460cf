"""Pushes a message of a site's outbox as OpenADR 2.0, over HTTP or XMPP.

After a failed push, a new message to that school waits out the back-off too, unless the school registers again.
"""

import contextlib
from collections.abc import Callable

from broker.context import Context
from broker.oadr2 import wire
from broker.oadr2.downstream.outbox import render
from broker.oadr2.downstream.vtn import Vtn
from broker.policy.site import Site
from broker.services.outbox import Outgoing
from broker.store.records.journal import Exchange
from broker.store.records.outbox import DeliveryMode
from broker.store.records.sites import SiteSnapshot
from broker.transport.exchange import HttpError, Link, TransportError

Route = Callable[[Site, str, str], Link]
"""The link to a site, from its registered address and profile. Raises TransportError."""


class VtnChannel:
    """The `PushChannel` of the 2.0 VTN."""

    def __init__(self, context: Context, vtn: Vtn, mode: DeliveryMode, route: Route) -> None:
        self._context = context
        self._vtn = vtn
        self._route = route
        self.mode = mode

    async def send(self, snapshot: SiteSnapshot, address: str, outgoing: Outgoing) -> bytes | None:
        message = render(self._context, snapshot.site, outgoing)
        profile = snapshot.profile if isinstance(message, wire.DistributeEvent) else "2.0b"  # 2.0a has only events.
        body = self._vtn.encode(message, profile, over_xmpp=self.mode is DeliveryMode.XMPP)
        problem = ""
        try:
            return await self._route(snapshot.site, address, profile).send(wire.service_of(message), body)
        except TransportError as error:
            problem = error.text
            raise
        finally:
            exchange = Exchange(self._context.clock.now(), wire.name_of(message), sent=body, error=problem)
            self._context.store.journal.note(snapshot.site.id, exchange)

    async def handle_reply(self, site: Site, reply: bytes) -> None:
        with contextlib.suppress(HttpError):
            await self._vtn.handle_reply(site, reply)
