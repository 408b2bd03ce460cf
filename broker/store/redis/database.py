"""Reads, and all-or-nothing writes that first check what they rely on.

A transaction is one script. It needs no WATCH, so one connection serves every task of a process.
"""

import time
from collections.abc import Iterator, Sequence
from datetime import timedelta
from types import TracebackType
from typing import Self, TypeVar

from broker.store.redis import unit_of_work
from broker.store.redis.connection import Argument, Command, Connection, Script, Unavailable

T = TypeVar("T")

PREFIX = "oadr:"
COMMITS = PREFIX + "commits"
BATCH = 500
"""Sites in one command or transaction, so that Redis is never blocked for long."""

_CHECK_GUARDS = """
local at = 2
for guard = 1, tonumber(ARGV[1]) do
  local size = tonumber(ARGV[at + 1])
  local found = redis.call(unpack(ARGV, at + 2, at + 1 + size)) or ''
  if (type(found) == 'table' and table.concat(found) or tostring(found)) ~= ARGV[at] then return guard end
  at = at + 2 + size
end
"""
_EACH_WRITE = """
local function each_write(run)
  local from, count = at, #ARGV
  while from <= count do
    local size = tonumber(ARGV[from])
    if size > 0 then
      run(unpack(ARGV, from + 1, from + size))
    else  -- From `set_in_each`: a command, a field and a value, then -size keys.
      size = 3 - size
      for key = from + 4, from + size do run(ARGV[from + 1], ARGV[key], ARGV[from + 2], ARGV[from + 3]) end
    end
    from = from + 1 + size
  end
end
"""
# A script cannot be rolled back, so no write may be refused once the first is made.
_CHECK_ACL = """
local denied
each_write(function(command, key, ...)
  if not (denied or redis.acl_check_cmd(command, key, ...)) then denied = command .. ' on ' .. key end
end)
if denied then return redis.error_reply('NOPERM this user may not run ' .. denied) end
"""
_WRITE = """
-- A full Redis refuses only a script's first write, and only one that grows it.
redis.call('INCR', 'oadr:commits')
each_write(redis.call)
return 0
"""
_COMMIT = Script(_CHECK_GUARDS + _EACH_WRITE + _WRITE)
_COMMIT_AS_ACL_USER = Script(_CHECK_GUARDS + _EACH_WRITE + _CHECK_ACL + _WRITE)


class Conflict(Exception):
    """Something that a transaction relied on has changed, and nothing was written. Read again and retry."""


class LeaseLost(Exception):
    """The writer's lease has passed to another process, and nothing was written."""


Guard = tuple[Argument, Command]


def key(*parts: str | int) -> str:
    return PREFIX + ":".join(map(str, parts))


def batches(items: Sequence[T], size: int = BATCH) -> Iterator[Sequence[T]]:
    return (items[start : start + size] for start in range(0, len(items), size))


class Transaction:
    """Collects commands, and runs them as one when its `async with` block ends without an error."""

    def __init__(self, connection: Connection, fences: tuple[Guard, ...]) -> None:
        self._connection = connection
        self._fences = len(fences)
        self._guards = 0
        self._checks: list[Argument] = []
        self._commands: list[Argument] = []
        for value, read in fences:
            self.expect(value, *read)

    def expect(self, value: Argument | None, *read: Argument) -> None:
        """Commit only if the command `read` still gives `value`. A list counts as its items joined.

        Give a record as it was read, never encoded anew: an earlier release may have written it with fewer fields.
        """
        self._guards += 1
        self._checks += ("" if value is None else value, len(read), *read)

    def add(self, *command: Argument) -> None:
        self._commands += (len(command), *command)

    def set_in_each(self, hashes: Sequence[str], field: str, value: Argument, *, unless_present: bool = False) -> None:
        """Sets the same field in many hashes. The script takes a fifth of the arguments that a command each would."""
        if hashes:
            self._commands += (-len(hashes), "HSETNX" if unless_present else "HSET", field, value, *hashes)

    def allow_when_full(self) -> None:
        """Lets a transaction that frees memory commit on a full Redis, which runs a script that begins by deleting."""
        self.expect(0, "UNLINK", key("nothing"))

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if error is not None:
            return
        # Even with nothing to write: a repeated message may rest on a write that no replica has yet.
        script = _COMMIT_AS_ACL_USER if self._connection.has_acl_user else _COMMIT
        try:
            failed = await self._connection.commit(*script(self._guards, *self._checks, *self._commands))
        except Unavailable:
            unit_of_work.start_over()  # A caller that tries again reads again.
            raise
        if failed:
            raise LeaseLost if failed <= self._fences else Conflict


class Database:
    def __init__(self, connection: Connection, fences: tuple[Guard, ...] = ()) -> None:
        self._connection = connection
        self._fences = fences
        self.call = connection.call
        self.send_nowait = connection.send_nowait
        self.flush = connection.flush

    @property
    def generation(self) -> int:
        """A number that changes on reconnecting. A cache that no commit checks must not outlive it."""
        return self._connection.generation

    def transaction(self) -> Transaction:
        return Transaction(self._connection, self._fences)

    async def confirm_reads(self) -> None:
        """Returns once no failover or full disk can undo what has been read, so that it may be sent to a peer.

        Like a commit, it raises Unavailable if the connection has changed since this unit of work began.
        """
        if not self._connection.replicas:
            await self._connection.check_disk()
        if self._connection.replicas or self._connection.has_changed():
            async with self.transaction():
                pass

    async def clock_lead(self) -> timedelta:
        """Returns how far the server's clock is ahead of this machine's, which is negative if it is behind."""
        seconds, microseconds = map(int, await self.call("TIME"))
        return timedelta(seconds=seconds - time.time(), microseconds=microseconds)

    async def keys(self, pattern: str) -> list[bytes]:
        """Returns the keys that match a glob, sorted. They are scanned in batches, so that Redis is not blocked."""
        found: set[bytes] = set()
        cursor = b"0"
        while True:
            cursor, names = await self.call("SCAN", cursor, "MATCH", pattern, "COUNT", 2 * BATCH)
            found.update(names)
            if cursor == b"0":
                return sorted(found)

    def fenced(self, fence: Guard) -> "Database":
        """The same database, on which every transaction also checks `fence`."""
        return Database(self._connection, (*self._fences, fence))
