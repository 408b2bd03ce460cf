"""Stored settlements as a file: a line for each school, and one for the portfolio that is their exact sum."""

import asyncio
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Literal, NamedTuple

import msgspec

from broker.context import Context
from broker.errors import BrokerError
from broker.files.spreadsheets.table import write_table
from broker.i18n import Text
from broker.policy.event import EventKey
from broker.policy.site import Site, SiteId
from broker.services.books import results
from broker.services.books.closing import periods_named
from broker.services.books.lines import FIGURES, Line, SettlementLines
from broker.services.books.results import EventResult
from broker.store.records.events import EventRecord

By = Literal["event", "school", "period"]
SettlementFormat = Literal["csv", "json", "xlsx"]

_HEADINGS: dict[By, tuple[str, ...]] = {
    "event": ("program", "period", "event_id", "start", "end", "test"),
    "period": ("program", "period", "test"),
    "school": ("program", "test"),
}
_BOOKS = ("group", "currency", "closed", "adjustment_kwh", "adjustment")


class SettlementGroup(NamedTuple):
    """What one portfolio line sums. Tests never share a group with real events, nor one currency with another."""

    heading: Line
    lines: SettlementLines


async def export(
    context: Context,
    *,
    event_key: EventKey | None = None,
    period: str | None = None,
    program: str | None = None,
    site_id: str | None = None,
    by: By = "event",
    format: SettlementFormat = "csv",
    progress: Callable[[int, int], None] | None = None,
    site_groups: Collection[str] = (),
) -> bytes:
    """The settlement as a file; one school's has no portfolio lines. `progress` gets the events read, and in all.

    With `site_groups` it holds only the schools of those groups, and the portfolio lines sum those.
    """
    groups = await summed(
        context,
        event_key=event_key,
        period=period,
        program=program,
        site_id=site_id,
        by=by,
        progress=progress,
        site_groups=site_groups,
    )
    return await asyncio.to_thread(_write, groups, by, format, site_id is None)


async def summed(
    context: Context,
    *,
    event_key: EventKey | None = None,
    period: str | None = None,
    program: str | None = None,
    site_id: str | None = None,
    by: By,
    progress: Callable[[int, int], None] | None = None,
    site_groups: Collection[str] = (),
) -> list[SettlementGroup]:
    """What `export` writes, earliest first."""
    store = context.store
    records = await select(context, event_key=event_key, period=period, program=program)
    sites = {
        site.id: site
        for site in await store.sites.all()
        if site_id in (None, site.id) and (not site_groups or site.group in site_groups)
    }
    if site_id is not None and not sites:
        raise BrokerError(Text("settlement.unknown_site", site=site_id))
    site_ids = None if site_id is None and not site_groups else list(sites)
    index, found = await store.periods.index(), list[EventResult]()
    for closed in index.closed if event_key is None else filter(None, [index.booked_period(event_key)]):
        if program in (None, closed.program) and period in (None, closed.name):
            found += await results.of_closed_period(store, index, closed, site_ids)
    for done, record in enumerate(records, 1):
        if result := await results.of_open_event(context, index, record, site_ids):
            found.append(result)
        if progress:
            progress(done, len(records))
    found = [each for each in found if period in (None, each.period) and event_key in (None, each.key)]
    return await asyncio.to_thread(_grouped, context, found, by, sites)


async def select(
    context: Context, *, event_key: EventKey | None = None, period: str | None = None, program: str | None = None
) -> list[EventRecord]:
    """The stored events that an export covers, earliest first: those that have begun, or the one that is named."""
    events, index = context.store.events, await context.store.periods.index()
    if event_key is None:
        records = await events.starting(until=context.clock.now())
    else:
        records = list((await events.table.many([event_key])).values())
        if not (records or index.booked_period(event_key)):
            raise BrokerError(Text("event.unknown", event=event_key))
    closed = index.closed
    known = {*context.programs.ids, *(each.program for each in closed)}
    known |= {record.program for record in records if record.program}
    if program is not None and program not in known:
        raise BrokerError(Text("settlement.unknown_program", program=program, programs=sorted(known)))

    def may_be_in_period(record: EventRecord) -> bool:
        """Whether an event may belong to the period. Once its programme is gone, only its rows know their period."""
        rules = context.programs.get(record.program or "")
        return not rules or period in (None, rules.period_at(record.event.start).name)

    chosen = [each for each in records if each.program and program in (None, each.program) and may_be_in_period(each)]
    if period is not None and not chosen and period not in {each.name for each in closed}:
        # A period without events gives an empty file, but a misspelt one must not.
        periods_named([each for each in context.programs if program in (None, each.id)], period, context.clock.now())
    return chosen


def _grouped(
    context: Context, found: Iterable[EventResult], by: By, sites: Mapping[SiteId, Site]
) -> list[SettlementGroup]:
    members: dict[tuple[object, ...], tuple[Line, str | None, list[EventResult]]] = {}
    for result in sorted(found, key=lambda each: (each.start, each.key)):
        facts: Line = {
            "program": result.program,
            "period": result.period,
            "event_id": result.event_id,
            "start": result.start.isoformat(timespec="seconds"),
            "end": result.end.isoformat(timespec="seconds") if result.end else None,
            "test": result.test,
        }
        heading, currency = {name: facts[name] for name in _HEADINGS[by]}, result.currency
        if by == "school" and not currency and (program := context.programs.get(result.program)):
            currency = program.currency  # The period was closed before the policy named one.
        name = (result.key,) if by == "event" else (*heading.values(), currency)
        members.setdefault(name, (heading, currency, []))[-1].append(result)
    return [
        SettlementGroup(heading, SettlementLines(some, currency, sites)) for heading, currency, some in members.values()
    ]


def _write(groups: Iterable[SettlementGroup], by: By, format: SettlementFormat, whole: bool) -> bytes:
    parts = [
        (
            {**heading, "final": lines.final, "closed": lines.closed},
            lines.schools(range(len(lines.site_ids)), with_outcome=by == "event"),
            lines.portfolio(),
        )
        for heading, lines in groups
    ]
    if format == "json":
        written = [
            {**heading, "portfolio": portfolio if whole else None, "schools": schools}
            for heading, schools, portfolio in parts
        ]
        return msgspec.json.format(msgspec.json.encode({"by": by, "settlements": written})) + b"\n"
    school = "site_id", "name", *(["outcome"] if by == "event" else [])
    header = (*_HEADINGS[by], "final", "level", *school, *FIGURES, *_BOOKS)
    lines: Iterable[Line] = (
        {**heading, "level": level, **line}
        for heading, schools, portfolio in parts
        for level, some in (("school", schools), ("portfolio", [portfolio] if whole else []))
        for line in some
    )
    cells = (map(line.get, header) for line in lines)
    return write_table(
        header, ([("no", "yes")[cell] if isinstance(cell, bool) else cell for cell in row] for row in cells), format
    )
