"""All state, in Redis: the only code that speaks to it.

Reads are coroutines. Writes take a transaction, so that one message's changes are made together or not at all.
"""

import contextlib
import hashlib
from collections.abc import AsyncIterator
from datetime import timedelta

from broker import settings
from broker.store.access.audit import Audit
from broker.store.access.certificates import Certificates
from broker.store.access.clients import OAuthClients
from broker.store.access.rate_limits import RateLimits
from broker.store.access.refusals import Refusals
from broker.store.access.school_log_ins import SchoolLogIns
from broker.store.access.sessions import Sessions
from broker.store.access.users import Users
from broker.store.admin import format
from broker.store.metering.forecasts import Forecasts
from broker.store.metering.models import Models
from broker.store.metering.readings import Readings
from broker.store.metering.telemetry import Telemetry
from broker.store.queue.work import Work
from broker.store.records.calendar import Calendar
from broker.store.records.dispatches import Dispatches
from broker.store.records.events import Events
from broker.store.records.journal import Journal
from broker.store.records.notices import Notices
from broker.store.records.opts import OptSchedules
from broker.store.records.outbox import Outbox
from broker.store.records.periods import Periods
from broker.store.records.registrations import Registrations
from broker.store.records.reports import Reports
from broker.store.records.settlements import Settlements
from broker.store.records.sites import Sites
from broker.store.records.utility import UtilityRecords
from broker.store.redis.connection import Connection, Denied, DiskFailing, Unavailable
from broker.store.redis.database import Conflict, Database, LeaseLost, Transaction, batches, key
from broker.store.redis.lease import Lease

__all__ = [
    "Conflict",
    "Denied",
    "DiskFailing",
    "LeaseLost",
    "Store",
    "Transaction",
    "Unavailable",
    "batches",
    "connect",
]


class Store:
    def __init__(self, db: Database) -> None:
        self.db = db
        self.transaction = db.transaction
        self.sites = Sites(db)
        self.registrations = Registrations(db)
        self.outbox = Outbox(db)
        self.events = Events(db)
        self.dispatches = Dispatches(db)
        self.opts = OptSchedules(db)
        self.settlements = Settlements(db)
        self.periods = Periods(db)
        self.utility = UtilityRecords(db)
        self.reports = Reports(db)
        self.readings = Readings(db, self.reports.offers)
        self.telemetry = Telemetry(db)
        self.models = Models(db)
        self.forecasts = Forecasts(db)
        self.work = Work(db)
        self.journal = Journal(db)
        self.refusals = Refusals(db)
        self.certificates = Certificates(db)
        self.clients = OAuthClients(db)
        self.notices = Notices(db)
        self.calendar = Calendar(db)
        self.audit = Audit(db)
        self.sessions = Sessions(db)
        self.school_log_ins = SchoolLogIns(db)
        self.users = Users(db)
        self.rate_limits = RateLimits(db)

    def lease(self, name: str) -> Lease:
        return Lease(self.db, name)

    def fenced(self, lease: Lease) -> "Store":
        """The same store, whose transactions raise LeaseLost once the lease has passed on."""
        store = Store(self.db.fenced(lease.fence))
        store.sites = self.sites  # With the roster that it keeps. It writes only in the transaction that it is given.
        store.calendar = self.calendar  # Likewise.
        return store

    async def check_writable(self) -> None:
        """Raises Unavailable if Redis is unreachable or full."""
        async with self.transaction():
            pass

    async def first_use(self, nonce: str, remembered_for: timedelta) -> bool:
        name = key("nonce", hashlib.sha256(nonce.encode()).hexdigest()[:32])
        return bool(await self.db.call("SET", name, 1, "NX", "EX", int(remembered_for.total_seconds()) + 1))


@contextlib.asynccontextmanager
async def connect(config: settings.Redis) -> AsyncIterator[Store]:
    """Opens a store of the present format, on a server fit to hold it. `broker.migrations` opens an older one."""
    async with opened(config) as db:
        await format.check_server(db)
        await format.require_present(db)
        yield Store(db)


@contextlib.asynccontextmanager
async def opened(config: settings.Redis) -> AsyncIterator[Database]:
    async with contextlib.aclosing(Connection(config)) as connection:
        yield Database(connection)
