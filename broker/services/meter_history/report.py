"""What an import understood of its files, and what it changed or would change."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass
from datetime import datetime
from typing import Literal, NamedTuple

from broker.files.meter_history.reader import FileSummary
from broker.i18n import Text
from broker.policy.site import SiteId

ImportStage = Literal["reading", "checking", "storing"]


class StageProgress(NamedTuple):
    stage: ImportStage
    done: int
    """Bytes while reading, and schools after that."""
    total: int


@dataclass(frozen=True, slots=True)
class ImportCounts:
    readings: int = 0
    """How many readings the files hold."""
    expired: int = 0
    """Readings older than retention.readings, which are left out."""
    future: int = 0
    """Readings that have not ended yet, which are left out."""
    new: int = 0
    """This and those below count intervals of telemetry.interval."""
    replaced: int = 0
    unchanged: int = 0
    kept: int = 0
    """The stored reading is better than the file's, and stays."""
    doubted: int = 0
    """Taken, but not believed."""
    missing: int = 0
    """The intervals between a school's first reading and its last for which the files have nothing."""

    @property
    def changed(self) -> int:
        return self.new + self.replaced

    def __add__(self, other: "ImportCounts") -> "ImportCounts":
        return ImportCounts(*map(sum, zip(astuple(self), astuple(other), strict=True)))


@dataclass(frozen=True, slots=True)
class SchoolImport:
    site_id: SiteId
    name: str
    since: datetime
    """The start of its first reading, in its programme's zone."""
    until: datetime
    kwh: float
    counts: ImportCounts


@dataclass(frozen=True, slots=True)
class ImportReport:
    files: Sequence[FileSummary]
    schools: Sequence[SchoolImport]
    step_s: int
    retention_days: float

    @property
    def counts(self) -> ImportCounts:
        return sum((school.counts for school in self.schools), ImportCounts())

    @property
    def extent(self) -> Text:
        since, until = min(each.since for each in self.schools), max(each.until for each in self.schools)
        return Text(
            "import.extent",
            readings=self.counts.readings,
            count=len(self.schools),
            since=f"{since:%Y-%m-%d %H:%M}",
            until=f"{until:%Y-%m-%d %H:%M}",
        )

    @property
    def outcome(self) -> Text:
        counts = self.counts
        return Text(
            "import.outcome",
            minutes=self.step_s / 60,
            new=counts.new,
            replaced=counts.replaced,
            unchanged=counts.unchanged,
            missing=counts.missing,
        )

    @property
    def warnings(self) -> list[Text]:
        counts = self.counts
        notes = [
            counts.expired and Text("import.expired", count=counts.expired, days=self.retention_days),
            counts.future and Text("import.future", count=counts.future),
            counts.kept and Text("import.kept", count=counts.kept),
            counts.doubted and Text("import.doubted", count=counts.doubted),
        ]
        return [note for file in self.files for note in file.notes] + [note for note in notes if isinstance(note, Text)]


def understood(file: FileSummary) -> Text:
    """How a file was read, in one sentence."""
    layouts = {
        "reading_rows": Text("import.reading_rows"),
        "day_rows": Text("import.day_rows"),
        "school_columns": Text("import.school_columns"),
        "green_button": Text("import.green_button"),
    }
    orders = {"dmy": Text("import.day_first"), "mdy": Text("import.month_first")}
    clauses = [
        layouts[file.layout],
        Text("import.unit_and_step", units=sorted(file.units), minutes=[each / 60 for each in sorted(file.steps_s)]),
        Text("import.stamps_start") if file.stamps == "start" else Text("import.stamps_end"),
        *([Text("import.zones", zones=sorted(file.zones))] if file.zones else []),
        *([orders[file.dates]] if file.dates else []),
    ]
    return Text(
        "import.understood", file=file.name, count=file.readings, clauses=clauses if file.readings else clauses[:1]
    )
