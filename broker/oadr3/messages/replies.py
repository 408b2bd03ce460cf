"""The replies that are not stored objects: problems, tokens and discovery."""

from typing import Annotated

from msgspec import Meta, field

from broker.oadr3.messages.values import JsonValue, Url


class ProblemReply(JsonValue, frozen=True):
    """The body of an HTTP error (RFC 7807)."""

    title: str | None = None
    status: Annotated[int, Meta(ge=100, le=599)] | None = None
    detail: str | None = None
    type: Url | None = None
    instance: Annotated[str, Meta(min_length=3, max_length=8000)] | None = None


class TokenReply(JsonValue, frozen=True, rename=None):
    """A bearer token (RFC 6749, 5.1). `expires_in` is in seconds."""

    access_token: Annotated[str, Meta(min_length=1, max_length=65536)]
    expires_in: Annotated[int, Meta(ge=0, le=2**31 - 1)] | None = None
    scope: Annotated[str, Meta(min_length=0, max_length=4096)] | None = None

    def __repr__(self) -> str:
        return f"TokenReply(expires_in={self.expires_in}, scope={self.scope!r})"  # keeps the token from logs


class TokenErrorReply(JsonValue, frozen=True, rename=None):
    """A refused request for a token (RFC 6749, 5.2). Identity providers add codes of their own."""

    error: str
    error_description: str | None = None
    error_uri: Url | None = None


class AuthServerReply(JsonValue, frozen=True):
    token_url: Url = field(name="tokenURL")


class MqttAuthentication(JsonValue, frozen=True):
    method: str
    username: str | None = None
    ca_cert: str | None = None
    client_cert: str | None = None
    client_key: str | None = None

    def __repr__(self) -> str:
        return f"MqttAuthentication({self.method!r})"  # keeps the key from logs


class MqttBinding(JsonValue, frozen=True):
    uris: tuple[str, ...] = field(name="URIS")
    authentication: MqttAuthentication


class NotifiersReply(JsonValue, frozen=True):
    webhook: bool = field(name="WEBHOOK")
    mqtt: MqttBinding | None = field(name="MQTT", default=None)
