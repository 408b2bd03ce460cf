"""Makes redis-py clients from the settings, and explains why one was not let in."""

import asyncio
import contextlib
import re
import ssl
from typing import Any
from urllib.parse import urlsplit

import redis
from pydantic import SecretStr
from redis.exceptions import RedisError

from broker import settings
from broker.errors import BrokerError
from broker.i18n import Text

TIMEOUT_S = 5
_SENTINEL_TIMEOUT_S = 1
_ACL = "~oadr:* ~rq:* +@all -@dangerous +info"
_SENTINEL_ACL = "+sentinel|masters"
# Redis 7.0 has wordings of its own for a command inside a script.
_FORBIDDEN = re.compile(r"NOPERM|no permissions to|ACL failure|user executing the script can't", re.IGNORECASE)


def client(config: settings.Redis, library: Any = redis, timeout_s: float | None = TIMEOUT_S) -> Any:
    """A client of `redis`, which rq needs, or of `redis.asyncio`."""
    options = {"protocol": 2, "socket_timeout": timeout_s, **_login(config.username, config.password)}
    tls = _tls(config) if config.uses_tls else {}
    if sentinel := config.sentinel:
        tls |= {"ssl": True} if tls else {}
        timeouts = {"socket_timeout": _SENTINEL_TIMEOUT_S, "socket_connect_timeout": _SENTINEL_TIMEOUT_S}
        asking = {"protocol": 2, "retry": None, **timeouts, **_login(sentinel.username, sentinel.password), **tls}
        sentinels = library.Sentinel(sentinel.addresses, sentinel_kwargs=asking)
        return sentinels.master_for(sentinel.master, **options, **tls)
    assert config.url, "the embedded server's address is filled in when it starts"
    url = config.url.get_secret_value()
    with contextlib.suppress(ValueError):
        # With a bare / ? or # in the password, part of it would be taken for the host, and shown in errors.
        if url.startswith("unix") or url.count("@") == urlsplit(url).netloc.count("@"):
            return library.Redis.from_url(url, **options, **tls)
    raise BrokerError(Text("redis.bad_url"))


def is_forbidden(error: Exception) -> bool:
    """Whether an ACL denied a command or a key."""
    return bool(_FORBIDDEN.search(str(error)))


def explain_forbidden(error: Exception) -> str:
    refusal = re.sub(r"^(NOPERM|ERR) | script: \w{40}.*|\.$", "", str(error))
    return f"Redis refused: {refusal}; grant the broker's user `{_ACL}`"


def explain(error: Exception, config: settings.Redis) -> str:
    """The error, followed by what to do if an ACL or a client certificate is the likely cause."""
    text = str(error).rstrip(".")
    if is_forbidden(error):
        return explain_forbidden(error)
    if config.uses_tls and _was_hung_up_on(error):
        if config.cert:
            return f"{text}; check that it accepts the certificate in redis.cert"
        return f"{text}; if it wants a client certificate, set redis.cert and redis.key"
    return text


async def why_no_primary(sentinels: list[Any], config: settings.Redis) -> str:
    """What each Sentinel says. redis-py's own error lists all the client's options, and leaves out the cause."""
    assert config.sentinel
    master = config.sentinel.master

    async def answer_of(sentinel: Any) -> str:
        name = "Sentinel {host}:{port}".format_map(sentinel.connection_pool.connection_kwargs)
        try:
            await sentinel.sentinel_masters()
        except RedisError as error:
            if is_forbidden(error):
                return f"{name} cannot be asked: {error}; grant its user `{_SENTINEL_ACL}`"
            return f"{name} cannot be asked: {explain(error, config)}"
        return f"{name} knows no working primary named {master}"

    return ". ".join(await asyncio.gather(*map(answer_of, sentinels)))


def _login(username: str | None, password: SecretStr | None) -> dict[str, str]:
    given = {"username": username, "password": password and password.get_secret_value()}
    return {name: value for name, value in given.items() if isinstance(value, str) and value}


def _tls(config: settings.Redis) -> dict[str, Any]:
    files = {"ssl_ca_certs": config.ca, "ssl_certfile": config.cert, "ssl_keyfile": config.key}
    options: dict[str, Any] = {name: str(path) for name, path in files.items() if path}
    if config.key:
        options["ssl_password"] = config.plain_passphrase  # With None, OpenSSL would prompt.
    return options


def _was_hung_up_on(error: Exception) -> bool:
    """A server that refuses a client's certificate sends an alert, which its closing of the socket may overtake."""
    cause = error.__context__ or error
    if isinstance(cause, ssl.SSLCertVerificationError):
        return False
    hung_up = ssl.SSLError, ConnectionResetError, BrokenPipeError
    return isinstance(cause, hung_up) or "closed by server" in str(error)
