"""Usage: OADR_REFERENCE_DIR=... python -m benchmarks.meters [--trials N] [--tuning]

The rules were tuned on every second building, with another seed. Figures are reported from the other buildings.

Each fault starts at a random time after 29 days of history, and readings go one at a time through the broker's own
steps. Wrong energy is the difference between the truth and what the readings would say if believed. The gross kinds are
a register's passing zeros, error value, roll-over and reset, and usage's error value, running total and 1,000 times.
Doubt is counted on weekdays from 08:00 to 16:00, for the worse of usage and register.
"""

import argparse
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, time
from functools import cached_property

import numpy as np
from numpy.random import Generator

from benchmarks.meters.faults import FAULTS, Fault, first_total_kwh
from benchmarks.meters.school import MeteredSchool
from benchmarks.trial.schools import measured
from broker.policy.metering.event_load import Flags, Floats
from broker.policy.metering.meters import Measure, Meter
from broker.policy.metering.placement import MeterReading, ReadingBatch

_PERIODS_S = {"us": 900, "uk": 3600}
_DAY_S = 86_400
_HISTORY_DAYS = 28
_CAPACITY = 0.275
"""Of the usual daytime load."""
_AWAITED = 2
"""An interval is scored once this many more readings are in."""
_OUTAGE = 0.05
"""Of a building's median load."""
_SHED_HOURS = (1, 2, 4)


@dataclass(frozen=True)
class Building:
    kwh: Floats
    start_s: int
    period_s: int
    capacity_kw: float
    in_school_hours: Flags

    @cached_property
    def is_working(self) -> Flags:
        """False in the file's own outages, which are gaps, zeros, or a fiftieth or so of the true load."""
        return self.kwh > _OUTAGE * np.nanmedian(self.kwh)

    @property
    def per_day(self) -> int:
        return _DAY_S // self.period_s

    def time_of(self, index: int) -> int:
        return self.start_s + index * self.period_s

    def send(self, school: MeteredSchool, first: int, values: Floats, is_register: bool) -> None:
        """Reports the usage of some intervals, or the register at the end of each, just after the last has ended."""
        meter = Meter("usage", "main", Measure.REGISTER if is_register else Measure.USAGE, 1, self.period_s)
        seconds = 0 if is_register else self.period_s
        readings = [
            MeterReading(meter, self.time_of(first + number + is_register), seconds, value)
            for number, value in enumerate(values.tolist())
        ]
        now = self.time_of(first + len(values)) + 5
        school.report(ReadingBatch([meter], readings, now), now)


def buildings(source: str, tuning: bool) -> Iterator[Building]:
    schools, period_s = measured(source), _PERIODS_S[source]
    weekdays = schools.weekdays(list(range(1, 13)))
    start_s = int(datetime.combine(schools.first_day, time(), UTC).timestamp())
    hours = np.zeros((schools.load_kw.shape[1], 24), dtype=bool)
    hours[weekdays, 8:16] = True
    usual_kw = schools.usual_kw(weekdays)
    for number in range(0 if tuning else 1, len(schools.names), 2):
        load_kw = schools.load_kw[number].astype(np.float64).reshape(-1, period_s // 300)
        # Five minutes of an outage spoil the quarter of an hour that holds them.
        kwh = np.where((load_kw > 0).all(axis=1), load_kw.mean(axis=1), load_kw.min(axis=1)) * period_s / 3600
        in_school_hours = hours.ravel().repeat(3600 // period_s)
        yield Building(kwh.round(4), start_s, period_s, _CAPACITY * float(usual_kw[number]), in_school_hours)


def send_live(building: Building, school: MeteredSchool, first: int, values: Floats, is_register: bool) -> Floats:
    """Sends values one at a time. Returns what was Good of each but the last two, once two more were in."""
    good_kwh = []
    for number in range(len(values)):
        building.send(school, first + number, values[number : number + 1], is_register)
        if number >= _AWAITED:
            good_kwh.append(school.good_kwh(building.time_of(first + number - _AWAITED), building.period_s, 1)[0])
    return np.array(good_kwh)


def with_history(building: Building, first: int, total_kwh: float | None) -> MeteredSchool:
    """Returns a school with four weeks imported, and then a day reported. `total_kwh` is its register at the end."""
    school = MeteredSchool(building.capacity_kw)
    since, live = first - (_HISTORY_DAYS + 1) * building.per_day, first - building.per_day
    school.import_history(building.time_of(since), building.period_s, building.kwh[since:live])
    kwh = building.kwh[live:first]
    building.send(school, live, kwh if total_kwh is None else total_kwh - kwh.sum() + kwh.cumsum(), bool(total_kwh))
    return school


def clean_start(building: Building, length: int, random: Generator, within: Flags | None = None) -> int:
    """Returns a random interval after four weeks, around which the file has no outage of its own."""
    while True:
        first = int(random.integers((_HISTORY_DAYS + 1) * building.per_day, len(building.kwh) - length))
        if building.is_working[first - building.per_day : first + length].all() and (within is None or within[first]):
            return first


def inject(building: Building, fault: Fault, random: Generator) -> Floats:
    """Returns the wrong kWh that the fault makes, of that what went out as Good, and what was still Good at the end."""
    length = max(round(random.uniform(*fault.hours) * 3600 / building.period_s), 1)
    count = length + 2 + _AWAITED
    first = clean_start(building, count, random)
    true_kwh = building.kwh[first : first + count]
    before_kwh = first_total_kwh(fault, true_kwh[1], random) - true_kwh[0] if fault.is_register else None
    school = with_history(building, first, before_kwh)
    sent = fault.spoil(true_kwh if before_kwh is None else before_kwh + true_kwh.cumsum(), length, random)
    good_kwh = send_live(building, school, first, sent, fault.is_register)
    final_kwh = school.good_kwh(building.time_of(first), building.period_s, len(good_kwh))
    believed_kwh = sent if before_kwh is None else np.diff(sent, prepend=before_kwh)
    errors_kwh = np.abs(np.array([believed_kwh[:-_AWAITED], good_kwh, final_kwh]) - true_kwh[:-_AWAITED])
    return np.nansum(errors_kwh, axis=1)


def doubted_untouched(building: Building, is_register: bool) -> tuple[int, int, Counter[str]]:
    """Counts the school-hours intervals and the doubted, with their causes, for a new school that reports daily."""
    school, kwh, per_day = MeteredSchool(building.capacity_kw), building.kwh, building.per_day
    values = np.where(np.isnan(kwh), np.nan, 1e5 + np.nancumsum(kwh)) if is_register else kwh
    good_kwh = []
    for first in range(0, len(kwh), per_day):
        building.send(school, first, values[first : first + per_day], is_register)
        good_kwh.append(school.good_kwh(building.time_of(first), building.period_s, per_day))
    counted = building.in_school_hours & building.is_working
    doubted = np.flatnonzero(counted & np.isnan(np.concatenate(good_kwh)))
    return int(counted.sum()), len(doubted), Counter(str(school.cause(building.time_of(n))) for n in doubted.tolist())


def doubted_in_shed(building: Building, is_register: bool, depth: float, random: Generator) -> Floats:
    """Returns how many intervals a true shed and its rebound last, and how many were doubted two readings on."""
    per_hour = 3600 // building.period_s
    length = int(random.choice(_SHED_HOURS)) * per_hour
    count = length + per_hour + _AWAITED
    first = clean_start(building, count, random, building.in_school_hours)
    kwh = building.kwh[first : first + count].copy()
    shed_kwh = depth * kwh[:length]
    kwh[:length] -= shed_kwh
    kwh[length : length + per_hour] += 0.4 * shed_kwh.mean()
    school = with_history(building, first, 1e6 if is_register else None)
    good_kwh = send_live(building, school, first, 1e6 + kwh.cumsum() if is_register else kwh, is_register)
    return np.array([len(good_kwh), np.isnan(good_kwh).sum()])


def score_faults(all_buildings: dict[str, list[Building]], trials: int, random: Generator) -> None:
    print("Wrong energy kept from Good: two readings on (and by the fault's end)")
    print(f"{'':36}" + "".join(f"{source:>22}" for source in all_buildings))
    rows = {
        fault: [
            sum((inject(group[number % len(group)], fault, random) for number in range(trials)), np.zeros(3))
            for group in all_buildings.values()
        ]
        for fault in FAULTS
    }
    lines = {fault.name: np.array(row) for fault, row in rows.items()}
    lines["Pooled"] = np.sum(list(rows.values()), axis=0)
    lines["Pooled, without the gross kinds"] = np.sum(
        [row for fault, row in rows.items() if not fault.is_gross], axis=0
    )
    for name, row in lines.items():
        print(
            f"{name:36}" + "".join(f"{1 - good / wrong:12.2%} ({1 - final / wrong:7.2%})" for wrong, good, final in row)
        )


def score_true_load(all_buildings: dict[str, list[Building]], trials: int, random: Generator) -> None:
    print("True school-hours intervals doubted")
    for source, group in all_buildings.items():
        for is_register in (False, True):
            label = f"{source}, {'register' if is_register else 'usage'}"
            counts, doubts, causes = zip(*(doubted_untouched(each, is_register) for each in group), strict=True)
            why = dict(sum(causes, Counter()).most_common(4))
            print(f"{label + ', untouched':36}{sum(doubts) / sum(counts):8.3%} of {sum(counts):,}  {why}")
            for low, high in ((0.1, 0.5), (0.5, 0.9)):
                depths = random.uniform(low, high, trials)
                sheds = (doubted_in_shed(group[n % len(group)], is_register, depths[n], random) for n in range(trials))
                count, doubted = sum(sheds, np.zeros(2))
                print(f"{f'{label}, sheds of {low:.0%} to {high:.0%}':36}{doubted / count:8.3%} of {count:,.0f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=37, help="for each kind of fault or shed, in each data set")
    parser.add_argument("--tuning", action="store_true", help="use the buildings and seed that are not reported")
    parser.add_argument("--only", choices=["faults", "true-load"])
    args = parser.parse_args()
    all_buildings = {source: list(buildings(source, args.tuning)) for source in _PERIODS_S}
    seed = 100 if args.tuning else 0
    if args.only != "true-load":
        score_faults(all_buildings, args.trials, np.random.default_rng(seed))
    if args.only != "faults":
        score_true_load(all_buildings, args.trials, np.random.default_rng(seed))


if __name__ == "__main__":
    main()
