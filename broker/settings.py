"""The settings of broker.yaml, as validated values."""

from collections.abc import Iterator
from datetime import timedelta
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, SecretStr, model_validator


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def _address(value: Any) -> Any:
    if not isinstance(value, str | int):
        return value
    host, colon, port = str(value).strip().rpartition(":")
    if not (colon and port.isdecimal() and int(port) <= 65535):
        raise ValueError("expected host:port, such as 127.0.0.1:8443")
    return Address(host.strip("[]") or "0.0.0.0", int(port))


def _whole_seconds(value: timedelta) -> timedelta:
    # OpenADR durations have no fractions.
    if value.microseconds or value < timedelta(seconds=1):
        raise ValueError("expected a whole number of seconds, at least PT1S")
    return value


def _divides_a_day(value: timedelta) -> timedelta:
    if timedelta(days=1) % value:
        raise ValueError("expected a duration that divides a day, such as PT15M")
    return value


def _http_url(value: str) -> str:
    parts = urlsplit(value)
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
        raise ValueError("expected an http:// or https:// address")
    if "@" in parts.netloc:  # The address is shown in logs and errors.
        raise ValueError("expected no user name or password; OpenADR identifies peers by certificate")
    return value.rstrip("/")


HostPort = Annotated[Address, BeforeValidator(_address, json_schema_input_type=str)]
Duration = Annotated[timedelta, Field(gt=timedelta(0))]
Seconds = Annotated[timedelta, AfterValidator(_whole_seconds)]
HttpUrl = Annotated[str, AfterValidator(_http_url)]
Identifier = Annotated[str, Field(min_length=1, max_length=256)]
Count = Annotated[int, Field(gt=0)]
Token = Annotated[SecretStr, Field(min_length=1)]


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        str_strip_whitespace=True,
        use_attribute_docstrings=True,
        hide_input_in_errors=True,
    )

    def sections(self, within: str = "") -> Iterator[tuple[str, "Section"]]:
        """Every section inside this one, at any depth, by its dotted name."""
        for key, value in self:
            if isinstance(value, Section):
                yield within + key, value
                yield from value.sections(f"{within}{key}.")


class KeyPair(Section):
    cert: Path
    """The certificate, in PEM, followed by any intermediates."""
    key: Path
    """Its private key, in PEM."""
    passphrase: SecretStr | None = None
    """The key's passphrase, if it has one."""

    @property
    def plain_passphrase(self) -> str:
        return self.passphrase.get_secret_value() if self.passphrase else ""


class Tls(KeyPair):
    ca: Path
    """The authorities that peers' certificates must come from."""
    second_cert: Path | None = None
    """A certificate of the other kind, to serve RSA and ECC peers together."""
    second_key: Path | None = None
    """The key of `second_cert`."""
    ciphers: Literal["modern", "rule-67"] = "modern"
    """`modern` prefers TLS 1.3 and also accepts rule 67's two suites; `rule-67` allows only those."""

    @model_validator(mode="after")
    def _paired(self) -> Self:
        if (self.second_cert is None) != (self.second_key is None):
            raise ValueError("second_cert and second_key go together")
        return self


class Signatures(Section):
    sign: KeyPair | None = None
    """The key that signs what the broker sends. Without it nothing is signed."""
    require: bool = False
    """Refuse unsigned messages. A school's `signatures` column overrides this."""
    replay_window: Duration = timedelta(minutes=5)
    """How far a signature's timestamp may be from now."""


class UtilitySignatures(Signatures):
    peer_cert: Path | None = None
    """The certificate that the utility signs with."""


class Xmpp(Section):
    jid: Identifier
    """The broker's own full address, such as vtn@xmpp.example/broker."""
    server: HostPort | None = None
    """Where to connect, if not to the address's domain."""
    tls: Tls | None = None
    """The certificate to log in with, if not the face's own."""


class UtilityXmpp(Xmpp):
    vtn_jid: Identifier
    """The utility's address."""


class Face(Section):
    tls: Tls | None = None
    """Mutual TLS."""
    insecure: bool = False
    """Plain HTTP, in which anyone can speak as anyone. For trials only."""
    timeout: Duration = timedelta(seconds=10)
    """How long to wait for the answer to a request that the broker sends."""

    @model_validator(mode="after")
    def _tls_or_insecure(self) -> Self:
        if self.insecure == (self.tls is not None):
            raise ValueError("give either tls: {cert, key, ca} or insecure: true")
        xmpp = getattr(self, "xmpp", None)
        if xmpp and not (xmpp.tls or self.tls):
            raise ValueError("XMPP logs in with a certificate: give xmpp.tls")
        return self


class Downstream(Face):
    vtn_id: Identifier = "AGGREGATOR"
    """The vtnID that schools see."""
    listen: HostPort = Address("127.0.0.1", 8443)
    """Where schools connect."""
    processes: Count = 1
    """How many processes serve schools; one for each core that is to be used."""
    poll_every: Seconds = timedelta(minutes=1)
    """How often schools are asked to poll."""
    offline_after: Duration = timedelta(minutes=5)
    """A pull school unheard for this long is offline. It does not follow `poll_every`."""
    push_allow: tuple[str, ...] = ()
    """Where schools may ask to be pushed to, besides their `push_url`: hosts, `*.domain`, networks or URL prefixes."""
    signatures: Signatures = Signatures()
    """XML signatures."""
    xmpp: Xmpp | None = None
    """Also serve schools over XMPP."""


class UtilityPush(Section):
    listen: HostPort
    """Where the utility's pushes arrive."""
    address: HttpUrl
    """The base address that the utility is given."""
    fingerprints: tuple[str, ...] = ()
    """The client certificates that the utility pushes with, as OpenADR fingerprints. Needed with `tls`."""


class Upstream(Face):
    url: HttpUrl | None = None
    """The utility's base address, ending in /OpenADR2/Simple/2.0b."""
    ven_name: Identifier = "aggregator"
    """The name to register under."""
    ven_id: Identifier | None = None
    """The venID, if the utility assigned one in advance."""
    vtn_id: Identifier | None = None
    """The vtnID to expect. Without it, the one given at registration."""
    group_ids: tuple[str, ...] = ()
    """Groups that the utility has put the broker in, besides those that a policy matches on."""
    party_ids: tuple[str, ...] = ()
    """Likewise for parties."""
    resource_ids: tuple[str, ...] = ()
    """Likewise for resources, besides `portfolio` and the programmes' IDs."""
    poll_every: Duration | None = None
    """How often to poll, if not as often as the utility asks."""
    poll_jitter: Annotated[float, Field(ge=0, le=1)] = 0.1
    """Each wait between polls is lengthened at random by up to this fraction."""
    push: UtilityPush | None = None
    """Have the utility push over HTTP instead of being polled."""
    xmpp: UtilityXmpp | None = None
    """Reach the utility over XMPP instead of HTTP."""
    signatures: UtilitySignatures = UtilitySignatures()
    """XML signatures."""

    @model_validator(mode="after")
    def _one_way_to_the_utility(self) -> Self:
        if (self.url is None) == (self.xmpp is None):
            raise ValueError("give either url or xmpp")
        if self.xmpp and self.push:
            raise ValueError("push is for HTTP; leave it out with xmpp")
        if self.xmpp and (self.signatures.sign or self.signatures.peer_cert):
            raise ValueError("XML signatures do not survive XMPP; leave signatures out with xmpp")
        if self.push and self.tls and not self.push.fingerprints:
            raise ValueError("push.fingerprints must name the certificate that the utility pushes with")
        if self.url and self.url.lower().startswith("https") != (self.tls is not None):
            raise ValueError("an https:// url needs tls, and an http:// url needs insecure: true")
        if self.signatures.require and not self.signatures.peer_cert:
            raise ValueError("signatures.require needs signatures.peer_cert, the utility's signing certificate")
        return self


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


class Telemetry(Section):
    interval: Annotated[Seconds, AfterValidator(_divides_a_day)] = timedelta(minutes=15)
    """Asked of schools, within what each offers, and the finest step offered to the utility."""
    grace: Annotated[timedelta, Field(ge=timedelta(0))] = timedelta(minutes=2)
    """How long a roll-up waits for late schools."""


class Retention(Section):
    corrections: Duration = timedelta(days=7)
    """How long each meter's own readings are kept, so that one of them can be corrected."""
    readings: Duration = timedelta(days=120)
    """How long a school's load is kept. Baselines need it to outlast the summer holiday."""
    events: Duration = timedelta(days=3 * 366)
    """How long events are kept, with their dispatches and settlements."""


class Limits(Section):
    body_bytes: Count = 4 * 1024 * 1024
    """The largest message as sent."""
    inflated_bytes: Count = 8 * 1024 * 1024
    """The largest message after gzip is undone."""
    nesting: Count = 32
    """The deepest XML."""
    intervals: Count = 20_000
    """Intervals in one message."""
    events: Count = 200
    """Events in one message."""
    id_length: Count = 256
    """Characters in an ID."""
    opt_schedules: Count = 200
    """Opt schedules in force for one school."""
    opt_windows: Count = 1000
    """Windows in all of one school's opt schedules."""
    reports: Count = 100
    """Reports that one school offers, and report requests that one peer has open."""
    data_points: Count = 2000
    """Data points that one school offers."""
    requests_per_second: Annotated[float, Field(gt=0)] = 10
    """Requests from one school to one process, sustained."""
    request_burst: Count = 100
    """Requests from one school to one process, at once."""
    slow_request: Duration = timedelta(seconds=20)
    """How long a handshake, or the sending of one request, may take."""
    idle_connection: Duration = timedelta(minutes=5)
    """How long an idle connection is kept; schools keep theirs for at least two polls."""
    upload_bytes: Count = 16 * 1024 * 1024
    """The largest roster uploaded to the API."""


class Ops(Section):
    listen: HostPort = Address("127.0.0.1", 9090)
    """Serves /metrics, /healthz and /readyz, and with a token the console and /api/v1."""
    token: Token | None = None
    """The operator's token, sent as `Authorization: Bearer …`."""
    read_only_token: Token | None = None
    """A token that can look but change nothing."""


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
    telemetry: Telemetry = Telemetry()
    """Readings and roll-ups."""
    retention: Retention = Retention()
    """How long data is kept."""
    limits: Limits = Limits()
    """What peers may send."""
    ops: Ops = Ops()
    """The operator's port."""
    log: Log = Log()
    """Logging, to standard error."""
