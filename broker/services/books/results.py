"""Each event's settlement, from the books if its period is closed, and otherwise as it stands now."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo

from broker.context import Context
from broker.policy.event import EventKey
from broker.policy.settlement.adjustments import PaymentAdjustment
from broker.policy.settlement.columns import RowColumns
from broker.policy.settlement.delivery import Row
from broker.policy.settlement.periods import ClosedPeriod, PeriodIndex
from broker.policy.site import SiteId
from broker.services.books.adjustments import adjustments_to
from broker.store import Store
from broker.store.records.events import EventRecord


class SchoolName(NamedTuple):
    name: str
    group: str


@dataclass(frozen=True, slots=True)
class EventResult:
    key: EventKey
    event_id: str
    program: str
    period: str
    start: datetime
    end: datetime | None
    """None if it has no end. This and `start` are in the programme's zone."""
    test: bool
    names_amount: bool
    pays: bool
    currency: str | None
    final: bool
    rows: RowColumns
    closed: bool = False
    adjustments: Mapping[SiteId, list[PaymentAdjustment]] = field(default_factory=dict)
    names: Mapping[SiteId, SchoolName] = field(default_factory=dict)
    """The schools' names and groups, as they were at the closing."""


async def of_open_event(
    context: Context, index: PeriodIndex, record: EventRecord, site_ids: Sequence[SiteId] | None
) -> EventResult | None:
    """None if it has no rows, or belongs to a closed period."""
    event, program = record.event, context.programs.get(record.program or "")
    if index.booked_period(event.key) or (program and index.period_of(event, program)):
        return None
    rows = await context.store.settlements.columns(event.key)
    if site_ids is not None:
        rows = rows.among(set(site_ids))
    if not rows.site_ids:
        return None
    settlement = await context.store.settlements.table.get(event.key)
    zone = program.zone if program else event.start.tzinfo
    endless = event.window.open_ended and not event.cancelled
    return EventResult(
        key=event.key,
        event_id=record.event_id,
        program=record.program or "",
        period=rows.period,
        start=event.start.astimezone(zone),
        end=None if endless else max(record.ends_at, event.start).astimezone(zone),
        test=event.test,
        names_amount=bool(program and program.strategy == "split"),
        pays=bool(program and program.rate_per_kwh is not None),
        currency=program.currency if program else None,
        final=bool(settlement and settlement.over),
        rows=rows,
    )


async def of_closed_period(
    store: Store, index: PeriodIndex, period: ClosedPeriod, site_ids: Sequence[SiteId] | None
) -> list[EventResult]:
    """An event that was settled only after the closing has adjustments, and no rows."""
    accounts = await store.periods.accounts(period).some(site_ids)
    names = {site_id: SchoolName(account.name, account.group) for site_id, account in accounts.items()}
    rows: dict[EventKey, list[Row]] = defaultdict(list)
    for account in accounts.values():
        for row in account.rows:
            rows[row.event_key].append(row)
    events, zone = dict(period.events), ZoneInfo(period.timezone)
    adjustments: dict[EventKey, dict[SiteId, list[PaymentAdjustment]]] = defaultdict(dict)
    for site_id, found in (await adjustments_to(store, index, period, site_ids)).items():
        for each in found:
            events.setdefault(each.event.key, each.event)
            adjustments[each.event.key].setdefault(site_id, []).append(each)
    return [
        EventResult(
            key=key,
            event_id=event.event_id,
            program=period.program,
            period=period.name,
            start=event.start.astimezone(zone),
            end=event.end.astimezone(zone),
            test=event.test,
            names_amount=period.names_amount,
            pays=event.rate_per_kwh is not None,
            currency=period.currency,
            final=True,
            rows=RowColumns.of(rows[key]),
            closed=True,
            adjustments=adjustments[key],
            names=names,
        )
        for key, event in events.items()
        if rows[key] or adjustments[key]
    ]
