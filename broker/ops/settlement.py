"""Stored settlements as a file: a line for each school, and one for the portfolio that is their exact sum."""

import asyncio
import math
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import Literal

import msgspec

from broker.context import Context
from broker.errors import BrokerError
from broker.files.spreadsheets.table import write_table
from broker.i18n import Text
from broker.policy.event import EventKey
from broker.policy.settlement import money
from broker.policy.settlement.adjustments import PaymentAdjustment
from broker.policy.settlement.delivery import Row, Totals, hours_of_events, total
from broker.policy.site import Site, SiteId
from broker.services.books import results
from broker.services.books.results import EventResult, SchoolName
from broker.store.records.events import EventRecord

By = Literal["event", "school", "period"]
Format = Literal["csv", "json", "xlsx"]
Line = dict[str, str | int | float | bool | None]

UNKNOWN = "unknown"

_HEADINGS: dict[By, tuple[str, ...]] = {
    "event": ("program", "period", "event_id", "start", "end", "test"),
    "period": ("program", "period", "test"),
    "school": ("program", "test"),
}
_AMOUNTS = ("asked_kw", "delivered_kw", "asked_kwh", "delivered_kwh")
_EVIDENCE = ("baseline_kwh", "metered_kwh", "uncertainty_kwh")
_FIGURES = ("events", "hours", *_AMOUNTS, "coverage", "unknown", "opt_outs", "late_opt_outs", "payment", *_EVIDENCE)
_BOOKS = ("group", "currency", "closed", "adjustment_kwh", "adjustment")


@dataclass(slots=True)
class _Group:
    """What one portfolio line sums. Tests never share a group with real events, nor one currency with another."""

    heading: Line
    currency: str | None
    names_amount: bool = False
    pays: bool = False
    final: bool = True
    closed: bool = True
    rows: list[Row] = field(default_factory=list)
    adjustments: dict[SiteId, list[PaymentAdjustment]] = field(default_factory=dict)
    names: dict[SiteId, SchoolName] = field(default_factory=dict)

    def add(self, result: EventResult) -> None:
        self.names_amount |= result.names_amount
        self.pays |= result.pays
        self.final &= result.final
        self.closed &= result.closed
        self.rows += result.rows
        self.names |= result.names
        for site_id, adjustments in result.adjustments.items():
            self.adjustments.setdefault(site_id, []).extend(adjustments)


async def export(
    context: Context,
    *,
    event_key: EventKey | None = None,
    period: str | None = None,
    program: str | None = None,
    site_id: str | None = None,
    by: By = "event",
    format: Format = "csv",
    progress: Callable[[int, int], None] | None = None,
    site_groups: Collection[str] = (),
) -> bytes:
    """The settlement as a file; one school's has no portfolio lines. `progress` gets the events read, and in all.

    With `site_groups` it holds only the schools of those groups, and the portfolio lines sum those.
    """
    store = context.store
    records = await select(context, event_key=event_key, period=period, program=program)
    sites = await store.sites.table.all() if site_id is None else await store.sites.table.many([SiteId(site_id)])
    if site_groups:
        sites = {site.id: site for site in sites.values() if site.group in site_groups}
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
    return await asyncio.to_thread(lambda: _write(_groups(context, found, by), sites, by, format, site_id is None))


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
        _check_period(context, period, program)
    return chosen


def _check_period(context: Context, period: str, program: str | None) -> None:
    """A period without events gives an empty file, but a misspelt one must not."""
    year = int(period[:4]) if re.match(r"2[01][0-9]{2}", period) else context.clock.now().year
    programs = [each for each in context.programs if program in (None, each.id)]
    names = {each.period_of(date(year, month, 1)).name for each in programs for month in range(1, 13)}
    if period not in names:
        called = {each.period_of(date(year, month, 1)).name for each in programs for month in each.months or (1,)}
        raise BrokerError(Text("settlement.unknown_period", period=period, examples=sorted(called)))


def _groups(context: Context, found: Iterable[EventResult], by: By) -> Iterable[_Group]:
    groups: dict[tuple[object, ...], _Group] = {}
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
        groups.setdefault(name, _Group(heading, currency)).add(result)
    return groups.values()


def _write(groups: Iterable[_Group], sites: Mapping[SiteId, Site], by: By, format: Format, whole: bool) -> bytes:
    parts = [
        ({**group.heading, "final": group.final, "closed": group.closed}, *_lines(group, sites, by)) for group in groups
    ]
    if format == "json":
        written = [
            {**heading, "portfolio": portfolio if whole else None, "schools": schools}
            for heading, schools, portfolio in parts
        ]
        return msgspec.json.format(msgspec.json.encode({"by": by, "settlements": written})) + b"\n"
    school = "site_id", "name", *(["outcome"] if by == "event" else [])
    header = (*_HEADINGS[by], "final", "level", *school, *_FIGURES, *_BOOKS)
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


def _lines(group: _Group, sites: Mapping[SiteId, Site], by: By) -> tuple[list[Line], Line]:
    site_ids = sorted({row.site_id for row in group.rows} | group.adjustments.keys())
    by_school: dict[SiteId, list[Row]] = {site_id: [] for site_id in site_ids}
    for row in group.rows:
        by_school[row.site_id].append(row)
    totals = [total(rows) for rows in by_school.values()]
    # Every line's kW is a mean over the same hours, so that power adds up as energy does.
    event_hours = hours_of_events(group.rows)
    amounts = {"hours": _rounded([each.hours for each in totals], 3)}
    for name, energy_kwh in (
        ("asked", [each.asked_kwh if each.hours else None for each in totals]),
        ("delivered", [each.delivered_kwh for each in totals]),
    ):
        amounts[f"{name}_kwh"] = _rounded(energy_kwh, 3)
        amounts[f"{name}_kw"] = _rounded([kwh and kwh / event_hours for kwh in energy_kwh], 3)
    amounts["baseline_kwh"] = _rounded([each.baseline_kwh for each in totals], 3)
    amounts["metered_kwh"] = _rounded([each.measured_kwh for each in totals], 3)
    amounts["payment"] = _rounded([each.payment for each in totals], 2)

    *figures, portfolio = (
        _figures(group, each, {name: column[number] for name, column in amounts.items()})
        for number, each in enumerate([*totals, total(group.rows)])
    )
    names = {site.id: SchoolName(site.name, site.group) for site in sites.values()}
    names |= group.names if group.closed else {}
    schools: list[Line] = [
        {"site_id": site_id, "name": names[site_id].name if site_id in names else None}
        | ({"outcome": rows[0].outcome.value if rows else None} if by == "event" else {})
        | line
        | {"group": (names[site_id].group or None) if site_id in names else None}
        | _books(group, group.adjustments.get(site_id, ()))
        for (site_id, rows), line in zip(by_school.items(), figures, strict=True)
    ]
    return schools, portfolio | _books(group, [each for some in group.adjustments.values() for each in some])


def _books(group: _Group, adjustments: Sequence[PaymentAdjustment]) -> Line:
    return {
        "currency": group.currency,
        "adjustment_kwh": float(money.add_up(each.delivered_kwh for each in adjustments)) if adjustments else None,
        "adjustment": float(money.add_up(each.amount for each in adjustments)) if adjustments else None,
    }


def _figures(group: _Group, totals: Totals, amounts: Mapping[str, float | None]) -> Line:
    """An amount that does not apply is None. One that applies, but that the readings cannot tell, is "unknown"."""
    line: Line = {
        "events": totals.events,
        "coverage": totals.coverage and round(totals.coverage, 4),
        "unknown": totals.unknown,
        "opt_outs": totals.opt_outs,
        "late_opt_outs": totals.late_opt_outs,
        "uncertainty_kwh": totals.uncertainty_kwh and round(totals.uncertainty_kwh, 3),
        **amounts,
    }
    if group.pays and group.heading["test"]:
        line["payment"] = 0.0
    elif group.pays and totals.unknown and totals.delivered_kwh is None:
        line["payment"] = UNKNOWN
    for name in _AMOUNTS:
        if line[name] is None and totals.hours and (group.names_amount or name.startswith("delivered")):
            line[name] = UNKNOWN
    if line["delivered_kwh"] == UNKNOWN:
        line |= dict.fromkeys(_EVIDENCE, UNKNOWN)
    return {name: line[name] for name in _FIGURES}


def _rounded(amounts: Sequence[float | None], places: int) -> list[float | None]:
    """The amounts and then their sum. The largest remainders are rounded up, so that the rounded ones add up too."""
    scale = 10**places
    exact = {number: round(amount * scale, 6) for number, amount in enumerate(amounts) if amount is not None}
    units = {number: math.floor(amount) for number, amount in exact.items()}
    whole = round(math.fsum(exact.values()))
    for number in sorted(exact, key=lambda number: units[number] - exact[number])[: whole - sum(units.values())]:
        units[number] += 1
    if units:
        units[len(amounts)] = whole
    return [units[number] / scale if number in units else None for number in range(len(amounts) + 1)]
