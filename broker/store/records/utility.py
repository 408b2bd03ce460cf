"""The broker's registration with the utility, the health of the link, and the responses still to be sent."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from enum import StrEnum

from broker.i18n import NO_TEXT, Text
from broker.policy.event import EventKey
from broker.policy.rejection import RejectionCause
from broker.store.redis.database import Database, Transaction, key
from broker.store.redis.table import Table

LEADER = "upstream"
"""The lease of the one replica that speaks to the utility."""


@dataclass(frozen=True, slots=True)
class UtilityRegistration:
    utility: str
    """Names the utility and the terms of the registration. It is made anew when the settings change either."""
    id: str
    ven_id: str
    vtn_id: str
    """Like `id`, it may be empty for a broker that was registered out of band."""
    poll_every: timedelta | None
    renew: bool = False
    """The utility has asked for re-registration."""
    offered: str = ""
    """A digest of the reports last offered under this registration."""
    offer_again: bool = False
    """The utility seems to have lost the offer, or a request that followed from it."""


class Operation(StrEnum):
    """A kind of exchange with the utility. Each fails, and backs off, by itself."""

    LINK = "link"
    OFFER = "offer"
    EVENTS = "events"
    ANSWERS = "answers"
    OPTS = "opts"
    MESSAGES = "messages"
    REPORTS = "report requests"


@dataclass(frozen=True, slots=True)
class LinkFailure:
    at: datetime
    text: Text


@dataclass(frozen=True, slots=True)
class PendingResponse:
    """The response that an event in the utility's latest list requires."""

    modification_number: int
    request_id: str
    received_at: datetime
    event_key: EventKey | None = None
    """The event whose plan gives the answer. Without it, the answer is `opt_in`, `cause` and `reason`."""
    revision: int = 0
    opt_in: bool = False
    cause: RejectionCause | None = None
    reason: Text = NO_TEXT
    sent: bool = False
    """Whether `opt_in` has been sent."""


@dataclass(frozen=True, slots=True)
class SeenEvent:
    """What the broker notes of an event whose utility does not number its modifications."""

    first_seen: datetime
    """What a start of "now" means."""
    changed_at: datetime
    starts_now: bool = False
    digest: str = ""
    modification_number: int = 0
    requests: tuple[str, ...] = ()
    """The IDs of its requests for reports that have been started, so that none is served twice."""


@dataclass(frozen=True, slots=True)
class SentAnswer:
    modification_number: int
    opt_in: bool


class UtilityRecords:
    def __init__(self, db: Database) -> None:
        self._db = db
        self._registration: Table[str, UtilityRegistration] = Table(
            db, key("utility", "registration"), UtilityRegistration
        )
        self._times: Table[str, datetime] = Table(db, key("utility", "times"), datetime)
        self.failures: Table[Operation, LinkFailure] = Table(db, key("utility", "troubles"), LinkFailure)
        """The exchanges that are failing now."""
        self.responses: Table[str, PendingResponse] = Table(db, key("utility", "owed"), PendingResponse)
        self.inherited: Table[EventKey, bool] = Table(db, key("utility", "inherited"), bool)
        """Keys of events from before the utility may have lost its state. It may now number them afresh."""
        self.seen: Table[str, SeenEvent] = Table(db, key("utility", "seen"), SeenEvent)
        self.answered: Table[str, SentAnswer] = Table(db, key("utility", "answered"), SentAnswer)
        """Like `seen`, by event ID, and only for OpenADR 3."""

    async def registration(self, tx: Transaction | None = None) -> UtilityRegistration | None:
        return await self._registration.get("current", tx)

    def save(self, tx: Transaction, registration: UtilityRegistration) -> None:
        self._registration.put(tx, "current", registration)

    def erase(self, tx: Transaction) -> None:
        self._registration.drop(tx)
        self.responses.drop(tx)
        self.seen.drop(tx)
        self.answered.drop(tx)

    async def last_seen(self) -> datetime | None:
        return await self._times.get("heard")

    def set_last_seen(self, tx: Transaction, now: datetime) -> None:
        self._times.put(tx, "heard", now)

    async def left_at(self) -> datetime | None:
        """When the operator chose to leave the utility. The broker does not register while this is set."""
        return await self._times.get("left")

    def leave(self, tx: Transaction, now: datetime) -> None:
        self._times.put(tx, "left", now)

    def rejoin(self, tx: Transaction) -> None:
        self._times.delete(tx, ["left"])

    async def has_leader(self) -> bool:
        return bool(await self._db.call("EXISTS", key("lease", LEADER)))
