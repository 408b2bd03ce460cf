"""What a reader finds in one table or feed, before its schools and times are settled."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from broker.files.meter_history.layout import LayoutKind
from broker.files.meter_history.options import HistoryError, Stamps
from broker.files.meter_history.schools import Naming
from broker.files.meter_history.spool import Spool
from broker.files.meter_history.times import DateOrder
from broker.files.meter_history.values import ReadingUnit
from broker.i18n import Text

MAX_SERIES = 100_000

_DESCRIBED = 20
_LISTED = 1000


class SeriesKey(NamedTuple):
    """Tells one meter's readings from the others in a file."""

    namings: tuple[Naming, ...]
    unit: ReadingUnit | None
    exported: bool = False
    """It is what the school fed into the grid, which is taken off what it drew."""


class BadRows:
    """The rows that cannot be read. All are counted, the first thousand are listed, and the first few are described."""

    def __init__(self) -> None:
        self.count = 0
        self._causes: dict[int, Text | None] = {}

    def add(self, rows: Iterable[int], cause: Callable[[int], Text]) -> None:
        for row in rows:
            if row not in self._causes:
                self.count += 1
                if len(self._causes) < _LISTED:
                    self._causes[row] = cause(row) if len(self._causes) < _DESCRIBED else None

    @property
    def overflowing(self) -> bool:
        return self.count > _LISTED

    def describe(self, name: str) -> list[Text]:
        causes = sorted(self._causes.items())
        lines = [Text("history.bad_row", file=name, row=row, cause=cause) for row, cause in causes if cause]
        if others := [str(row) for row, cause in causes if not cause]:
            lines.append(Text("history.other_bad_rows", file=name, rows=[*others, "…"] if self.overflowing else others))
        return lines


@dataclass(slots=True)
class Part:
    """A CSV file, a sheet of a workbook or a Green Button feed."""

    name: str
    layout: LayoutKind
    spool: Spool
    numbers: Iterator[int]
    """Gives each series its number in the spool."""
    series: dict[SeriesKey, int] = field(default_factory=dict)
    titles: tuple[str, ...] = ()
    """What stands above the header, and the sheet's title. They may name the school."""
    stamps: Stamps | None = None
    zone: str | None = None
    dates: DateOrder | None = None
    numbered: bool = False
    is_export: bool = False
    bad_rows: BadRows = field(default_factory=BadRows)
    notes: list[Text] = field(default_factory=list)

    def number_of(self, key: SeriesKey) -> int:
        if key not in self.series:
            if len(self.series) == MAX_SERIES:
                raise HistoryError(Text("history.too_many_meters", file=self.name, limit=MAX_SERIES))
            self.series[key] = next(self.numbers)
        return self.series[key]
