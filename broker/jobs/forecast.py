"""Keeps a programme's forecast up to date: for today and tomorrow, and for each event that is to come."""

from collections import defaultdict
from datetime import datetime

from broker.context import Context
from broker.jobs import notify
from broker.policy.forecast.hourly import DayForecast
from broker.policy.programs.program import Program
from broker.policy.site import ProgramId
from broker.policy.timeline import DAY, MINUTE, SECOND, Window
from broker.services.forecasts import ForecastMaker
from broker.store.metering.forecasts import ProgramForecast
from broker.store.records import states
from broker.store.records.events import EventRecord

_SCHOOLS_FOR_A_SECONDS_REST = 1000
"""The job rests a second between runs for each this many schools, however often they change."""
_RESTS_BETWEEN_RUNS = 8
"""The pause between routine runs, in rests. Nothing announces a reading, or a school that has gone quiet."""


async def forecast(context: Context, subject: str) -> datetime | None:
    store, settings, now = context.store, context.settings, context.clock.now()
    if not (program := context.programs.get(subject)):
        async with store.transaction() as tx:
            store.forecasts.forget(tx, ProgramId(subject))
        return None
    live = [each for each in await store.events.open() if each.program == program.id and _is_forecast(each, now)]
    known = await store.events.forecasts.many([record.key for record in live])
    new = [each for each in live if each.key not in known or known[each.key].revision != each.event.revision]
    last = await store.forecasts.table.get(program.id)
    if last and not new and last.made_at <= now < (rested_at := last.made_at + _rest_s(last.schools) * SECOND):
        return rested_at

    sites = await states.load(store, program.id, now, settings.downstream.offline_after)
    maker = await ForecastMaker.open(store, program, sites, settings.telemetry.interval, now)
    # Once an event has begun its forecast stands, and the readings tell the rest.
    for record in live:
        if record in new or now < record.event.start:
            await _forecast_event(context, maker, record)
    await _forecast_days(context, maker, program)
    pause = max(MINUTE, _RESTS_BETWEEN_RUNS * _rest_s(len(sites)) * SECOND)
    return min(now + pause, Window.of_day(program.day_of(now), program.zone).end)


def _is_forecast(record: EventRecord, now: datetime) -> bool:
    return record.is_live(now) and not record.event.test


def _rest_s(schools: int) -> int:
    return schools // _SCHOOLS_FOR_A_SECONDS_REST


async def _forecast_event(context: Context, maker: ForecastMaker, record: EventRecord) -> None:
    store = context.store
    if record.site_ids:
        sites = [state for state in maker.sites if state.site.id in record.site_ids]
        maker = await ForecastMaker.open(store, maker.program, sites, maker.step, maker.now)
    made = await maker.event(record.event)
    async with store.transaction() as tx:
        store.events.forecasts.put(tx, record.key, made)
    if made.warning:
        await notify.schedule(context, record.key)


async def _forecast_days(context: Context, maker: ForecastMaker, program: Program) -> None:
    today = program.day_of(maker.now)
    days = [await maker.day(day) for day in (today, today + DAY)] if maker.sites else []
    by_group = defaultdict[str, list[DayForecast]](list)
    for day in days:
        for group, part in day.by_group.items():
            by_group[group].append(part)
    whole = ProgramForecast(maker.now, len(maker.sites), tuple(day.whole for day in days))
    async with context.store.transaction() as tx:
        context.store.forecasts.save(tx, program.id, whole, by_group)
