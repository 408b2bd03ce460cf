"""Gauges of stored state. Only the leader exports them, so that they can be summed over a split deployment.

A Redis that syncs every write exits when its disk fails, which shows in `store_up` and not in `store_disk_failing`.
"""

import asyncio
import logging
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable, Mapping
from dataclasses import replace
from datetime import datetime
from itertools import product
from typing import Any

import numpy as np
from prometheus_client.core import GaugeMetricFamily, Metric

from broker.context import Context
from broker.metrics import PREFIX
from broker.ops.fleet_status import activations, fleet_status
from broker.policy.forecast.deliverable import Forecast
from broker.policy.metering.curve import Curve, Series
from broker.policy.metering.health import current_doubts
from broker.policy.metering.validation.causes import Cause
from broker.policy.timeline import DAY
from broker.store import DiskFailing, Unavailable
from broker.store.queue import queues
from broker.store.queue.work import Kind, Task
from broker.store.records.notices import NoticeChannel
from broker.store.records.utility import LEADER, Operation

log = logging.getLogger(__name__)

_CHECK_S = 2
_READ_S = 5
"""The timeout of a read. With `_CHECK_S`, it is less than the ten seconds that Prometheus waits."""
_WATTS_PER_KW = 1000
CERTIFICATE_EXPIRY_MEANING = "When the first certificate of a file, or of the schools, expires."
_PHASES = ("coming", "running")


async def collect(context: Context) -> list[Metric]:
    """The gauges of the whole broker. Without Redis there is no leader, and each process says only that."""
    writable = is_leader = disk_failing = False
    state: list[Metric] = []
    try:
        async with asyncio.timeout(_CHECK_S):
            is_leader = await context.is_leader(LEADER)
            await context.store.check_writable()
        writable = True
    except (Unavailable, TimeoutError) as error:
        disk_failing = isinstance(error, DiskFailing)
    if is_leader:
        parts = (
            _utility,
            _schools,
            _events,
            _telemetry,
            _meters,
            _work,
            _notices,
            _periods,
            _baselines,
            _forecasts,
            _certificates,
        )
        state = [gauge for part in await asyncio.gather(*(_read(part, context) for part in parts)) for gauge in part]
    refused = bool(context.policy_files and context.policy_files.refusal)
    return [
        _one("store_up", "Whether this process can write to Redis.", writable),
        _one("store_disk_failing", "Whether Redis refuses writes because its disk does.", disk_failing),
        _one("leader", "Whether this process speaks to the utility and exports the stored state.", is_leader),
        _one("policy_refused", "Whether this replica has refused its changed policy files.", refused),
        *state,
    ]


async def _read(part: Callable[[Context], Awaitable[list[Metric]]], context: Context) -> list[Metric]:
    """A part that cannot be read is left out, and the others still tell what they can."""
    try:
        return await asyncio.wait_for(part(context), _READ_S)
    except (Unavailable, TimeoutError):
        return []
    except Exception:
        log.exception("some gauges could not be read")
        return []


async def _utility(context: Context) -> list[Metric]:
    if not context.settings.upstream:
        return []
    utility, now = context.store.utility, context.clock.now()
    registered = await utility.registration() is not None
    failures, seen_at, left_at = await utility.failures.all(), await utility.last_seen(), await utility.left_at()
    failing = {operation: operation in failures for operation in Operation}
    return [
        _one(
            "utility_up",
            "Whether the broker is registered and being answered.",
            registered and Operation.LINK not in failures,
        ),
        _one("utility_left", "Whether the operator has left the utility.", left_at is not None),
        _by("duty", "utility_failing", "Whether the latest exchange of this kind failed.", failing),
        _one("utility_silence_seconds", "Since the utility last answered.", _age_s(seen_at, now) if seen_at else None),
    ]


async def _schools(context: Context) -> list[Metric]:
    status = await fleet_status(context)
    programs = status.programs.items()
    schools = {(program, link): count for program, each in programs for link, count in each.schools.items()}
    capacity = {program: each.capacity_kw * _WATTS_PER_KW for program, each in programs}
    available = {program: each.available_kw * _WATTS_PER_KW for program, each in programs}
    return [
        _gauge("schools", "Schools on the roster, by the state of their link.", ("program", "state"), schools.items()),
        _by("program", "capacity_watts", "What the schools agreed to shed.", capacity),
        _by("program", "available_watts", "The capacity of the schools that could be dispatched now.", available),
        _one("census_age_seconds", "Since the schools were counted.", _age_s(status.taken_at, context.clock.now())),
    ]


async def _events(context: Context) -> list[Metric]:
    store, now = context.store, context.clock.now()
    live = [record for record in await store.events.open() if record.is_live(now)]
    keys = [record.key for record in live]
    plans, settlements = await store.events.plans.many(keys), await store.settlements.table.many(keys)
    series = list(product(context.programs.ids, _PHASES))
    count, asked, committed, shortfall = (dict.fromkeys(series, 0.0) for _ in range(4))
    delivered: dict[str, float | None] = dict.fromkeys(context.programs.ids, 0.0)
    excess = dict(delivered)
    for record in live:
        if not (record.program and record.program in context.programs and (plan := plans.get(record.key))):
            continue
        running = record.event.start <= now
        labels = record.program, _PHASES[running]
        count[labels] += 1
        asked[labels] += (plan.target_kw or 0) * _WATTS_PER_KW
        shortfall[labels] += plan.shortfall_kw * _WATTS_PER_KW
        if plan.opt_in:
            committed[labels] += (plan.committed_kw or 0) * _WATTS_PER_KW
        if plan.opt_in and running:
            shed_w = over_w = None
            if settlement := settlements.get(record.key):
                curve = _well_covered(settlement.curve, context.programs[record.program].min_coverage)
                shed_w = _latest_difference_w(curve, curve.baseline_kw, curve.measured_kw, record.event.start)
                over_w = _latest_difference_w(curve, curve.measured_kw, curve.target_kw, record.event.start)
            for sums, watts in ((delivered, shed_w), (excess, over_w and max(over_w, 0))):
                before = sums[record.program]
                sums[record.program] = None if before is None or watts is None else before + watts
    names = "program", "phase"
    return [
        _gauge("open_events", "Events that are coming or running.", names, count.items()),
        _gauge("asked_watts", "What those events ask for.", names, asked.items()),
        _gauge("committed_watts", "What the schools are expected to give of it.", names, committed.items()),
        _gauge("shortfall_watts", "What no school can be found for.", names, shortfall.items()),
        _by("program", "delivered_watts", "Baseline less load in running events; absent while unknown.", delivered),
        _by("program", "undelivered_watts", "Load above the target in running events; absent while unknown.", excess),
    ]


def _well_covered(curve: Curve, least: float) -> Curve:
    """The curve without the slots for which too few schools have reported to raise an alert on."""
    if not curve.coverage:
        return curve
    measured = zip(curve.measured_kw, curve.coverage, strict=True)
    return replace(curve, measured_kw=tuple(kw if coverage >= least else None for kw, coverage in measured))


def _latest_difference_w(curve: Curve, above_kw: Series, below_kw: Series, since: datetime) -> float | None:
    for slot in reversed(range(max(int(curve.grid.position(since)), 0), curve.grid.slots)):
        if (above := above_kw[slot]) is not None and (below := below_kw[slot]) is not None:
            return (above - below) * _WATTS_PER_KW
    return None


async def _telemetry(context: Context) -> list[Metric]:
    """The gauges of readings, for the latest interval whose grace has run out."""
    config, programs = context.settings.telemetry, context.programs.ids
    step_s = config.interval.total_seconds()
    end_s = (context.clock.now() - config.grace).timestamp() // step_s * step_s
    energy = await context.store.telemetry.totals(programs, np.array([end_s - step_s, end_s]))
    coverage = dict(zip(programs, energy.coverage[:, 0].tolist(), strict=True))
    load = {
        program: kwh * 3600 / step_s * _WATTS_PER_KW if coverage[program] else None
        for program, kwh in zip(programs, energy.kwh[:, 0].tolist(), strict=True)
    }
    return [
        _by(
            "program", "telemetry_coverage_ratio", "The part of the schools that reported the last interval.", coverage
        ),
        _by("program", "load_watts", "The mean load that they reported; absent if none did.", load),
    ]


async def _meters(context: Context) -> list[Metric]:
    stored = await context.store.readings.doubts.all()
    sites = await context.store.sites.table.many(list(stored))
    doubts = current_doubts(stored, sites, context.clock.now().timestamp()).values()
    ongoing = Counter(doubt.cause for doubt in doubts if doubt.ongoing)
    counts = {cause.value: ongoing[cause] for cause in Cause if cause.needs_attention}
    return [_by("cause", "meters_in_doubt", "Schools whose latest readings are in doubt.", counts)]


async def _work(context: Context) -> list[Metric]:
    work, now = context.store.work, context.clock.now()
    ages_s: dict[str, list[float]] = {name: [] for name in queues.NAMES}
    for task, due_at in (await work.overdue(now)).items():
        ages_s[task.queue].append(_age_s(due_at, now))
    waiting = {queue.removeprefix("oadr-"): ages for queue, ages in ages_s.items()}
    depth = {queue: len(ages) for queue, ages in waiting.items()}
    oldest_s = {queue: max(ages, default=0) for queue, ages in waiting.items()}
    dead_lettered = [
        Task.named(name).kind for name, failure in (await work.failures.all()).items() if failure.dead_lettered
    ]
    return [
        _by("queue", "queue_depth", "Jobs that are due or running.", depth),
        _by("queue", "queue_age_seconds", "How long the oldest of them has been due.", oldest_s),
        _by(
            "kind",
            "set_aside_jobs",
            "Jobs that keep failing.",
            {kind.value: dead_lettered.count(kind) for kind in Kind},
        ),
    ]


async def _notices(context: Context) -> list[Metric]:
    unsent = {channel.value: await context.store.notices.unsent(channel) for channel in NoticeChannel}
    return [_by("channel", "unsent_notices", "Notices that wait to be sent, or tried again.", unsent)]


async def _periods(context: Context) -> list[Metric]:
    """The gauges of the current period, for the programmes that are in season."""
    now = context.clock.now()
    done: dict[str, float | None] = {}
    required, left_s = dict(done), dict(done)
    for program in context.programs:
        today = program.day_of(now)
        if program.in_season(today):
            count = await activations(context, program, today)
            done[program.id], required[program.id] = count.activations, count.required
            left_s[program.id] = _age_s(now, program.period_of(today).window.end)
    return [
        _by("program", "period_activations", "Events served so far in the present period.", done),
        _by("program", "period_required_activations", "How many the programme requires.", required),
        _by("program", "period_remaining_seconds", "Until the period ends.", left_s),
    ]


async def _baselines(context: Context) -> list[Metric]:
    """For the programmes that name the learned method."""
    programs = [program for program in context.programs if program.baseline.method == "learned"]
    models = await context.store.models.table.many([program.id for program in programs])
    learned = {each.id: models[each.id].learned_part(each) if each.id in models else 0 for each in programs}
    meaning = "The part of the programme's hours in which the learned baseline is used, and has not given way."
    return [_by("program", "baseline_learned_ratio", meaning, learned)]


async def _forecasts(context: Context) -> list[Metric]:
    """For the present hour, and for the best hour that is left of today and of tomorrow."""
    now, chosen = context.clock.now(), dict[tuple[str, ...], Forecast]()
    for program_id, made in (await context.store.forecasts.table.many(context.programs.ids)).items():
        today = context.programs[program_id].day_of(now)
        hours = {day.day: day.since(now).hours for day in made.days}
        if made.days and today not in hours:
            continue  # The job has stopped, and zero would be a claim.
        present = [hour for hour in hours.get(today, ()) if hour.window.start <= now]
        for when, among in ("now", present), ("today", hours.get(today, ())), ("tomorrow", hours.get(today + DAY, ())):
            forecasts = (hour.forecast for hour in among)
            chosen[program_id, when] = max(forecasts, key=lambda each: each.firm_kw, default=Forecast())
    expected = [(labels, each.expected_kw * _WATTS_PER_KW) for labels, each in chosen.items()]
    firm = [(labels, each.firm_kw * _WATTS_PER_KW) for labels, each in chosen.items()]
    names = "program", "when"
    return [
        _gauge("forecast_expected_watts", "What the schools would shed if asked for all they have.", names, expected),
        _gauge("forecast_firm_watts", "The part of it that is met nine times in ten.", names, firm),
    ]


async def _certificates(context: Context) -> list[Metric]:
    """Joins the series of the broker's own certificates, so that the same alerts cover it."""
    certificates = await context.store.certificates.of(await context.store.sites.all())
    first = {"schools": certificates[0].expires_at.timestamp() if certificates else None}
    return [_by("setting", "certificate_expiry_timestamp_seconds", CERTIFICATE_EXPIRY_MEANING, first)]


def _age_s(since: datetime, now: datetime) -> float:
    return max((now - since).total_seconds(), 0)


def _one(name: str, meaning: str, value: float | None) -> Metric:
    return _gauge(name, meaning, (), [((), value)])


def _by(label: str, name: str, meaning: str, values: Mapping[Any, float | None]) -> Metric:
    return _gauge(name, meaning, (label,), (((text,), value) for text, value in values.items()))


def _gauge(
    name: str, meaning: str, labels: tuple[str, ...], samples: Iterable[tuple[tuple[str, ...], float | None]]
) -> Metric:
    """An unknown value is left out, since zero would be a claim."""
    family = GaugeMetricFamily(PREFIX + name, meaning, labels=labels)
    for texts, value in samples:
        if value is not None:
            family.add_metric([str(text) for text in texts], float(value))
    return family
