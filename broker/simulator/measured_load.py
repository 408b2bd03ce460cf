"""Measured load for a season's schools, in place of the model's."""

from collections.abc import Sequence
from datetime import date, tzinfo

import numpy as np

from broker.engine.readings import MemoryReadings
from broker.files.meter_history.intervals import Intervals
from broker.policy.baseline.days import LOOK_BACK
from broker.policy.metering.event_load import Floats, Grid, mean_known
from broker.policy.timeline import DAY, EPOCH, MINUTE, SECOND, Window
from broker.simulator.load import MINUTES

_SLOT_MINUTES = 5
_SHEDDABLE = 0.5
"""Meters do not say how much of the load is cooling, so a school is taken to shed half of it at most."""
_DAYTIME = slice(10 * 60, 16 * 60)
_LEAST_HISTORY = DAY * 7


class MeasuredLoads:
    """What some schools' meters read, by local day. Minutes count from midnight."""

    history = LOOK_BACK

    def __init__(self, schools: Sequence[Intervals], zone: tzinfo) -> None:
        self._zone, self._readings = zone, MemoryReadings(len(schools))
        for number, read in enumerate(schools):
            breaks = (read.start_s[1:] != read.end_s[:-1]) | (read.length_s[1:] != read.length_s[:-1])
            for run in np.split(np.arange(len(read)), np.flatnonzero(breaks) + 1) if len(read) else ():
                start, step = EPOCH + SECOND * int(read.start_s[run[0]]), SECOND * int(read.length_s[run[0]])
                self._readings.add(number, start, step, read.kwh[run])
        starts_s = np.concatenate([np.unique(read.start_s // 3600) * 3600 for read in schools])
        self._days = sorted({(EPOCH + SECOND * each).astimezone(zone).date() for each in np.unique(starts_s).tolist()})

    def days(self) -> list[date]:
        """The days with readings, but for the first week, which serves as history."""
        return [day for day in self._days if day >= self._days[0] + _LEAST_HISTORY]

    def stress(self, day: date) -> float:
        """The schools' daytime load: the utility calls on the busiest days."""
        return float(np.nansum(mean_known(self.day_kw(day)[0][:, _DAYTIME])))

    def day_kw(self, day: date, *, in_session: bool = True) -> tuple[Floats, Floats]:
        """The whole load, NaN where it was not read, and the part that can be shed, each as [school, minute]."""
        grid = Grid(Window.of_day(day, self._zone).start, MINUTE * _SLOT_MINUTES, MINUTES // _SLOT_MINUTES)
        load_kw = self._readings.load_kw(grid).repeat(_SLOT_MINUTES, axis=1)
        return load_kw, _SHEDDABLE * np.nan_to_num(load_kw).clip(0)
