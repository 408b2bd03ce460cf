"""A lease: the right of one process to do something, which lapses when that process stops renewing it.

Every transaction of the holder checks the lease inside Redis, so a process that wakes from a pause can change nothing.
The leader also checks it before each request to the utility. Only a request that had passed that check can still go
out: an answer, opt or report that its successor sends too. If the successor has corrected that report meanwhile, the
late one carries the older createdDateTime, by which the utility can tell.
"""

import asyncio
import contextlib
import secrets
from collections.abc import AsyncIterator

from broker.store.redis.connection import Script, Unavailable
from broker.store.redis.database import Database, Guard, LeaseLost, key

LEASE_S = 6
"""A dead holder is replaced this long after its last renewal."""

_TAKE = Script("""
local holder = redis.call('GET', ARGV[1])
if holder == ARGV[2] then return redis.call('PEXPIRE', ARGV[1], ARGV[3]) end
if holder then return 0 end
redis.call('SET', ARGV[1], ARGV[2], 'PX', ARGV[3])
return 1
""")
_RENEW = Script("return redis.call('GET', ARGV[1]) == ARGV[2] and redis.call('PEXPIRE', ARGV[1], ARGV[3]) or 0")


class Lease:
    def __init__(self, db: Database, name: str) -> None:
        self._db = db
        self.key = key("lease", name)
        self._token = secrets.token_hex(8)
        self._lost = asyncio.Event()

    @property
    def fence(self) -> Guard:
        """The condition under which a transaction commits only while this lease is held."""
        return self._token, ("GET", self.key)

    async def take(self) -> bool:
        """Acquires or renews the lease, and returns whether it could."""
        return bool(await self._db.call(*_TAKE(self.key, self._token, LEASE_S * 1000)))

    async def held(self) -> bool:
        return bool(await self._db.call("GET", self.key) == self._token.encode())

    async def is_taken(self) -> bool:
        """Whether anyone holds it."""
        return bool(await self._db.call("EXISTS", self.key))

    async def wait(self, every_s: float) -> None:
        """Acquires the lease, however long another holds it."""
        while not await self.take():
            await asyncio.sleep(every_s)

    async def watch(self) -> None:
        """Raises LeaseLost once a renewal has failed."""
        await self._lost.wait()
        raise LeaseLost

    @contextlib.asynccontextmanager
    async def kept(self) -> AsyncIterator[None]:
        """Renews a lease already taken, and gives it up at the end."""
        renewing = asyncio.create_task(self._renew())
        try:
            yield
        finally:
            renewing.cancel()
            with contextlib.suppress(Unavailable):
                await self._db.call(*_RENEW(self.key, self._token, 0))

    async def _renew(self) -> None:
        while True:
            await asyncio.sleep(LEASE_S / 6)
            with contextlib.suppress(Unavailable):
                if not await self._db.call(*_RENEW(self.key, self._token, LEASE_S * 1000)):
                    return self._lost.set()
