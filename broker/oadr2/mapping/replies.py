"""Fresh request IDs, and the message in which an error answers each kind of request (rule 517)."""

import random
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from broker.errors import OadrError
from broker.oadr2 import wire

_Build = Callable[[Any, wire.EiResponse, wire.VenId | None, wire.VtnId], wire.Message]

_dice = random.Random()
"""A requestID need not be secret, and this takes no system call."""

_REPLIES: dict[type, _Build] = {
    wire.QueryRegistration: lambda _, error, ven, vtn: wire.CreatedPartyRegistration(error, vtn),
    wire.CreatePartyRegistration: lambda _, error, ven, vtn: wire.CreatedPartyRegistration(error, vtn),
    wire.CancelPartyRegistration: lambda m, error, ven, _: wire.CanceledPartyRegistration(
        error, m.registration_id, ven
    ),
    wire.RequestEvent: lambda _, error, ven, vtn: wire.DistributeEvent(new_request_id(), vtn, (), error),
    wire.CreateOpt: lambda m, error, *_: wire.CreatedOpt(error, m.opt_id),
    wire.CancelOpt: lambda m, error, *_: wire.CanceledOpt(error, m.opt_id),
    wire.RegisterReport: lambda _, error, ven, vtn: wire.RegisteredReport(error, ven_id=ven),
    wire.CreateReport: lambda _, error, ven, vtn: wire.CreatedReport(error, ven_id=ven),
    wire.UpdateReport: lambda _, error, ven, vtn: wire.UpdatedReport(error, ven_id=ven),
    wire.CancelReport: lambda _, error, ven, vtn: wire.CanceledReport(error, ven_id=ven),
}
_REPLIES_OF_A_VEN: dict[type, Callable[..., wire.Message]] = {
    wire.DistributeEvent: wire.CreatedEvent,  # Rule 35: the error, and no event responses.
    wire.CancelPartyRegistration: wire.CanceledPartyRegistration,
    wire.RequestReregistration: wire.Response,
    wire.RegisterReport: wire.RegisteredReport,
    wire.CreateReport: wire.CreatedReport,
    wire.UpdateReport: wire.UpdatedReport,
    wire.CancelReport: wire.CanceledReport,
}


def new_request_id() -> wire.RequestId:
    return wire.RequestId(f"req-{_dice.getrandbits(64):016x}")


def error_reply(
    request: wire.Message, rejection: OadrError, ven_id: wire.VenId | None, vtn_id: wire.VtnId
) -> wire.Message:
    error = wire.EiResponse(rejection.code, str(rejection), getattr(request, "request_id", wire.NO_REQUEST))
    build = _REPLIES.get(type(request))
    return build(request, error, ven_id, vtn_id) if build else wire.Response(error, ven_id)


def reply_to_invalid(invalid: wire.InvalidMessage, ven_id: wire.VenId) -> wire.Message | None:
    """Returns a VEN's answer to a polled request that it cannot read, or None if the message was no request."""
    build = _REPLIES_OF_A_VEN.get(invalid.message_type)
    error = wire.EiResponse(wire.Code.COMPLIANCE_ERROR, str(invalid), invalid.request_id)
    return build(error, ven_id=ven_id) if build else None


def with_fault(reply: wire.Message, fault: str) -> wire.Message:
    """Returns the reply with 459 and the reason why a part was not read, unless it reports an error already."""
    response: wire.EiResponse | None = getattr(reply, "response", None)
    if not (fault and response and response.ok):
        return reply
    error = wire.EiResponse(wire.Code.COMPLIANCE_ERROR, f"{fault}; the rest was taken", response.request_id)
    return replace(reply, response=error)  # type: ignore[arg-type]
