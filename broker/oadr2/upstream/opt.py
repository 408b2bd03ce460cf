"""EiOpt, as the VEN: tells the utility when a programme is unavailable, or the operator has declined an event."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime
from functools import partial

from broker.oadr2 import wire
from broker.oadr2.mapping.replies import new_id, new_request_id
from broker.oadr2.upstream.vtn_client import RemoteError, UtilitySession, once
from broker.policy.programs.program import Program
from broker.policy.timeline import ZERO, Window
from broker.store.records.opts import SentOpt

_Change = tuple[str, wire.CreateOpt | wire.CancelOpt, SentOpt | None]
_PROGRAM, _EVENT = "program ", "event "


async def send_changes(session: UtilitySession) -> bool:
    """Not every VTN has EiOpt. The operator sees a refusal, and the same opt is not sent again."""
    told = await session.context.store.opts.told.all()
    changes = [*await _programs(session, told), *await _events(session, told)]
    refusals = []
    for subject, message, now_told in changes:
        try:
            async with once(partial(_remember, session, subject, now_told)):
                await session.client.ask(message)
        except RemoteError as error:
            refusals.append(error)
    if refusals:
        raise refusals[0]
    return bool(changes)


async def _remember(session: UtilitySession, subject: str, told: SentOpt | None) -> None:
    store = session.context.store
    async with store.transaction() as tx:
        if told:
            store.opts.told.put(tx, subject, told)
        else:
            store.opts.told.delete(tx, [subject])


async def _programs(session: UtilitySession, told: Mapping[str, SentOpt]) -> list[_Change]:
    context, now = session.context, session.context.clock.now()
    wanted = await context.store.opts.unavailable.all()
    programs = {f"{_PROGRAM}{program.id}": program for program in context.programs}
    changes: list[_Change] = []
    # A programme that the policy no longer has is among those told, and its schedule is withdrawn.
    for subject in sorted({*programs, *(subject for subject in told if subject.startswith(_PROGRAM))}):
        program, before = programs.get(subject), told.get(subject)
        windows = _still_to_come(wanted.get(program.id, ()) if program else (), now)
        if windows == _still_to_come(before.windows if before else (), now):
            continue
        opt_id = wire.OptId(before.opt_id if before else new_id("opt"))
        if program and windows:  # Rule 203: the new schedule replaces the last.
            changes.append((subject, _schedule(session, program, opt_id, windows), SentOpt(opt_id, windows)))
        else:
            changes.append((subject, wire.CancelOpt(new_request_id(), opt_id, session.ven_id), None))
    return changes


async def _events(session: UtilitySession, told: Mapping[str, SentOpt]) -> list[_Change]:
    store = session.context.store
    owed = await store.utility.owed.all()
    # Rule 206: only an event that wants answers may be qualified, and only after its oadrCreatedEvent.
    declined = [each.event_key for each in owed.values() if each.event_key and each.sent and not each.opt_in]
    changes: list[_Change] = []
    for record in (await store.events.table.many(declined)).values():
        if record.withdrawn and (subject := f"{_EVENT}{record.key}") not in told:
            opt_id = wire.OptId(new_id("opt"))
            named = wire.QualifiedEventId(record.event_id, record.modification_number)
            changes.append((subject, replace(_opt_out(session, opt_id), event=named), SentOpt(opt_id)))
    # Rule 211: such an opt is never cancelled. It is forgotten once the utility no longer lists its event.
    for subject in told.keys() - {f"{_EVENT}{each.event_key}" for each in owed.values()}:
        if subject.startswith(_EVENT):
            await _remember(session, subject, None)
    return changes


def _schedule(
    session: UtilitySession, program: Program, opt_id: wire.OptId, windows: tuple[Window, ...]
) -> wire.CreateOpt:
    """Aimed at the programme by whatever its events are known by, so that it leaves the others alone."""
    match = program.match
    target = wire.Target(
        ven_ids=(session.ven_id,),
        end_device_assets=(match.mrid,) if match.mrid else (),
        group_ids=(match.group_id,) if match.group_id and not match.mrid else (),
    )
    if not (match.mrid or match.group_id) and len(session.context.programs) > 1:
        target = replace(target, resource_ids=(program.id,))
    spans = tuple(wire.TimeSpan(each.start, ZERO if each.open_ended else each.end - each.start) for each in windows)
    return replace(_opt_out(session, opt_id), market_context=match.market_context, windows=spans, target=target)


def _opt_out(session: UtilitySession, opt_id: wire.OptId) -> wire.CreateOpt:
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
