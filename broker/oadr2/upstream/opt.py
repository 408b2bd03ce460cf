"""EiOpt, as the VEN: tells the utility when a programme is unavailable, or the operator has declined an event."""

from dataclasses import replace
from functools import partial

from broker.oadr2 import wire
from broker.oadr2.mapping.replies import new_request_id
from broker.oadr2.upstream.vtn_client import UtilitySession, once
from broker.policy.timeline import ZERO
from broker.services.utility import opts
from broker.services.utility.errors import RemoteError


async def send_changes(session: UtilitySession) -> bool:
    """Sends the opts that are due, and returns whether there were any.

    Not every VTN has EiOpt. The operator sees a refusal, and the same opt is not sent again.
    """
    changes = await opts.due_changes(session.context)
    refusals = []
    for change in changes:
        try:
            async with once(partial(opts.mark_sent, session.context, change)):
                await session.client.ask(_message(session, change))
        except RemoteError as error:
            refusals.append(error)
    if refusals:
        raise refusals[0]
    return bool(changes)


def _message(session: UtilitySession, change: opts.OptChange) -> wire.CreateOpt | wire.CancelOpt:
    match change:
        case opts.ProgramOptOut():
            return _schedule(session, change)
        case opts.EventOptOut(record=record):
            event = wire.QualifiedEventId(wire.EventId(record.event_id), record.modification_number)
            return replace(_opt_out(session, change.opt_id), event=event)
        case opts.OptCancellation():
            return wire.CancelOpt(new_request_id(), wire.OptId(change.opt_id), session.ven_id)


def _schedule(session: UtilitySession, change: opts.ProgramOptOut) -> wire.CreateOpt:
    """A schedule that targets the programme by whatever its events are known by, so that it leaves the others alone."""
    match = change.program.match
    target = wire.Target(
        ven_ids=(session.ven_id,),
        end_device_assets=(match.mrid,) if match.mrid else (),
        group_ids=(match.group_id,) if match.group_id and not match.mrid else (),
    )
    if not (match.mrid or match.group_id) and len(session.context.programs) > 1:
        target = replace(target, resource_ids=(change.program.id,))
    spans = [wire.TimeSpan(each.start, ZERO if each.open_ended else each.end - each.start) for each in change.windows]
    opt_out = _opt_out(session, change.opt_id)
    return replace(opt_out, market_context=match.market_context, windows=tuple(spans), target=target)


def _opt_out(session: UtilitySession, opt_id: str) -> wire.CreateOpt:
    return wire.CreateOpt(
        request_id=new_request_id(),
        opt_id=wire.OptId(opt_id),
        opt_type=wire.OptType.OPT_OUT,
        opt_reason="notParticipating",
        ven_id=session.ven_id,
        created_at=session.context.clock.now(),
        target=wire.Target(ven_ids=(session.ven_id,)),
    )
