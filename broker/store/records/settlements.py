"""What each event delivered. It is kept with the event, and so outlives the readings."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np
from msgspec import Struct, msgpack

from broker.policy.baseline.methods import BaselineTerms
from broker.policy.event import EventKey
from broker.policy.forecast.track_record import Performance
from broker.policy.metering.curve import Curve
from broker.policy.metering.event_load import Floats, Grid
from broker.policy.programs.site_calendar import SiteCalendar
from broker.policy.settlement.columns import RowColumns
from broker.policy.settlement.delivery import Row, Totals
from broker.policy.site import SiteId
from broker.store.redis.database import Database, Transaction, batches, key
from broker.store.redis.table import Table, V

DOUBLES = np.dtype("<f8")

_COMPLETE = SiteId("")
"""No school's ID. It marks an event's calendars as saved, since there may be none."""


@dataclass(frozen=True, slots=True)
class Settlement:
    over: bool
    """Whether the event is over. Until then, the figures are those so far."""
    totals: Totals
    curve: Curve
    terms: str = ""
    """Names the rules by which it was settled."""
    version: int = 1
    """See `policy.settlement.delivery.VERSION`."""
    baseline: BaselineTerms | None = None
    """How its baselines were made; None for a settlement of the first release, which was by day matching."""
    performance: Performance | None = None
    """What the forecast learns from it, once it is over."""


class KeptBaseline(Struct, frozen=True, gc=False):
    """A school's baseline for an event that is over, for use once the readings behind it have expired."""

    grid: Grid
    since: datetime
    """The start of the oldest of those readings."""
    packed_kw: bytes
    """The baseline before any adjustment, as little-endian doubles."""
    spread_kw: float | None = None

    def over(self, grid: Grid) -> Floats | None:
        """Its kW on a grid whose lead-in a new rule may have changed; None if the event's times are no longer these."""
        if (grid.end, grid.step) != (self.grid.end, self.grid.step):
            return None
        return np.concatenate([np.full(grid.slots, np.nan), np.frombuffer(self.packed_kw, DOUBLES)])[-grid.slots :]


@dataclass(frozen=True, slots=True)
class _RowCapacity:
    capacity_kw: float | None = None


class Settlements:
    def __init__(self, db: Database) -> None:
        self._db = db
        self.table: Table[EventKey, Settlement] = Table(db, key("settlements"), Settlement)

    def rows(self, event_key: EventKey) -> Table[SiteId, Row]:
        return Table(self._db, key("settlement", event_key), Row)

    def kept_baselines(self, event_key: EventKey) -> Table[SiteId, KeptBaseline]:
        return Table(self._db, key("baselines", event_key, "timed"), KeptBaseline)

    def baselines(self, event_key: EventKey) -> Table[SiteId, bytes]:
        """As version 1 kept them: adjusted, as little-endian doubles, and without their times. No longer written."""
        return Table(self._db, key("baselines", event_key), bytes)

    async def calendars(self, event_key: EventKey) -> dict[SiteId, SiteCalendar] | None:
        """Those that were not empty when the event was last decided; None if they were never saved."""
        stored = await self._calendars(event_key).all()
        return stored if stored.pop(_COMPLETE, None) else None

    async def columns(self, event_key: EventKey) -> RowColumns:
        """All of `rows` in one read."""
        stored = await self._db.call("GET", _columns_key(event_key))
        return msgpack.decode(stored, type=RowColumns) if stored else RowColumns.of([])

    async def capacities_kw(self, event_key: EventKey) -> dict[SiteId, float]:
        """Each school's capacity when the event was last settled."""
        rows = await self.rows(event_key).as_part(_RowCapacity).all()
        return {site_id: row.capacity_kw for site_id, row in rows.items() if row.capacity_kw is not None}

    async def save_calendars(self, event_key: EventKey, calendars: Mapping[SiteId, SiteCalendar]) -> None:
        await self._replace(self._calendars(event_key), {**calendars, _COMPLETE: SiteCalendar()})

    async def save_rows(self, event_key: EventKey, rows: Sequence[Row]) -> None:
        await self._replace(self.rows(event_key), {row.site_id: row for row in rows})
        async with self._db.transaction() as tx:
            tx.add("SET", _columns_key(event_key), msgpack.encode(RowColumns.of(rows)))

    async def keep_baselines(self, event_key: EventKey, baselines: Mapping[SiteId, KeptBaseline]) -> None:
        await self._replace(self.kept_baselines(event_key), baselines)

    def forget(self, tx: Transaction, event_key: EventKey) -> None:
        self.table.delete(tx, [event_key])
        for table in (self.rows, self.kept_baselines, self.baselines, self._calendars):
            table(event_key).drop(tx)
        tx.add("UNLINK", _columns_key(event_key))

    def _calendars(self, event_key: EventKey) -> Table[SiteId, SiteCalendar]:
        return Table(self._db, key("settlement", event_key, "calendars"), SiteCalendar)

    async def _replace(self, table: Table[SiteId, V], values: Mapping[SiteId, V]) -> None:
        """Writes only what differs, a batch at a time, so that polls are answered between."""
        stored = await table.all()
        for batch in batches([item for item in values.items() if stored.pop(item[0], None) != item[1]]):
            async with self._db.transaction() as tx:
                table.put_many(tx, dict(batch))
        if stored:
            async with self._db.transaction() as tx:
                table.delete(tx, stored)


def _columns_key(event_key: EventKey) -> str:
    return key("settlement", event_key, "columns")
