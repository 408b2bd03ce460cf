"""What a printed document holds, already in its reader's language."""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple

from broker.i18n import Language

PrintedValue = str | Decimal | None
"""A number is shown with the decimal places that it has."""


class LabelledValue(NamedTuple):
    label: str
    value: PrintedValue


class PrintedColumn(NamedTuple):
    heading: str
    numeric: bool = True


@dataclass(frozen=True, slots=True)
class PrintedTable:
    title: str
    columns: Sequence[PrintedColumn]
    rows: Sequence[Sequence[PrintedValue]]
    footer: Sequence[PrintedValue] = ()
    note: str = ""


@dataclass(frozen=True, slots=True)
class Printable:
    language: Language
    title: str
    subtitle: str
    facts: Sequence[LabelledValue]
    sums: Sequence[LabelledValue]
    """The last is the total of the others."""
    tables: Sequence[PrintedTable]
    notes: Sequence[str]
