"""oadrPoll, as the VTN."""

from broker.context import Context
from broker.errors import OadrError
from broker.oadr2 import wire
from broker.oadr2.downstream import registration
from broker.oadr2.downstream.handler import SiteHandler
from broker.oadr2.downstream.outbox import render
from broker.services import outbox
from broker.store.records.sites import SiteSnapshot

_OK = wire.ok()


async def poll(context: Context, snapshot: SiteSnapshot, message: wire.Poll) -> wire.Message:
    if snapshot.xmpp_address:
        raise OadrError(wire.Code.COMPLIANCE_ERROR, "oadrPoll is not used over XMPP")  # Rule 507.
    if not (outgoing := await outbox.next_outgoing(context, snapshot, polled=True)):
        if not snapshot.registration:
            raise registration.not_registered(snapshot)  # Rule 517, between two requests to register.
        return wire.Response(_OK, wire.VenId(snapshot.site.ven_id))
    reply = render(context, snapshot.site, outgoing, polled=True)
    await outbox.mark_sent(context, snapshot, outgoing)
    return reply


HANDLERS: dict[type, SiteHandler] = {wire.Poll: poll}
