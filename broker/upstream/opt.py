"""EiOpt, as the VEN: tells the utility when a programme is unavailable, or the operator has declined an event."""

from collections.abc import AsyncIterator
from dataclasses import replace
from datetime import datetime

from broker import wire
from broker.policy.program import Program
from broker.policy.timeline import Window
from broker.store.opts import Told
from broker.translate.event import ZERO
from broker.translate.replies import new_id, new_request_id
from broker.upstream.link import Declined, Session

_Change = tuple[str, wire.CreateOpt | wire.CancelOpt, Told | None]


async def send_changes(session: Session) -> bool:
    store, spoke = session.context.store, False
    async for subject, message, told in _changes(session):
        declined = None
        try:
            await session.line.ask(message)
        except Declined as error:
            declined = error  # Not every VTN has EiOpt. The operator sees that, and it is not sent again.
        async with store.transaction() as tx:
            if told:
                store.opts.told.put(tx, subject, told)
            else:
                store.opts.told.delete(tx, [subject])
        if declined:
            raise declined
        spoke = True
    return spoke


async def _changes(session: Session) -> AsyncIterator[_Change]:
    context = session.context
    wanted, told = await context.store.opts.unavailable.all(), await context.store.opts.told.all()
    now = context.clock.now()
    for program in context.programs:
        subject = f"program {program.id}"
        windows, before = _still_to_come(wanted.get(program.id, ()), now), told.get(subject)
        if windows == _still_to_come(before.windows if before else (), now):
            continue
        opt_id = before.opt_id if before else wire.OptId(new_id("opt"))
        if windows:  # Rule 203: the new schedule replaces the last.
            yield subject, _schedule(session, program, opt_id, windows), Told(opt_id, windows)
        else:
            yield subject, wire.CancelOpt(new_request_id(), opt_id, session.ven_id), None
    owed = await context.store.utility.owed.all()
    # Rule 206: only an event that wants answers may be qualified, and only after its oadrCreatedEvent.
    declined = [each.event_key for each in owed.values() if each.event_key and each.sent and not each.opt_in]
    for record in (await context.store.events.table.many(declined)).values():
        if record.withdrawn and (subject := f"event {record.key}") not in told:
            opt_id = wire.OptId(new_id("opt"))
            named = wire.QualifiedEventId(record.event_id, record.modification_number)
            yield subject, replace(_opt_out(session, opt_id), event=named), Told(opt_id)


def _schedule(session: Session, program: Program, opt_id: wire.OptId, windows: tuple[Window, ...]) -> wire.CreateOpt:
    """Aimed at the programme by whatever its events are known by, so that it leaves the others alone."""
    match = program.match
    target = wire.Target(
        ven_ids=(session.ven_id,),
        end_device_assets=(match.mrid,) if match.mrid else (),
        group_ids=(match.group_id,) if match.group_id and not match.mrid else (),
    )
    if not (match.mrid or match.group_id) and len(session.context.programs) > 1:
        target = replace(target, resource_ids=(program.id,))
    spans = tuple(wire.Window(each.start, ZERO if each.open_ended else each.end - each.start) for each in windows)
    return replace(_opt_out(session, opt_id), market_context=match.market_context, windows=spans, target=target)


def _opt_out(session: Session, opt_id: wire.OptId) -> wire.CreateOpt:
    return wire.CreateOpt(
        request_id=new_request_id(),
        opt_id=opt_id,
        opt_type=wire.OptType.OPT_OUT,
        opt_reason="notParticipating",
        ven_id=session.ven_id,
        created_at=session.context.clock.now(),
        target=wire.Target(ven_ids=(session.ven_id,)),
    )


def _still_to_come(windows: tuple[Window, ...], now: datetime) -> tuple[Window, ...]:
    return tuple(window for window in windows if window.end > now)
