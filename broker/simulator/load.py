"""A seeded model of what air-conditioned schools draw, minute by minute, in a subtropical summer."""

import math
from datetime import date, timedelta
from functools import lru_cache

import numpy as np

from broker.policy.metering.event_load import Floats

MINUTES = 24 * 60
_HOURS = (np.arange(MINUTES) + 0.5) / 60
_DESIGN_C, _BALANCE_C = 33.0, 20.0
"""The outdoor temperatures at which cooling draws its rated power, and nothing."""


def _wander(random: np.random.Generator, rows: int, sigma: float, memory_minutes: float) -> Floats:
    """Noise with that spread which forgets its past over `memory_minutes`, as [row, minute]."""
    keep = math.exp(-1 / memory_minutes)
    noise = random.normal(0, sigma, (MINUTES, rows))
    noise[1:] *= math.sqrt(1 - keep**2)
    for minute in range(1, MINUTES):
        noise[minute] += keep * noise[minute - 1]
    return noise.T


def _ramp(hours: Floats) -> Floats:
    """A smooth rise from 0 to 1 over about half an hour around zero."""
    level: Floats = (1 + np.tanh(hours * 4)) / 2
    return level


class SchoolLoads:
    """Schools that differ in size, timetable and response to heat, under one sky. Minutes count from local midnight.

    Each agrees to shed 45 to 70% of its rated cooling, unless `capacities_kw` are given, which then set the sizes.
    """

    history = timedelta(days=42)

    def __init__(self, schools: int, seed: int = 0, capacities_kw: Floats | None = None) -> None:
        random = np.random.default_rng([seed, 0])
        self._seed = seed
        sized_kw = random.lognormal(math.log(70), 0.55, schools).clip(10, 400).round()
        self.capacity_kw: Floats = sized_kw if capacities_kw is None else np.asarray(capacities_kw, dtype=np.float64)
        self._rated_kw = (self.capacity_kw / random.uniform(0.45, 0.7, schools))[:, None]
        self._other_kw = self._rated_kw * random.uniform(0.3, 0.6, (schools, 1))
        self._heat_response = random.uniform(0.6, 1.3, (schools, 1))
        self._local_c = random.normal(0, 0.7, (schools, 1))
        opens, closes = random.normal(7.6, 0.2, (schools, 1)), random.normal(16.4, 0.3, (schools, 1))
        lunch = random.uniform(0.03, 0.12, (schools, 1)) * np.exp(-(((_HOURS - 12.4) / 0.5) ** 2))
        self._occupied = _ramp(_HOURS - opens) * _ramp(closes - _HOURS) * (1 - lunch)
        self._day = lru_cache(maxsize=4)(self._draw_day)

    def outdoor_c(self, day: date) -> Floats:
        """The season, spells of a few days, the day's own swing, and passing cloud."""
        ordinal = day.toordinal()
        spell_c = sum(
            0.7**age * np.random.default_rng([self._seed, 1, ordinal - age]).normal(0, 1.1) for age in range(10)
        )
        random = np.random.default_rng([self._seed, 2, ordinal])
        mean_c = 25 + 5 * math.cos(2 * math.pi * (day.timetuple().tm_yday - 200) / 365) + spell_c
        swing_c = random.uniform(2.5, 4.5) * np.cos(2 * np.pi * (_HOURS - 13.5) / 24)
        temperature_c: Floats = mean_c + swing_c + _wander(random, 1, 0.6, 120)[0]
        return temperature_c

    def stress(self, day: date) -> float:
        """The day's highest temperature: the utility calls on the hottest days."""
        return float(self.outdoor_c(day).max())

    def day_kw(self, day: date, *, in_session: bool = True) -> tuple[Floats, Floats]:
        """The whole load, and the cooling within it that can be shed, each as [school, minute]. Do not change them."""
        return self._day(day, in_session)

    def _draw_day(self, day: date, in_session: bool) -> tuple[Floats, Floats]:
        random = np.random.default_rng([self._seed, 3, day.toordinal()])
        schools = len(self.capacity_kw)
        # A building follows the outdoor temperature about half an hour behind.
        lag = np.exp(-np.arange(120) / 30)
        felt_c = np.convolve(np.pad(self.outdoor_c(day), (119, 0), "edge"), lag / lag.sum(), "valid")
        heat = 1 + self._heat_response * (felt_c + self._local_c - _DESIGN_C) / (_DESIGN_C - _BALANCE_C)
        occupied = self._occupied * (1.0 if in_session else 0.05) * random.normal(1, 0.05, (schools, 1))
        use = 1 + _wander(random, schools, 0.06, 45)
        cooling_kw = self._rated_kw * (heat * occupied * use).clip(0, 1.15)
        other_kw = self._other_kw * (0.25 + 0.75 * occupied * (1 + _wander(random, schools, 0.08, 20)))
        return cooling_kw + other_kw, cooling_kw
