"""One shared connection to Redis, which sends the calls of many tasks together."""

import asyncio
import hashlib
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, cast

import hiredis
import redis
import redis.asyncio
from redis.asyncio.connection import AbstractConnection
from redis.exceptions import NoScriptError, OutOfMemoryError, ReadOnlyError, RedisError, ResponseError

from broker import settings
from broker.errors import BrokerError

Argument = str | bytes | int | float
Command = tuple[Argument, ...]

TIMEOUT_S = 5
REPLICA_WAIT_MS = 2000
_pack: Callable[[Any], bytes] = hiredis.pack_command
_BUSY = ("MISCONF", "BUSY", "NOREPLICAS", "MASTERDOWN", "UNBLOCKED")


class Unavailable(BrokerError):
    """Redis is unreachable or full. A write may or may not have been made, so it is not acknowledged."""


class Script:
    """Lua that every connection loads when it opens."""

    sources: ClassVar[list[str]] = []

    def __init__(self, source: str) -> None:
        self.sources.append(source)
        self._call = ("EVALSHA", hashlib.sha1(source.encode(), usedforsecurity=False).hexdigest(), 0)

    def __call__(self, *arguments: Argument) -> Command:
        return self._call + arguments


def client(config: settings.Redis, library: Any = redis, timeout_s: float | None = TIMEOUT_S) -> Any:
    """A client of `redis`, which rq needs, or of `redis.asyncio`."""
    options: dict[str, Any] = {"protocol": 2, "socket_timeout": timeout_s}
    if config.password:
        options["password"] = config.password.get_secret_value()
    if config.sentinel:
        tls = {"ssl": True, "ssl_ca_certs": str(config.ca)} if config.ca else {}
        secret = config.sentinel.password and config.sentinel.password.get_secret_value()
        asking = {"protocol": 2, "socket_timeout": 1, "password": secret, "retry": None, **tls}
        sentinel = library.Sentinel(config.sentinel.addresses, sentinel_kwargs=asking)
        return sentinel.master_for(config.sentinel.master, **options, **tls)
    assert config.url, "the embedded server's address is filled in when it starts"
    url = config.url.get_secret_value()
    if config.ca and url.startswith("rediss"):
        options["ssl_ca_certs"] = str(config.ca)
    try:
        return library.Redis.from_url(url, **options)
    except ValueError:
        raise BrokerError("redis.url cannot be read; expected redis://host:port/db") from None


class Connection:
    """Calls made while a batch is in flight form the next batch: a pool costs three times the CPU."""

    def __init__(self, config: settings.Redis) -> None:
        self._pool = client(config, redis.asyncio, timeout_s=None).connection_pool
        self._replicas = config.wait_for_replicas
        self._socket: AbstractConnection | None = None
        self._scripts_loaded = 0
        self._waiting: list[tuple[Command, asyncio.Future[Any]]] = []
        self._sender: asyncio.Task[None] | None = None

    def call(self, *command: Argument) -> asyncio.Future[Any]:
        """Queues the command at once, so calls made before the first await share one round trip."""
        reply = asyncio.get_running_loop().create_future()
        # A caller that fails on one reply never awaits the rest; that is not worth a warning each.
        reply.add_done_callback(_mark_seen)
        self._waiting.append((command, reply))
        if self._sender is None:
            self._sender = asyncio.create_task(self._send_all())
        return reply

    async def replicated(self) -> None:
        """Waits until as many replicas as the settings ask for hold everything written so far."""
        socket = self._socket
        if self._replicas and (
            await self.call("WAIT", self._replicas, REPLICA_WAIT_MS) < self._replicas or socket is not self._socket
        ):
            await self._disconnect()  # Sentinel may have chosen another server.
            raise Unavailable(f"Redis did not reach {self._replicas} replicas (redis.wait_for_replicas)")

    async def aclose(self) -> None:
        if self._sender:
            await asyncio.wait([self._sender])
        await self._disconnect()

    async def _send_all(self) -> None:
        try:
            while self._waiting:
                batch, self._waiting = self._waiting, []
                try:
                    async with asyncio.timeout(TIMEOUT_S):
                        await self._send(batch)
                except Exception as error:
                    await self._disconnect()
                    _fail(batch, Unavailable(f"Redis is unavailable: {error or 'no answer in time'}"))
        finally:
            self._sender = None

    async def _send(self, batch: Sequence[tuple[Command, asyncio.Future[Any]]]) -> None:
        socket = self._socket or await self._connect()
        while self._scripts_loaded < len(Script.sources):
            await socket.send_command("SCRIPT", "LOAD", Script.sources[self._scripts_loaded])
            await socket.read_response()
            self._scripts_loaded += 1
        await socket.send_packed_command([_pack(command) for command, _ in batch], check_health=False)
        for _, reply in batch:
            try:
                value = await socket.read_response()
            except (NoScriptError, ReadOnlyError):
                raise  # Another server now stands at this address.
            except ResponseError as error:
                if not reply.done():
                    reply.set_exception(_explained(error))
            else:
                if not reply.done():
                    reply.set_result(value)

    async def _connect(self) -> AbstractConnection:
        socket = self._pool.make_connection()
        await socket.connect()
        self._socket, self._scripts_loaded = socket, 0
        return cast(AbstractConnection, socket)

    async def _disconnect(self) -> None:
        socket, self._socket = self._socket, None
        if socket:
            await socket.disconnect(nowait=True)


def _explained(error: RedisError) -> Exception:
    if isinstance(error, OutOfMemoryError):
        return Unavailable("Redis is full: raise its maxmemory, or shorten the retention")
    return Unavailable(f"Redis is unavailable: {error}") if str(error).startswith(_BUSY) else error


def _fail(batch: Sequence[tuple[Command, asyncio.Future[Any]]], error: Exception) -> None:
    for _, reply in batch:
        if not reply.done():
            reply.set_exception(error)


def _mark_seen(reply: asyncio.Future[Any]) -> None:
    if not reply.cancelled():
        reply.exception()
