"""The signal that the policy decides on, and the policy's view of an event."""

from datetime import datetime

from broker.i18n import Text
from broker.policy.event import Event, EventKey, why_invalid, why_unsupported
from broker.policy.events.full_event import EventSignal, FullEvent
from broker.policy.programs.program import Program
from broker.policy.rejection import Rejected, RejectionCause
from broker.policy.timeline import ZERO, Step


def main_signal(event: FullEvent, program: Program) -> EventSignal:
    """The first signal that the programme can act on. Raises Rejected if there is none (rule 109)."""
    reasons = []
    for signal in event.signals:
        if program.strategy == "split" and signal.name != "LOAD_DISPATCH":
            reasons.append(Text("rejection.not_load_dispatch", program=program.label, signal=signal.name))
        elif reason := why_unsupported(program, signal.type, signal.is_power):
            reasons.append(reason)
        else:
            return signal
    raise Rejected(RejectionCause.UNSUPPORTED_SIGNAL, reasons[0] if reasons else Text("rejection.no_signal"))


def for_policy(template: FullEvent, program: Program, key: EventKey, revision: int, created: datetime) -> Event:
    """The part of a normalised event that decisions rest on. Raises Rejected."""
    signal = main_signal(template, program)
    event = Event(
        key,
        revision,
        created,
        template.start,
        tuple(Step(each.duration or ZERO, each.value * signal.kw_per_unit) for each in signal.intervals),
        signal_type=signal.type.value,
        signal_name="SIMPLE" if signal.is_simple else signal.name,
        is_power=signal.is_power,
        market_context=template.market_context,
        priority=template.priority or 0,
        test=template.test,
        start_after=template.start_after or ZERO,
    )
    if reason := why_invalid(event, program):
        raise Rejected(RejectionCause.INVALID_DATA, reason)
    return event
