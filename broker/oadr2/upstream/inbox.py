"""Routes what the utility sends, by poll or by push, to the service that answers it."""

import contextlib
import logging

from broker import metrics
from broker.errors import OadrError
from broker.i18n import Text
from broker.oadr2 import wire
from broker.oadr2.mapping.replies import error_reply, with_fault
from broker.oadr2.upstream import event, registration, report, subscriptions
from broker.oadr2.upstream.vtn_client import UtilityHandler, UtilitySession
from broker.store import Conflict
from broker.store.records.utility import Operation

log = logging.getLogger(__name__)

HANDLERS: dict[type, UtilityHandler] = {**registration.HANDLERS, **report.HANDLERS}

_ATTEMPTS = 8


async def receive(session: UtilitySession, decoded: wire.Decoded) -> wire.Message | None:
    try:
        _check_ids(session, decoded.message)
        reply = await _route_until_stored(session, decoded)
    except OadrError as error:
        return await refuse(session, decoded.message, error)
    name = wire.name_of(decoded.message)
    if decoded.fault:
        reason = Text("utility.message_refused", message=name, status=459, problem=decoded.fault)
        await session.health.refused(Operation.MESSAGES, reason, about=name)
        return reply and with_fault(reply, decoded.fault)
    await session.health.succeeded(Operation.MESSAGES, about=name)
    return reply


async def refuse(session: UtilitySession, message: wire.Message, error: OadrError) -> wire.Message:
    metrics.ERRORS.labels("upstream", str(error.code)).inc()
    name = wire.name_of(message)
    reason = Text("utility.message_refused", message=name, status=error.code, problem=error.text)
    await session.health.refused(Operation.MESSAGES, reason, about=name)
    return error_for(session, message, error)


def refuse_stranger(session: UtilitySession, message: wire.Message, sender: str | None) -> wire.Message:
    """The error for a peer that is not the utility. It omits the broker's venID, and is no failure of the link."""
    error = OadrError(wire.Code.NOT_AUTHORIZED, f"{wire.name_of(message)} came from {sender}, which is not the utility")
    metrics.ERRORS.labels("upstream", str(error.code)).inc()
    log.warning("refused", extra={"type": wire.name_of(message), "error": f"{error.code} {error}"})
    return _error(message, error, None, session.vtn_id)


def error_for(session: UtilitySession, message: wire.Message, error: OadrError) -> wire.Message:
    return _error(message, error, session.ven_id, session.vtn_id)


def _error(message: wire.Message, error: OadrError, ven_id: wire.VenId | None, vtn_id: wire.VtnId) -> wire.Message:
    """A request that only a VEN may make is not answered as a VTN would answer it (rules 23 and 401)."""
    if type(message) in (*HANDLERS, wire.CreateReport, wire.RegisteredReport):
        return error_reply(message, error, ven_id, vtn_id)
    request_id = getattr(message, "request_id", wire.NO_REQUEST)
    return wire.Response(wire.EiResponse(error.code, str(error), request_id), ven_id)


async def _route_until_stored(session: UtilitySession, decoded: wire.Decoded) -> wire.Message | None:
    for _ in range(_ATTEMPTS):
        with contextlib.suppress(Conflict):
            return await _route(session, decoded)
    raise Conflict


async def _route(session: UtilitySession, decoded: wire.Decoded) -> wire.Message | None:
    message = decoded.message
    if isinstance(message, wire.DistributeEvent):
        await event.distribute_event(session, message, decoded.unreadable_events, complete=not decoded.fault)
        return wire.Response(wire.ok(message.request_id), session.ven_id) if decoded.fault else None
    if isinstance(message, wire.CreateReport):
        return await subscriptions.create(
            session, message.request_id, message.requests, fault=decoded.fault, pushed=session.pushed
        )
    if isinstance(message, wire.RegisteredReport):
        return await subscriptions.create(session, message.response.request_id, message.requests, fault=decoded.fault)
    if not (handler := HANDLERS.get(type(message))):
        raise OadrError(wire.Code.COMPLIANCE_ERROR, f"a VTN does not send {wire.name_of(message)} unasked")
    return await handler(session, message)


def _check_ids(session: UtilitySession, message: wire.Message) -> None:
    """Rules 21, 304 and 400."""
    ven_id = getattr(message, "ven_id", None)
    if ven_id and ven_id != session.ven_id:
        raise OadrError(wire.Code.INVALID_ID, f"venID is {ven_id}, but this VEN is {session.ven_id}")
    vtn_id = session.vtn_id
    if isinstance(message, wire.DistributeEvent) and vtn_id and message.vtn_id != vtn_id:
        raise OadrError(wire.Code.INVALID_ID, f"vtnID is {message.vtn_id}, but {vtn_id} was expected")
