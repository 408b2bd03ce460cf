"""An event's target beside what its schools can be trusted to deliver."""

from dataclasses import dataclass
from datetime import datetime

import numpy as np

from broker.i18n import Text
from broker.policy.event import Event, meaning_of
from broker.policy.forecast.deliverable import Forecast, Forecaster, hypothetical_event
from broker.policy.metering.event_load import EventLoad, mean_known
from broker.policy.programs.program import Program
from broker.policy.timeline import HOUR


@dataclass(frozen=True, slots=True)
class EventForecast:
    revision: int
    forecast: Forecast
    asked_kw: float | None
    """The largest shed that it asks for; None if it names no amount."""

    @property
    def warning(self) -> Text | None:
        """Flying blind, the firm figure is low for want of evidence, so only the expected one is held against it."""
        forecast = self.forecast
        if self.asked_kw is None or not forecast.schools:
            return None
        asked_kw, expected_kw, firm_kw = (
            round(kw, 1) for kw in (self.asked_kw, forecast.expected_kw, forecast.firm_kw)
        )
        if asked_kw > expected_kw:
            return Text("forecast.likely_short", asked_kw=asked_kw, expected_kw=expected_kw, firm_kw=firm_kw)
        if asked_kw > firm_kw and not forecast.flying_blind:
            return Text("forecast.may_be_short", asked_kw=asked_kw, expected_kw=expected_kw, firm_kw=firm_kw)
        return None


def stand_in_for(event: Event, program: Program, now: datetime) -> Event:
    """The hypothetical event that has a real one's hours, or the first hour of one that has no end."""
    window = event.window
    return hypothetical_event(program, window.start, HOUR if window.open_ended else window.end - window.start, now)


def forecast_event(
    event: Event, program: Program, forecaster: Forecaster, load: EventLoad | None, now: datetime
) -> EventForecast:
    """`load` is that of `stand_in_for(event)`."""
    stand_in = stand_in_for(event, program, now)
    load_kw = None
    if load and np.isfinite(load.baseline_kw).any():
        load_kw = float(np.nansum(mean_known(load.baseline_kw, load.grid.cover(event.start, stand_in.window.end))))
    sheds_kw = (meaning_of(program, event.signal_type).shed_kw(step.value, load_kw) for step in event.steps)
    asked_kw = max((kw for kw in sheds_kw if kw is not None), default=None)
    return EventForecast(event.revision, forecaster.total(stand_in, load), asked_kw)
