"""What schools offer to report, what the utility has asked to be told, and how far the broker has got with that."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Literal

from broker.policy.metering.meters import Offer
from broker.policy.metering.subscription import Subscription
from broker.policy.site import SiteId
from broker.store.redis.database import Conflict, Database, Transaction, key
from broker.store.redis.table import Table, decoder, encode

_WAKEUP = key("reports", "agenda")


@dataclass(frozen=True, slots=True)
class Recurrence:
    """A school's periodic request for the VTN's metadata."""

    every: timedelta
    until: datetime | None


@dataclass(frozen=True, slots=True)
class LastRequest:
    """When a school was last asked for readings, and how often in vain. Times are POSIX times."""

    at: float = 0
    reminders: int = 0
    read_until: float | None = None
    """Where its readings ended at the last reminder."""
    metadata_at: float = 0
    """When readings that fit no offer last brought a request for its metadata."""

    def unanswered(self, read_until: float | None) -> int:
        """The number of reminders since the school's latest reading, which ends at `read_until`."""
        return self.reminders if read_until == self.read_until else 0


@dataclass(frozen=True, slots=True)
class ReportProgress:
    subscription: Subscription
    next_report: int = 0
    digests: tuple[int, ...] = ()
    """Hashes of the reports just before that one, as they were sent: one that now differs is sent again."""
    samples: dict[int, tuple[bool, ...]] = field(default_factory=dict)
    """By interval, whether each data point of a status report was online."""
    final: bool = False
    """It is cancelled, but a last report is to follow."""
    waiting_since: float | None = None
    """POSIX time. The next report waits for the roll-up of the readings that had come by then."""
    not_before: float = 0
    """Real POSIX time."""
    failures: int = 0
    lapsed: bool = False
    """The offer has been repeated since the utility last took one of its reports, so it may no longer be wanted."""


@dataclass(frozen=True, slots=True)
class PendingReply:
    """An answer that the utility has yet to receive, to its requests for reports or to their cancellation."""

    answers: Literal["request", "cancellation"]
    in_reply_to: str
    code: int
    description: str | None
    pending: tuple[str, ...]
    """All of the utility's requests that are open."""
    ven_id: str | None
    holds: tuple[str, ...]
    """The requests whose reports wait for it."""
    made_at: float
    not_before: float = 0
    """When it may next be sent. This and `made_at` are real POSIX times."""
    failures: int = 0


@dataclass(frozen=True, slots=True)
class NextWakeup:
    """Nothing is to be sent before either time, unless `changes` has risen."""

    changes: int
    at: float | None
    real_at: float | None


class Reports:
    def __init__(self, db: Database) -> None:
        self._db = db
        self.offers: Table[SiteId, Offer] = Table(db, key("reports", "offers"), Offer)
        self.recurrences: Table[SiteId, dict[str, Recurrence]] = Table(
            db, key("reports", "recurrences"), dict[str, Recurrence]
        )
        self.last_requests: Table[SiteId, LastRequest] = Table(db, key("reports", "last-requests"), LastRequest)
        self.requests: Table[str, ReportProgress] = Table(db, key("reports", "requests"), ReportProgress)
        self.replies: Table[str, PendingReply] = Table(db, key("reports", "replies"), PendingReply)

    def wake(self, tx: Transaction) -> None:
        """The utility's requests are to be looked at again."""
        tx.add("HINCRBY", _WAKEUP, "changes", 1)

    async def next_wakeup(self) -> tuple[int, NextWakeup | None]:
        """Returns the count of changes, and the next wake-up if it was planned after all of them."""
        changes, stored = await self._db.call("HMGET", _WAKEUP, "changes", "agenda")
        wakeup: NextWakeup | None = stored and decoder(NextWakeup).decode(stored)
        return int(changes or 0), wakeup if wakeup and wakeup.changes == int(changes or 0) else None

    def plan(self, tx: Transaction, wakeup: NextWakeup) -> None:
        tx.add("HSET", _WAKEUP, "agenda", encode(wakeup))

    async def advance(self, tx: Transaction, old: ReportProgress, new: ReportProgress | None) -> None:
        """Conflicts if the request has been cancelled or replaced since `old` was read."""
        name = old.subscription.id
        if await self.requests.get(name, tx) != old:
            raise Conflict
        if new:
            self.requests.put(tx, name, new)
        else:
            self.requests.delete(tx, [name])
