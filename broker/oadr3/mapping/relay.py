"""Keeps of a utility's event only what can be passed on. OpenADR 3 allows any unit or currency; 2.0b does not."""

from collections.abc import Callable, Iterable
from dataclasses import replace

from broker.i18n import Text
from broker.policy.events.full_event import EventSignal, FullEvent
from broker.policy.events.normalise import normalise
from broker.policy.programs.program import Program
from broker.policy.rejection import Rejected


def relayable(event: FullEvent, program: Program, checks: Iterable[Callable[[FullEvent], None]]) -> FullEvent:
    """Returns the event without the signals that fail a check, as losses. Raises Rejected if the first, its main, does.

    A signal that a protocol cannot write would break the poll of every school that has the event.
    """

    def check(signal: EventSignal) -> None:
        template = normalise(replace(event, signals=(signal,)), program, strict=False).template
        for each in checks:
            each(template)

    main, *others = event.signals
    check(main)
    signals, losses = [main], list(event.losses)
    for signal in others:
        try:
            check(signal)
        except Rejected as error:
            losses.append(Text("openadr3.lost_payload", payload_type=signal.signal_id, reason=error.text))
        else:
            signals.append(signal)
    return replace(event, signals=tuple(signals), losses=tuple(losses))
