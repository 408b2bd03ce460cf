"""Closes a period: copies its settlements into the books, with the adjustments that are open, in one write."""

import asyncio
import contextlib
import re
import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime

from broker.context import Context
from broker.errors import BrokerError
from broker.i18n import Text
from broker.policy.programs.program import Period, Program
from broker.policy.settlement import money
from broker.policy.settlement.delivery import Row
from broker.policy.settlement.periods import BookedEvent, ClosedPeriod, PeriodIndex, SchoolAccount, rate_of
from broker.policy.settlement.statement import SchoolStatement, statement_of
from broker.policy.site import SiteId
from broker.services.books.adjustments import AdjustmentsBySite, adjustments_to, booked_event
from broker.store import Conflict, LeaseLost
from broker.store.access.audit import Entry
from broker.store.queue.work import Kind, Task
from broker.store.records.events import EventRecord

PATIENCE_S = 10
_POLL_S = 0.1
_EVER = datetime(9999, 1, 1, tzinfo=UTC)


class CannotClose(BrokerError):
    """The period is not ready to be closed. Nothing was changed."""


@dataclass(frozen=True, slots=True)
class Closing:
    """What closing a period writes."""

    period: ClosedPeriod
    accounts: dict[SiteId, SchoolAccount]
    adjustments: AdjustmentsBySite
    earlier: Mapping[str, ClosedPeriod]
    """The programme's periods that are closed already, by name."""

    def statements(self) -> list[SchoolStatement]:
        made = (
            statement_of(self.period, site_id, account, self.adjustments.get(site_id, ()), (), self.earlier)
            for site_id, account in sorted(self.accounts.items())
        )
        return list(filter(None, made))


def periods_named(programs: Sequence[Program], name: str, now: datetime) -> list[tuple[Program, Period]]:
    """Each of the programmes that has a period of that name, with the period. Raises BrokerError if none has."""
    year = int(name[:4]) if re.match(r"2[01][0-9]{2}", name) else now.year
    found, examples = [], set[str]()
    for program in programs:
        periods = {month: program.period_of(date(year, month, 1)) for month in range(1, 13)}
        if period := next((each for each in periods.values() if each.name == name), None):
            found.append((program, period))
        called_in = program.months or [rule.months[0] for rule in program.periods] or [1]
        examples |= {periods[month].name for month in called_in}
    if not found:
        raise BrokerError(Text("settlement.unknown_period", period=name, examples=sorted(examples)))
    return found


def period_named(program: Program, name: str, now: datetime) -> Period:
    """Raises BrokerError if the programme has no such period."""
    ((_, period),) = periods_named([program], name, now)
    return period


async def events_in(context: Context, index: PeriodIndex, program: Program, period: Period) -> list[EventRecord]:
    """The programme's events in a period, but for those that belong to a closed one."""
    records = await context.store.events.starting(period.window.start, period.window.end)
    return [each for each in records if each.program == program.id and not index.period_of(each.event, program)]


async def why_not_ready(context: Context, program: Program, period: Period, *, early: bool) -> list[Text]:
    """Each reason why a period cannot be closed now. `early` lets it be closed before its end."""
    now = context.clock.now()
    records = await events_in(context, await context.store.periods.index(), program, period)
    reasons = [Text("period.event_not_over", event=each.event_id) for each in records if each.is_live(now)]
    reasons += [Text("period.event_unsettled", event=each.event_id) for each in await _unsettled(context, records)]
    if now < period.window.start:
        reasons.append(Text("period.not_begun"))
    elif now < period.window.end and not early:
        reasons.append(Text("period.not_ended"))
    return reasons


async def require_ready(context: Context, program: Program, period: Period, *, early: bool) -> None:
    if reasons := await why_not_ready(context, program, period, early=early):
        raise CannotClose(Text("period.cannot_close", program=program.label, period=period.name, reasons=reasons))


async def wait_for_settlements(context: Context, records: Sequence[EventRecord]) -> None:
    """Gives a worker a short while to finish those that are under way."""
    deadline = time.monotonic() + PATIENCE_S
    while time.monotonic() < deadline and await _unsettled(context, records):
        await asyncio.sleep(_POLL_S)


async def close(context: Context, program: Program, period: Period, entry: Entry, *, early: bool) -> bool:
    """Closes the period and audits it as `entry`. Returns False if it was closed already. Raises CannotClose."""
    while not (index := await context.store.periods.index()).find(program.id, period.name):
        records = await events_in(context, index, program, period)
        await wait_for_settlements(context, records)
        with contextlib.suppress(Conflict, LeaseLost):
            await _close(context, program, period, records, entry, early)
            return True
    return False


async def draft(context: Context, index: PeriodIndex, program: Program, period: Period, closed_by: str = "") -> Closing:
    """What closing the period now would write."""
    store = context.store
    records = await events_in(context, index, program, period)
    settlements = await store.settlements.table.many([record.key for record in records])
    events: list[BookedEvent] = []
    rows: dict[SiteId, list[Row]] = defaultdict(list)
    for record in records:
        if settlement := settlements.get(record.key):
            settled = list((await store.settlements.rows(record.key).all()).values())
            rate = program.rate_per_kwh
            if not record.event.test:
                rate = await asyncio.to_thread(rate_of, settled, settlement.version, rate)
            events.append(booked_event(record, settlement.version, rate))
            for row in settled:
                rows[row.site_id].append(row)

    adjustments = await _open_adjustments(context, index, program, period)
    sites = await store.sites.table.many([*rows, *adjustments])
    closed = ClosedPeriod(
        number=len(index.closed) + 1,
        program=program.id,
        name=period.name,
        window=period.window,
        closed_at=context.clock.now(),
        closed_by=closed_by,
        events={event.key: event for event in events},
        rate_per_kwh=program.rate_per_kwh,
        currency=program.currency,
        timezone=program.timezone,
        program_name=program.name,
        names_amount=program.strategy == "split",
    )
    accounts = {site.id: SchoolAccount(site.name, site.group, tuple(rows[site.id])) for site in sites.values()}
    return Closing(closed, accounts, adjustments, index.by_name(program.id))


async def correct_rate(context: Context, period: ClosedPeriod, rate_per_kwh: float, entry: Entry) -> None:
    """Gives a closed period's events another rate. Its figures stay, and the difference becomes adjustments."""
    async with context.store.transaction() as tx:
        context.store.periods.correct_rate(tx, period, rate_per_kwh)
        context.store.audit.record(tx, replace(entry, detail=Text("period.audit_rate", rate=rate_per_kwh)))


async def _close(
    context: Context, program: Program, period: Period, records: Sequence[EventRecord], entry: Entry, early: bool
) -> None:
    """Holds each event's settlement lease, so that none is copied half written, or written to afterwards."""
    async with contextlib.AsyncExitStack() as leases:
        for record in records:
            lease = context.store.work.lease(Task(Kind.SETTLE, record.key))
            await lease.wait(_POLL_S)
            await leases.enter_async_context(lease.kept())
            context = context.fenced(lease)
        store = context.store
        async with store.transaction() as tx:
            await store.events.expect_same_starting(tx, period.window)
            index = await store.periods.index()
            if index.find(program.id, period.name) or records != await events_in(context, index, program, period):
                raise Conflict
            await require_ready(context, program, period, early=early)
            closing = await draft(context, index, program, period, entry.user)
            statements = await asyncio.to_thread(closing.statements)
            await store.periods.close(tx, closing.period, closing.accounts, closing.adjustments)
            total = money.written(money.add_up(each.total for each in statements), program.currency)
            store.audit.record(tx, replace(entry, detail=Text("period.audit", count=len(statements), total=total)))


async def _unsettled(context: Context, records: Sequence[EventRecord]) -> list[EventRecord]:
    """The events that are over, but whose settlement is missing, not final, or due to be made again."""
    store, now, keys = context.store, context.clock.now(), [record.key for record in records]
    due = await store.work.overdue(_EVER)
    settlements, plans = await store.settlements.table.many(keys), await store.events.plans.many(keys)

    def is_settled(record: EventRecord) -> bool:
        if Task(Kind.SETTLE, record.key) in due:
            return False
        if settlement := settlements.get(record.key):
            return settlement.over
        return not (record.key in plans and plans[record.key].served)

    return [record for record in records if not record.is_live(now) and not is_settled(record)]


async def _open_adjustments(
    context: Context, index: PeriodIndex, program: Program, period: Period
) -> AdjustmentsBySite:
    """Those of the programme's closed periods, marked as paid with this one. Another currency's stay open."""
    carried: AdjustmentsBySite = defaultdict(list)
    for earlier in index.closed:
        if earlier.program == program.id and earlier.currency in (None, program.currency):
            for site_id, found in (await adjustments_to(context.store, index, earlier)).items():
                carried[site_id] += [replace(each, paid_with=period.name) for each in found if not each.paid_with]
    return {site_id: found for site_id, found in carried.items() if found}
