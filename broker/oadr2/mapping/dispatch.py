"""Writes a dispatch as the event that its school receives."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import accumulate

from broker.errors import OadrError
from broker.oadr2 import wire
from broker.oadr2.mapping.event import is_simple, kw_per_unit, main_signal
from broker.policy.dispatching.dispatch import Dispatch
from broker.policy.dispatching.levels import simple_level
from broker.policy.programs.program import Program
from broker.policy.site import Site
from broker.policy.timeline import SECOND, ZERO, Span, Step, Window, clip, spans_of, steps_of


def event_id_of(event_key: str, dispatch: Dispatch) -> wire.EventId:
    return wire.EventId(f"evt-{event_key}-{dispatch.serial}-{dispatch.site_id}")


def school_event(
    template: wire.EiEvent,
    program: Program,
    site: Site,
    event_key: str,
    dispatch: Dispatch,
    profile: str,
    now: datetime,
) -> wire.EiEvent:
    """It targets the school alone, and its quantities are the school's own."""
    window = dispatch.window
    duration = ZERO if window.open_ended else window.end - window.start
    status = _status(dispatch, template.ramp_up, window, now)
    active_at = now - window.start if status is wire.EventStatus.ACTIVE else None
    as_levels = profile == "2.0a" or site.signals == "simple"
    if as_levels:
        name = "simple" if profile == "2.0a" else "SIMPLE"
        signals = _simple_signals(name, template, program, site, dispatch, active_at)
    else:
        signals = _signals(template, program, dispatch, active_at)
    notice = max((window.start - dispatch.issued_at) // SECOND * SECOND, ZERO)
    passed = [moment for moment in turning_points(dispatch, template.ramp_up, every_step=True) if moment <= now]
    return wire.EiEvent(
        event_id=event_id_of(event_key, dispatch),
        modification_number=dispatch.modification,
        modified_at=dispatch.changed_at if dispatch.modification else None,
        modification_reason=dispatch.reason.text if dispatch.modification else None,
        priority=template.priority,
        market_context=template.market_context,
        created_at=max([dispatch.changed_at, *passed]),  # Rule 115: renewed whenever anything in it changes.
        status=status,
        test_event=template.test_event,
        vtn_comment=template.vtn_comment,
        start=window.start,
        duration=duration,
        start_after=template.start_after,
        notification=notice if template.notification is None else template.notification,  # Rule 105.
        ramp_up=template.ramp_up,
        recovery=template.recovery,
        signals=signals,
        baseline=None if as_levels else _baseline(template.baseline, dispatch, duration),
        target=wire.Target(ven_ids=(wire.VenId(site.ven_id),), end_device_assets=template.target.end_device_assets),
    )


def turning_points(dispatch: Dispatch, ramp_up: timedelta | None, every_step: bool) -> list[datetime]:
    """When its status turns near and active, and with `every_step` whenever its value changes or it ends."""
    if dispatch.cancelled:
        return []
    moments = [dispatch.start - max(ramp_up or ZERO, ZERO), dispatch.start]
    return [*moments, *(span.end for span in spans_of(dispatch.start, dispatch.steps))] if every_step else moments


def precedence(event: wire.EiEvent, now: datetime) -> tuple[bool, bool, float, datetime, str]:
    """Rule 15: active events by priority, then the rest by start. A cancelled one keeps its place."""
    pending, completed = now < event.start, event.status is wire.EventStatus.COMPLETED
    return completed, pending, 0 if pending else event.priority or float("inf"), event.start, event.event_id


def _status(dispatch: Dispatch, ramp_up: timedelta | None, window: Window, now: datetime) -> wire.EventStatus:
    """Rules 10, 13 and 47."""
    if dispatch.cancelled:
        return wire.EventStatus.CANCELLED
    if now >= window.start:
        return wire.EventStatus.COMPLETED if now >= window.end else wire.EventStatus.ACTIVE
    return wire.EventStatus.NEAR if now >= window.start - (ramp_up or ZERO) else wire.EventStatus.FAR


def _signals(
    template: wire.EiEvent, program: Program, dispatch: Dispatch, active_at: timedelta | None
) -> tuple[wire.Signal, ...]:
    main = _main(template, program)
    own = _scaled(dispatch.steps, 1 / kw_per_unit(main))

    def steps(signal: wire.Signal) -> Sequence[Step]:
        if signal is main:
            return own
        fitted = _fitted(template, signal, dispatch)
        # Any other amount is the portfolio's too, and is shared as the main one is.
        kind = signal.unit.kind if signal.unit and program.strategy == "split" else ""
        if kind.startswith("power"):
            return _shared(dispatch.start, fitted, own, _fitted(template, main, dispatch))
        if kind.startswith("energy"):  # An amount for a whole interval, which cannot be cut.
            whole = _mean(_fitted(template, main, dispatch))
            return _scaled(fitted, _mean(own) / whole if whole else 0)
        return fitted

    return tuple(_signal(signal, steps(signal), active_at) for signal in template.signals)


def _simple_signals(
    name: str, template: wire.EiEvent, program: Program, site: Site, dispatch: Dispatch, active_at: timedelta | None
) -> tuple[wire.Signal, ...]:
    """Rule 7: one SIMPLE signal. The utility's own is passed on, unless the school has a share to be told."""
    main = _main(template, program)
    given = None if program.strategy == "split" else next(filter(is_simple, template.signals), None)
    steps: Sequence[Step]
    if given:
        steps = dispatch.steps if given is main else _fitted(template, given, dispatch)
    else:
        levels = (simple_level(program, site, step.value, main.type, dispatch.baseline_kw) for step in dispatch.steps)
        steps = [Step(step.duration, level) for step, level in zip(dispatch.steps, levels, strict=True)]
    return (_signal(wire.Signal(name, wire.SignalType.LEVEL, main.signal_id, ()), steps, active_at),)


def _main(template: wire.EiEvent, program: Program) -> wire.Signal:
    try:
        return main_signal(template, program)
    except OadrError:  # The policy has changed since. The event must still be written, to be cancelled.
        return template.signals[0]


def _signal(signal: wire.Signal, steps: Sequence[Step], active_at: timedelta | None) -> wire.Signal:
    assets = signal.target.end_device_assets if signal.target else ()
    return wire.Signal(
        signal.name,
        wire.SignalType.LEVEL if is_simple(signal) else signal.type,  # Rule 116.
        signal.signal_id,
        tuple(wire.Interval(step.duration, step.value, str(number)) for number, step in enumerate(steps)),
        signal.unit,
        wire.Target(end_device_assets=assets) if assets else None,  # Rule 111.
        0.0 if active_at is None else _value_at(steps, active_at),  # Rules 14 and 29.
    )


def _value_at(steps: Sequence[Step], elapsed: timedelta) -> float:
    ends = list(accumulate(step.duration for step in steps))
    return steps[min(bisect_right(ends, elapsed), len(steps) - 1)].value


def _fitted(template: wire.EiEvent, signal: wire.Signal, dispatch: Dispatch) -> Sequence[Step]:
    """The signal over the dispatch's time, which differs for a school recruited late or already under way."""
    spans = spans_of(template.start, [Step(each.duration or ZERO, each.value) for each in signal.intervals])
    window = dispatch.window
    spans[0] = replace(spans[0], start=min(spans[0].start, window.start))
    spans[-1] = replace(spans[-1], end=max(spans[-1].end, window.end))
    return steps_of(clip(spans, window.start, window.end))


def _shared(start: datetime, steps: Sequence[Step], own: Sequence[Step], whole: Sequence[Step]) -> Sequence[Step]:
    """`steps` times `own` over `whole` at each moment, so that a new share leaves the past alone (rule 20)."""
    spans, wholes = spans_of(start, steps), spans_of(start, whole)
    return steps_of(
        [
            Span(span.start, span.end, _times(span.value, abs(share.value / total.value) if total.value else 0))
            for share in spans_of(start, own)
            for total in clip(wholes, share.start, share.end)
            for span in clip(spans, total.start, total.end)
        ]
    )


def _scaled(steps: Sequence[Step], factor: float) -> Sequence[Step]:
    return steps if factor == 1 else [Step(step.duration, _times(step.value, factor)) for step in steps]


def _times(value: float, factor: float) -> float:
    # Twelve digits drop the noise of the multiplication, and nothing that a meter could show.
    return float(f"{value * factor:.12g}")


def _mean(steps: Sequence[Step]) -> float:
    weights = [step.duration.total_seconds() or 1 for step in steps]
    return sum(abs(step.value) * weight for step, weight in zip(steps, weights, strict=True)) / sum(weights)


def _baseline(given: wire.Baseline | None, dispatch: Dispatch, duration: timedelta) -> wire.Baseline | None:
    """The utility's baseline is the whole portfolio's. A school is sent its own in that place, once it has one."""
    if not given or dispatch.baseline_kw is None:
        return None
    intervals = (wire.Interval(duration, dispatch.baseline_kw, "0"),)
    return replace(given, start=dispatch.start, duration=duration, intervals=intervals, resource_ids=(), unit=wire.KW)
