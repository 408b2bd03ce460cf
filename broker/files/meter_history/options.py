"""What the operator can say about a meter file, and the error that asks for it."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta, timezone, tzinfo
from typing import Literal
from zoneinfo import ZoneInfo

from broker.errors import BrokerError
from broker.files.meter_history.times import DateOrder, offset_minutes
from broker.files.meter_history.values import UNITS, ReadingUnit, unit_in
from broker.i18n import Text

Stamps = Literal["start", "end"]
DecimalMark = Literal["point", "comma"]


@dataclass(frozen=True, slots=True)
class ReadOptions:
    """Each settles something that a file may leave in doubt."""

    site: str | None = None
    unit: ReadingUnit | None = None
    stamps: Stamps | None = None
    timezone: tzinfo | None = None
    dates: DateOrder | None = None
    step: int | None = None
    """The minutes that a reading lasts."""
    decimal: DecimalMark | None = None
    column: str | None = None
    encoding: str | None = None
    skip_bad_rows: bool = False
    skip_unknown: bool = False


class HistoryError(BrokerError):
    """A meter file is refused. `option` is the field of ReadOptions that would settle the matter."""

    def __init__(self, text: Text, option: str | None = None, details: Sequence[Text] = ()) -> None:
        self.causes = (text, *details)
        self.option = option
        super().__init__(Text("input.lines", lines=self.causes) if details else text)

    def __reduce__(self) -> tuple[object, ...]:
        return HistoryError, (self.causes[0], self.option, self.causes[1:])


def parse_unit(text: str) -> ReadingUnit:
    if unit := unit_in(text):
        return unit
    raise HistoryError(Text("history.not_a_unit", unit=text, units=list(UNITS)), "unit")


def parse_timezone(text: str) -> tzinfo:
    """Reads an IANA name, or the offset of a clock that never changes."""
    try:
        return timezone(timedelta(minutes=offset_minutes(text)))
    except ValueError:
        try:
            return ZoneInfo(text)
        except (KeyError, ValueError, OSError):
            raise HistoryError(Text("history.not_a_zone", zone=text), "timezone") from None
