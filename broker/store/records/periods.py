"""The closed periods, and what has changed since. They are kept for good, and rest on no event, reading or site."""

from collections.abc import Mapping
from typing import Any

from broker.policy.event import EventKey
from broker.policy.settlement.adjustments import PaymentAdjustment
from broker.policy.settlement.periods import ClosedPeriod, LineFigures, PeriodIndex, RevisedEvent, SchoolAccount
from broker.policy.site import SiteId
from broker.store.redis.database import Database, Transaction, key
from broker.store.redis.staging import replace_hash
from broker.store.redis.table import Table, encode


class Periods:
    def __init__(self, db: Database) -> None:
        self._db = db
        self._closed: Table[str, ClosedPeriod] = Table(db, key("periods"), ClosedPeriod)
        self._revised: Table[EventKey, RevisedEvent] = Table(db, key("periods", "revised"), RevisedEvent)
        self._rates: Table[str, float] = Table(db, key("periods", "rates"), float)

    async def index(self) -> PeriodIndex:
        revised = await self._revised.all()  # First, so that each one's period is among those read next.
        closed = sorted((await self._closed.all()).values(), key=lambda each: each.number)
        return PeriodIndex(closed, revised, {int(number): rate for number, rate in (await self._rates.all()).items()})

    def accounts(self, period: ClosedPeriod) -> Table[SiteId, SchoolAccount]:
        return Table(self._db, key("period", period.number, "accounts"), SchoolAccount)

    def adjustments(self, period: ClosedPeriod) -> Table[SiteId, list[PaymentAdjustment]]:
        """Those to earlier periods that this one paid."""
        return Table(self._db, key("period", period.number, "adjustments"), list[PaymentAdjustment])

    def revisions(self, event_key: EventKey) -> Table[SiteId, LineFigures]:
        """The latest figures of an event in a closed period, where they differ from the closed ones."""
        return Table(self._db, key("periods", "revised", event_key), LineFigures)

    async def close(
        self,
        tx: Transaction,
        period: ClosedPeriod,
        accounts: Mapping[SiteId, SchoolAccount],
        adjustments: Mapping[SiteId, list[PaymentAdjustment]],
    ) -> None:
        """All or nothing. It conflicts if another period was closed meanwhile, which may have paid the adjustments."""
        tx.expect(period.number - 1, "HLEN", self._closed.key)
        await self._replace(tx, self.accounts(period), accounts)
        await self._replace(tx, self.adjustments(period), adjustments)
        self._closed.put(tx, str(period.number), period)

    async def revise(self, tx: Transaction, revised: RevisedEvent, figures: Mapping[SiteId, LineFigures]) -> None:
        await self._replace(tx, self.revisions(revised.event.key), figures)
        self._revised.put(tx, revised.event.key, revised)

    def correct_rate(self, tx: Transaction, period: ClosedPeriod, rate_per_kwh: float) -> None:
        self._rates.put(tx, str(period.number), rate_per_kwh)

    async def _replace(self, tx: Transaction, table: Table[SiteId, Any], values: Mapping[SiteId, object]) -> None:
        await replace_hash(self._db, tx, table.key, {site_id: encode(value) for site_id, value in values.items()})
