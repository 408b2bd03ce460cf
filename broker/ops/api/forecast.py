"""What each programme can deliver, today and tomorrow."""

from collections.abc import Sequence
from datetime import date, datetime

from fastapi import APIRouter

from broker.ops.api.context import Api
from broker.ops.api.models import ApiModel, RecordView
from broker.ops.language import LocalizedText
from broker.ops.permissions import allow
from broker.policy.forecast.event_forecast import EventForecast
from broker.policy.forecast.hourly import DayForecast

router = APIRouter(tags=["overview"])


class ForecastView(RecordView):
    expected_kw: float
    """The mean shed if every school were asked for all it has."""
    firm_kw: float
    """What is met nine times in ten."""
    schools: int
    """How many schools could be dispatched."""
    flying_blind: bool
    """No event has been measured yet, or most of the programme's schools have no readings."""


class HourView(ForecastView):
    start: datetime
    end: datetime


class EventForecastView(ForecastView):
    warning: LocalizedText | None
    """Why the target is at risk."""

    @classmethod
    def of(cls, made: EventForecast) -> "EventForecastView":
        warning = LocalizedText.of(made.warning) if made.warning else None
        return cls(**dict(ForecastView.model_validate(made.forecast)), warning=warning)


class DayView(ApiModel):
    day: date
    closed: LocalizedText | None
    """Why the programme has no events on that day."""
    hours: Sequence[HourView]
    """The programme's hours that have not ended. Each is forecast as the day's only new event."""

    @classmethod
    def of(cls, day: DayForecast) -> "DayView":
        hours = [
            HourView(**dict(ForecastView.model_validate(hour.forecast)), start=hour.window.start, end=hour.window.end)
            for hour in day.hours
        ]
        return cls(day=day.day, closed=LocalizedText.of(day.closed) if day.closed else None, hours=hours)


class ProgramForecastView(ApiModel):
    program: str
    timezone: str
    made_at: datetime | None
    """Null until the first forecast, a few seconds after the start."""
    days: Sequence[DayView]
    """Today and tomorrow; none for a programme without schools."""


class PortfolioForecast(ApiModel):
    programs: Sequence[ProgramForecastView]


@router.get("/forecast")
@allow(confined=True)
async def get_forecast(api: Api, program: str | None = None) -> PortfolioForecast:
    """For a confined user, the figures are those of their own schools."""
    views = []
    for each in api.programs if program is None else [api.program(program)]:
        made, today = await api.store.forecasts.of(each.id, api.caller.groups), each.day_of(api.now)
        days = [DayView.of(day.since(api.now)) for day in (made.days if made else ()) if day.day >= today]
        made_at = made.made_at if made else None
        views.append(ProgramForecastView(program=each.id, timezone=each.timezone, made_at=made_at, days=days))
    return PortfolioForecast(programs=views)
