"""Words a school's statement and a group's summary, and lists the payments."""

from collections.abc import Iterable, Sequence
from decimal import Decimal
from itertools import groupby
from typing import Literal
from zoneinfo import ZoneInfo

from broker.files.printing.page import write_page
from broker.files.printing.printable import LabelledValue, Printable, PrintedColumn, PrintedTable, PrintedValue
from broker.files.printing.workbook import write_workbook
from broker.files.spreadsheets.table import Format, write_table
from broker.i18n import Language, Text
from broker.policy.settlement import money
from broker.policy.settlement.adjustments import AdjustmentCause, PaymentAdjustment
from broker.policy.settlement.delivery import Outcome
from broker.policy.settlement.periods import BookedEvent, ClosedPeriod
from broker.policy.settlement.statement import EventLine, SchoolStatement

PrintFormat = Literal["html", "xlsx"]

_PAYMENT_COLUMNS = (
    *("reference", "program", "period", "site_id", "name", "group", "currency"),
    *("delivered_kwh", "events_amount", "adjustments_amount", "total"),
)
_OUTCOMES = {
    Outcome.TOOK_PART: Text("statement.took_part"),
    Outcome.NO_ANSWER: Text("statement.no_answer"),
    Outcome.OPTED_OUT: Text("statement.opted_out"),
    Outcome.OPTED_OUT_LATE: Text("statement.opted_out_late"),
    Outcome.WITHDRAWN: Text("statement.withdrawn"),
}
_CAUSES = {
    AdjustmentCause.LATE_EVENT: Text("statement.cause_late_event"),
    AdjustmentCause.READINGS: Text("statement.cause_readings"),
    AdjustmentCause.RATE: Text("statement.cause_rate"),
    AdjustmentCause.RULES: Text("statement.cause_rules"),
}


def write_statement(statement: SchoolStatement, language: Language, format: PrintFormat) -> bytes:
    return _write(_Wording(language).statement(statement), format)


def write_summary(
    group: str | None, statements: Sequence[SchoolStatement], language: Language, format: PrintFormat
) -> bytes:
    """A line for each statement, of which there must be one. `group` is None if they are those of all schools."""
    return _write(_Wording(language).summary(group, statements), format)


def write_payments(statements: Iterable[SchoolStatement], format: Format) -> bytes:
    """A line for each statement and no sum, so that a bank's import pays nothing twice."""
    rows = (
        [
            *(each.reference, each.period.program, each.period.name, each.site_id, each.name, each.group),
            each.period.currency,
            *map(float, (each.delivered_kwh, each.events_amount, each.adjustments_amount, each.total)),
        ]
        for each in statements
    )
    return write_table(_PAYMENT_COLUMNS, rows, format)


def _write(document: Printable, format: PrintFormat) -> bytes:
    return write_page(document) if format == "html" else write_workbook(document)


class _Wording:
    def __init__(self, language: Language) -> None:
        self._language = language

    def statement(self, statement: SchoolStatement) -> Printable:
        period, lines = statement.period, statement.lines
        zone = ZoneInfo(period.timezone)
        facts = [
            (Text("statement.reference"), statement.reference),
            (Text("statement.site_id"), statement.site_id),
            (Text("statement.group"), statement.group),
            (Text("statement.program"), self._program(period)),
            (Text("statement.period"), self._dates(period)),
            (Text("statement.closed_on"), f"{period.closed_at.astimezone(zone):%Y-%m-%d}"),
        ]
        tables = [
            self._events(statement) if lines else None,
            self._adjustments(statement, later=False) if statement.adjustments else None,
            self._adjustments(statement, later=True) if statement.later_adjustments else None,
        ]
        notes = {
            Text("statement.note_delivered"): bool(lines),
            Text("statement.note_amount"): bool(lines),
            Text("statement.note_capped"): any(line.figures.is_capped for line in lines),
            Text("statement.note_unknown"): any(line.unknown for line in lines),
            Text("statement.note_rounding"): any(line.figures.rounding for line in lines),
            Text("statement.note_no_rate"): period.rate_per_kwh is None,
            Text("statement.note_owed"): statement.total < 0,
            Text("statement.note_closed", zone=period.timezone): True,
        }
        return Printable(
            self._language,
            title=self._say(Text("statement.title")),
            subtitle=statement.name,
            facts=[LabelledValue(self._say(label), value) for label, value in facts if value],
            sums=self._sums([statement]),
            tables=list(filter(None, tables)),
            notes=[self._say(note) for note, applies in notes.items() if applies],
        )

    def summary(self, group: str | None, statements: Sequence[SchoolStatement]) -> Printable:
        by_period = [list(some) for _, some in groupby(statements, lambda each: each.period.number)]
        currencies = dict.fromkeys(each.period.currency for each in statements)
        facts = [
            *(
                (Text("statement.period"), dates)
                for dates in dict.fromkeys(self._dates(s[0].period) for s in by_period)
            ),
            (Text("statement.schools"), str(len({each.site_id for each in statements}))),
        ]
        return Printable(
            self._language,
            title=self._say(Text("statement.summary_title")),
            subtitle=group or self._say(Text("statement.all_schools") if group is None else Text("statement.no_group")),
            facts=[LabelledValue(self._say(label), value) for label, value in facts],
            sums=[
                pair
                for currency in currencies
                for pair in self._sums([each for each in statements if each.period.currency == currency])
            ],
            tables=[self._schools(some) for some in by_period],
            notes=[self._say(Text("statement.note_summary"))],
        )

    def _sums(self, statements: Sequence[SchoolStatement]) -> list[LabelledValue]:
        currency = statements[0].period.currency
        total = Text("statement.total_in", currency=currency) if currency else Text("statement.total")
        sums = {
            Text("statement.events"): (each.events_amount for each in statements),
            Text("statement.adjustments"): (each.adjustments_amount for each in statements),
            total: (each.total for each in statements),
        }
        return [LabelledValue(self._say(label), money.add_up(amounts)) for label, amounts in sums.items()]

    def _events(self, statement: SchoolStatement) -> PrintedTable:
        zone, rounds = ZoneInfo(statement.period.timezone), any(line.figures.rounding for line in statement.lines)
        numbers = [
            *(Text("statement.baseline"), Text("statement.metered"), Text("statement.delivered")),
            *(Text("statement.uncertainty"), Text("statement.coverage"), Text("statement.paid_kwh")),
            *(Text("statement.rate"), *([Text("statement.rounding")] if rounds else []), Text("statement.amount")),
        ]
        columns = self._columns([Text("statement.event"), Text("statement.outcome")], numbers)
        rows = [self._event_row(line, zone, rounds) for line in statement.lines]
        footer = self._footer(columns, statement.events_amount)
        return PrintedTable(self._say(Text("statement.events")), columns, rows, footer)

    def _event_row(self, line: EventLine, zone: ZoneInfo, rounds: bool) -> list[PrintedValue]:
        figures, outcome = line.figures, _OUTCOMES[line.outcome]
        return [
            _when(line.event, zone),
            self._say(Text("statement.capped", outcome=outcome) if figures.is_capped else outcome),
            figures.baseline_kwh,
            figures.metered_kwh,
            self._say(Text("statement.unknown")) if line.unknown else figures.delivered_kwh,
            figures.uncertainty_kwh,
            None if figures.coverage is None else (figures.coverage * 100).normalize(),
            figures.paid_kwh,
            _rate(figures.rate_per_kwh),
            *([figures.rounding] if rounds else []),
            figures.amount or money.ZERO,
        ]

    def _adjustments(self, statement: SchoolStatement, *, later: bool) -> PrintedTable:
        adjustments = statement.later_adjustments if later else statement.adjustments
        zone = ZoneInfo(statement.period.timezone)

        def other_period(adjustment: PaymentAdjustment) -> Text:
            name = adjustment.paid_with if later else adjustment.period
            return _months(statement.periods[name]) if name else Text("statement.next_statement")

        words = [Text("statement.event"), Text("statement.paid_with") if later else Text("statement.period")]
        numbers = [
            *(Text("statement.delivered_now"), Text("statement.paid_kwh"), Text("statement.rate")),
            *(Text("statement.amount_now"), Text("statement.amount_before"), Text("statement.adjustment")),
        ]
        columns = self._columns([*words, Text("statement.cause")], numbers)
        rows: list[list[PrintedValue]] = [
            [
                _when(each.event, zone),
                self._say(other_period(each)),
                self._say(_CAUSES[each.cause]),
                *(each.after.delivered_kwh, each.after.paid_kwh, _rate(each.after.rate_per_kwh)),
                *(each.after.amount or money.ZERO, each.amount_before, each.amount),
            ]
            for each in adjustments
        ]
        title = Text("statement.later_adjustments") if later else Text("statement.adjustments")
        footer = self._footer(columns, money.add_up(each.amount for each in adjustments))
        note = self._say(Text("statement.note_later")) if later else ""
        return PrintedTable(self._say(title), columns, rows, footer, note)

    def _schools(self, statements: Sequence[SchoolStatement]) -> PrintedTable:
        numbers = Text("statement.delivered"), Text("statement.events"), Text("statement.adjustments")
        columns = self._columns(
            [Text("statement.school"), Text("statement.reference")], [*numbers, Text("statement.total")]
        )
        amounts = [(each.delivered_kwh, each.events_amount, each.adjustments_amount, each.total) for each in statements]
        rows = [(each.name, each.reference, *some) for each, some in zip(statements, amounts, strict=True)]
        footer = self._footer(columns, *map(money.add_up, zip(*amounts, strict=True)))
        return PrintedTable(self._program(statements[0].period), columns, rows, footer)

    def _columns(self, words: Iterable[Text], numbers: Iterable[Text]) -> list[PrintedColumn]:
        texts = [PrintedColumn(self._say(each), numeric=False) for each in words]
        return texts + [PrintedColumn(self._say(each)) for each in numbers]

    def _footer(self, columns: Sequence[PrintedColumn], *sums: Decimal) -> list[PrintedValue]:
        return [self._say(Text("statement.sum")), *[None] * (len(columns) - 1 - len(sums)), *sums]

    def _program(self, period: ClosedPeriod) -> str:
        return period.program_name.get(self._language) or period.program_name.get("en") or period.program

    def _dates(self, period: ClosedPeriod) -> str:
        zone = ZoneInfo(period.timezone)
        first, last = str(period.window.first_day(zone)), str(period.window.last_day(zone))
        return self._say(Text("statement.dates", period=_months(period), first=first, last=last))

    def _say(self, text: Text) -> str:
        return text.render(self._language)


def _months(period: ClosedPeriod) -> Text:
    """A period as a school knows it, such as "May to June 2027". Its name is an ID, for commands and files."""
    zone = ZoneInfo(period.timezone)
    first, last = period.window.first_day(zone), period.window.last_day(zone)
    since, until = (Text.translated(f"{day:%B}", {"zh-TW": str(day.month)}) for day in (first, last))
    if first.year != last.year:
        return Text("statement.across_years", first=since, first_year=first.year, last=until, last_year=last.year)
    if first.month == last.month:
        return Text("statement.one_month", month=since, year=first.year)
    return Text("statement.months", first=since, last=until, year=first.year)


def _when(event: BookedEvent, zone: ZoneInfo) -> str:
    start, end = event.start.astimezone(zone), event.end.astimezone(zone)
    until = f"{end:%H:%M}" if end.date() == start.date() else f"{end:%Y-%m-%d %H:%M}"
    return f"{start:%Y-%m-%d}\n{start:%H:%M}-{until}\n{event.event_id}"


def _rate(rate_per_kwh: float | None) -> Decimal | None:
    """With two decimal places, or as many more as it has."""
    return None if rate_per_kwh is None else money.exact(rate_per_kwh) + money.ZERO
