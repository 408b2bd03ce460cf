"""The settings of the two faces, with their keys and transports."""

from datetime import timedelta
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, PositiveInt, SecretStr, model_validator

from broker.i18n import Text
from broker.settings.values import Address, HostPort, HttpUrl, Identifier, PositiveDuration, Seconds, Section, Token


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
            raise ValueError(Text("settings.second_pair"))
        return self


class Signatures(Section):
    sign: KeyPair | None = None
    """The key that signs what the broker sends. Without it nothing is signed."""
    require: bool = False
    """Refuse unsigned messages. A school's `signatures` column overrides this."""
    replay_window: PositiveDuration = timedelta(minutes=5)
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
    timeout: PositiveDuration = timedelta(seconds=10)
    """How long to wait for the answer to a request that the broker sends."""

    @property
    def proves_a_token(self) -> bool:
        """If so, it needs no certificate of its own."""
        return False

    @model_validator(mode="after")
    def _tls_or_insecure(self) -> Self:
        if (self.insecure and self.tls) or not (self.insecure or self.tls or self.proves_a_token):
            raise ValueError(Text("settings.tls_or_insecure"))
        xmpp = getattr(self, "xmpp", None)
        if xmpp and not (xmpp.tls or self.tls):
            raise ValueError(Text("settings.xmpp_needs_tls"))
        return self


class OpenAdr3Listener(Section):
    listen: HostPort = Address("127.0.0.1", 8444)
    """Where OpenADR 3 schools connect. It has the TLS of `downstream`, but asks for no client certificate."""
    public_url: HttpUrl | None = None
    """The scheme, host and port that schools use, if a proxy changes them. /auth/server names it."""
    token_lifetime: Annotated[Seconds, Field(le=timedelta(days=3650))] = timedelta(hours=1)
    """How long a bearer token works."""


class Downstream(Face):
    vtn_id: Identifier = "AGGREGATOR"
    """The vtnID that schools see."""
    listen: HostPort = Address("127.0.0.1", 8443)
    """Where schools connect."""
    public_url: HttpUrl | None = None
    """The scheme, host and port that schools use, for the vendor's sheet. By default a name in `tls.cert`."""
    processes: PositiveInt = 1
    """How many processes serve schools; one for each core that is to be used."""
    poll_every: Seconds = timedelta(minutes=1)
    """How often schools are asked to poll."""
    offline_after: PositiveDuration = timedelta(minutes=5)
    """A pull school unheard for this long is offline. It does not follow `poll_every`."""
    push_allow: tuple[str, ...] = ()
    """Where schools may ask to be pushed to, besides their `push_url`: hosts, `*.domain`, networks or URL prefixes."""
    signatures: Signatures = Signatures()
    """XML signatures."""
    xmpp: Xmpp | None = None
    """Also serve schools over XMPP."""
    openadr3: OpenAdr3Listener | None = None
    """Also serve schools over OpenADR 3.0.1 and 3.1."""


class UtilityPush(Section):
    listen: HostPort
    """Where the utility's pushes arrive."""
    address: HttpUrl
    """The base address that the utility is given."""
    fingerprints: tuple[str, ...] = ()
    """The client certificates that the utility pushes with, as OpenADR fingerprints. Needed with `tls`."""


class OAuth(Section):
    client_id: Identifier
    """The client ID that the utility issued."""
    client_secret: Token
    """Its secret."""
    token_url: HttpUrl | None = None
    """Where tokens are given, if not where the utility's server says."""
    scope: str | None = None
    """The scopes to ask for, with spaces between them."""
    audience: str | None = None
    """The audience to ask for, which some identity providers need."""


class Upstream(Face):
    protocol: Annotated[Literal["2.0b", "3.0.1", "3.1"], BeforeValidator(str)] = "2.0b"
    """The version of OpenADR that the utility speaks."""
    url: HttpUrl | None = None
    """The utility's base address. In 2.0b it ends in /OpenADR2/Simple/2.0b."""
    oauth: OAuth | None = None
    """The client credentials for OpenADR 3, which needs no `tls` unless the utility also wants a certificate."""
    ca: Path | None = None
    """For OpenADR 3 without `tls`, the authorities to trust in place of the system's."""
    ven_name: Identifier = "aggregator"
    """The name to register under."""
    ven_id: Identifier | None = None
    """The venID, if the utility assigned one in advance."""
    vtn_id: Identifier | None = None
    """The vtnID to expect. Without it, the one given at registration."""
    preregistered: bool = False
    """The utility has registered the broker out of band, so EiRegisterParty is never used. Needs `ven_id`."""
    group_ids: tuple[str, ...] = ()
    """Groups that the utility has put the broker in, besides those that a policy matches on."""
    party_ids: tuple[str, ...] = ()
    """Likewise for parties."""
    resource_ids: tuple[str, ...] = ()
    """Likewise for resources, besides `portfolio` and the programmes' IDs."""
    poll_every: PositiveDuration | None = None
    """How often to poll, if not as often as the utility asks, or in OpenADR 3 every 30 seconds."""
    poll_jitter: Annotated[float, Field(ge=0, le=1)] = 0.1
    """Each wait between polls is lengthened at random by up to this fraction."""
    report_capacity_every: Annotated[timedelta, Field(ge=timedelta(seconds=1), le=timedelta(hours=1))] | None = None
    """In a regional broker, how often to tell the broker above what the schools can shed. Left out, never."""
    push: UtilityPush | None = None
    """Have the utility push over HTTP instead of being polled."""
    xmpp: UtilityXmpp | None = None
    """Reach the utility over XMPP instead of HTTP."""
    signatures: UtilitySignatures = UtilitySignatures()
    """XML signatures."""

    @property
    def proves_a_token(self) -> bool:
        return self.protocol != "2.0b"

    @model_validator(mode="after")
    def _fits_the_protocol(self) -> Self:
        if self.protocol == "2.0b":
            unused: dict[str, object] = {"oauth": self.oauth, "ca": self.ca}
        else:
            signs = self.signatures != UtilitySignatures()
            unused = {"push": self.push, "xmpp": self.xmpp, "signatures": signs, "vtn_id": self.vtn_id}
            unused["report_capacity_every"] = self.report_capacity_every
        if names := [name for name, value in unused.items() if value]:
            raise ValueError(Text("settings.not_for_protocol", settings=names, protocol=self.protocol))
        if self.protocol == "2.0b":
            return self
        if not self.url or not self.oauth:
            raise ValueError(Text("settings.needs_oauth", protocol=self.protocol))
        if self.ca and (self.tls or self.insecure):
            raise ValueError(Text("settings.ca_unused"))
        if self.url.lower().startswith("https") == self.insecure:
            raise ValueError(Text("settings.https_or_insecure"))
        if self.oauth.token_url and not (self.insecure or self.oauth.token_url.lower().startswith("https")):
            raise ValueError(Text("settings.token_url_in_clear"))
        if len(self.ven_name) > 128:
            raise ValueError(Text("settings.long_ven_name"))
        return self

    @model_validator(mode="after")
    def _one_way_to_the_utility(self) -> Self:
        if self.protocol != "2.0b":
            return self
        if (self.url is None) == (self.xmpp is None):
            raise ValueError(Text("settings.url_or_xmpp"))
        if self.preregistered and not self.ven_id:
            raise ValueError(Text("settings.needs_ven_id"))
        if self.xmpp and self.push:
            raise ValueError(Text("settings.push_with_xmpp"))
        if self.xmpp and (self.signatures.sign or self.signatures.peer_cert):
            raise ValueError(Text("settings.signatures_with_xmpp"))
        if self.push and self.tls and not self.push.fingerprints:
            raise ValueError(Text("settings.push_fingerprints"))
        if self.url and self.url.lower().startswith("https") != (self.tls is not None):
            raise ValueError(Text("settings.scheme_mismatch"))
        if self.signatures.require and not self.signatures.peer_cert:
            raise ValueError(Text("settings.needs_peer_cert"))
        return self
