"""Routes what the utility sends, by poll or by push, to the service that answers it."""

import contextlib
import logging

from broker import metrics, wire
from broker.errors import Rejection
from broker.store import Conflict
from broker.translate.replies import error_reply, name_of
from broker.upstream import event, registration, report
from broker.upstream.link import Handler, Session

log = logging.getLogger(__name__)

HANDLERS: dict[type, Handler] = {**registration.HANDLERS, **report.HANDLERS}

_ATTEMPTS = 8


async def receive(session: Session, decoded: wire.Decoded) -> wire.Message | None:
    try:
        _check_ids(session, decoded.message)
        for _ in range(_ATTEMPTS):
            with contextlib.suppress(Conflict):
                return await _route(session, decoded)
        raise Conflict
    except Rejection as rejection:
        return refuse(session, decoded.message, rejection)


def refuse(session: Session, message: wire.Message, rejection: Rejection) -> wire.Message:
    metrics.ERRORS.labels("upstream", str(rejection.code)).inc()
    log.warning("refused", extra={"type": name_of(message), "error": f"{rejection.code} {rejection}"})
    return error_reply(message, rejection, session.ven_id, session.registration.vtn_id)


async def _route(session: Session, decoded: wire.Decoded) -> wire.Message | None:
    message = decoded.message
    if isinstance(message, wire.DistributeEvent):
        await event.distribute_event(session, message, decoded.unreadable_events)
        return None
    if not (handler := HANDLERS.get(type(message))):
        raise Rejection(wire.Code.COMPLIANCE_ERROR, f"a VTN does not send {name_of(message)} unasked")
    return await handler(session, message)


def _check_ids(session: Session, message: wire.Message) -> None:
    """Rules 21, 304 and 400."""
    ven_id = getattr(message, "ven_id", None)
    if ven_id and ven_id != session.ven_id:
        raise Rejection(wire.Code.INVALID_ID, f"venID is {ven_id}, but this VEN is {session.ven_id}")
    if isinstance(message, wire.DistributeEvent) and message.vtn_id != session.registration.vtn_id:
        raise Rejection(
            wire.Code.INVALID_ID, f"vtnID is {message.vtn_id}, but {session.registration.vtn_id} was expected"
        )
