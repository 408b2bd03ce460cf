"""The settings of the store: where it is, and how long it keeps things."""

from datetime import timedelta
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, SecretStr, model_validator

from broker.i18n import Text
from broker.settings.values import HostPort, Identifier, PositiveDuration, Section


class Sentinel(Section):
    addresses: Annotated[tuple[HostPort, ...], Field(min_length=1)]
    """The Sentinels, as host:port."""
    master: Identifier
    """The name of the monitored server."""
    username: str | None = None
    """The Sentinels' own ACL user."""
    password: SecretStr | None = None
    """The Sentinels' own password."""


class Redis(Section):
    url: SecretStr | None = None
    """redis://, rediss:// or unix://. Without it or `sentinel`, the embedded server runs."""
    sentinel: Sentinel | None = None
    """Find the server through Sentinel."""
    username: str | None = None
    """The server's ACL user, if it is not in `url`."""
    password: SecretStr | None = None
    """The server's password, if it is not in `url`."""
    ca: Path | None = None
    """The authority of the server's certificate, for a rediss:// `url`. With `sentinel` it turns TLS on."""
    cert: Path | None = None
    """The broker's client certificate, in PEM, for a server that wants one. With `sentinel` it turns TLS on."""
    key: Path | None = None
    """Its private key, in PEM."""
    passphrase: SecretStr | None = None
    """The key's passphrase, if it has one."""
    fsync: Literal["everysec", "always"] = "everysec"
    """When the embedded server forces writes to disk. `always` survives a power cut."""
    wait_for_replicas: Annotated[int, Field(ge=0)] = 0
    """How many replicas must hold a write before it is acknowledged."""

    @model_validator(mode="after")
    def _one_server(self) -> Self:
        if self.url and self.sentinel:
            raise ValueError(Text("settings.url_or_sentinel"))
        if self.url and not self.url.get_secret_value().startswith(("redis://", "rediss://", "unix://")):
            raise ValueError(Text("settings.redis_scheme"))
        if self.username and self.embedded:
            raise ValueError(Text("settings.embedded_username"))
        return self

    @model_validator(mode="after")
    def _tls_is_whole(self) -> Self:
        if (self.cert is None) != (self.key is None):
            raise ValueError(Text("settings.key_pair"))
        if (self.ca or self.cert) and self.url and self.url.get_secret_value().startswith("redis://"):
            given = "ca" if self.ca else "cert"
            raise ValueError(Text("settings.redis_plain_text", setting=given))
        return self

    @property
    def uses_tls(self) -> bool:
        if self.sentinel:
            return bool(self.ca or self.cert)
        return self.url is not None and self.url.get_secret_value().startswith("rediss://")

    @property
    def plain_passphrase(self) -> str:
        return self.passphrase.get_secret_value() if self.passphrase else ""

    @property
    def embedded(self) -> bool:
        return not self.url and not self.sentinel


class Retention(Section):
    corrections: PositiveDuration = timedelta(days=7)
    """How long each meter's own readings are kept, so that one of them can be corrected."""
    readings: PositiveDuration = timedelta(days=120)
    """How long a school's load is kept. Baselines need it to outlast the summer holiday."""
    events: PositiveDuration = timedelta(days=3 * 366)
    """How long events are kept, with their dispatches and settlements."""
