"""What the learning job leaves for the split: each programme's model, and each school's profile."""

from collections.abc import Collection, Mapping, Sequence
from datetime import date

import numpy as np

from broker.policy.baseline.profile import QUARTERS, Profiles
from broker.policy.baseline.training import LearnedModel
from broker.policy.site import ProgramId, SiteId
from broker.store.redis.database import Database, Transaction, batches, key
from broker.store.redis.table import Table

_PROFILES = np.dtype([("kw", "<f4", (2, QUARTERS)), ("spread_kw", "<f4")])
"""Today's and tomorrow's. A date's place is its ordinal modulo 2, so that tomorrow's is found after midnight too."""
_UNKNOWN = np.full(1, np.nan, _PROFILES).tobytes()


class Models:
    """The stored models and profiles, made afresh from the readings each day."""

    def __init__(self, db: Database) -> None:
        self._db = db
        self.table: Table[ProgramId, LearnedModel] = Table(db, key("models"), LearnedModel)
        self.ready: Table[ProgramId, list[SiteId]] = Table(db, key("models", "ready"), list[SiteId])
        """The schools with enough days of readings for a baseline, whatever their programme's method."""

    async def with_baseline(self) -> set[SiteId]:
        return set[SiteId]().union(*(await self.ready.all()).values())

    async def profiles(self, program_id: ProgramId, site_ids: Sequence[SiteId], day: date) -> Profiles:
        """The schools' profiles for today or tomorrow. Any other day gets one of those, whatever its weekday."""
        parts = [np.empty((0, QUARTERS + 1), np.float32)]
        for batch in batches(site_ids):
            stored = await self._db.call("HMGET", _profiles_key(program_id), *batch)
            packed = np.frombuffer(b"".join([each or _UNKNOWN for each in stored]), _PROFILES)
            parts.append(np.column_stack([packed["kw"][:, day.toordinal() % 2], packed["spread_kw"]]))
        values = np.concatenate(parts, dtype=np.float64)
        return Profiles(values[:, :-1], values[:, -1])

    def save_profiles(
        self, tx: Transaction, program_id: ProgramId, site_ids: Sequence[SiteId], by_day: Mapping[date, Profiles]
    ) -> None:
        """Writes the profiles of a batch of schools, for two days in a row."""
        packed = np.zeros(len(site_ids), _PROFILES)
        for day, profiles in by_day.items():
            packed["kw"][:, day.toordinal() % 2], packed["spread_kw"] = profiles.kw, profiles.spread_kw
        fields = (part for site_id, each in zip(site_ids, packed, strict=True) for part in (site_id, each.tobytes()))
        tx.add("HSET", _profiles_key(program_id), *fields)

    async def keep_only(self, program_id: ProgramId, site_ids: Collection[SiteId]) -> None:
        """Drops the profiles of the schools that have left the programme."""
        stored = map(bytes.decode, await self._db.call("HKEYS", _profiles_key(program_id)))
        for batch in batches([site_id for site_id in stored if site_id not in site_ids]):
            async with self._db.transaction() as tx:
                tx.add("HDEL", _profiles_key(program_id), *batch)

    def forget(self, tx: Transaction, program_id: ProgramId) -> None:
        self.table.delete(tx, [program_id])
        tx.add("UNLINK", _profiles_key(program_id))


def _profiles_key(program_id: ProgramId) -> str:
    return key("profiles", program_id)
