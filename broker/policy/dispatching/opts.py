"""Opt schedules: the times for which a school has said that it is in or out (rules 200 to 211)."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from dataclasses import replace as changed
from datetime import datetime, timedelta

from broker.policy.programs.market import normalise_context
from broker.policy.timeline import DAY, Window

KEEP_PAST = DAY * 400
_MOST_LAPSED = 64


@dataclass(frozen=True, slots=True)
class OptSchedule:
    opt_id: str
    opt_in: bool
    windows: tuple[Window, ...]
    received_at: datetime
    market_context: str = ""
    """The market context that it is for; empty for every context."""
    resources: tuple[str, ...] = ()
    """Whatever the target names besides the VEN itself; empty for the whole school."""
    lapsed: bool = False
    """Replaced or cancelled. Only its past is kept, for settlement."""


Opts = tuple[OptSchedule, ...]


def replace(opts: Opts, new: OptSchedule) -> Opts:
    """Rule 203: a schedule replaces the future of earlier ones of its type, for the resources that it names."""

    def is_replaced(old: OptSchedule) -> bool:
        return old.opt_in == new.opt_in and _applies(new, old.market_context) and _names_all_of(new, old)

    def narrowed(old: OptSchedule) -> OptSchedule:
        if old.opt_in != new.opt_in or not _applies(new, old.market_context) or is_replaced(old):
            return old
        return changed(old, resources=tuple(name for name in old.resources if name not in new.resources))

    # A school adds a date by sending its whole list again, and that must not make the other dates late.
    first_said = {window: old.received_at for old in opts if is_replaced(old) for window in old.windows}
    by_time: dict[datetime, list[Window]] = {} if new.windows else {new.received_at: []}
    for window in new.windows:
        by_time.setdefault(first_said.get(window, new.received_at), []).append(window)
    parts = (changed(new, windows=tuple(windows), received_at=at) for at, windows in by_time.items())
    return (*_lapse(tuple(map(narrowed, opts)), is_replaced, new.received_at), *parts)


def cancel(opts: Opts, opt_id: str, now: datetime) -> Opts | None:
    """Rule 204: ends every schedule with that ID. None when there is none, which rule 208 answers with 452."""
    if not any(old.opt_id == opt_id and not old.lapsed for old in opts):
        return None
    return _lapse(opts, lambda old: old.opt_id == opt_id, now)


def opted_out(opts: Sequence[OptSchedule], window: Window, market_context: str) -> bool:
    """Whether the school is out for any part of `window`. One resource out keeps the whole school out."""
    return any(_times_out(opts, window, market_context))


def opted_out_throughout(opts: Sequence[OptSchedule], window: Window, market_context: str) -> bool:
    left = [window]
    for _, out in _times_out(opts, window, market_context):
        left = _without(left, out)
    return not left


def opted_out_late(opts: Sequence[OptSchedule], window: Window, market_context: str, notice: timedelta) -> bool:
    """Whether all that keeps the school out of `window` was said with less than `notice`."""
    said = [schedule.received_at for schedule, _ in _times_out(opts, window, market_context)]
    return bool(said) and window.start - min(said) < notice


def _times_out(opts: Sequence[OptSchedule], window: Window, context: str) -> Iterator[tuple[OptSchedule, Window]]:
    """Rule 201 leaves precedence to the programme: here the later schedule wins, and the default is in."""
    for number, schedule in enumerate(opts):
        if schedule.opt_in or not _applies(schedule, context):
            continue
        out = [each for each in schedule.windows if each.overlaps(window)]
        for later in opts[number + 1 :] if out else ():
            if later.opt_in and _applies(later, context) and _names_all_of(later, schedule):
                for back_in in later.windows:
                    out = _without(out, back_in)
        yield from ((schedule, each) for each in out if each.overlaps(window))


def _applies(schedule: OptSchedule, context: str) -> bool:
    """Rule 205."""
    return not schedule.market_context or normalise_context(schedule.market_context) == normalise_context(context)


def _names_all_of(schedule: OptSchedule, other: OptSchedule) -> bool:
    return not schedule.resources or (bool(other.resources) and set(other.resources) <= set(schedule.resources))


def _without(windows: list[Window], hole: Window) -> list[Window]:
    sides = (
        side
        for each in windows
        for side in (Window(each.start, min(each.end, hole.start)), Window(max(each.start, hole.end), each.end))
    )
    return [side for side in sides if side.start < side.end]


def _lapse(opts: Opts, ends: Callable[[OptSchedule], bool], now: datetime) -> Opts:
    kept = []
    for old in opts:
        if old.lapsed or ends(old):
            recent = (each for each in old.windows if each.start < now and each.end > now - KEEP_PAST)
            old = changed(old, windows=tuple(Window(each.start, min(each.end, now)) for each in recent), lapsed=True)
        if old.windows or not old.lapsed:
            kept.append(old)
    too_old = [number for number, old in enumerate(kept) if old.lapsed][:-_MOST_LAPSED]
    return tuple(old for number, old in enumerate(kept) if number not in too_old)
