"""One programme's rules, and its calendar."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PrivateAttr,
    ValidatorFunctionWrapHandler,
    field_validator,
    model_validator,
)

from broker.i18n import Language, Text
from broker.policy.programs.baseline_rule import BaselineRule
from broker.policy.programs.calendar import DateRange, Hours, Month, PeriodRule, PolicySection, SchoolDays
from broker.policy.programs.declared_days import EVERYONE, NO_DAYS, ClosedGroups, DeclaredDays
from broker.policy.programs.fields import Count, Duration, DurationOrZero, Fraction
from broker.policy.programs.market import normalise_context
from broker.policy.programs.payloads import OpenAdr3Rules
from broker.policy.programs.signal import SignalRule
from broker.policy.site import ProgramId
from broker.policy.timeline import DAY, Window, at_wall_clock

PORTFOLIO = "portfolio"
"""Names the sum of all programmes in reports."""


def _by_language(written: object) -> object:
    return {"en": written} if isinstance(written, str) else written


def _known_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(Text("program.unknown_timezone", name=name)) from None
    return name


def _currency_code(code: str) -> str:
    if not (len(code) == 3 and code.isascii() and code.isalpha()):
        raise ValueError(Text("program.bad_currency", code=code))
    return code.upper()


ZoneName = Annotated[str, AfterValidator(_known_zone)]
NonEmptyText = Annotated[str, Field(min_length=1)]


class Match(PolicySection):
    """Every key given must hold. With none, the programme takes the events that no other does."""

    mrid: NonEmptyText | None = None
    """The mrid of an endDeviceAsset in the event's target."""
    group_id: NonEmptyText | None = None
    """A groupID in the event's target."""
    market_context: Annotated[NonEmptyText, AfterValidator(normalise_context)] | None = None
    """The event's marketContext."""
    program_name: Annotated[NonEmptyText, Field(max_length=128)] | None = None
    """The programName of an OpenADR 3 utility's program. By default the `id`, `mrid` or `market_context`."""

    @property
    def is_only_by_name(self) -> bool:
        """If so, it takes no OpenADR 2 event."""
        return bool(self.program_name) and not (self.mrid or self.market_context)

    def takes_the_same_as(self, other: "Match") -> bool:
        if self.group_id != other.group_id:
            return False
        if self.program_name and self.program_name == other.program_name:
            return True
        is_same = (self.mrid, self.market_context) == (other.mrid, other.market_context)
        return is_same and not (self.is_only_by_name or other.is_only_by_name)


class Rotation(PolicySection):
    off_value: float
    """The signal value that stops the compressors."""
    longest_off: Duration | None = None
    """No school stays off for longer. By default, the signal's longest time off."""


@dataclass(frozen=True, slots=True)
class Period:
    """One year's run of a budget period."""

    name: str
    window: Window


class Program(PolicySection):
    id: Annotated[ProgramId, Field(min_length=1)]
    """Its name in the roster and in reports."""
    strategy: Literal["split", "relay", "cycle"]
    """`split` divides a power among the schools. `relay` sends all the same signal. `cycle` also counts cycles."""
    name: Annotated[dict[Language, NonEmptyText], BeforeValidator(_by_language)] = Field(default_factory=dict)
    """What people call it: one name, or `{en: Agreed shed, zh-TW: 約定卸載}`. By default its `id`."""
    aliases: tuple[NonEmptyText, ...] = ()
    """Other names that a roster may use."""
    match: Match = Match()
    """Which events it takes. By default, those that no other programme does."""
    signal: SignalRule | None = None
    """What its drills and local events send, and the values that they may have."""
    openadr3: OpenAdr3Rules = OpenAdr3Rules()
    """Where OpenADR 3 peers use other payloads or signs than the standard's."""
    timezone: ZoneName = "UTC"
    """The zone of its dates and hours. Left out, it is the file's."""

    months: Annotated[tuple[Month, ...], Field(min_length=1)] | None = None
    """The months in which events may come. By default, all."""
    hours: Hours | None = None
    """When events may come, as `08:00-16:00` or `{from, to}`. They may run past midnight. By default, all day."""
    school_days: SchoolDays | None = None
    """The days on which events may come, and the only ones that a baseline uses. By default, every day."""
    notice: DurationOrZero | None = None
    """The time promised between an event's creation and its start."""
    longest_event: Duration | None = None
    """No school serves for longer, even when a longer or open-ended event is dispatched."""
    on_breach: Literal["opt_out", "dispatch"] = "opt_out"
    """For an event outside the months, days, hours, length or cycles: decline it, or dispatch it with a warning."""
    on_short_notice: Literal["opt_out", "dispatch"] = "dispatch"
    """For an event with less than `notice`: decline it, or dispatch it with a warning."""

    events_per_day: Count | None = None
    """The most events for one school in a day."""
    cycles_per_day: Count | None = None
    """The most times that a `cycle` programme may switch a school off in a day."""
    periods: tuple[PeriodRule, ...] = ()
    """The runs of months in which hours and activations are counted. By default, the calendar year."""
    hours_per_period: Annotated[float, Field(gt=0, le=366 * 24)] | None = None
    """A school joins an event only if the rest of it fits, and stops when its hours run out."""
    required_activations: Count | None = None
    """How often the utility must call in a period. It is shown as progress."""
    opt_out_notice: DurationOrZero | None = None
    """An opt-out with less notice is honoured, and marked late in the settlement."""
    plan_lock: DateRange | None = None
    """The dates on which a school cannot leave the programme."""

    value_means: Literal["reduction", "ceiling"] | None = None
    """The amount to shed, or the load to stay under. By default a setpoint is a ceiling, and a delta a change."""
    margin: Fraction = 0
    """A split aims this fraction above its target."""
    min_dispatch_kw: Annotated[float, Field(ge=0)] = 0
    """No share is smaller. When not all schools are needed, they take turns."""
    group_caps_kw: dict[str, Annotated[float, Field(ge=0)]] = Field(default_factory=dict)
    """The most that each of the roster's groups may be asked, as in `{taipei: 500}`."""
    answer_within: Duration = timedelta(minutes=3)
    """How long a school may leave a dispatch unanswered before its share moves."""
    response_time: DurationOrZero = timedelta(0)
    """The schools' lag, until it is learned. With `make_up_within`, the default is three minutes."""
    make_up_within: Duration | None = None
    """Steer the energy of each such part of an event to the target, and not only the present kW."""
    deadband: Fraction = 0.01
    """A measured error within this part of the target changes nothing."""
    on_shortfall: Literal["best_effort", "opt_out"] = "best_effort"
    """When the target is out of reach: deliver what can be, or decline the event until it is modified."""
    rotate: Rotation | None = None
    """Shift a `cycle` signal by groups of schools, so that the same load is off at all times."""
    instructions: dict[
        float, Annotated[dict[Language, NonEmptyText], BeforeValidator(_by_language), Field(min_length=1)]
    ] = Field(default_factory=dict)
    """What each value of the signal asks a person to do, as a school's notices and page word it."""
    simple_levels: dict[float, Annotated[int, Field(ge=0, le=3)]] = Field(default_factory=dict)
    """The SIMPLE level from each threshold up. In a split, thresholds are fractions of a school's capacity."""

    baseline: BaselineRule = BaselineRule()
    """How to estimate what a school would have drawn without the event."""
    min_coverage: Annotated[Fraction, Field(gt=0)] = 0.75
    """With readings for less of its time in an event, a school's delivery is unknown."""
    rate_per_kwh: Annotated[float, Field(ge=0)] | None = None
    """What a school is paid for each kWh delivered."""
    currency: Annotated[str, AfterValidator(_currency_code)] | None = None
    """The rate's currency, as an ISO 4217 code."""

    _declared: DeclaredDays = PrivateAttr(default_factory=lambda: NO_DAYS)
    """Private, since it is no key of the policy file."""

    @field_validator("simple_levels", "instructions", mode="wrap")
    @classmethod
    def _keep_every_level(cls, written: Any, read: ValidatorFunctionWrapHandler) -> Any:
        levels = read(written)
        if len(levels) < len(written):
            raise ValueError(Text("program.repeated_value"))
        return levels

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.id == PORTFOLIO:
            raise ValueError(Text("program.reserved_id"))
        only_for = {"split": ("margin", "min_dispatch_kw", "group_caps_kw"), "cycle": ("rotate", "cycles_per_day")}
        for strategy, keys in only_for.items():
            for key in keys:
                if self.strategy != strategy and getattr(self, key):
                    raise ValueError(Text("program.wrong_strategy", key=key, needed=strategy, strategy=self.strategy))
        for group, cap_kw in self.group_caps_kw.items():
            if 0 < cap_kw < self.min_dispatch_kw:
                raise ValueError(Text("program.cap_too_low", group=group))
        if self.strategy == "split" and (highest := max(self.simple_levels, default=0)) > 1:
            raise ValueError(Text("program.level_too_high", highest=highest))
        if self.strategy == "split" and self.signal and not self.signal.is_power:
            raise ValueError(Text("program.split_signal"))
        is_named = self.openadr3.utility.payload_type or self.openadr3.schools.payload_type
        if is_named and self.strategy != "split" and not self.signal:
            raise ValueError(Text("program.payload_needs_signal"))
        self._check_periods()
        self._check_breaks()
        return self

    def _check_breaks(self) -> None:
        if not (school_days := self.school_days) or school_days.add:
            return
        breaks = [dates for dates in (*school_days.breaks, *school_days.remove) if dates.yearly]
        days = (date(2000, 1, 1) + DAY * count for count in range(366))
        if all(any(dates.covers(day) for dates in breaks) for day in days if self.in_season(day)):
            listed = ", ".join(map(str, breaks))
            raise ValueError(Text("program.always_closed", breaks=listed))

    def _check_periods(self) -> None:
        if len({period.name for period in self.periods}) < len(self.periods):
            raise ValueError(Text("program.repeated_period"))
        budgeted = [month for period in self.periods for month in period.months]
        for month in budgeted:
            if budgeted.count(month) > 1:
                raise ValueError(Text("program.month_in_two_periods", month=month))
            if self.months and month not in self.months:
                raise ValueError(Text("program.month_out_of_season", month=month))
        if self.periods and (left_out := set(self.months or ()) - set(budgeted)):
            raise ValueError(Text("program.month_without_period", month=min(left_out)))

    @property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.timezone)

    def is_own_signal(self, name: str, signal_type: str) -> bool:
        """Whether a signal says what the programme's `signal` does. A reduction is the same as set point or delta."""
        if self.value_means == "reduction" and name == "LOAD_DISPATCH" and signal_type in ("setpoint", "delta"):
            return self.strategy == "split" or bool(self.signal and self.signal.is_power)
        if self.signal:
            return (name, signal_type) == (self.signal.name, self.signal.type)
        return self.strategy == "split" and (name, signal_type) == ("LOAD_DISPATCH", "setpoint")

    def day_of(self, instant: datetime) -> date:
        return instant.astimezone(self.zone).date()

    def in_season(self, day: date) -> bool:
        return not self.months or day.month in self.months

    def hours_within(self, day: date) -> Window:
        """The programme's hours on a date; the whole date if it has none, or if they run past midnight."""
        if self.hours and self.hours.opens < self.hours.closes:
            return self.hours.on(day, self.zone)
        return Window.of_day(day, self.zone)

    def with_declared(self, declared: DeclaredDays) -> Self:
        program = self.model_copy()
        program._declared = declared
        return program

    def why_usually_no_school(self, day: date) -> Text | None:
        """By the policy's own calendar, whatever has been declared."""
        return self.school_days.why_closed(day) if self.school_days else None

    def why_no_school(self, day: date) -> Text | None:
        """Why no school at all has classes on a date. `closed_groups` says which have none when some do."""
        kinds = {group: self._declared.kind_of(day, group) for group in self._declared.groups_on(day)}
        if kinds.get(EVERYONE) == "closed":
            return Text("calendar.declared_closed")
        return None if "open" in kinds.values() else self.why_usually_no_school(day)

    def closed_groups(self, days: Collection[date], *, declared_only: bool = False) -> ClosedGroups:
        """The groups that have no school on one of these dates; with `declared_only`, those declared to have none."""
        declared = self._declared

        def is_closed(day: date, group: str) -> bool:
            if kind := declared.kind_of(day, group):
                return kind == "closed"
            return not declared_only and bool(self.why_usually_no_school(day))

        by_default = any(is_closed(day, EVERYONE) for day in days)
        named = {group for day in days for group in declared.groups_on(day)}
        differing = (group for group in named if any(is_closed(day, group) for day in days) != by_default)
        return ClosedGroups(by_default, frozenset(differing))

    def why_closed(self, day: date) -> Text | None:
        """Why the programme has no events on a date."""
        if not self.in_season(day):
            return Text("calendar.out_of_season", day=str(day))
        cause = self.why_no_school(day)
        return Text("calendar.closed", day=str(day), cause=cause) if cause else None

    def period_at(self, instant: datetime) -> Period:
        return self.period_of(self.day_of(instant))

    @property
    def label(self) -> Text:
        """What a message calls it: in English its ID, which released messages hold, and otherwise its name."""
        return Text.translated(self.id, {"zh-TW": self.name["zh-TW"]}) if "zh-TW" in self.name else Text.of(self.id)

    def period_of(self, day: date) -> Period:
        """With no periods, the calendar year. A month between periods is a period of its own."""
        rule = next((rule for rule in self.periods if day.month in rule.months), None)
        months = rule.months if rule else (day.month,) if self.periods else tuple(range(1, 13))
        first = day.year * 12 + day.month - 1 - months.index(day.month)
        start, end = (
            at_wall_clock(date(month // 12, month % 12 + 1, 1), timedelta(0), self.zone)
            for month in (first, first + len(months))
        )
        suffix = f"-{rule.name}" if rule else f"-{day.month:02}" if self.periods else ""
        return Period(f"{first // 12}{suffix}", Window(start, end))


def stand_in(program_id: ProgramId, strategy: Literal["split", "relay"]) -> Program:
    """For a programme that has left the policy. It has no rules, and serves only to cancel its events."""
    return Program(id=program_id, strategy=strategy)
