"""Whether an event is meant for the broker, and for which programme."""

from collections.abc import Sequence

from broker.i18n import Text
from broker.policy.events.full_event import EventTarget, FullEvent, TargetKind, names_of
from broker.policy.programs.policy import Programs
from broker.policy.programs.program import PORTFOLIO, Program
from broker.policy.rejection import Rejected, RejectionCause
from broker.settings import Upstream


def program_for(event: FullEvent, programs: Programs, config: Upstream | None, ven_id: str | None) -> Program:
    """The event's programme. Raises Rejected if it has none, or is aimed at others (rules 22 and 48)."""
    program = _match(event, programs)
    if not _includes_us(event.targets, program, config, ven_id):
        reason = Text("rejection.not_targeted")
        raise Rejected(RejectionCause.TARGET_MISMATCH, reason)
    if not all(_includes_us(signal.targets, program, config, ven_id) for signal in event.signals):  # Rule 112.
        raise Rejected(RejectionCause.SIGNAL_TARGET_MISMATCH, Text("rejection.signal_not_targeted"))
    program_mrids = {each.match.mrid for each in programs if each.match.mrid}
    for signal in event.signals:
        mrids = program_mrids.intersection(names_of(signal.targets, TargetKind.DEVICE))
        if mrids and program.match.mrid not in mrids:
            reason = Text("rejection.mixed_programs")
            raise Rejected(RejectionCause.SIGNAL_TARGET_MISMATCH, reason)
    return program


def _match(event: FullEvent, programs: Programs) -> Program:
    signal_targets = [target for signal in event.signals for target in signal.targets]
    mrids = names_of([*event.targets, *signal_targets], TargetKind.DEVICE)
    groups = names_of(event.targets, TargetKind.GROUP)
    if event.program_name and (program := programs.match_name(event.program_name, groups)):
        return program
    if program := programs.match(mrids, event.market_context, groups):
        return program
    criteria = [Text("rejection.market_context", name=event.market_context)]
    if mrids:
        criteria.append(Text("rejection.mrids", names=mrids))
    if groups:
        criteria.append(Text("rejection.groups", names=groups))
    raise Rejected(RejectionCause.TARGET_MISMATCH, Text("rejection.no_program", criteria=criteria))


def _includes_us(targets: Sequence[EventTarget], program: Program, config: Upstream | None, ven_id: str | None) -> bool:
    """Whether any target is the broker. With no `ven_id`, as before registration, any VEN is."""
    groups, parties, resources = (config.group_ids, config.party_ids, config.resource_ids) if config else ((), (), ())
    vens = names_of(targets, TargetKind.VEN)
    devices = names_of(targets, TargetKind.DEVICE)
    return bool(
        not targets
        or (ven_id in vens if ven_id else vens)
        or program.match.mrid in devices
        # Only the schools know their devices, so a device class counts unless VENs are named beside it.
        or (devices and not vens)
        or {*groups, program.match.group_id}.intersection(names_of(targets, TargetKind.GROUP, TargetKind.GROUP_NAME))
        or set(parties).intersection(names_of(targets, TargetKind.PARTY))
        or {*resources, PORTFOLIO, program.id}.intersection(names_of(targets, TargetKind.RESOURCE))
    )
