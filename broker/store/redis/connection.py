"""One shared connection to Redis, which sends the calls of many tasks together.

A connection that is silent for 5 s is replaced. Sentinel is asked every second where the primary is, and a Sentinel
that is silent for 1 s is passed over.
"""

import asyncio
import contextlib
import hashlib
import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, ClassVar

import hiredis
import redis
import redis.asyncio
from msgspec import Struct
from redis.asyncio.sentinel import MasterNotFoundError
from redis.exceptions import AuthenticationError, RedisError, ResponseError

from broker import settings
from broker.errors import BrokerError
from broker.i18n import Text
from broker.store.redis import unit_of_work
from broker.store.redis.channel import Channel
from broker.store.redis.client import TIMEOUT_S, client, explain, explain_forbidden, is_forbidden, why_no_primary

Argument = str | bytes | int | float
Command = tuple[Argument, ...]

REPLICA_WAIT_MS = 2000
ASK_SENTINEL_EVERY_S = 1
_pack: Callable[[Any], bytes] = hiredis.pack_command
_PING = _pack(("PING",))
_BUSY = ("BUSY", "NOREPLICAS", "MASTERDOWN", "UNBLOCKED")
_ANOTHER_SERVER = ("NOSCRIPT", "READONLY", "LOADING", "NOAUTH")
"""Errors which show that the server at this address has restarted or been replaced."""
_FLUSH_WITHIN_S = 0.05
_CHANGED = Text("redis.connection_changed")


class Unavailable(BrokerError):
    """Redis is unreachable or full. A write may or may not have been made, so it is not acknowledged."""


class Denied(Unavailable):
    """Redis does not accept the password, which waiting will not mend."""


class Forbidden(Denied, ResponseError):
    """An ACL denies the broker's user a command or a key."""


class DiskFailing(Unavailable):
    """Redis cannot write to its disk, which is most often full. It tries again every second."""


class Script:
    """Lua that every connection loads when it opens."""

    sources: ClassVar[list[str]] = []

    def __init__(self, source: str) -> None:
        self.sources.append(source)
        self._call = ("EVALSHA", hashlib.sha1(source.encode(), usedforsecurity=False).hexdigest(), 0)

    def __call__(self, *arguments: Argument) -> Command:
        return self._call + arguments


class _Call(Struct):
    packed: bytes
    reply: asyncio.Future[Any] | None = None
    reads_since_s: float | None = None
    """For a commit, when the unit of work began whose reads it rests on."""


class _Commit(Struct):
    """A write that Redis has answered, whose caller waits until it is known to be durable."""

    reply: asyncio.Future[Any]
    value: Any


class Connection:
    """A pipelining connection: calls made while a batch is in flight form the next, which a pool cannot do."""

    def __init__(self, config: settings.Redis) -> None:
        self.replicas = config.wait_for_replicas
        self._config = config
        self.generation = 0
        """How many channels have been opened. What was cached from an earlier one may have been undone."""
        self._answered_s = self._previous_channel_answered_s = -math.inf
        """When replies last came on any channel, and on one before the present."""
        self._loop = asyncio.get_running_loop()
        self._pool = client(config, redis.asyncio, timeout_s=None).connection_pool
        self.has_acl_user = bool(self._pool.connection_kwargs.get("username"))
        self._sentinels = self._pool.sentinel_manager.sentinels if config.sentinel else []
        self._socket: Any = None
        self._channel: Channel | None = None
        self._scripts_loaded = 0
        self._waiting: list[_Call] = []
        self._buffered: list[Iterator[Command]] = []
        self._in_flight: list[_Call] = []
        self._busy = False
        """Whether `_send` is sure to be called again."""
        self._opener: asyncio.Task[None] | None = None
        self._sentinel_watcher: asyncio.Task[None] | None = None
        self._flush_timer: asyncio.TimerHandle | None = None

    def call(self, *command: Argument) -> asyncio.Future[Any]:
        """Queues the command at once, so calls made before the first await share one round trip."""
        unit_of_work.began_s(self._loop)  # No later than its first read.
        return self._queue(command, None)

    def commit(self, *command: Argument) -> asyncio.Future[Any]:
        """A write whose reply comes only once the server's log, or the replicas asked for, hold it and all before.

        WAIT vouches only for its own server, so it fails unsent if its unit of work may have read on another channel.
        """
        return self._queue(command, unit_of_work.began_s(self._loop))

    async def check_disk(self) -> None:
        """Raises DiskFailing while the server holds writes that it could not log."""
        with contextlib.suppress(ResponseError):  # This user may not be allowed to PING.
            await self.call("PING")

    def has_changed(self) -> bool:
        """Whether the current unit of work may have read on an earlier channel."""
        return unit_of_work.began_s(self._loop) <= self._previous_channel_answered_s

    def send_nowait(self, commands: Iterator[Command]) -> None:
        """Buffers commands whose replies nobody needs. They are built and sent soon, since a batch costs less."""
        self._buffered.append(commands)
        self._flush_timer = self._flush_timer or self._loop.call_later(_FLUSH_WITHIN_S, self.flush)

    def flush(self) -> None:
        """Queues the commands of `send_nowait` now, so that a call made next sees their effect."""
        if self._flush_timer:
            self._flush_timer.cancel()
        self._flush_timer = None
        buffered = self._buffered
        self._buffered = []
        self._waiting += [_Call(_pack(command)) for commands in buffered for command in commands]
        if not self._busy:
            self._send()

    async def aclose(self) -> None:
        self.flush()
        if self._busy:
            with contextlib.suppress(Unavailable, ResponseError):
                await self.call("PING")  # It is answered after all that is before it.
        if self._sentinel_watcher:
            self._sentinel_watcher.cancel()
            await asyncio.wait([self._sentinel_watcher])
        await self._disconnect()
        for sentinel in self._sentinels:
            await sentinel.connection_pool.disconnect()

    def _queue(self, command: Command, reads_since_s: float | None) -> asyncio.Future[Any]:
        reply = self._loop.create_future()
        self._waiting.append(_Call(_pack(command), reply, reads_since_s))
        if not self._busy:
            self._busy = True
            self._loop.call_soon(self._send)
        return reply

    def _send(self) -> None:
        channel = self._channel
        self._busy = bool(self._waiting)
        if not self._busy:
            return
        if not channel or channel.is_closing() or self._primary_moved():
            self._opener = asyncio.create_task(self._open())
        elif sources := Script.sources[self._scripts_loaded :]:
            self._scripts_loaded += len(sources)
            channel.write(b"".join(_pack(("SCRIPT", "LOAD", source)) for source in sources))
            channel.read(len(sources), self._on_loaded)
        else:
            self._send_batch(channel)

    def _send_batch(self, channel: Channel) -> None:
        waiting = self._waiting
        self._waiting = []
        for call in waiting:
            if call.reads_since_s is not None and call.reads_since_s <= self._previous_channel_answered_s:
                _fail(call.reply, Unavailable(_CHANGED))
            else:
                self._in_flight.append(call)
        if not self._in_flight:
            return self._send()
        packed = [call.packed for call in self._in_flight]
        if replicating := self.replicas > 0 and any(call.reads_since_s is not None for call in self._in_flight):
            packed.append(_pack(("WAIT", self.replicas, REPLICA_WAIT_MS)))
        channel.write(b"".join(packed))
        return channel.read(len(self._in_flight), partial(self._on_replies, channel, replicating))

    def _on_loaded(self, replies: list[Any]) -> None:
        error = next((reply for reply in replies if isinstance(reply, hiredis.ReplyError)), None)
        return self._reconnect(error) if error else self._send()

    def _on_replies(self, channel: Channel, replicating: bool, replies: list[Any]) -> None:
        self._answered_s = time.perf_counter()
        commits = []
        for call, value in zip(self._in_flight, replies, strict=True):
            reply = call.reply
            if isinstance(value, hiredis.ReplyError):
                if str(value).startswith(_ANOTHER_SERVER):
                    return self._reconnect(value)
                _fail(reply, _explained(value))
            elif reply and call.reads_since_s is not None:
                commits.append(_Commit(reply, value))
            elif reply and not reply.done():
                reply.set_result(value)
        if replicating:
            return channel.read(1, partial(self._on_replicated, commits))
        if commits:
            # Redis answers a write even if it then fails to log it, and only from then on refuses writes and PING.
            channel.write(_PING)
            return channel.read(1, partial(self._on_logged, commits))
        return self._release(commits)

    def _on_logged(self, commits: list[_Commit], replies: list[Any]) -> None:
        if str(replies[0]).startswith("MISCONF"):
            for commit in commits:
                _fail(commit.reply, _explained(replies[0]))
        return self._release(commits)

    def _on_replicated(self, commits: list[_Commit], replies: list[Any]) -> None:
        if isinstance(reached := replies[0], hiredis.ReplyError):
            return self._reconnect(reached)
        if reached < self.replicas:
            reason = f"a write reached {reached} replicas, and redis.wait_for_replicas is {self.replicas}"
            return self._reconnect(RedisError(reason))
        return self._release(commits)

    def _release(self, commits: list[_Commit]) -> None:
        """Gives the commits of a batch their replies, and sends the next batch."""
        for commit in commits:
            if not commit.reply.done():
                commit.reply.set_result(commit.value)
        self._in_flight = []
        return self._send()

    def _reconnect(self, error: Exception) -> None:
        """Fails the calls that were being served, and goes on with a new channel."""
        failed = self._in_flight
        self._in_flight = []
        if not failed or isinstance(error, TimeoutError):  # The queued calls have waited long enough as well.
            failed += self._waiting
            self._waiting = []
        failure = self._failure_of(error)
        for call in failed:
            _fail(call.reply, failure)
        if self._channel:
            self._channel.abort()
            self._channel = None
        self._send()

    def _failure_of(self, error: Exception) -> Unavailable:
        if isinstance(error, Unavailable):
            return error
        if is_forbidden(error):
            return Forbidden(explain_forbidden(error))
        reason = explain(error, self._config) or Text("redis.timeout", seconds=TIMEOUT_S)
        if isinstance(error, AuthenticationError) or str(error).startswith("NOAUTH"):
            return Denied(Text("redis.denied", reason=reason))
        return Unavailable(Text("redis.unavailable", reason=reason))

    def _primary_moved(self) -> bool:
        return bool(self._sentinels) and self._pool.master_address != (self._socket.host, self._socket.port)

    async def _open(self) -> None:
        self.generation += 1
        self._previous_channel_answered_s = self._answered_s
        if self._sentinels:
            self._sentinel_watcher = self._sentinel_watcher or asyncio.create_task(self._watch_sentinels())
        try:
            if self._sentinels:
                await self._find_primary()
            async with asyncio.timeout(TIMEOUT_S):
                await self._disconnect()
                self._socket = self._pool.make_connection()
                self._scripts_loaded = 0
                try:
                    await self._socket.connect()
                except MasterNotFoundError:
                    raise RedisError("Sentinel has just lost sight of the primary") from None
            # redis-py has no public way to the transport: pyproject.toml caps its version, and every test passes here.
            self._channel = Channel(self._socket._writer.transport, TIMEOUT_S, self._reconnect)
        except Exception as error:
            self._reconnect(error)
        else:
            self._send()

    async def _find_primary(self) -> None:
        """Gives each Sentinel its own time, and leaves one that answers first in line for the connection to ask."""
        try:
            await self._pool.get_master_address()
        except (MasterNotFoundError, ResponseError):
            reason = await why_no_primary(self._sentinels, self._config)
            raise Unavailable(Text("redis.unavailable", reason=reason)) from None

    async def _watch_sentinels(self) -> None:
        """Keeps asking where the primary is.

        A primary that has been replaced goes on taking writes until Sentinel reaches it, which may be never.
        """
        task = asyncio.current_task()
        while task and not task.cancelling():  # redis-py uses `wait_for`, which in Python 3.11 can swallow that.
            await asyncio.sleep(ASK_SENTINEL_EVERY_S)
            # redis-py lets uvloop's RuntimeError through, when a Sentinel hangs up just before it is written to.
            with contextlib.suppress(RedisError, RuntimeError):
                await self._pool.get_master_address()

    async def _disconnect(self) -> None:
        socket = self._socket
        self._socket = self._channel = None
        if socket:
            await socket.disconnect(nowait=True)


def _explained(error: Exception) -> Exception:
    if is_forbidden(error):
        return Forbidden(explain_forbidden(error))
    if str(error).startswith("MISCONF"):
        return DiskFailing(Text("redis.disk_failing", reason=str(error)))
    if str(error).startswith("OOM"):
        return Unavailable(Text("redis.full"))
    if str(error).startswith(_BUSY):
        return Unavailable(Text("redis.unavailable", reason=str(error)))
    return ResponseError(str(error))


def _fail(reply: asyncio.Future[Any] | None, error: Exception) -> None:
    if reply and not reply.done():
        reply.set_exception(error)
        reply.exception()  # A caller that fails on one reply never awaits the rest; that is not worth a warning each.
