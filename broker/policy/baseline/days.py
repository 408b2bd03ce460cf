"""Which earlier days a baseline reads, and each school's load on those of them that were ordinary for it."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta

import numpy as np

from broker.policy.dispatching.opts import opted_out_throughout
from broker.policy.event import Event
from broker.policy.metering.event_load import Flags, Floats, Grid
from broker.policy.programs.declared_days import NO_GROUPS, ClosedGroups
from broker.policy.programs.program import Program
from broker.policy.state import SiteState
from broker.policy.timeline import DAY, EPOCH, HOUR, MINUTE, OPEN_END, Window

LOOK_BACK = DAY * 120
"""How long readings must be kept: long enough to reach over the summer holiday."""
LEAD_IN_SLOTS = 4
LEARNED_LEAD_IN = 2 * HOUR
"""How long before the notice the learned method reads the day's load."""
_EARLIEST_NOTICE = 30 * DAY
"""An event that claims to be older than this has come from a wrong clock, or would find no recent days."""
LONGEST_NOTICE = 6 * HOUR
"""Load from before an earlier notice than this says too little of the event's hours to be read."""
_MOST_SLOTS = 3000
_ABSURD_SITE_KW = 1e6
_ABSURD_FACTOR = 20


@dataclass(frozen=True, slots=True)
class BaselineDay:
    """Some wall-clock hours on an earlier school day."""

    dates: frozenset[date]
    """The day's date, or more than one if the hours run past midnight."""
    hours: Window
    grid: Grid
    """The slots to read."""
    opts_said_by: datetime = OPEN_END
    """An opt schedule that came later has no bearing on this day."""
    closed_groups: ClosedGroups = NO_GROUPS

    def is_day_off(self, state: SiteState, market_context: str) -> bool:
        """Whether the school had excluded the date, or opted out of all these hours."""
        if not self.dates.isdisjoint(state.site.excluded_dates):
            return True
        opts = [schedule for schedule in state.opts if schedule.received_at <= self.opts_said_by]
        return bool(opts) and opted_out_throughout(opts, self.hours, market_context)


@dataclass(frozen=True, slots=True)
class Lookback:
    """What a method needs to read of the past."""

    days: Sequence[BaselineDay]
    """The days that may be read, newest first."""
    most_days: int
    """How many of them one school may use."""
    slots: int
    market_context: str
    counts_empty_days: bool = False
    """Whether a day without readings takes one of a school's places."""
    has_enough: Callable[[Floats], Flags] | None = None
    """Asked when a school has half of `most_days`: whether it can do without the rest."""


@dataclass(frozen=True, slots=True)
class UsualLoad:
    """What each school draws on a day like the event's, before the day's own readings move it."""

    kw: Floats
    """The load by [site, slot]; NaN for a school with too few days."""
    spread_kw: Floats
    """By site: how far its load strays from that."""

    @classmethod
    def joined(cls, batches: Sequence["UsualLoad"]) -> "UsualLoad":
        return cls(np.concatenate([each.kw for each in batches]), np.concatenate([each.spread_kw for each in batches]))


class PastLoad:
    """Each school's own ordinary days, newest first. Whoever holds the readings answers `wanted` with `add`."""

    def __init__(self, lookback: Lookback, sites: Sequence[SiteState]) -> None:
        self.kw = np.full((lookback.most_days, len(sites), lookback.slots), np.nan)
        """The load, by [day, site, slot]."""
        self.ordinals = np.zeros((lookback.most_days, len(sites)), dtype=np.int64)
        """By [day, site]: the date, as `date.toordinal` gives it; 0 where the school has no such day."""
        self.since: list[datetime | None] = [None] * len(sites)
        """For each site, where its oldest day with readings starts."""
        self._lookback = lookback
        self._counts = np.zeros(len(sites), dtype=np.int64)
        self._wanting = np.ones(len(sites), dtype=bool)
        self._sites = sites
        self._with_days_off = [(n, state) for n, state in enumerate(sites) if state.opts or state.site.excluded_dates]

    def wanted(self) -> Iterator[tuple[BaselineDay, Flags]]:
        """Each day that some school still needs, and which schools. Leave out those that served in an event on it."""
        context = self._lookback.market_context
        for day in self._lookback.days:
            if not self._wanting.any():
                return
            wanting = self._wanting.copy()
            wanting[[n for n, state in self._with_days_off if wanting[n] and day.is_day_off(state, context)]] = False
            if closed := day.closed_groups:
                wanting[[n for n, state in enumerate(self._sites) if state.site.group in closed]] = False
            yield day, wanting

    def add(self, day: BaselineDay, chosen: Flags, load_kw: Floats) -> None:
        """`load_kw` is by [chosen site, slot], over the day's grid."""
        lookback, numbers = self._lookback, np.flatnonzero(chosen)
        has_readings = np.isfinite(load_kw).any(axis=1)
        for number in numbers[has_readings].tolist():
            self.since[number] = day.grid.start
        if not (lookback.counts_empty_days or has_readings.all()):
            numbers, load_kw = numbers[has_readings], load_kw[has_readings]
        self.kw[self._counts[numbers], numbers] = load_kw
        self.ordinals[self._counts[numbers], numbers] = min(day.dates).toordinal()
        self._counts[numbers] += 1
        if lookback.has_enough:
            halfway = numbers[2 * self._counts[numbers] == lookback.most_days]
            self._wanting[halfway] = ~lookback.has_enough(self.kw[: lookback.most_days // 2, halfway])
        self._wanting &= self._counts < lookback.most_days


def notice_of(event: Event) -> datetime:
    """From when a school could know of the event, and so change its load on purpose."""
    return max(min(event.created, event.start), event.start - _EARLIEST_NOTICE)


def read_by_notice(grid: Grid, event: Event, program: Program, measured_kw: Floats) -> Flags:
    """By [site, slot]: whether the slot's reading had ended by the notice. None has, if that came too long before.

    An hourly or half-hourly reading is spread evenly over its slots, so that one which spans the notice would bring
    later load into the slots before it. Such a meter shows in load that changes only on its boundaries.
    """
    notice = notice_of(event)
    before = min(max(math.floor(grid.position(notice)), 0), grid.slots) if event.start - notice <= LONGEST_NOTICE else 0
    counts, seen_kw = np.full(len(measured_kw), before), measured_kw[:, : before + 1]
    changes = np.abs(np.diff(seen_kw, axis=1)) > 1e-9 * np.abs(seen_kw[:, 1:])
    first = grid.start.astimezone(program.zone).minute * MINUTE // grid.step
    for length in (HOUR / 2, HOUR):
        if length > grid.step and not length % grid.step:
            place = (first + np.arange(seen_kw.shape[1])) % (length // grid.step)
            coarse = changes.any(axis=1) & ~changes[:, place[1:] > 0].any(axis=1) & np.isfinite(seen_kw[:, -1])
            counts[coarse] = before - place[-1]
    is_read: Flags = np.arange(grid.slots) < counts[:, None]
    return is_read


def grid_for(event: Event, program: Program, step: timedelta, now: datetime) -> Grid:
    """The slots to load: the event and the time before it. For an open-ended event, up to a little after `now`."""
    rule, notice = program.baseline, event.start - notice_of(event)
    lead_ins = [step * LEAD_IN_SLOTS]
    if (adjustment := rule.plain.adjustment) and adjustment.before == "start":
        lead_ins.append(adjustment.window + adjustment.gap)
    elif adjustment and notice <= LONGEST_NOTICE:
        lead_ins.append(adjustment.window + max(adjustment.gap, notice))
    if rule.method == "learned" and notice <= LONGEST_NOTICE:
        lead_ins.append(LEARNED_LEAD_IN + notice)
    window = event.window
    end = max(now, event.start) + step * LEAD_IN_SLOTS if window.open_ended else window.end
    start = EPOCH + (event.start - max(lead_ins) - EPOCH) // step * step
    return Grid(start, step, min(math.ceil((end - start) / step), _MOST_SLOTS))


def baseline_days(grid: Grid, event: Event, program: Program) -> Iterator[BaselineDay]:
    """The event's hours on every earlier school day, newest first."""
    zone = program.zone
    hours = Window(event.start, max(event.start, min(grid.end, event.window.end)))
    days = hours.days(zone)
    # Anchored at the event's start, so that a change of the clocks during the lead-in does not shift the event.
    local_start, lead_in = event.start.astimezone(zone), event.start - grid.start
    for back in (DAY * count for count in range(len(days), LOOK_BACK.days + 1)):
        dates = frozenset(day - back for day in days)
        if not any(map(program.why_no_school, dates)):
            start = (local_start - back).astimezone(UTC)
            moved = Grid(EPOCH + (start - lead_in - EPOCH) // grid.step * grid.step, grid.step, grid.slots)
            yield BaselineDay(
                dates,
                Window(start, start + (hours.end - hours.start)),
                moved,
                closed_groups=program.closed_groups(dates),
            )


def believable_days(past_kw: Floats) -> Floats:
    """Blanks readings that are not finite, or far beyond the school's peak on its middle day. By [day, site, slot]."""
    peaks_kw = _peak(past_kw)
    if (peaks_kw >= _ABSURD_SITE_KW).any():
        past_kw = np.where(np.abs(past_kw) < _ABSURD_SITE_KW, past_kw, np.nan)
        peaks_kw = _peak(past_kw)
    most_kw = _ABSURD_FACTOR * middle_day(peaks_kw, peaks_kw > 0)
    return np.where(np.abs(past_kw) > most_kw[:, None], np.nan, past_kw) if (peaks_kw > most_kw).any() else past_kw


def believable_readings(measured_kw: Floats, usual_kw: Floats) -> Floats:
    """Blanks readings that are not finite, or far beyond the school's usual peak. By [site, slot]."""
    usual_peak_kw = _peak(usual_kw)[:, None]
    absurd = (np.abs(measured_kw) > _ABSURD_FACTOR * usual_peak_kw) & (usual_peak_kw > 0)
    return np.where((np.abs(measured_kw) < _ABSURD_SITE_KW) & ~absurd, measured_kw, np.nan)


def middle_day(values: Floats, counted: Flags) -> Floats:
    """Each school's median over the days that count, or the lower of the middle two; infinite where none does."""
    ordered = np.sort(np.where(counted, values, np.inf), axis=0)
    lower_half = np.arange(len(values))[:, None] * 2 < counted.sum(axis=0)
    return np.where(counted.any(axis=0), ordered.max(axis=0, where=lower_half, initial=-np.inf), np.inf)


def _peak(load_kw: Floats) -> Floats:
    peak_kw: Floats = np.fmax.reduce(np.abs(load_kw), axis=-1, initial=0)
    return peak_kw
