"""Turns one meter's records into intervals of energy, and puts several meters' or files' together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import tzinfo
from typing import NamedTuple

import numpy as np

from broker.files.meter_history.options import HistoryError, Stamps
from broker.files.meter_history.parts import Part
from broker.files.meter_history.spool import Records
from broker.files.meter_history.times import DAY_S, LONGEST_STEP_S, SHORTEST_STEP_S, Stamp, time_stamp
from broker.files.meter_history.values import ReadingUnit, to_kwh
from broker.files.meter_history.wall_clock import Instants, from_numbered, from_wall_clock
from broker.i18n import Text
from broker.policy.metering.event_load import Flags, Floats, Ints

_SETTLED_S = 12 * 3600
"""Readings that keep another step for this long come from a meter that was set anew, not from one with gaps."""
_FEWEST_GAPS = 3


@dataclass(frozen=True, slots=True)
class Intervals:
    """One meter's or school's readings as intervals, in order of time and not overlapping."""

    start_s: Ints
    length_s: Ints
    kwh: Floats
    estimated: Flags

    def __len__(self) -> int:
        return len(self.start_s)

    def __getitem__(self, which: Flags | Ints) -> "Intervals":
        return Intervals(self.start_s[which], self.length_s[which], self.kwh[which], self.estimated[which])

    @property
    def end_s(self) -> Ints:
        return self.start_s + self.length_s

    def over(self, older: "Intervals") -> "Intervals":
        """These, and those of `older` that they do not overlap."""
        if not len(self):
            return older
        following = self.end_s.searchsorted(older.start_s, "right")
        kept = older[(following == len(self)) | (self.start_s[following.clip(max=len(self) - 1)] >= older.end_s)]
        start_s = np.concatenate([self.start_s, kept.start_s])
        both = Intervals(
            start_s,
            np.concatenate([self.length_s, kept.length_s]),
            np.concatenate([self.kwh, kept.kwh]),
            np.concatenate([self.estimated, kept.estimated]),
        )
        return both[start_s.argsort()]

    def plus(self, other: "Intervals") -> "Intervals":
        """The sum of two meters, for the intervals that both have. Part of a school must not pass for the whole."""
        _, mine, theirs = np.intersect1d(self.start_s, other.start_s, assume_unique=True, return_indices=True)
        one, two = self[mine], other[theirs]
        total = Intervals(one.start_s, one.length_s, one.kwh + two.kwh, one.estimated | two.estimated)
        return total[one.length_s == two.length_s]

    def less(self, exported: "Intervals") -> "Intervals":
        """What was drawn, less what was fed back. A feed may leave out the intervals in which nothing was."""
        return self.plus(replace(exported, kwh=-exported.kwh)).over(self)


class TimeConvention(NamedTuple):
    """How the times of one part are to be taken."""

    stamps: Stamps
    step_s: int | None
    """The length of a reading, for a meter with too few readings to show its own."""
    step_is_fixed: bool = False


def usual_step_s(times_s: Ints) -> int | None:
    """The commonest time between readings, to the minute. None if there is only one."""
    gaps_s = np.diff(np.sort(times_s))
    gaps_s = gaps_s[gaps_s > 0]
    if not len(gaps_s):
        return None
    steps_s, counts = np.unique((gaps_s + 30) // 60 * 60, return_counts=True)
    # The shortest is the step if longer ones are its multiples and it is no rarity: the others are gaps.
    if steps_s[0] and counts[0] * 4 >= counts.max() and not (steps_s[counts.argmax()] % steps_s[0]):
        return int(steps_s[0])
    return int(steps_s[counts.argmax()])


def oldest_first(records: Records) -> Records:
    """Turns round a file that has its newest first. The order tells apart the two hours that share a time."""
    gaps_s = np.diff(Stamp.unpack(records["stamp"]).wall_s)
    return records[::-1] if (gaps_s < 0).sum() > (gaps_s > 0).sum() else records


def with_day_ends(records: Records) -> Records:
    """Reads 00:00 as 24:00 where a day does not begin with it, and ends with it under its own date."""
    stamp = Stamp.unpack(records["stamp"])
    ends_day = stamp.second == 0
    ends_day[:1] = False
    ends_day[1:] &= (np.diff(stamp.day) == 0) & (stamp.second[:-1] >= DAY_S - 3600)
    if not ends_day.any():
        return records
    records = records.copy()
    records["stamp"][ends_day & ~np.isin(stamp.day, stamp.day[(stamp.second == 0) & ~ends_day])] += time_stamp(DAY_S)
    return records


def stamps_shown(records: Records, step_s: int, zone: tzinfo) -> Stamps | None:
    """What the times themselves show: only an end is 24:00, and whole days run 00:00 to 23:45, or 00:15 to 00:00."""
    stamp = Stamp.unpack(records["stamp"])
    if (stamp.second == DAY_S).any():
        return "end"
    first, last = int(stamp.wall_s.argmin()), int(stamp.wall_s.argmax())
    edges_s = stamp.wall_s[[first, last]]
    clocks = [edges_s]
    if stamp.has_offset.all():  # Times in UTC may cover whole local days.
        clocks.append(2 * (posix_s := edges_s - stamp.offset_s[[first, last]]) - from_wall_clock(posix_s, zone).posix_s)
    for clock_s in clocks:
        seconds = ((clock_s + 30) // 60 * 60 % DAY_S).tolist()
        if seconds == [0, DAY_S - step_s]:
            return "start"
        if seconds == [step_s, 0]:
            return "end"
    return None


def intervals_of(records: Records, unit: ReadingUnit, zone: tzinfo, timing: TimeConvention, part: Part) -> Intervals:
    """Returns a meter's intervals, without blanks or repeats. A row that cannot be placed joins the part's bad rows."""
    records = with_day_ends(oldest_first(records)) if timing.stamps == "end" else oldest_first(records)
    stamp = Stamp.unpack(records["stamp"])
    times_s, exists = _instants(stamp, records["value"], zone, timing, part)
    # A table with a column for every time fills those that never came with blanks or zeros.
    skipped = ~exists & (np.nan_to_num(records["value"]) != 0)
    part.bad_rows.add(records["row"][skipped].tolist(), lambda _: Text("history.no_such_time", zone=str(zone)))
    order = np.flatnonzero(exists)[times_s[exists].argsort(kind="stable")]
    records, times_s, length_s = records.take(order), times_s[order], stamp.length_s[order]
    if not length_s.all():
        length_s = np.where(length_s > 0, length_s, _lengths_s(times_s, timing, part.name))
    start_s = times_s - length_s if timing.stamps == "end" else times_s
    found = Intervals(start_s, length_s, to_kwh(records["value"], unit, length_s), records["estimated"])
    known = np.flatnonzero(~np.isnan(found.kwh))
    known = known[start_s[known].argsort(kind="stable")]
    return _without_clashes(found[known], records["row"][known], part)


def _instants(stamp: Stamp, values: Floats, zone: tzinfo, timing: TimeConvention, part: Part) -> Instants:
    if part.numbered:
        return from_numbered(stamp, values, zone)
    wall_s = (stamp.wall_s + 30) // 60 * 60  # Loggers stamp a few seconds late, and some files end at 14:59.
    posix_s, exists = wall_s - stamp.offset_s, np.ones(len(wall_s), bool)
    if (local := ~stamp.has_offset).any():
        posix_s[local], exists[local] = from_wall_clock(wall_s[local], zone, are_ends=timing.stamps == "end")
    return Instants(posix_s, exists)


def _lengths_s(times_s: Ints, timing: TimeConvention, name: str) -> Ints:
    """How long each reading lasts, given their times in order."""
    is_new = np.diff(times_s, prepend=-1) != 0
    distinct, of_time = times_s[is_new], is_new.cumsum() - 1
    own_step = len(distinct) > _FEWEST_GAPS and not timing.step_is_fixed
    step_s = usual_step_s(distinct) if own_step else timing.step_s
    if own_step and step_s and step_s > LONGEST_STEP_S:
        step_s = timing.step_s  # A few scattered readings, among meters that have them all.
    step_s = checked_step_s(step_s, name)
    lengths_s = np.full(len(distinct), step_s)
    if own_step:
        gaps_s = np.diff(distinct)
        firsts = np.flatnonzero(np.diff(gaps_s, prepend=0))
        lasting_s = np.diff(firsts, append=len(gaps_s)) * gaps_s[firsts]
        settled = firsts[(lasting_s >= _SETTLED_S) & (gaps_s[firsts] <= LONGEST_STEP_S)]
        if (gaps_s[settled] != step_s).any():
            gap = np.arange(len(distinct)) - (timing.stamps == "end")
            lengths_s = gaps_s[settled][(settled.searchsorted(gap, "right") - 1).clip(0)]
    each_s: Ints = lengths_s[of_time]
    return each_s


def checked_step_s(step_s: int | None, name: str) -> int:
    if step_s is None:
        raise HistoryError(Text("history.step_in_doubt", file=name), "step")
    if not SHORTEST_STEP_S <= step_s <= LONGEST_STEP_S:
        raise HistoryError(Text("history.odd_step", file=name, minutes=step_s / 60), "step")
    return step_s


def _without_clashes(found: Intervals, rows: Ints, part: Part) -> Intervals:
    if not len(found):
        return found
    same = (np.diff(found.start_s) == 0) & (np.diff(found.length_s) == 0) & (np.diff(found.kwh) == 0)
    if same.any():
        found, rows = found[np.append(True, ~same)], rows[np.append(True, ~same)]
    clashes = 1 + np.flatnonzero(found.start_s[1:] < np.maximum.accumulate(found.end_s)[:-1])
    if not len(clashes):
        return found
    others = dict(zip(rows[clashes].tolist(), rows[clashes - 1].tolist(), strict=True))
    part.bad_rows.add(others, lambda row: Text("history.overlap", other=others[row]))
    kept = np.ones(len(found), bool)
    kept[clashes] = kept[clashes - 1] = False  # Neither is known to be the right one.
    return found[kept]


def stacked(layers: Sequence[Intervals]) -> Intervals:
    """Several accounts of one meter. Where they overlap, the later one counts."""
    result = layers[0]
    for layer in layers[1:]:
        result = layer.over(result)
    return result
