"""Meter health: the schools whose readings are in doubt, and one school's raw readings against what was accepted."""

from collections.abc import Mapping, Sequence
from datetime import UTC, date, datetime
from typing import Annotated, Literal

from fastapi import APIRouter, Query

from broker.ops.api.context import Api
from broker.ops.api.models import ApiModel, Day, Load, Paged, ResultPage, Search, grid_of
from broker.ops.api.schools.meter_corrections import CorrectionView, views_of
from broker.ops.language import LocalizedText
from broker.ops.permissions import allow
from broker.policy.metering import health
from broker.policy.metering.event_load import Grid
from broker.policy.metering.folding import SeriesId
from broker.policy.metering.load_page import LoadInterval
from broker.policy.metering.meters import NO_OFFER, Measure, Meter
from broker.policy.metering.series import EnergySegment, RawReading
from broker.policy.metering.validation.causes import Cause, Quality
from broker.policy.metering.validation.corrections import NO_CORRECTIONS
from broker.policy.metering.validation.step import MeterDoubt
from broker.policy.timeline import DAY, HOUR, Window

router = APIRouter(tags=["meters"])

_STRETCHES_FOR = 7 * DAY
_MOST_STRETCHES = 50

RawSeries = Mapping[SeriesId, list[RawReading]]


class StretchView(ApiModel):
    """Time whose load is not simply measured."""

    since: datetime
    until: datetime
    cause: Cause
    quality: Quality
    cause_text: LocalizedText
    advice: LocalizedText
    """What was seen, and what to do."""

    @classmethod
    def of(cls, found: health.Stretch | MeterDoubt) -> "StretchView":
        name, advice = map(LocalizedText.of, health.EXPLANATIONS[found.cause])
        since, until = (datetime.fromtimestamp(at, UTC) for at in (found.since, found.until))
        cause = found.cause
        return cls(since=since, until=until, cause=cause, quality=cause.quality, cause_text=name, advice=advice)


class DoubtView(StretchView):
    ongoing: bool
    """No believable reading has come since."""


class MeterSummary(ApiModel):
    site_id: str
    name: str
    group: str
    timezone: str
    doubt: DoubtView | None
    """The latest, if it goes on or ended within the last day."""
    corrections: Sequence[CorrectionView]


class DataPoint(ApiModel):
    point: str
    """Names it in a correction."""
    r_id: str
    resources: Sequence[str]
    measure: Measure
    day_kwh: float | None
    """What its readings of the day come to, if all are believed."""
    latest: float | None
    """Its last reading of the day, in kWh, or in kW for power."""


class MeterLoad(Load):
    """`measured_kw` is what was accepted."""

    raw_kw: Sequence[float | None]
    """What the readings say if believed. For several points, or without raw readings, the load before it was judged."""
    estimated_kw: Sequence[float | None]


class MeterDetail(MeterSummary):
    day: date
    load: MeterLoad
    points: Sequence[DataPoint]
    stretches: Sequence[StretchView]
    """The latest fifty of the week that ends with the day, latest first."""
    raw_since: datetime
    """A correction of scale, kind or combination, or its undoing, changes no load before about this time."""


@router.get("/meters")
@allow(confined=True)
async def list_meters(
    api: Api,
    paging: Paged,
    q: Search = "",
    show: Annotated[Literal["doubted", "corrected"], Query(description="Which schools to list.")] = "doubted",
) -> ResultPage[MeterSummary]:
    """Doubts that go on come first, and then the latest."""
    readings, sites = api.store.readings, {site.id: site for site in await api.directory.search(q)}
    doubts = health.current_doubts(await readings.doubts.all(), sites, api.now.timestamp())
    corrections = await readings.corrections.all()
    listed = sorted(doubts if show == "doubted" else corrections.keys() & sites.keys())
    listed.sort(key=lambda each: (not doubts[each].ongoing, -doubts[each].since) if each in doubts else (True, 0))
    shown = [
        MeterSummary(
            site_id=site.id,
            name=site.name,
            group=site.group,
            timezone=str(api.calendar_of(site.program).zone),
            doubt=_doubt_view(doubts.get(site.id)),
            corrections=views_of(corrections.get(site.id, NO_CORRECTIONS)),
        )
        for site in map(sites.__getitem__, paging.cut(listed))
    ]
    return paging.page(shown, len(listed))


@router.get("/sites/{site_id:path}/meter")
@allow(confined=True)
async def get_meter(api: Api, site_id: str, day: Day | None = None) -> MeterDetail:
    """One day of a school's meters; by default the last day of its doubt, or else today."""
    site, readings = await api.site(site_id), api.store.readings
    calendar, stored = api.calendar_of(site.program), await readings.doubts.many([site.id])
    doubt = health.current_doubts(stored, {site.id: site}, api.now.timestamp()).get(site.id)
    day = day or calendar.day_of(min(datetime.fromtimestamp(doubt.until - 1, UTC), api.now) if doubt else api.now)
    window = Window.of_day(day, calendar.zone)
    grid = grid_of(window, api.settings.telemetry.interval)
    week = await readings.intervals(site.id, (window.end - _STRETCHES_FOR).timestamp(), window.end.timestamp())
    # A register's readings on either side of the day bound its first and last slots.
    around = (window.start - HOUR).timestamp(), (window.end + HOUR).timestamp()
    raw = await readings.raw_readings(site.id, int(grid.step.total_seconds()), *around)
    offer = await api.store.reports.offers.get(site.id) or NO_OFFER
    return MeterDetail(
        site_id=site.id,
        name=site.name,
        group=site.group,
        timezone=str(calendar.zone),
        doubt=_doubt_view(doubt),
        corrections=views_of(await readings.corrections.get(site.id) or NO_CORRECTIONS),
        day=day,
        load=_load(grid, week, raw),
        points=[_point(meter, raw, window) for meter in offer.meters],
        stretches=[StretchView.of(each) for each in health.stretches(week)[::-1][:_MOST_STRETCHES]],
        raw_since=api.now - api.settings.retention.corrections,
    )


def _doubt_view(doubt: MeterDoubt | None) -> DoubtView | None:
    return DoubtView(**dict(StretchView.of(doubt)), ongoing=doubt.ongoing) if doubt else None


def _load(grid: Grid, intervals: Sequence[LoadInterval], raw: RawSeries) -> MeterLoad:
    step_s = grid.step.total_seconds()

    def curve(found: Sequence[EnergySegment]) -> list[float | None]:
        return [kw and round(kw, 3) for kw in health.mean_kw(found, grid.start.timestamp(), step_s, grid.slots)]

    def segment(interval: LoadInterval, kwh: float) -> EnergySegment:
        end = interval.start_s + interval.seconds
        return EnergySegment(interval.start_s, end, kwh, end)

    def accepted(quality: Quality) -> list[float | None]:
        return curve([segment(each, each.kwh or 0) for each in intervals if each.quality is quality])

    raw_kw = curve([segment(each, each.reported_kwh) for each in intervals])
    if len({name.meter for name in raw}) == 1:
        for name, readings in raw.items():
            own_kw = curve(health.face_value(readings, name.kind))
            raw_kw = [other if own is None else own for own, other in zip(own_kw, raw_kw, strict=True)]
    return MeterLoad(
        start=grid.start,
        step_s=step_s,
        measured_kw=accepted(Quality.MEASURED),
        estimated_kw=accepted(Quality.ESTIMATED),
        raw_kw=raw_kw,
    )


def _point(meter: Meter, raw: RawSeries, day: Window) -> DataPoint:
    since, until = day.start.timestamp(), day.end.timestamp()
    own = {name: readings for name, readings in raw.items() if name.meter == meter.key}
    latest = max((each for readings in own.values() for each in readings if since <= each.at < until), default=None)
    # Live readings and history may be two series of the same load.
    accounts = (health.face_value(readings, name.kind) for name, readings in own.items())
    fullest = max(([each for each in found if since <= each.start < until] for found in accounts), key=len, default=[])
    return DataPoint(
        point=meter.key,
        r_id=meter.r_id,
        resources=[each.removeprefix("resource_id ") for each in meter.resources],
        measure=meter.measure,
        day_kwh=round(sum(each.kwh for each in fullest), 3) if fullest else None,
        latest=latest.value if latest else None,
    )
