"""Opt schedules: the schools' own, the operator's, and those that the utility is given."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

from broker.policy.dispatching.opts import Opts
from broker.policy.site import ProgramId, Site, SiteId
from broker.policy.timeline import Window
from broker.store.metering.forecasts import Forecasts
from broker.store.queue.work import Kind, Task, Work
from broker.store.redis.database import Database, Transaction, key
from broker.store.redis.table import Table


@dataclass(frozen=True, slots=True)
class SentOpt:
    """The opt that the utility last received on one subject: a programme, or an event."""

    opt_id: str
    windows: tuple[Window, ...] = ()


class OptSchedules:
    def __init__(self, db: Database) -> None:
        self._forecasts = Forecasts(db)
        self._work = Work(db)
        self.of_sites: Table[SiteId, Opts] = Table(db, key("opts", "sites"), Opts)
        self.ids: Table[SiteId, tuple[str, ...]] = Table(db, key("opts", "ids"), tuple[str, ...])
        """The optIDs that each site has lately used for schedules, superseded ones included."""
        self.for_sites: Table[SiteId, Opts] = Table(db, key("opts", "for-sites"), Opts)
        """Recorded by the operator. They are kept apart, so that a school's next schedule does not replace them."""
        self.for_programs: Table[ProgramId, Opts] = Table(db, key("opts", "for-programs"), Opts)
        """Recorded by the operator for every school of a programme."""
        self.unavailable: Table[ProgramId, tuple[Window, ...]] = Table(
            db, key("opts", "unavailable"), tuple[Window, ...]
        )
        """What the utility should be told."""
        self.sent: Table[str, SentOpt] = Table(db, key("opts", "told"), SentOpt)

    async def in_force(self, sites: Sequence[Site]) -> list[Opts]:
        """Returns, for each site, all the schedules that bind it. The operator's come last, and so prevail."""
        own = await self.of_sites.all()
        recorded = await self.for_sites.all()
        programs = await self.for_programs.all()
        return [own.get(site.id, ()) + recorded.get(site.id, ()) + programs.get(site.program, ()) for site in sites]

    def changed(self, tx: Transaction, program: ProgramId, now: datetime) -> None:
        """Queues the work that follows any change to who is available in a programme."""
        self._work.schedule(tx, Task(Kind.REVIEW, program), now)
        self._work.schedule(tx, Task(Kind.AVAILABILITY, program), now)
        self._forecasts.refresh(tx, program, now)
