"""Who is at the other end of a connection, and why one may be turned away."""

import hashlib
from dataclasses import dataclass, field
from enum import StrEnum


def fingerprint(der: bytes) -> str:
    """The short name by which a roster knows a certificate: the last ten bytes of its SHA-256."""
    return hashlib.sha256(der).digest()[-10:].hex(":").upper()


@dataclass(frozen=True, slots=True)
class Peer:
    """Who the transport proved is speaking. Over plain HTTP it proves nothing, and both are None."""

    fingerprint: str | None = None
    xmpp_address: str | None = None
    """A bare JID in lower case."""
    address: str = field(default="", compare=False)
    """The IP address, which proves nothing and is only shown."""
    expires_at_s: float | None = field(default=None, compare=False)
    """When its certificate expires."""


class RefusalCause(StrEnum):
    """Why a connection or a message was turned away."""

    NO_CERTIFICATE = "no_certificate"
    UNTRUSTED = "untrusted"
    EXPIRED = "expired"
    HANDSHAKE = "handshake"
    UNLISTED = "unlisted"
    WRONG_VEN_ID = "wrong_ven_id"
    WRONG_SECRET = "wrong_secret"
    PATH = "path"
    UNREADABLE = "unreadable"
