"""The settings of the store: where it is, and how long it keeps things."""

from datetime import timedelta
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, SecretStr, model_validator

from broker.settings.values import Duration, HostPort, Identifier, Section


class Sentinel(Section):
    addresses: Annotated[tuple[HostPort, ...], Field(min_length=1)]
    """The Sentinels, as host:port."""
    master: Identifier
    """The name of the monitored server."""
    password: SecretStr | None = None
    """The Sentinels' own password."""


class Redis(Section):
    url: SecretStr | None = None
    """redis://, rediss:// or unix://. Without it or `sentinel`, the embedded server runs."""
    sentinel: Sentinel | None = None
    """Find the server through Sentinel."""
    password: SecretStr | None = None
    """The server's password, if it is not in `url`."""
    ca: Path | None = None
    """The authority of the server's certificate. With `sentinel` it turns TLS on."""
    fsync: Literal["everysec", "always"] = "everysec"
    """When the embedded server forces writes to disk. `always` survives a power cut."""
    wait_for_replicas: Annotated[int, Field(ge=0)] = 0
    """How many replicas must hold a write before it is acknowledged."""

    @model_validator(mode="after")
    def _one_server(self) -> Self:
        if self.url and self.sentinel:
            raise ValueError("give either url or sentinel")
        if self.url and not self.url.get_secret_value().startswith(("redis://", "rediss://", "unix://")):
            raise ValueError("url must start with redis://, rediss:// or unix://")
        return self

    @property
    def embedded(self) -> bool:
        return not self.url and not self.sentinel


class Retention(Section):
    corrections: Duration = timedelta(days=7)
    """How long each meter's own readings are kept, so that one of them can be corrected."""
    readings: Duration = timedelta(days=120)
    """How long a school's load is kept. Baselines need it to outlast the summer holiday."""
    events: Duration = timedelta(days=3 * 366)
    """How long events are kept, with their dispatches and settlements."""
