"""The event that one site gets, made from its dispatch and the event's template. A protocol only renders it."""

from dataclasses import replace
from datetime import datetime, timedelta
from typing import NamedTuple

from broker.policy.dispatching.dispatch import Dispatch
from broker.policy.event import EventKey
from broker.policy.events.full_event import (
    EventBaseline,
    EventStatus,
    EventTarget,
    FullEvent,
    SignalInterval,
    TargetKind,
)
from broker.policy.events.site_signals import level_signal, own_signals
from broker.policy.events.units import KILOWATT
from broker.policy.programs.program import Program
from broker.policy.site import Site
from broker.policy.timeline import SECOND, ZERO, Window, spans_of


class Precedence(NamedTuple):
    """Sorts a site's events as rule 15 lists them: the active ones by priority, then the rest by start."""

    completed: bool
    pending: bool
    priority: float
    start: datetime
    event_id: str


def event_id_of(event_key: EventKey, dispatch: Dispatch) -> str:
    """The ID by which a site knows its dispatch."""
    return f"evt-{event_key}-{dispatch.serial}-{dispatch.site_id}"


def site_event(
    template: FullEvent,
    program: Program,
    site: Site,
    event_key: EventKey,
    dispatch: Dispatch,
    now: datetime,
    *,
    levels_only: bool,
) -> FullEvent:
    """The event as it stands at `now`. It targets the site alone, and its quantities are the site's own.

    With `levels_only`, its one signal is a SIMPLE level.
    """
    window = dispatch.window
    duration = ZERO if window.open_ended else window.end - window.start
    status = _status(dispatch, template.ramp_up, window, now)
    elapsed = now - window.start if status is EventStatus.ACTIVE else None
    if levels_only:
        signals = [level_signal(template, program, site, dispatch, elapsed)]
    else:
        signals = own_signals(template, program, dispatch, elapsed)
    notice = max((window.start - dispatch.issued_at) // SECOND * SECOND, ZERO)
    passed = [moment for moment in turning_points(dispatch, template.ramp_up, every_step=True) if moment <= now]
    devices = [target for target in template.targets if target.kind is TargetKind.DEVICE]
    # A number in an event that is split may be the whole portfolio's, and there is no telling the site's share of it.
    extras = [each for each in template.extra_payloads if program.strategy != "split" or not each.has_numbers]
    return FullEvent(
        event_id=event_id_of(event_key, dispatch),
        name=template.name,
        modification_number=dispatch.modification,
        modified_at=dispatch.changed_at if dispatch.modification else None,
        modification_reason=dispatch.reason.text if dispatch.modification else None,
        priority=template.priority,
        market_context=template.market_context,
        created_at=max([dispatch.changed_at, *passed]),  # Rule 115: renewed whenever anything in it changes.
        status=status,
        test=template.test,
        test_label=template.test_label,
        comment=template.comment,
        start=window.start,
        duration=duration,
        start_after=template.start_after,
        notification=notice if template.notification is None else template.notification,  # Rule 105.
        ramp_up=template.ramp_up,
        recovery=template.recovery,
        signals=tuple(signals),
        extra_payloads=tuple(extras),
        baseline=None if levels_only else _baseline(template.baseline, dispatch, duration),
        targets=(EventTarget(TargetKind.VEN, site.ven_id), *devices),
    )


def turning_points(dispatch: Dispatch, ramp_up: timedelta | None, every_step: bool) -> list[datetime]:
    """When a site's event turns near and active, and with `every_step` whenever its value changes or it ends."""
    if dispatch.cancelled:
        return []
    moments = [dispatch.start - max(ramp_up or ZERO, ZERO), dispatch.start]
    return [*moments, *(span.end for span in spans_of(dispatch.start, dispatch.steps))] if every_step else moments


def precedence(event: FullEvent, now: datetime) -> Precedence:
    """A site's event's place in its list. A cancelled one keeps the place that it had."""
    pending = now < event.start
    priority = 0 if pending else event.priority or float("inf")
    return Precedence(event.status is EventStatus.COMPLETED, pending, priority, event.start, event.event_id)


def _status(dispatch: Dispatch, ramp_up: timedelta | None, window: Window, now: datetime) -> EventStatus:
    """The status by rules 10, 13 and 47."""
    if dispatch.cancelled:
        return EventStatus.CANCELLED
    if now >= window.start:
        return EventStatus.COMPLETED if now >= window.end else EventStatus.ACTIVE
    return EventStatus.NEAR if now >= window.start - (ramp_up or ZERO) else EventStatus.FAR


def _baseline(given: EventBaseline | None, dispatch: Dispatch, duration: timedelta) -> EventBaseline | None:
    """The site's own baseline, once it has one, in place of the utility's, which is the whole portfolio's."""
    if not given or dispatch.baseline_kw is None:
        return None
    intervals = (SignalInterval(duration, dispatch.baseline_kw),)
    return replace(given, start=dispatch.start, duration=duration, intervals=intervals, resource_ids=(), unit=KILOWATT)
