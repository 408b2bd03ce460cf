"""A day's forecast, by the hours in which its programme can be called."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime

from broker.i18n import Text
from broker.policy.forecast.deliverable import Forecast
from broker.policy.programs.program import Program
from broker.policy.timeline import DAY, HOUR, Window


@dataclass(frozen=True, slots=True)
class HourForecast:
    window: Window
    forecast: Forecast


@dataclass(frozen=True, slots=True)
class DayForecast:
    """Each hour is forecast as if it held the day's only new event, so the hours do not add up."""

    day: date
    hours: tuple[HourForecast, ...]
    closed: Text | None = None
    """Why the programme has no events on that day."""

    @property
    def flying_blind(self) -> bool:
        return any(hour.forecast.flying_blind and hour.forecast.schools for hour in self.hours)

    def since(self, now: datetime) -> "DayForecast":
        """Without the hours that have ended."""
        return replace(self, hours=tuple(hour for hour in self.hours if hour.window.end > now))

    def of_schools(self, parts: Sequence["DayForecast"]) -> "DayForecast":
        """The same hours, with the sum of some groups' forecasts in place of its own."""
        by_window = [{hour.window: hour.forecast for hour in part.hours} for part in parts]
        hours = (
            HourForecast(window, Forecast.total(part[window] for part in by_window if window in part))
            for window in (hour.window for hour in self.hours)
        )
        return replace(self, hours=tuple(hours))


def hours_of_day(program: Program, day: date) -> list[Window]:
    """The day's hours on the wall clock, cut to the programme's own."""
    whole, zone = Window.of_day(day, program.zone), program.zone
    open_times = [program.hours.on(each, zone) for each in (day - DAY, day)] if program.hours else [whole]
    starts = (whole.start + HOUR * number for number in range(round(whole.hours)))
    return [
        Window(max(start, times.start), min(start + HOUR, times.end))
        for start in starts
        for times in open_times
        if times.overlaps(Window(start, start + HOUR))
    ]
