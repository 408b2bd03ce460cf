"""The top level of broker.yaml, and its small sections."""

from datetime import timedelta
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field, IPvAnyNetwork, PositiveInt

from broker.settings.faces import Downstream, KeyPair, Upstream
from broker.settings.limits import Limits
from broker.settings.notify import Notify
from broker.settings.store import Redis, Retention
from broker.settings.values import Address, HostPort, PartOfDay, Section, Token


class TelemetrySettings(Section):
    interval: PartOfDay = timedelta(minutes=15)
    """Asked of schools, within what each offers, and the finest step offered to the utility."""
    event_interval: PartOfDay = timedelta(minutes=5)
    """Asked during an event, of the schools that offer it. Set it to `interval` to ask nothing more."""
    silent_periods: PositiveInt = 3
    """A school that is online, and sends no readings for this many of its periods, is asked for them again."""
    grace: Annotated[timedelta, Field(ge=timedelta(0))] = timedelta(minutes=2)
    """How long a roll-up waits for late schools."""


class ServerKeyPair(KeyPair):
    """What a server shows to browsers, which show none of their own."""


class Ops(Section):
    listen: HostPort = Address("127.0.0.1", 9090)
    """Serves /metrics, /healthz and /readyz, and with a token or a user the console and /api/v1."""
    public_listen: HostPort | None = None
    """A second port, to publish: it serves the pages and /api/v1, and never /metrics, /healthz or /readyz."""
    tls: ServerKeyPair | None = None
    """Serve HTTPS: on `public_listen` if there is one, else on `listen`."""
    proxies: tuple[IPvAnyNetwork, ...] = ()
    """The addresses or networks of reverse proxies, whose X-Forwarded-For names the caller."""
    token: Token | None = None
    """The operator's token, sent as `Authorization: Bearer …`."""
    read_only_token: Token | None = None
    """A token that can look but change nothing."""

    @property
    def listen_tls(self) -> ServerKeyPair | None:
        """What `listen` serves HTTPS with. Beside a public port it stays plain, for probes and Prometheus."""
        return None if self.public_listen else self.tls


class Log(Section):
    level: Literal["debug", "info", "warning", "error"] = "info"
    """The least severe line that is written."""
    format: Literal["json", "text"] = "json"
    """One JSON object a line, or plain text."""


class Settings(Section):
    data_dir: Path = Path("data")
    """Where the embedded server keeps its files."""
    redis: Redis = Redis()
    """The store."""
    sites: Path | None = None
    """The roster. It is imported at start when it has changed, so console edits survive a restart."""
    policies: Annotated[tuple[str, ...], Field(min_length=1)]
    """Policy files, or names of shipped policies such as `taipower-schools`."""
    strict: bool = False
    """Refuse messages that need a repair."""
    downstream: Downstream
    """The face that schools see."""
    upstream: Upstream | None = None
    """The face that the utility sees. Without it only local events are run."""
    telemetry: TelemetrySettings = TelemetrySettings()
    """Readings and roll-ups."""
    retention: Retention = Retention()
    """How long data is kept."""
    limits: Limits = Limits()
    """What peers may send."""
    ops: Ops = Ops()
    """The operator's port."""
    notify: Notify = Notify()
    """Notices to schools and operators."""
    log: Log = Log()
    """Logging, to standard error."""
