"""What every part of a running broker is given."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, TypeVar

from broker.clock import Clock
from broker.policy.events.full_event import FullEvent
from broker.policy.programs.policy import Programs
from broker.settings import Settings
from broker.store import Conflict, LeaseLost, Store, Unavailable
from broker.store.redis import unit_of_work
from broker.store.redis.lease import Lease

if TYPE_CHECKING:  # A process that is handed its policy need not load the readers of files.
    from broker.files.policies import PolicyFiles

log = logging.getLogger(__name__)

T = TypeVar("T")


@dataclass(frozen=True, slots=True)
class Context:
    settings: Settings
    programs: Programs
    """The programmes. They change in place, with the policy and the declared days: look one up each time."""
    store: Store
    clock: Clock
    event_checks: tuple[Callable[[FullEvent], None], ...] = ()
    """A check for each protocol that sites speak, which raises Rejected for an event that it could not write."""
    policy_files: "PolicyFiles | None" = None
    """The files that `programs` came from. Only the process that watches them has this."""
    _leases: dict[str, Lease] = field(default_factory=dict)

    def fenced(self, lease: Lease) -> "Context":
        return replace(self, store=self.store.fenced(lease))

    async def refresh_calendar(self) -> None:
        """Brings `programs` up to date with the days that any replica has declared."""
        self.programs.declare(await self.store.calendar.days())

    async def is_leader(self, name: str) -> bool:
        """Whether this replica holds the lease. It asks the store, since a paused replica may have been replaced."""
        return name in self._leases and await self._leases[name].held()

    async def run_as_leader(self, name: str, work: Callable[["Context"], Awaitable[None]]) -> None:
        """Runs `work` whenever this replica holds the named lease, and stands by when it does not."""

        async def term() -> None:
            lease = self.store.lease(name)
            if not await lease.take():
                return
            self._leases[name] = lease
            unit_of_work.end_scope()  # A term outlasts connections; each of its steps and requests is a unit.
            log.info("leading", extra={"lease": name})
            try:
                async with lease.kept(), asyncio.TaskGroup() as tasks:
                    tasks.create_task(lease.watch())
                    await work(self.fenced(lease))
            except* LeaseLost:
                log.warning("the lease was lost; standing by", extra={"lease": name})
            except* Unavailable:
                log.warning("Redis is unavailable; standing by", extra={"lease": name})

        await run_periodically(term, every_s=1)


async def retry_while_unavailable(step: Callable[[], Awaitable[T]]) -> T:
    """Runs a step once, however long Redis is away."""
    while True:
        try:
            with unit_of_work.scope():
                return await step()
        except Unavailable as error:
            log.warning("waiting for Redis", extra={"error": str(error)})
            await asyncio.sleep(1)


async def run_periodically(step: Callable[[], Awaitable[None]], every_s: float) -> None:
    """Runs a background step for ever. Only a lost lease or cancellation ends it."""
    while True:
        try:
            with unit_of_work.scope():
                await step()
        except Conflict:
            pass
        except Unavailable as error:
            log.warning("waiting for Redis", extra={"error": str(error)})
            await asyncio.sleep(1)
        except LeaseLost:
            raise
        except Exception:
            log.exception("a background step failed")
            await asyncio.sleep(1)
        await asyncio.sleep(_until_next_tick_s(every_s))


def _until_next_tick_s(every_s: float) -> float:
    """Returns from half to one and a half periods, ending on a multiple of the period.

    All loops then wake together, and their calls to Redis share round trips. Waking is most of what an idle one costs.
    """
    now_s = time.monotonic()
    return (round(now_s / every_s) + 1) * every_s - now_s
