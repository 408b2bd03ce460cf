"""The opts that the utility has yet to get: when a programme is unavailable, and what the operator has declined."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime

from broker.context import Context
from broker.policy.programs.program import Program
from broker.policy.timeline import Window
from broker.services.ids import new_id
from broker.store.records.events import EventRecord
from broker.store.records.opts import SentOpt

_PROGRAM = "program "
_EVENT = "event "


@dataclass(frozen=True, slots=True)
class ProgramOptOut:
    """When a programme is unavailable. It replaces the last schedule with the same ID (rule 203)."""

    subject: str
    opt_id: str
    program: Program
    windows: tuple[Window, ...]


@dataclass(frozen=True, slots=True)
class OptCancellation:
    """Withdraws a programme's schedule."""

    subject: str
    opt_id: str


@dataclass(frozen=True, slots=True)
class EventOptOut:
    """The operator has declined one of the utility's events."""

    subject: str
    opt_id: str
    record: EventRecord


OptChange = ProgramOptOut | OptCancellation | EventOptOut
"""`subject` is the programme or event under which the store remembers what was sent."""


async def due_changes(context: Context) -> list[OptChange]:
    """What the utility must be sent for its opts to be up to date."""
    sent = await context.store.opts.sent.all()
    return [*await _program_changes(context, sent), *await _event_changes(context, sent)]


async def mark_sent(context: Context, change: OptChange) -> None:
    table = context.store.opts.sent
    async with context.store.transaction() as tx:
        match change:
            case ProgramOptOut():
                table.put(tx, change.subject, SentOpt(change.opt_id, change.windows))
            case EventOptOut():
                table.put(tx, change.subject, SentOpt(change.opt_id))
            case OptCancellation():
                table.delete(tx, [change.subject])


async def _program_changes(context: Context, sent: Mapping[str, SentOpt]) -> list[OptChange]:
    now = context.clock.now()
    unavailable = await context.store.opts.unavailable.all()
    programs = {f"{_PROGRAM}{program.id}": program for program in context.programs}
    changes: list[OptChange] = []
    # A programme that the policy no longer has is among those sent, and its schedule is withdrawn.
    for subject in sorted({*programs, *(subject for subject in sent if subject.startswith(_PROGRAM))}):
        program = programs.get(subject)
        before = sent.get(subject)
        windows = _still_to_come(unavailable.get(program.id, ()) if program else (), now)
        if windows == _still_to_come(before.windows if before else (), now):
            continue
        opt_id = before.opt_id if before else new_id("opt")
        if program and windows:
            changes.append(ProgramOptOut(subject, opt_id, program, windows))
        else:
            changes.append(OptCancellation(subject, opt_id))
    return changes


async def _event_changes(context: Context, sent: Mapping[str, SentOpt]) -> list[OptChange]:
    store = context.store
    responses = (await store.utility.responses.all()).values()
    # Rule 211: an event's opt is never cancelled. It is forgotten once the utility no longer lists the event.
    listed = {f"{_EVENT}{each.event_key}" for each in responses}
    if unlisted := [subject for subject in sent if subject.startswith(_EVENT) and subject not in listed]:
        async with store.transaction() as tx:
            store.opts.sent.delete(tx, unlisted)
    # Rule 206: an opt may name only an event that requires a response, and only after that response.
    declined = [each.event_key for each in responses if each.event_key and each.sent and not each.opt_in]
    return [
        EventOptOut(subject, new_id("opt"), record)
        for record in (await store.events.table.many(declined)).values()
        if record.withdrawn and (subject := f"{_EVENT}{record.key}") not in sent
    ]


def _still_to_come(windows: tuple[Window, ...], now: datetime) -> tuple[Window, ...]:
    return tuple(window for window in windows if window.end > now)
