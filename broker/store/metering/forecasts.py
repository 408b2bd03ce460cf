"""What the forecast job leaves for the console, the API and the gauges."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from broker.policy.forecast.hourly import DayForecast
from broker.policy.site import ProgramId
from broker.store.queue.work import Kind, Task, Work
from broker.store.redis.database import Database, Transaction, key
from broker.store.redis.table import Table

_PAUSE = timedelta(seconds=2)
"""Changes come in bursts, and one run serves a whole burst."""

DayForecasts = tuple[DayForecast, ...]


@dataclass(frozen=True, slots=True)
class ProgramForecast:
    made_at: datetime
    schools: int
    """How many the programme had."""
    days: DayForecasts
    """Today and tomorrow."""


class Forecasts:
    """The stored forecasts, made afresh every few minutes. They are sums, and hold nothing of a single school."""

    def __init__(self, db: Database) -> None:
        self._db, self._work = db, Work(db)
        self.table: Table[ProgramId, ProgramForecast] = Table(db, key("forecasts"), ProgramForecast)

    async def of(self, program_id: ProgramId, groups: Collection[str] = ()) -> ProgramForecast | None:
        """The forecast of the whole programme, or of its schools in these groups."""
        whole = await self.table.get(program_id)
        if not (whole and groups):
            return whole
        parts = [day for days in (await self._groups(program_id).many(list(groups))).values() for day in days]
        days = (day.of_schools([part for part in parts if part.day == day.day]) for day in whole.days)
        return replace(whole, days=tuple(days))

    def save(
        self,
        tx: Transaction,
        program_id: ProgramId,
        whole: ProgramForecast,
        by_group: Mapping[str, Sequence[DayForecast]],
    ) -> None:
        self.forget(tx, program_id)
        self.table.put(tx, program_id, whole)
        self._groups(program_id).put_many(tx, {group: tuple(days) for group, days in by_group.items()})

    def forget(self, tx: Transaction, program_id: ProgramId) -> None:
        self.table.delete(tx, [program_id])
        self._groups(program_id).drop(tx)

    def refresh(self, tx: Transaction, program_id: ProgramId, now: datetime) -> None:
        """Has the programme forecast again, after a change to anything that the forecast rests on."""
        self._work.schedule(tx, Task(Kind.FORECAST, program_id), now + _PAUSE)

    def _groups(self, program_id: ProgramId) -> Table[str, DayForecasts]:
        return Table(self._db, key("forecasts", program_id), DayForecasts)
