"""What work is due. rq carries the jobs, but this record decides: a job lost with its worker is still due here.

rq needs over a minute to notice a killed worker, and an event may come with ten minutes' notice.
"""

from dataclasses import dataclass
from datetime import UTC, datetime
from enum import StrEnum
from typing import NamedTuple

from broker.i18n import NO_TEXT, Text
from broker.store.queue import queues
from broker.store.redis.database import Database, Transaction, key
from broker.store.redis.lease import Lease
from broker.store.redis.table import Table

_DUE = key("work", "due")
_VERSIONS = key("work", "marks")
"""How often each task has been scheduled, so that a run can tell whether it missed a change."""
_URGENT = key("work", "urgent")
"""Tasks that are due whatever the time, since the clock of the replica that scheduled them may have been ahead."""
_QUEUED_MS = 5000

DEAD_LETTER_AFTER = 5


class Kind(StrEnum):
    SPLIT = "split"
    REVIEW = "review"
    AVAILABILITY = "availability"
    ROLL_UP = "roll-up"
    SETTLE = "settle"
    PRUNE = "prune"
    LEARN = "learn"
    FORECAST = "forecast"
    NOTIFY = "notify"
    WATCH_OUTAGES = "watch-outages"


_NEWS_FOR_SCHOOLS = (Kind.SPLIT, Kind.REVIEW, Kind.NOTIFY)


class Task(NamedTuple):
    kind: Kind
    subject: str = ""

    @classmethod
    def named(cls, name: str) -> "Task":
        kind, _, subject = name.partition(":")
        return cls(Kind(kind), subject)

    @property
    def name(self) -> str:
        return f"{self.kind}:{self.subject}"

    @property
    def queue(self) -> str:
        """The queue that runs it. Dispatching, notices and learning each have one, so none waits for bookkeeping."""
        if self.kind in (Kind.NOTIFY, Kind.WATCH_OUTAGES):
            return queues.NOTIFY
        if self.kind in (Kind.LEARN, Kind.FORECAST):
            return queues.LEARN
        return queues.SPLIT if self.kind in (Kind.SPLIT, Kind.REVIEW) else queues.ROLL_UP


@dataclass(frozen=True, slots=True)
class Failure:
    """Attempts since a task last succeeded. One is counted before it starts, in case it kills its worker."""

    attempts: int
    retry_at: datetime
    error: str
    """The exception, as Python shows it."""
    cause: Text = NO_TEXT
    """The error, as the operator is shown it."""

    @property
    def dead_lettered(self) -> bool:
        """Whether it has failed so often that it is retried only rarely, and shown to the operator."""
        return self.attempts >= DEAD_LETTER_AFTER


class Work:
    def __init__(self, db: Database) -> None:
        self._db = db
        self.failures: Table[str, Failure] = Table(db, key("work", "failures"), Failure)

    def schedule(self, tx: Transaction, task: Task, at: datetime) -> None:
        """Makes the task run by `at` and see this transaction, even if it is running now.

        One that may have news for schools, such as a cancellation, runs at once.
        """
        tx.add("HINCRBY", _VERSIONS, task.name, 1)
        tx.add("ZADD", _DUE, "LT", at.timestamp(), task.name)
        if task.kind in _NEWS_FOR_SCHOOLS:
            tx.add("SADD", _URGENT, task.name)

    def start(self, tx: Transaction, task: Task, now: datetime) -> None:
        """Schedules the task and queues its job, without waiting for the reconciler."""
        self.schedule(tx, task, now)
        self._enqueue(tx, task)

    def postpone(self, tx: Transaction, task: Task, until: datetime) -> None:
        tx.add("ZADD", _DUE, until.timestamp(), task.name)
        tx.add("SREM", _URGENT, task.name)

    def lease(self, task: Task) -> Lease:
        return Lease(self._db, task.name)

    async def enqueue_due(self, now: datetime) -> None:
        """Queues a job for each due task that has none queued or running."""
        urgent = self._db.call("SMEMBERS", _URGENT)
        due = await self._db.call("ZRANGEBYSCORE", _DUE, "-inf", now.timestamp(), "LIMIT", 0, 1000)
        for name in dict.fromkeys([*due, *await urgent]):
            task = Task.named(name.decode())
            if not await self._db.call("EXISTS", _queued(task), self.lease(task).key):
                async with self._db.transaction() as tx:
                    self._enqueue(tx, task)

    async def claim(self, task: Task) -> Lease | None:
        """Takes the task's lease. Returns None if another worker has it; the task is then queued again after that."""
        self._db.call("DEL", _queued(task))
        lease = self.lease(task)
        return lease if await lease.take() else None

    async def begin(self, task: Task, now: datetime) -> bytes | None:
        """The task's version, to be given to `finish`, or None if it is not due after all."""
        version = self._db.call("HGET", _VERSIONS, task.name)
        urgent = self._db.call("SISMEMBER", _URGENT, task.name)
        due = await self._db.call("ZSCORE", _DUE, task.name)
        if await urgent or (due is not None and float(due) <= now.timestamp()):
            return await version or b""
        return None

    def finish(self, tx: Transaction, task: Task, version: bytes, again_at: datetime | None) -> None:
        """Ends the task, or postpones it. Conflicts if it was scheduled anew while it ran, which leaves it due."""
        tx.expect(version, "HGET", _VERSIONS, task.name)
        if again_at:
            self.postpone(tx, task, again_at)
        else:
            tx.add("ZREM", _DUE, task.name)
            tx.add("HDEL", _VERSIONS, task.name)
            tx.add("SREM", _URGENT, task.name)

    async def overdue(self, now: datetime) -> dict[Task, datetime]:
        """Each task that is waiting or running, and since when it has been due."""
        flat = await self._db.call("ZRANGEBYSCORE", _DUE, "-inf", now.timestamp(), "WITHSCORES")
        pairs = zip(flat[::2], flat[1::2], strict=True)
        return {Task.named(name.decode()): datetime.fromtimestamp(float(due), UTC) for name, due in pairs}

    def _enqueue(self, tx: Transaction, task: Task) -> None:
        tx.add("SET", _queued(task), 1, "PX", _QUEUED_MS)
        for command in queues.enqueueing(task.queue, task.name):
            tx.add(*command)


def _queued(task: Task) -> str:
    return key("work", "queued", task.name)
