"""What one request of the utility's needs next: a report, a correction, or only time."""

import math
import time
from dataclasses import dataclass, replace
from datetime import UTC, datetime

import numpy as np

from broker.context import Context
from broker.policy.metering.event_load import Floats
from broker.policy.metering.report_content import MOST_READINGS, ReportContent, as_sent, digest_of
from broker.policy.metering.rollup import Energy
from broker.policy.metering.subscription import Specifier, Subscription
from broker.services.reporting import capacity
from broker.services.reporting.subscriptions import CORRECTED_REPORTS
from broker.store.metering.pages import Page
from broker.store.records.registrations import Connectivity
from broker.store.records.reports import ReportProgress

_LONGEST_ROLL_UP_S = 10
"""How long past its grace a report waits for readings that have come, but have yet to be summed."""
_LOOK_AGAIN_S = 0.2
_BETWEEN_CORRECTIONS_S = 2
_CORRECTED_INTERVALS = 20_000
_BUFFERED_INTERVALS = 96
"""How far back a one-shot looks for a sample."""
_STALE = -1
"""The digest of no report."""


@dataclass(frozen=True, slots=True)
class ReportDraft:
    after: ReportProgress | None
    """The request once this is done; None when it is over."""
    content: ReportContent | None = None
    kind: str = ""
    """What is to be sent, if anything. Metadata has no `content`."""


async def next_draft(context: Context, progress: ReportProgress) -> ReportDraft | float:
    """The next step, or else the POSIX time until which only new readings could bring one."""
    subscription, now = progress.subscription, context.clock.now().timestamp()
    if subscription.specifier is Specifier.METADATA:
        return _repeated(progress, now, "metadata")
    if subscription.specifier is Specifier.CAPACITY:
        draft = _repeated(progress, now, "periodic")
        if isinstance(draft, ReportDraft) and draft.kind:
            return replace(draft, content=await capacity.report(context, subscription))
        return draft
    if subscription.specifier is Specifier.HISTORY:
        return await _history(context, progress)
    if subscription.once or progress.final:
        return ReportDraft(None, await _last_report(context, progress, now), "final" if progress.final else "one-shot")
    if subscription.specifier is Specifier.STATUS:
        return _status(context, progress, now)
    return await _usage(context, progress, now)


async def sampled(context: Context, progress: ReportProgress) -> tuple[ReportProgress, float]:
    """Status is not kept, so it is noted once in each interval, also while the utility is down. Says when next."""
    subscription, now = progress.subscription, context.clock.now().timestamp()
    if subscription.specifier is not Specifier.STATUS or subscription.once or now >= (subscription.end or math.inf):
        return progress, math.inf
    interval = subscription.interval_at(now)
    if interval >= 0 and interval not in progress.samples:
        samples = {n: sample for n, sample in progress.samples.items() if n > interval - _CORRECTED_INTERVALS}
        progress = replace(progress, samples=samples | {interval: await _online(context, subscription)})
    return progress, subscription.start + max(interval + 1, 0) * subscription.granularity_s


def _repeated(progress: ReportProgress, now: float, kind: str) -> ReportDraft | float:
    """For a report that replaces the last: it goes as each period begins, and one that was missed is not made up."""
    subscription = progress.subscription
    if subscription.once or progress.final:
        return ReportDraft(None, kind=kind)
    if now >= (subscription.end or math.inf):
        return ReportDraft(None)
    due = subscription.start + progress.next_report * subscription.report_s
    if now < due:
        return min(due, subscription.end or math.inf)
    return ReportDraft(replace(progress, next_report=subscription.report_at(now) + 1), kind=kind)


async def _history(context: Context, progress: ReportProgress) -> ReportDraft:
    subscription, report = progress.subscription, progress.next_report
    edges = subscription.edges(subscription.intervals(report, report + 1))
    more = subscription.has_report(report + 1) and not progress.final
    content = ReportContent(subscription, edges, await _energy(context, subscription, edges))
    return ReportDraft(replace(progress, next_report=report + 1) if more else None, content, "history")


async def _last_report(context: Context, progress: ReportProgress, now: float) -> ReportContent:
    """The intervals that have ended and not been sent, or else the most recent sample."""
    subscription = replace(progress.subscription, on_change=False)
    if subscription.specifier is Specifier.STATUS:
        online = np.array([await _online(context, subscription)], dtype=np.float64).T
        edges, energy = np.full(2, float(int(now))), Energy(online, np.ones_like(online))
        return ReportContent(subscription, edges, energy)
    unsent = subscription.intervals(progress.next_report, subscription.report_at(now) + 1)
    unsent = range(unsent.start, min(unsent.stop, subscription.interval_at(now)))[-MOST_READINGS:]
    if unsent and not subscription.once:
        edges = subscription.edges(unsent)
        return ReportContent(subscription, edges, await _energy(context, subscription, edges))
    ended = subscription.interval_at(now)
    edges = replace(subscription, end=None).edges(range(ended - _BUFFERED_INTERVALS, ended))
    energy = await _energy(context, subscription, edges)
    coverage, grace_s = energy.coverage.sum(0), context.settings.telemetry.grace.total_seconds()
    # Unaligned readings spill a sliver into the next interval, which is no sample.
    known = np.flatnonzero(coverage > np.append(0, coverage[:-1]) / 2).tolist() or [len(coverage) - 1]
    # The newest intervals may still be waiting for schools, so they vie with the last that has stopped waiting.
    since = max((n for n in known if edges[n + 1] + grace_s <= now), default=0)
    best = max((n for n in known if n >= since), key=lambda n: (coverage[n], n))
    return ReportContent(subscription, edges[best : best + 2], _part(energy, best, best + 1))


def _status(context: Context, progress: ReportProgress, now: float) -> ReportDraft | float:
    subscription, report = progress.subscription, progress.next_report
    if not subscription.has_report(report):
        return ReportDraft(None)
    if now < subscription.ends(report):
        return subscription.ends(report)
    intervals = subscription.intervals(report, report + 1)
    if not any(interval in progress.samples for interval in intervals):
        # The broker was not running: go on from the next sample.
        later = min((n for n in progress.samples if n >= intervals.stop), default=subscription.interval_at(now))
        resumed = subscription.report_at(subscription.start + later * subscription.granularity_s)
        return ReportDraft(replace(progress, next_report=max(resumed, report + 1)))
    found = [progress.samples.get(interval) for interval in range(intervals.start - 1, intervals.stop)]
    online = np.array([sample or (False,) * len(subscription.points) for sample in found], dtype=np.float64).T
    status = Energy(online, np.ones_like(online) * [sample is not None for sample in found])
    before = _part(status, 0, 1) if found[0] else None
    content = ReportContent(subscription, subscription.edges(intervals), _part(status, 1, len(found)), before)
    samples = {n: sample for n, sample in progress.samples.items() if n >= intervals.stop - 1}
    return ReportDraft(replace(progress, next_report=report + 1, samples=samples), content, "periodic")


async def _usage(context: Context, progress: ReportProgress, now: float) -> ReportDraft | float:
    subscription, report, settings = progress.subscription, progress.next_report, context.settings
    wake_at = subscription.ends(report)
    if not subscription.has_report(report):
        wake_at += settings.retention.corrections.total_seconds()
        if now >= wake_at:
            return ReportDraft(None)
    elif now >= wake_at:
        step_s, grace_s = int(settings.telemetry.interval.total_seconds()), settings.telemetry.grace.total_seconds()
        wake_at = subscription.deadline(report, step_s, grace_s)
        since = progress.waiting_since or now
        # Asked first: a roll-up that lands between the reads must not make an older sum look whole, or up to date.
        unsummed = now >= wake_at and await _awaits_roll_up(context, subscription, report, step_s, since)
        complete = await _everyone_reported(context, subscription, report)
        energy, content = await _periodic_report(context, progress, report)
        complete = complete or bool((energy.coverage == 1).all())
        if not complete and unsummed and now < since + _LONGEST_ROLL_UP_S:
            return ReportDraft(replace(progress, waiting_since=since, not_before=time.time() + _LOOK_AGAIN_S))
        if complete or now >= wake_at:
            digests = (*progress.digests, digest_of(energy))[-_remembered(context, subscription) :]
            behind = subscription.deadline(report + 1, step_s, grace_s) <= since  # One wait serves a whole backlog.
            after = replace(progress, next_report=report + 1, digests=digests, waiting_since=since if behind else None)
            # Of the time before the request was made, only what is known is told.
            unwanted = subscription.ends(report) <= subscription.made_at and not energy.coverage.any()
            return ReportDraft(after) if unwanted else ReportDraft(after, content, "periodic")
    return await _correction(context, progress) or wake_at


async def _correction(context: Context, progress: ReportProgress) -> ReportDraft | None:
    """Returns the first report that has changed since it was sent. The whole of it goes again."""
    subscription, digests = progress.subscription, progress.digests
    if not digests:
        return None
    first = progress.next_report - len(digests)
    sent = subscription.intervals(first, progress.next_report)
    energy = await _energy(context, subscription, subscription.edges(sent))
    kept_since = (context.clock.now() - context.settings.retention.readings).timestamp()
    changed = []
    for index, digest in enumerate(digests):
        intervals = subscription.intervals(first + index, first + index + 1)
        part = _part(energy, intervals.start - sent.start, intervals.stop - sent.start)
        # Load that has come into doubt is taken back. Load that has merely expired is not.
        has_expired = not part.coverage.any() and subscription.ends(first + index - 1) < kept_since
        if digest_of(part) != digest and not has_expired:
            changed.append(index)
    if not changed:
        return None
    index = changed[0]
    part, content = await _periodic_report(context, progress, first + index)
    # Stragglers come one by one, so they are given a moment to gather.
    rest_s = 0 if changed[1:] or (part.coverage == 1).all() else min(_BETWEEN_CORRECTIONS_S, subscription.report_s / 4)
    later = digests[index + 1 :]
    if later and subscription.on_change and digests[index] != _STALE:
        later = (_STALE, *later[1:])  # It may have left out a value as unchanged that now is not.
    digests = (*digests[:index], digest_of(part), *later)
    return ReportDraft(replace(progress, digests=digests, not_before=time.time() + rest_s), content, "correction")


async def _periodic_report(context: Context, progress: ReportProgress, report: int) -> tuple[Energy, ReportContent]:
    subscription = progress.subscription
    intervals = subscription.intervals(report, report + 1)
    edges = subscription.edges(range(intervals.start - 1, intervals.stop))
    found = await _energy(context, subscription, edges)
    first = report == progress.next_report - len(progress.digests)
    energy, before = _part(found, 1, len(edges) - 1), None if first else _part(found, 0, 1)
    return energy, ReportContent(subscription, edges[1:], energy, before)


def _remembered(context: Context, subscription: Subscription) -> int:
    kept_s = min(
        context.settings.retention.corrections.total_seconds(), _CORRECTED_INTERVALS * subscription.granularity_s
    )
    return min(math.ceil(kept_s / subscription.report_s), CORRECTED_REPORTS)


async def _everyone_reported(context: Context, subscription: Subscription, report: int) -> bool:
    """A programme with no schools is never covered, and is not worth waiting for."""
    edges = subscription.edges(subscription.intervals(report, report + 1))
    return bool((as_sent(await context.store.telemetry.totals([None], edges)).coverage == 1).all())


async def _awaits_roll_up(context: Context, subscription: Subscription, report: int, step_s: int, at: float) -> bool:
    """Whether readings that had come by a POSIX time may be missing from the report's sums."""
    overdue, ends = await context.store.work.overdue(datetime.fromtimestamp(at, UTC)), subscription.ends(report)
    return any(page.roll_up in overdue for page in Page.between(step_s, ends - subscription.report_s, ends))


async def _energy(context: Context, subscription: Subscription, edges: Floats) -> Energy:
    return as_sent(await context.store.telemetry.totals(list(subscription.points.values()), edges))


async def _online(context: Context, subscription: Subscription) -> tuple[bool, ...]:
    """A programme is online while any of its schools is."""
    store, sites = context.store, await context.store.sites.all()
    presence = await store.registrations.presence(sites, context.clock.now(), context.settings.downstream.offline_after)
    online = {
        site.program for site, state in zip(sites, presence, strict=True) if state.connectivity is Connectivity.ONLINE
    }
    return tuple(program in online if program else bool(online) for program in subscription.points.values())


def _part(energy: Energy, first: int, stop: int) -> Energy:
    return Energy(energy.kwh[:, first:stop], energy.coverage[:, first:stop])
