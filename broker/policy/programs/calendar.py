"""The calendar of a policy file: date ranges, school days, hours and periods."""

import re
import unicodedata
from datetime import date, datetime, timedelta, tzinfo
from functools import cache
from typing import Annotated, Literal, NamedTuple, Self, get_args

import holidays
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, field_validator, model_validator

from broker.i18n import Text
from broker.policy.programs.dates import parse_date
from broker.policy.timeline import DAY, Window, at_wall_clock

Month = Annotated[int, Field(ge=1, le=12)]
Weekday = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
_WEEKDAYS: tuple[Weekday, ...] = get_args(Weekday)
_WEEKDAY_NAMES = (
    Text("calendar.monday"),
    Text("calendar.tuesday"),
    Text("calendar.wednesday"),
    Text("calendar.thursday"),
    Text("calendar.friday"),
    Text("calendar.saturday"),
    Text("calendar.sunday"),
)
_LEAP_YEAR = 2000


class PolicySection(BaseModel):
    """A part of a policy file."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        str_strip_whitespace=True,
        use_attribute_docstrings=True,
    )


class DateRange(PolicySection):
    """Written `2026-05-29`, `2026-01-21..2026-02-10`, or `07-01..08-31` for every year. Both ends count."""

    first: date
    """The first day."""
    last: date
    """The last day."""
    yearly: bool = False
    """Whether it recurs every year."""

    @model_validator(mode="before")
    @classmethod
    def _read(cls, written: object) -> object:
        if isinstance(written, dict) and written.keys() == {"from", "to"}:
            written = f"{written['from']}..{written['to']}"
        elif isinstance(written, dict) and {"first", "last"} <= written.keys() <= {"first", "last", "yearly"}:
            skipped = len("2026-") if written.get("yearly") is True else 0
            written = f"{str(written['first'])[skipped:]}..{str(written['last'])[skipped:]}"
        if not isinstance(written, str | date):
            return written
        ends = [end.strip() for end in re.split(r"\.\.|~", unicodedata.normalize("NFKC", str(written)), maxsplit=1)]
        yearly = [re.fullmatch(r"(\d\d?)[-/](\d\d?)", end) for end in ends]
        if not any(yearly):
            days = [parse_date(end) for end in ends]
            if days[-1] < days[0]:
                raise ValueError(Text("calendar.reversed", written=str(written)))
            return {"first": days[0], "last": days[-1]}
        if not all(yearly):
            raise ValueError(Text("calendar.one_year", written=str(written)))
        try:
            days = [date(_LEAP_YEAR, int(end[1]), int(end[2])) for end in yearly if end]
        except ValueError:
            raise ValueError(Text("calendar.not_a_day", written=str(written))) from None
        return {"first": days[0], "last": days[-1], "yearly": True}

    def covers(self, day: date) -> bool:
        if not self.yearly:
            return self.first <= day <= self.last
        day = day.replace(year=_LEAP_YEAR)
        return self.first <= day <= self.last if self.first <= self.last else not self.last < day < self.first

    def __str__(self) -> str:
        form = "%m-%d" if self.yearly else "%Y-%m-%d"
        return f"{self.first:{form}}" + (f"..{self.last:{form}}" if self.last != self.first else "")


class _OfficialDays(NamedTuple):
    holidays: dict[date, Text]
    make_up_days: frozenset[date]
    """Weekend days that are worked to make up for a holiday."""


@cache
def _official_days(country: str, year: int) -> _OfficialDays:
    official = holidays.country_holidays(country, years=year, language="en_US")
    has_chinese = "zh_TW" in official.supported_languages
    chinese = holidays.country_holidays(country, years=year, language="zh_TW") if has_chinese else official
    names = {day: Text.translated(name, {"zh-TW": chinese[day]}) for day, name in official.items()}
    return _OfficialDays(names, frozenset(official.weekend_workdays))


class SchoolDays(PolicySection):
    weekdays: tuple[Weekday, ...] = Field(_WEEKDAYS[:5], min_length=1)
    """The days of the week that have classes."""
    holidays: str | None = None
    """The country whose public holidays and make-up workdays apply, such as TW."""
    breaks: tuple[DateRange, ...] = (DateRange.model_validate("07-01..08-31"),)
    """School breaks."""
    add: tuple[DateRange, ...] = ()
    """Further school days, even in a break or on a holiday."""
    remove: tuple[DateRange, ...] = ()
    """Further days without school."""

    @field_validator("holidays")
    @classmethod
    def _known_country(cls, country: str | None) -> str | None:
        if country is None:
            return None
        try:
            _official_days(country.upper(), _LEAP_YEAR)
        except (NotImplementedError, TypeError):
            raise ValueError(Text("calendar.unknown_country", country=country)) from None
        return country.upper()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for added in self.add:
            for removed in self.remove:
                if removed.covers(added.first) and removed.covers(added.last):
                    raise ValueError(Text("calendar.added_and_removed", days=str(added)))
        return self

    def why_closed(self, day: date) -> Text | None:
        if any(dates.covers(day) for dates in self.remove):
            return Text("calendar.removed")
        if any(dates.covers(day) for dates in self.add):
            return None
        if any(dates.covers(day) for dates in self.breaks):
            return Text("calendar.in_break")
        names, make_up_days = _official_days(self.holidays, day.year) if self.holidays else ({}, frozenset())
        if day in names:
            return Text("calendar.holiday", name=names[day])
        if _WEEKDAYS[day.weekday()] in self.weekdays or day in make_up_days:
            return None
        return Text("calendar.day_off", weekday=_WEEKDAY_NAMES[day.weekday()])


def _since_midnight(written: object) -> timedelta:
    if isinstance(written, timedelta):
        return written
    found = re.fullmatch(r"(\d\d?):([0-5]\d)(?::00)?", unicodedata.normalize("NFKC", str(written)).strip())
    if not found or (time := timedelta(hours=int(found[1]), minutes=int(found[2]))) > DAY:
        raise ValueError(Text("calendar.not_a_time", written=str(written)))
    return time


class Hours(PolicySection):
    """Written `{from: 08:00, to: 16:00}` or `08:00-16:00`. They may run past midnight."""

    opens: Annotated[timedelta, BeforeValidator(_since_midnight)] = Field(alias="from")
    """The earliest start of an event."""
    closes: Annotated[timedelta, BeforeValidator(_since_midnight)] = Field(alias="to")
    """The latest end of an event."""

    @model_validator(mode="before")
    @classmethod
    def _read(cls, written: object) -> object:
        if isinstance(written, str):
            return dict(zip(("from", "to"), re.split(r"\.\.|[-–~]", written, maxsplit=1), strict=False))
        return written

    @model_validator(mode="after")
    def _not_empty(self) -> Self:
        if self.opens == self.closes:
            raise ValueError(Text("calendar.empty_hours"))
        return self

    @property
    def length(self) -> timedelta:
        """How long they last on the wall clock."""
        return (self.closes - self.opens) % DAY or DAY

    def on(self, day: date, zone: tzinfo) -> Window:
        """The hours that open on a date."""
        return Window(at_wall_clock(day, self.opens, zone), at_wall_clock(day, self.opens + self.length, zone))

    def closing_after(self, instant: datetime, zone: tzinfo) -> datetime | None:
        """When the hours that hold `instant` end; None when it lies outside them."""
        today = instant.astimezone(zone).date()
        windows = (self.on(day, zone) for day in (today, today - DAY))
        return next((each.end for each in windows if each.start <= instant < each.end), None)

    @property
    def text(self) -> Text:
        minutes = (time // timedelta(minutes=1) for time in (self.opens, self.closes))
        opens, closes = (f"{count // 60:02}:{count % 60:02}" for count in minutes)
        return Text("calendar.hours", opens=opens, closes=closes)

    def __str__(self) -> str:
        return str(self.text)


class PeriodRule(PolicySection):
    """Consecutive months over which hours are budgeted and activations counted."""

    name: str = Field(min_length=1)
    """With the year, it makes the period's ID, such as 2027-may-june."""
    months: tuple[Month, ...] = Field(min_length=1, max_length=12)
    """Their numbers, in order."""

    @model_validator(mode="after")
    def _consecutive(self) -> Self:
        if any(later != earlier % 12 + 1 for earlier, later in zip(self.months, self.months[1:], strict=False)):
            raise ValueError(Text("calendar.broken_period", period=self.name))
        return self
