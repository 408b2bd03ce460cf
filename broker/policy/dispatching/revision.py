"""Turns what a school should do into a new, modified or cancelled dispatch, leaving the past as it was (rule 20).

A modification splits the running interval at the present second. An open-ended event has a single interval, so there
the value is replaced, and the dispatch keeps the earlier one for settlement.
"""

from collections.abc import Collection, Sequence
from datetime import datetime

from msgspec import Struct, structs

from broker.policy.capabilities import capabilities_of
from broker.policy.dispatching.dispatch import Change, Dispatch, Reason
from broker.policy.dispatching.eligibility import Eligibility
from broker.policy.state import SiteState
from broker.policy.timeline import OPEN_END, Span, clip, spans_of, steps_of

_CHANGES_KEPT = 8


class DesiredSchedule(Struct, frozen=True, gc=False):
    """What one school should do, from where a new dispatch would start."""

    spans: Sequence[Span]
    share_kw: float | None = None
    baseline_kw: float | None = None
    rotation_group: int = 0


def schedule_of(spans: Sequence[Span], values: Sequence[float], starts: Collection[datetime]) -> list[Span]:
    """One school's values over `spans`. Equal ones are joined, except where an interval of the event `starts`."""
    schedule: list[Span] = []
    for span, value in zip(spans, values, strict=True):
        joins = schedule and schedule[-1].value == value and span.start not in starts
        schedule.append(Span(schedule.pop().start if joins else span.start, span.end, value))
    return schedule


def issue(eligibility: Eligibility, state: SiteState, order: DesiredSchedule) -> Dispatch:
    before = state.dispatch
    reason = Reason.DISPATCHED if eligibility.first and not before else Reason.RECRUITED
    return Dispatch(
        site_id=state.site.id,
        serial=before.serial + 1 if before else 1,
        modification=0,
        revision=eligibility.event.revision,
        start=order.spans[0].start,
        steps=steps_of(order.spans),
        issued_at=eligibility.now,
        changed_at=eligibility.now,
        reason=reason,
        baseline_kw=order.baseline_kw,
        rotation_group=order.rotation_group,
        earlier=tuple(before.asked(eligibility.cut)) if before else (),
        changes=(Change(0, eligibility.now, reason, order.share_kw),),
        by_notice=not capabilities_of(state.site).automated,
    )


def modify(eligibility: Eligibility, dispatch: Dispatch, order: DesiredSchedule) -> Dispatch | None:
    """None when the dispatch already says so, and follows the event's present revision."""
    old = spans_of(dispatch.start, dispatch.steps)
    future = clip(order.spans, eligibility.begins, OPEN_END)
    if dispatch.revision != eligibility.event.revision:
        reason = Reason.EVENT_MODIFIED
    elif future == clip(old, eligibility.cut, OPEN_END):
        return None
    elif order.share_kw is None:
        reason = Reason.EVENT_MODIFIED
    else:
        raised = order.share_kw > (dispatch.changes[-1].share_kw or 0) if dispatch.changes else True
        reason = Reason.SHARE_RAISED if raised else Reason.SHARE_LOWERED

    past = clip(old, dispatch.start, eligibility.cut)
    earlier, spans = dispatch.earlier, [*past, *future]
    if past and future:
        seam = future[0]
        if seam.start > eligibility.cut:
            # The utility has moved a running event into the future, and intervals cannot have a gap.
            earlier, spans = tuple(dispatch.asked(eligibility.cut)), future
        elif seam.end >= OPEN_END:
            # Rules 8 and 47: an open-ended event has one interval, which cannot be split.
            earlier, spans = tuple(dispatch.asked(eligibility.cut)), [Span(dispatch.start, OPEN_END, seam.value)]
        elif past[-1].value == seam.value and all(span.start != eligibility.cut for span in eligibility.event.spans):
            spans = [*past[:-1], Span(past[-1].start, seam.end, seam.value), *future[1:]]
    return structs.replace(
        _changed(dispatch, eligibility.event.revision, eligibility.now, reason, order.share_kw),
        start=spans[0].start,
        steps=steps_of(spans),
        baseline_kw=dispatch.baseline_kw if order.baseline_kw is None else order.baseline_kw,
        rotation_group=order.rotation_group,
        earlier=earlier,
    )


def withdraw(dispatch: Dispatch, revision: int, now: datetime, reason: Reason) -> Dispatch:
    return structs.replace(_changed(dispatch, revision, now, reason, None), cancelled=True)


def _changed(dispatch: Dispatch, revision: int, now: datetime, reason: Reason, share_kw: float | None) -> Dispatch:
    """Rule 5: each change raises the number by exactly one."""
    number = dispatch.modification + 1
    changes = (*dispatch.changes, Change(number, now, reason, share_kw))[-_CHANGES_KEPT:]
    return structs.replace(
        dispatch, modification=number, revision=revision, changed_at=now, reason=reason, changes=changes
    )
