"""oadrPoll, as the VTN."""

from dataclasses import replace

from broker import wire
from broker.context import Context
from broker.downstream import letters
from broker.downstream.handler import Handler
from broker.errors import Rejection
from broker.store.sites import Visit

_OK = wire.ok()


async def poll(context: Context, visit: Visit, message: wire.Poll) -> wire.Message | bytes:
    if visit.xmpp_address:
        raise Rejection(wire.Code.COMPLIANCE_ERROR, "oadrPoll is not used over XMPP")  # Rule 507.
    if not visit.letters or not (draft := await letters.next_draft(context, visit)):
        return wire.Response(_OK, wire.VenId(visit.site.ven_id))
    await letters.mark_sent(context, visit, draft)
    # Rule 40: events sent in answer to a poll carry an eiResponse.
    return draft.message if isinstance(draft.message, bytes) else replace(draft.message, response=_OK)


HANDLERS: dict[type, Handler] = {wire.Poll: poll}
