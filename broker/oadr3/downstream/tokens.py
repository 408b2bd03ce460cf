"""Reads a request for a token: OAuth 2's client credentials grant (RFC 6749, 4.4)."""

import base64
from dataclasses import dataclass, field
from http import HTTPStatus
from urllib.parse import parse_qsl, unquote_plus

import msgspec

from broker.transport.exchange import HttpError

_MOST_BYTES = 16 * 1024


class TokenRefused(HttpError):
    """`code` is one of RFC 6749's, section 5.2."""

    def __init__(self, code: str, reason: str, status: HTTPStatus = HTTPStatus.BAD_REQUEST) -> None:
        super().__init__(status, reason)
        self.code = code


@dataclass(frozen=True, slots=True)
class TokenRequest:
    client_ids: tuple[str, ...]
    """The spellings to try: the RFC has a client escape its ID in Basic, and not all do."""
    secret: str = field(repr=False)


def read_token_request(authorization: str, body: bytes) -> TokenRequest:
    """Returns the credentials from HTTP Basic, or else from the body. Any scope is ignored: the roster gives rights."""
    fields = _fields(body)
    if "grant_type" not in fields:
        raise TokenRefused("invalid_request", "grant_type is missing; send a form with client_credentials")
    if fields["grant_type"] != "client_credentials":
        raise TokenRefused("unsupported_grant_type", "grant_type must be client_credentials")
    scheme, _, encoded = authorization.partition(" ")
    if scheme.lower() == "basic":
        try:
            client_id, _, secret = base64.b64decode(encoded).decode().rpartition(":")
        except ValueError:
            raise TokenRefused("invalid_request", "the Basic credentials are not base64 of UTF-8") from None
        return TokenRequest(tuple(dict.fromkeys((client_id, unquote_plus(client_id)))), secret)
    if not fields.get("client_id") or not fields.get("client_secret"):
        raise TokenRefused("invalid_request", "give client_id and client_secret, in the form or by HTTP Basic")
    return TokenRequest((fields["client_id"],), fields["client_secret"].strip())


def _fields(body: bytes) -> dict[str, str]:
    if len(body) > _MOST_BYTES:
        raise TokenRefused("invalid_request", f"the body is over {_MOST_BYTES} bytes")
    try:
        if body.lstrip().startswith(b"{"):  # Not the standard, but what some clients send.
            given = msgspec.json.decode(body, type=dict[str, str | None])
            return {name: value for name, value in given.items() if value}
        return dict(parse_qsl(body.decode()))
    except (ValueError, msgspec.DecodeError):
        raise TokenRefused("invalid_request", "the body is not a form in UTF-8") from None
