"""Notices to people: those still to be sent, a log of the rest, and what each reader has been told."""

from dataclasses import dataclass
from datetime import datetime
from enum import StrEnum

from broker.i18n import NO_TEXT, Language, Text
from broker.policy.event import EventKey
from broker.policy.notices import LastNotice, NoticeKind
from broker.policy.site import SiteId
from broker.store.redis.database import BATCH, Database, Transaction, key
from broker.store.redis.table import Table

KEPT = 10_000
"""Finished notices in the log."""

_FINISHED = key("notices", "finished")
_PRIORITIES = {NoticeKind.LOG_IN: 0, NoticeKind.TEST: 0} | dict.fromkeys(
    (NoticeKind.RESULT, NoticeKind.NO_READINGS, NoticeKind.LINK_DOWN, NoticeKind.METER_DOWN), 2
)
"""A new notice's score in its queue, and 1 for the other kinds. A retry's score is a POSIX time, so it comes last."""


class NoticeChannel(StrEnum):
    EMAIL = "email"
    OPERATORS = "operators"


class NoticeState(StrEnum):
    WAITING = "waiting"
    SENDING = "sending"
    SENT = "sent"
    FAILED = "failed"
    """It was refused for good, or went stale before it could be sent."""
    DROPPED = "dropped"
    """A newer notice took its place, or its recipient was removed."""


@dataclass(frozen=True, slots=True)
class Notice:
    """One message to one recipient. Its body is stored apart, so that the log is quick to list."""

    id: str
    kind: NoticeKind
    channel: NoticeChannel
    recipient: str
    """An email address, or the name of an operators' channel, which holds no secret."""
    subject: str
    language: Language
    created_at: datetime
    expires_at: datetime
    site_id: SiteId | None = None
    event_key: EventKey | None = None
    private: bool = False
    """Its body holds a secret, so it is not shown, and is erased once the notice is finished."""
    superseded: bool = False
    state: NoticeState = NoticeState.WAITING
    attempts: int = 0
    error: Text = NO_TEXT
    finished_at: datetime | None = None
    after: tuple[str, ...] = ()
    """The IDs of earlier notices. Those to the same recipient go first."""

    @property
    def holds_up_later_ones(self) -> bool:
        """Whether it is unfinished, unless it only awaits a retry at which it will be dropped."""
        if self.state is NoticeState.WAITING:
            return not (self.superseded and self.attempts)
        return self.state is NoticeState.SENDING


@dataclass(frozen=True, slots=True)
class Announcement:
    """What the operators have been told of an event."""

    revision: int
    opt_in: bool
    shortfall: bool
    notice_ids: tuple[str, ...]
    at_risk: bool = False
    """They were warned that the forecast falls short of this revision's target."""


@dataclass(frozen=True, slots=True)
class Outage:
    noticed_at: datetime
    told: bool = False
    notice_ids: tuple[str, ...] = ()


class Notices:
    def __init__(self, db: Database) -> None:
        self._db = db
        self.table: Table[str, Notice] = Table(db, key("notices"), Notice)
        self.bodies: Table[str, str] = Table(db, key("notices", "bodies"), str)
        self.announcements: Table[EventKey, Announcement] = Table(db, key("notices", "announcements"), Announcement)
        self.outages: Table[str, Outage] = Table(db, key("notices", "outages"), Outage)
        """By the kind of notice that tells of it and, after a space, the school."""

    def last_of(self, event_key: EventKey) -> Table[str, LastNotice]:
        """Returns an event's latest notices, by address and, after a space, the school."""
        return Table(self._db, key("notices", "last", event_key), LastNotice)

    def add(self, tx: Transaction, notice: Notice, body: str) -> None:
        self.bodies.put(tx, notice.id, body)
        self.schedule(tx, notice, _PRIORITIES.get(notice.kind, 1))

    def schedule(self, tx: Transaction, notice: Notice, at_s: float) -> None:
        """Saves the notice, and makes it due at a POSIX time on the real clock."""
        self.table.put(tx, notice.id, notice)
        tx.add("ZADD", _queue(notice.channel), at_s, notice.id)

    def finish(self, tx: Transaction, notice: Notice, at_s: float, *, keep_body: bool) -> None:
        """Moves the notice from its queue to the log."""
        self.table.put(tx, notice.id, notice)
        tx.add("ZREM", _queue(notice.channel), notice.id)
        tx.add("ZADD", _FINISHED, at_s, notice.id)
        if not keep_body:
            self.bodies.delete(tx, [notice.id])

    async def due(self, channel: NoticeChannel, now_s: float, most: int) -> list[str]:
        """Returns the IDs of the notices to send next."""
        found = await self._db.call("ZRANGEBYSCORE", _queue(channel), "-inf", now_s, "LIMIT", 0, most)
        return [notice_id.decode() for notice_id in found]

    async def get_if_due(self, tx: Transaction, notice_id: str, now_s: float) -> Notice | None:
        """Returns the notice, unless another sender has taken it. The transaction conflicts if one then does."""
        notice = await self.table.get(notice_id, tx)
        due_s = await self._db.call("ZSCORE", _queue(notice.channel), notice_id) if notice else None
        return notice if due_s is not None and float(due_s) <= now_s else None

    async def unsent(self, channel: NoticeChannel) -> int:
        return int(await self._db.call("ZCARD", _queue(channel)))

    async def trim(self) -> None:
        """Removes a batch of the oldest finished notices beyond those that are kept."""
        if (extra := int(await self._db.call("ZCARD", _FINISHED)) - KEPT) > 0:
            oldest = [name.decode() for name in await self._db.call("ZRANGE", _FINISHED, 0, min(extra, BATCH) - 1)]
            async with self._db.transaction() as tx:
                tx.allow_when_full()
                tx.add("ZREM", _FINISHED, *oldest)
                self.table.delete(tx, oldest)
                self.bodies.delete(tx, oldest)

    def forget(self, tx: Transaction, event_key: EventKey) -> None:
        self.last_of(event_key).drop(tx)
        self.announcements.delete(tx, [event_key])


def _queue(channel: NoticeChannel) -> str:
    return key("notices", "due", channel)
