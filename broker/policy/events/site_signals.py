"""The signals of one site's event: the utility's own with the site's quantities, or a SIMPLE level."""

from bisect import bisect_right
from collections.abc import Sequence
from datetime import datetime, timedelta
from itertools import accumulate

from msgspec import structs

from broker.policy.dispatching.dispatch import Dispatch
from broker.policy.dispatching.levels import simple_level
from broker.policy.events.full_event import EventSignal, FullEvent, SignalInterval, SignalType, TargetKind
from broker.policy.events.main_signal import main_signal
from broker.policy.programs.program import Program
from broker.policy.rejection import Rejected
from broker.policy.site import Site
from broker.policy.timeline import ZERO, Span, Step, clip, spans_of, steps_of


def own_signals(
    template: FullEvent, program: Program, dispatch: Dispatch, elapsed: timedelta | None
) -> list[EventSignal]:
    """Every signal of the template, with the site's share of each amount. `elapsed` is None unless it is active."""
    main = _main(template, program)
    own = _scaled(dispatch.steps, 1 / main.kw_per_unit)

    def steps(signal: EventSignal) -> Sequence[Step]:
        if signal is main:
            return own
        fitted = _fitted(template, signal, dispatch)
        if not signal.unit or program.strategy != "split":
            return fitted
        # Any other amount is the portfolio's too, and is shared as the main one is.
        if signal.unit.dimension.is_power:
            return _shared(dispatch.start, fitted, own, _fitted(template, main, dispatch))
        if signal.unit.dimension.is_energy:  # An amount for a whole interval, which cannot be cut.
            whole = _mean(_fitted(template, main, dispatch))
            return _scaled(fitted, _mean(own) / whole if whole else 0)
        return fitted

    return [_with_steps(signal, steps(signal), elapsed) for signal in template.signals]


def level_signal(
    template: FullEvent, program: Program, site: Site, dispatch: Dispatch, elapsed: timedelta | None
) -> EventSignal:
    """One SIMPLE signal (rule 7). The utility's own is passed on, unless the level must stand for a share."""
    main = _main(template, program)
    given = None if program.strategy == "split" else next((each for each in template.signals if each.is_simple), None)
    steps: Sequence[Step]
    if given:
        steps = dispatch.steps if given is main else _fitted(template, given, dispatch)
    else:
        levels = (simple_level(program, site, step.value, main.type, dispatch.baseline_kw) for step in dispatch.steps)
        steps = [Step(step.duration, level) for step, level in zip(dispatch.steps, levels, strict=True)]
    return _with_steps(EventSignal("SIMPLE", SignalType.LEVEL, main.signal_id, ()), steps, elapsed)


def _main(template: FullEvent, program: Program) -> EventSignal:
    try:
        return main_signal(template, program)
    except Rejected:  # The policy has changed since. The event must still be written, to be cancelled.
        return template.signals[0]


def _with_steps(signal: EventSignal, steps: Sequence[Step], elapsed: timedelta | None) -> EventSignal:
    return EventSignal(
        signal.name,
        SignalType.LEVEL if signal.is_simple else signal.type,  # Rule 116.
        signal.signal_id,
        tuple(SignalInterval(step.duration, step.value) for step in steps),
        signal.unit,
        tuple(target for target in signal.targets if target.kind is TargetKind.DEVICE),  # Rule 111.
        0.0 if elapsed is None else _value_at(steps, elapsed),  # Rules 14 and 29.
        signal.payload_type,
    )


def _value_at(steps: Sequence[Step], elapsed: timedelta) -> float:
    ends = list(accumulate(step.duration for step in steps))
    return steps[min(bisect_right(ends, elapsed), len(steps) - 1)].value


def _fitted(template: FullEvent, signal: EventSignal, dispatch: Dispatch) -> Sequence[Step]:
    """The signal over the dispatch's time, which differs for a school recruited late or already under way."""
    spans = spans_of(template.start, [Step(each.duration or ZERO, each.value) for each in signal.intervals])
    window = dispatch.window
    spans[0] = structs.replace(spans[0], start=min(spans[0].start, window.start))
    spans[-1] = structs.replace(spans[-1], end=max(spans[-1].end, window.end))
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
