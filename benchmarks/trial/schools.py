"""Reads the measured load, and makes portfolios of it."""

import csv
import gzip
import os
import tempfile
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from functools import cache
from pathlib import Path

import numpy as np

from broker.policy.metering.event_load import Flags, Floats, mean_known

SLOTS_A_DAY = 288
"""Load is held in five-minute slots, whatever its source."""
_SCHOOL_HOURS = slice(10 * 12, 16 * 12)
_SHUT_BELOW = 0.6
"""A school is shut on a day when it draws less than this part of its usual load."""


@dataclass(frozen=True, slots=True)
class Schools:
    names: list[str]
    first_day: date
    load_kw: Floats
    """By [school, day, slot] on each school's wall clock. Outages are as published: zeros, or NaN."""
    in_term: Flags
    """By [school, day]."""

    def day(self, number: int) -> date:
        return self.first_day + timedelta(days=int(number))

    def weekdays(self, months: list[int]) -> list[int]:
        days = range(self.load_kw.shape[1])
        return [number for number in days if self.day(number).month in months and self.day(number).weekday() < 5]

    def daytime_kw(self, days: list[int]) -> Floats:
        """By [school, day]; NaN out of term and where a reading is missing."""
        load_kw = self.load_kw[:, days, _SCHOOL_HOURS]
        return np.where(self.in_term[:, days] & (load_kw > 0).all(axis=2), load_kw.mean(axis=2), np.nan)

    def usual_kw(self, days: list[int]) -> Floats:
        """The median daytime load on those days. A school that is never in term then has its mean over all days."""
        daytime_kw = np.ma.masked_invalid(self.daytime_kw(days))
        always_kw = mean_known(self.load_kw[:, :, _SCHOOL_HOURS].mean(axis=2))
        return np.ma.median(daytime_kw, axis=1).filled(always_kw)

    def is_open(self, days: list[int]) -> Flags:
        return self.daytime_kw(days) >= _SHUT_BELOW * self.usual_kw(days)[:, None]

    def portfolio(self, size: int, random: np.random.Generator) -> "Schools":
        """A sample of the schools, or copies of them that are each a week further back."""
        count = len(self.names)
        picked = np.sort(random.choice(count, size, replace=False)) if size < count else np.arange(size)
        load_kw = np.full((size, *self.load_kw.shape[1:]), np.nan, dtype=np.float32)
        in_term = np.zeros((size, self.load_kw.shape[1]), dtype=bool)
        for row, number in enumerate(picked):
            shift, days = 7 * (number // count), self.load_kw.shape[1]
            load_kw[row, shift:] = self.load_kw[number % count, : days - shift]
            in_term[row, shift:] = self.in_term[number % count, : days - shift]
        names = [f"{self.names[number % count]}-{number // count}" for number in picked]
        return Schools(names, self.first_day, load_kw, in_term)


@cache
def measured(source: str) -> Schools:
    """`source` is "us" or "uk". The parsed load is kept in the temporary folder, since parsing takes seconds."""
    folder = Path(os.environ["OADR_REFERENCE_DIR"]) / "meters"
    path = folder / f"{source}-schools.csv.gz"
    parsed = Path(tempfile.gettempdir()) / f"oadr-trial-{source}-{path.stat().st_size}.npz"
    if not parsed.exists():
        names, first_day, load_kw = (_read_wide if source == "us" else _read_long)(path)
        partial = parsed.with_suffix(f".{os.getpid()}.npz")
        np.savez(partial, names=names, first_day=str(first_day), load_kw=load_kw.astype(np.float32))
        partial.replace(parsed)
    with np.load(parsed) as saved:
        names, first_day, load_kw = (
            saved["names"].tolist(),
            date.fromisoformat(str(saved["first_day"])),
            saved["load_kw"],
        )
    in_term = np.ones(load_kw.shape[:2], dtype=bool)
    if (calendars := folder / f"{source}-schools-calendars.csv").exists():
        for row in csv.DictReader(calendars.read_text().splitlines()):
            first, last = ((date.fromisoformat(day) - first_day).days for day in row["summer_break"].split(".."))
            in_term[names.index(row["site_id"]), first : last + 1] = False
    return Schools(names, first_day, load_kw, in_term)


def _read_wide(path: Path) -> tuple[list[str], date, Floats]:
    """A row for each five minutes, and a column of kWh for each school."""
    with gzip.open(path, "rt") as file:
        header, *rows = csv.reader(file)
    first_day, slots = _slots([row[0] for row in rows])
    load_kw = np.full((len(header) - 1, (slots.max() // SLOTS_A_DAY + 1) * SLOTS_A_DAY), np.nan)
    load_kw[:, slots] = np.array([[float(cell or "nan") for cell in row[1:]] for row in rows]).T * 12
    return header[1:], first_day, load_kw.reshape(len(load_kw), -1, SLOTS_A_DAY)


def _read_long(path: Path) -> tuple[list[str], date, Floats]:
    """A row for each school and hour. The hour's load is taken to be level."""
    with gzip.open(path, "rt") as file:
        _, *rows = csv.reader(file)
    names, schools = np.unique([row[0] for row in rows], return_inverse=True)
    first_day, slots = _slots([row[1] for row in rows])
    hourly_kw = np.full((len(names), (slots.max() // SLOTS_A_DAY + 1) * 24), np.nan)
    hourly_kw[schools, slots // 12] = [float(row[2] or "nan") for row in rows]
    return names.tolist(), first_day, hourly_kw.repeat(12, axis=1).reshape(len(names), -1, SLOTS_A_DAY)


def _slots(times: list[str]) -> tuple[date, np.ndarray]:
    """The first date, and each wall-clock time as a count of slots from its midnight."""
    minutes = np.array([time[:16] for time in times], dtype="datetime64[m]")
    midnight = minutes.min().astype("datetime64[D]")
    return midnight.astype(datetime), (minutes - midnight).astype(int) // 5
