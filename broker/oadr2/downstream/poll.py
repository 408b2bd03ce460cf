"""oadrPoll, as the VTN."""

from broker.context import Context
from broker.errors import OadrError
from broker.oadr2 import wire
from broker.oadr2.downstream import outbox, registration
from broker.oadr2.downstream.handler import Handler
from broker.store.records.sites import SiteSnapshot

_OK = wire.ok()


async def poll(context: Context, snapshot: SiteSnapshot, message: wire.Poll) -> wire.Message | bytes:
    if snapshot.xmpp_address:
        raise OadrError(wire.Code.COMPLIANCE_ERROR, "oadrPoll is not used over XMPP")  # Rule 507.
    if not snapshot.letters or not (draft := await outbox.next_outgoing(context, snapshot, polled=True)):
        if not snapshot.registration:
            raise registration.not_registered(snapshot)  # Rule 517, between two requests to register.
        return wire.Response(_OK, wire.VenId(snapshot.site.ven_id))
    await outbox.mark_sent(context, snapshot, draft)
    return draft.message


HANDLERS: dict[type, Handler] = {wire.Poll: poll}
