"""The one decision: given an event and the schools as they are now, what must change."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime

from msgspec import structs

from broker.i18n import Text
from broker.policy.baseline.findings import baseline_findings
from broker.policy.decision import Decision, DecisionCause, Finding
from broker.policy.dispatching.dispatch import Dispatch, Reason
from broker.policy.dispatching.eligibility import Eligibility, breaches
from broker.policy.dispatching.feedback import next_reading
from broker.policy.dispatching.relay import relay_orders
from broker.policy.dispatching.revision import DesiredSchedule, issue, modify, withdraw
from broker.policy.dispatching.split import Balance, Split
from broker.policy.event import Event, why_invalid, why_unsupported
from broker.policy.metering.event_load import EventLoad
from broker.policy.programs.program import Program
from broker.policy.site import SiteId
from broker.policy.state import SiteState
from broker.policy.timeline import OPEN_END


def decide(
    event: Event, program: Program, sites: Sequence[SiteState], now: datetime, evidence: EventLoad | None = None
) -> Decision:
    """Reconciles the dispatches with the event: the first split, a modification, a cancellation and the closed loop.

    `sites` are the programme's schools and any others that hold a dispatch for the event. Deciding again on the result
    changes nothing, and a result that was saved only in part is completed. The limits hold across events as long as
    those of one programme are decided one at a time, each with the histories that the last one left.
    """
    if event.cancelled:
        cancelled = Finding(DecisionCause.CANCELLED, Reason.EVENT_CANCELLED.text)
        return replace(_decline(event, sites, now, cancelled, Reason.EVENT_CANCELLED), opt_in=True)  # Rule 36.
    if finding := objection(event, program):
        return _decline(event, sites, now, finding)

    held = [state.dispatch for state in sites if state.dispatch]
    if any(dispatch.reason is Reason.SHORTFALL and dispatch.revision == event.revision for dispatch in held):
        # Having told the utility no, the broker does not say yes again until the event changes.
        out_of_reach = Finding(DecisionCause.SHORTFALL, Text("decision.out_of_reach"))
        return _decline(event, sites, now, out_of_reach, Reason.SHORTFALL)
    eligibility = Eligibility(
        event, program, now, first=all(each.issued_at == now and each.start == event.start for each in held)
    )
    decision = (
        _wind_up(eligibility, sites)
        if event.window.end <= eligibility.begins
        else _dispatch(eligibility, sites, evidence)
    )
    doubts = baseline_findings(evidence) if decision.opt_in else []
    return replace(decision, warnings=(*breaches(event, program), *decision.warnings, *doubts))


def objection(event: Event, program: Program) -> Finding | None:
    """Why the programme declines the event, whatever the state of its schools."""
    if unsupported := why_unsupported(program, event.signal_type, event.is_power):
        return Finding(DecisionCause.UNSUPPORTED_SIGNAL, unsupported)
    if invalid := why_invalid(event, program):
        return Finding(DecisionCause.INVALID_EVENT, invalid)
    for breach in () if event.test else breaches(event, program):
        if (program.on_short_notice if breach.cause is DecisionCause.SHORT_NOTICE else program.on_breach) == "opt_out":
            return breach
    return None


def _dispatch(eligibility: Eligibility, sites: Sequence[SiteState], event_load: EventLoad | None) -> Decision:
    verdicts = [eligibility.admit(state) for state in sites]
    ends = {number: verdict for number, verdict in enumerate(verdicts) if isinstance(verdict, datetime)}
    orders: Mapping[int, DesiredSchedule | Reason] = {}
    balance = None
    if eligibility.program.strategy != "split":
        orders = relay_orders(eligibility, sites, ends, event_load)
    elif sites:
        orders, balance = Split(eligibility, sites, ends, event_load).orders()

    changed: list[Dispatch] = []
    exclusions: dict[SiteId, Reason] = {}
    for number, (state, verdict) in enumerate(zip(sites, verdicts, strict=True)):
        order = verdict if isinstance(verdict, Reason) else orders.get(number, Reason.NOT_NEEDED)
        live = eligibility.live(state)
        if isinstance(order, Reason):
            exclusions[state.site.id] = order
            dispatch = live and withdraw(live, eligibility.event.revision, eligibility.now, order)
        else:
            dispatch = modify(eligibility, live, order) if live else issue(eligibility, state, order)
            if state.declined:
                exclusions[state.site.id] = Reason.DECLINED
        if dispatch:
            changed.append(dispatch)

    decision = Decision(
        opt_in=True,
        cause=DecisionCause.ACCEPTED,
        reason=Text("decision.accepted", taking_part=len(sites) - len(exclusions), schools=len(sites)),
        dispatches=tuple(changed),
        exclusions=exclusions,
        review_at=_review_at(eligibility, sites, ends, changed, event_load),
    )
    if balance:
        decision = replace(decision, available_kw=balance.available_kw, flying_blind=balance.blind)
        decision = _with_balance(eligibility, sites, decision, balance)
    if len(exclusions) == len(sites) and decision.cause is not DecisionCause.SHORTFALL:
        counts = Counter(exclusions.values()).most_common()
        reasons = [Text("decision.excluded", reason=why.text, count=count) for why, count in counts]
        reason = Text("decision.no_eligible_site", reasons=reasons or [Text("decision.no_sites")])
        return replace(decision, opt_in=False, cause=DecisionCause.NO_ELIGIBLE_SITE, reason=reason, warnings=())
    return decision


def _with_balance(
    eligibility: Eligibility, sites: Sequence[SiteState], decision: Decision, balance: Balance
) -> Decision:
    committed_kw = balance.committed_kw
    if balance.shortfall_kw:
        reason = Text("decision.shortfall", shortfall_kw=balance.shortfall_kw, target_kw=balance.target_kw)
        finding = Finding(DecisionCause.SHORTFALL, reason)
        if eligibility.program.on_shortfall == "opt_out" and len(decision.exclusions) < len(sites):
            declined = _decline(eligibility.event, sites, eligibility.now, finding, Reason.SHORTFALL)
            decision, committed_kw = replace(declined, exclusions=declined.exclusions | decision.exclusions), 0.0
        else:
            decision = replace(decision, warnings=(finding,))
    return replace(decision, target_kw=balance.target_kw, committed_kw=committed_kw, shortfall_kw=balance.shortfall_kw)


def _decline(
    event: Event, sites: Sequence[SiteState], now: datetime, finding: Finding, reason: Reason = Reason.EVENT_DECLINED
) -> Decision:
    # Rule 66: with a randomised start, a school may still be running after the dispatch's end.
    running = (
        dispatch
        for state in sites
        if (dispatch := state.dispatch) and not dispatch.cancelled and dispatch.window.end > now - event.start_after
    )
    return Decision(
        opt_in=False,
        cause=finding.cause,
        reason=finding.reason,
        dispatches=tuple(withdraw(dispatch, event.revision, now, reason) for dispatch in running),
        exclusions={state.site.id: reason for state in sites},
    )


def _wind_up(eligibility: Eligibility, sites: Sequence[SiteState]) -> Decision:
    """The event is over. If a modification made it so, dispatches that would outlast it stop now."""
    stopped = {
        live.site_id: modify(eligibility, live, DesiredSchedule(()))
        if live.start < eligibility.cut
        else withdraw(live, eligibility.event.revision, eligibility.now, Reason.EVENT_OVER)
        for live in filter(None, map(eligibility.live, sites))
    }
    after = (structs.replace(state, dispatch=new) if (new := stopped.get(state.site.id)) else state for state in sites)
    exclusions = {state.site.id: reason for state in after if (reason := _why_absent(state))}
    return Decision(
        opt_in=len(exclusions) < len(sites),
        cause=DecisionCause.OVER,
        reason=Reason.EVENT_OVER.text,
        dispatches=tuple(filter(None, stopped.values())),
        exclusions=exclusions,
    )


def _why_absent(state: SiteState) -> Reason | None:
    if not state.dispatch:
        return Reason.EVENT_OVER
    if state.declined:
        return Reason.DECLINED
    return state.dispatch.reason if state.dispatch.cancelled else None


def _review_at(
    eligibility: Eligibility,
    sites: Sequence[SiteState],
    ends: Mapping[int, datetime],
    changed: Sequence[Dispatch],
    event_load: EventLoad | None,
) -> datetime | None:
    window, now = eligibility.event.window, eligibility.now
    times: list[datetime | None] = [
        window.end,
        eligibility.today.end if window.open_ended else None,
        *set(ends.values()),
    ]
    # A school that another event holds comes free when that one ends.
    waiting = (state for number, state in enumerate(sites) if number not in ends)
    times += {line.window.end for state in waiting for line in state.history if line.window.overlaps(window)}
    if eligibility.program.strategy == "split":
        times += (eligibility.answer_due(sites[number]) for number in ends)
        if changed:
            times.append(now + eligibility.program.answer_within)
        if event_load:
            times.append(next_reading(event_load.grid, max(now, window.start)))
    return min((time for time in times if time and now < time < OPEN_END), default=None)
