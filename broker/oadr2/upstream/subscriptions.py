"""The utility's report requests: taking them on, cancelling them, and offering what can be asked for."""

import contextlib
import logging
import time
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from broker import metrics
from broker.context import Context
from broker.errors import OadrError
from broker.oadr2 import wire
from broker.oadr2.mapping.replies import new_request_id
from broker.oadr2.mapping.report_utility import metadata, stored_reply, subscription_of
from broker.oadr2.upstream.vtn_client import UtilitySession
from broker.policy.metering.subscription import Specifier
from broker.services.ids import new_id
from broker.services.reporting import subscriptions
from broker.store import Conflict, Transaction
from broker.store.records.reports import ReportProgress

log = logging.getLogger(__name__)

_REPLY_TRAVELS_S = 0.5
"""How long a report waits for a reply that goes back on the utility's own request, which nothing acknowledges.

A utility that takes longer to act on the reply gets the report first. If it refuses that report, it is not sent again.
"""


async def offer(session: UtilitySession, answering: str | None = None, *, repeated: bool = False) -> None:
    """Raises UtilityError. Rule 311: the offer names a request only when it answers one.

    An offer is `repeated` for a utility that may have lost it. In case it has not, and does not ask again, the earlier
    requests go on until it refuses or replaces them.
    """
    context = session.context
    earlier = await context.store.reports.requests.all()
    reports = metadata(context.programs.ids, context.settings, context.clock.now())
    request_id = None if answering is None else wire.ReportRequestId(answering)
    message = wire.RegisterReport(new_request_id(), reports, session.ven_id, request_id)
    answer = await session.client.ask(message)
    requests = answer.message.requests if answer and isinstance(answer.message, wire.RegisteredReport) else ()
    # Rule 306: an offer cancels all requests but those for metadata.
    lapsed = [name for name, held in earlier.items() if held.subscription.specifier is not Specifier.METADATA]
    if repeated:
        await subscriptions.mark_lapsed(context, lapsed)
        lapsed = []
    await create(session, message.request_id, requests, lapsed=lapsed, fault=answer.fault if answer else "")


async def create(
    session: UtilitySession,
    request_id: wire.RequestId,
    requests: Sequence[wire.ReportRequest],
    *,
    lapsed: Collection[str] = (),
    fault: str = "",
    pushed: bool = False,
) -> wire.Message | None:
    """A request that cannot be served spoils no other: the reply names it, and lists those that are pending.

    `fault` says why further requests of the message could not be read.
    """
    context, table = session.context, session.context.store.reports.requests
    earlier = await table.all()
    lapsed = {*lapsed, *(name for name, progress in earlier.items() if _is_replaced(progress, requests))}
    held = {name: progress for name, progress in earlier.items() if name not in lapsed}
    response = _refusal(wire.Code.COMPLIANCE_ERROR, fault, request_id) if fault else wire.ok(request_id)
    accepted, changed = [], []
    async with context.store.transaction() as tx:
        table.delete(tx, lapsed)
        for request in requests:
            name = request.report_request_id
            try:
                progress = _admit(context, request, held, earlier.get(name))
            except OadrError as rejection:
                response = _refusal(rejection.code, f"request {name}: {rejection}", request_id)
                continue
            if progress is not held.get(name):
                held[name] = replace(progress, not_before=time.time() + _REPLY_TRAVELS_S * pushed, lapsed=False)
                changed.append(name)
            accepted.append(name)
        subscriptions.save(context, tx, held, changed)
        if not requests and not fault:
            return None
        reply = wire.CreatedReport(response, tuple(dict.fromkeys((*_pending(held), *accepted))), session.ven_id)
        return _deliver(context, tx, reply, accepted, pushed)


async def cancel(
    session: UtilitySession, message: wire.CancelReport, *, pushed: bool = False, confirm: bool = True
) -> wire.Message | None:
    context, table = session.context, session.context.store.reports.requests
    while True:
        held, response = await table.all(), wire.ok(message.request_id)
        with contextlib.suppress(Conflict):  # A report went out meanwhile.
            async with context.store.transaction() as tx:
                for name in dict.fromkeys(message.report_request_ids):
                    if not (progress := held.pop(name, None)):  # Rule 336.
                        response = _refusal(wire.Code.INVALID_ID, f"no report {name} is pending", message.request_id)
                    elif message.report_to_follow:  # Rule 345.
                        held[name] = replace(progress, final=True, not_before=time.time() + _REPLY_TRAVELS_S * pushed)
                        await context.store.reports.advance(tx, progress, held[name])
                    else:
                        subscriptions.end(context, tx, [name])
                context.store.reports.wake(tx)
                reply = wire.CanceledReport(response, _pending(held), session.ven_id)
                return _deliver(context, tx, reply, message.report_request_ids, pushed) if confirm else None


def _is_replaced(progress: ReportProgress, requests: Sequence[wire.ReportRequest]) -> bool:
    """Whether a lapsed request is asked for anew: under its ID, or as a periodic report of the same kind."""
    old = progress.subscription
    kind = wire.ReportSpecifierId(old.specifier.value)
    return progress.lapsed and any(
        each.report_request_id == old.id or (each.report_specifier_id == kind and each.report_back_duration)
        for each in requests
    )


def _admit(
    context: Context, request: wire.ReportRequest, held: Mapping[str, ReportProgress], earlier: ReportProgress | None
) -> ReportProgress:
    now, settings = context.clock.now().timestamp(), context.settings
    subscription, repaired = subscription_of(request, context.programs.ids, settings, now)
    if repaired:
        metrics.REPAIRS.labels("upstream", "r_id").inc()
    try:
        return subscriptions.admit(context, subscription, held, earlier)
    except subscriptions.SubscriptionIdInUse as error:  # Rule 322.
        raise OadrError(wire.Code.INVALID_ID, str(error)) from None
    except subscriptions.TooManySubscriptions as error:
        raise OadrError(wire.Code.INVALID_DATA, str(error)) from None


def _deliver(
    context: Context,
    tx: Transaction,
    reply: wire.CreatedReport | wire.CanceledReport,
    holds: Sequence[str],
    pushed: bool,
) -> wire.Message | None:
    """A reply that needs a request of its own is stored, so that it survives a failure and goes before any report."""
    if pushed:
        return reply
    context.store.reports.replies.put(tx, new_id("reply"), stored_reply(reply, holds, time.time()))
    return None


def _refusal(code: int, reason: str, request_id: wire.RequestId) -> wire.EiResponse:
    metrics.ERRORS.labels("upstream", str(int(code))).inc()
    log.warning("a report request was refused", extra={"error": f"{int(code)} {reason}"})
    return wire.EiResponse(code, str(reason), request_id)  # It is stored as sent, in English.


def _pending(held: Mapping[str, ReportProgress]) -> tuple[wire.ReportRequestId, ...]:
    """Rule 329."""
    return tuple(map(wire.ReportRequestId, subscriptions.pending(held)))
