"""oadrPoll, as the VTN."""

from broker.context import Context
from broker.errors import Rejection
from broker.oadr2 import wire
from broker.oadr2.downstream import outbox, registration
from broker.oadr2.downstream.handler import Handler
from broker.store.records.sites import Visit

_OK = wire.ok()


async def poll(context: Context, visit: Visit, message: wire.Poll) -> wire.Message | bytes:
    if visit.xmpp_address:
        raise Rejection(wire.Code.COMPLIANCE_ERROR, "oadrPoll is not used over XMPP")  # Rule 507.
    if not visit.letters or not (draft := await outbox.next_draft(context, visit, polled=True)):
        if not visit.registration:
            raise registration.not_registered(visit)  # Rule 517, between two requests to register.
        return wire.Response(_OK, wire.VenId(visit.site.ven_id))
    await outbox.mark_sent(context, visit, draft)
    return draft.message


HANDLERS: dict[type, Handler] = {wire.Poll: poll}
