"""TLS contexts for both ends of a connection, and the certificate that its peer presented."""

import asyncio
import ssl
import time
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509

from broker.certificates import read_certificates, read_identity
from broker.errors import BrokerError
from broker.i18n import Text
from broker.peer import fingerprint
from broker.settings import KeyPair, Tls

_FORWARD_SECRET = "ECDHE+AESGCM:ECDHE+CHACHA20"
_RULE_67 = "ECDHE-ECDSA-AES128-SHA256:AES128-SHA256"
_RULE_68 = "@SECLEVEL=2"  # no RSA key under 2048 bits, no ECC key under 224


@dataclass(frozen=True, slots=True)
class PeerCertificate:
    """The certificate that the handshake verified."""

    fingerprint: str
    expires_at_s: float

    @classmethod
    def of(cls, transport: asyncio.BaseTransport) -> "PeerCertificate | None":
        session = transport.get_extra_info("ssl_object")
        verified = session and session.getpeercert()
        if not verified:
            return None
        der = session.getpeercert(binary_form=True)
        return cls(fingerprint(der), ssl.cert_time_to_seconds(verified["notAfter"]))

    @property
    def expired(self) -> bool:
        """Rule 516: a connection, or a resumed session, can outlive its certificate."""
        return time.time() > self.expires_at_s


def server_context(tls: Tls, *, client_certificates: bool = True) -> ssl.SSLContext:
    """A listener's context. Without `client_certificates` it asks for none, for clients that prove a token instead."""
    context = _context(ssl.PROTOCOL_TLS_SERVER, tls)
    if not client_certificates:
        context.verify_mode = ssl.CERT_NONE
    context.options |= ssl.OP_CIPHER_SERVER_PREFERENCE
    context.options |= ssl.OP_NO_RENEGOTIATION  # so a connection keeps the identity that it began with
    context.num_tickets = 1
    return context


def web_server_context(keys: KeyPair | None) -> ssl.SSLContext | None:
    """A listener's context for browsers; None without keys."""
    if not keys:
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.set_ciphers(f"{_FORWARD_SECRET}:{_RULE_68}")
    context.options |= ssl.OP_NO_RENEGOTIATION
    _load(context, keys.cert, keys.key, keys.plain_passphrase)
    return context


def client_context(tls: Tls, *, check_hostname: bool = True) -> ssl.SSLContext:
    """A client's context. Without `check_hostname`, which few VENs' certificates pass, links must pin a fingerprint."""
    context = _context(ssl.PROTOCOL_TLS_CLIENT, tls)
    context.check_hostname = check_hostname
    # A server may ask for the certificate only once it has seen the path: in TLS 1.3 after the handshake, and in
    # TLS 1.2 by renegotiating, which OpenSSL allows only in its secure form (RFC 5746).
    context.post_handshake_auth = True
    return context


def webhook_context(ca: Path) -> ssl.SSLContext:
    """The context for a school's webhook, whose certificate is from a public authority or from the schools' own."""
    context = anonymous_client_context(ca)
    context.load_default_certs()
    return context


def anonymous_client_context(ca: Path | None) -> ssl.SSLContext:
    """The context of a client that proves a token, and has no certificate. Without `ca` it trusts the system's."""
    if ca:
        read_certificates(ca)
    context = ssl.create_default_context(cafile=ca)
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    return context


def _context(side: int, tls: Tls) -> ssl.SSLContext:
    context = ssl.SSLContext(side)
    context.verify_mode = ssl.CERT_REQUIRED
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # `ca` may hold an intermediate alone
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    if tls.ciphers == "rule-67":
        context.maximum_version = ssl.TLSVersion.TLSv1_2
        context.set_ciphers(f"{_RULE_67}:{_RULE_68}")
    else:
        context.set_ciphers(f"{_FORWARD_SECRET}:{_RULE_67}:{_RULE_68}")

    first = _load(context, tls.cert, tls.key, tls.plain_passphrase)
    if tls.second_cert and tls.second_key:
        second = _load(context, tls.second_cert, tls.second_key, tls.plain_passphrase)
        if second.public_key_algorithm_oid == first.public_key_algorithm_oid:
            raise BrokerError(Text("keys.same_kind", second=str(tls.second_cert), first=str(tls.cert)))

    read_certificates(tls.ca)
    try:
        context.load_verify_locations(tls.ca)
    except ssl.SSLError as error:
        raise BrokerError(Text("keys.bad_authorities", file=str(tls.ca), reason=str(error.reason))) from None
    return context


def _load(context: ssl.SSLContext, cert: Path, key: Path, passphrase: str) -> x509.Certificate:
    certificate = read_identity(cert, key, passphrase).certificate
    now = datetime.now(UTC)
    if now > (end := certificate.not_valid_after_utc):
        raise BrokerError(Text("keys.own_expired", file=str(cert), time=format(end, "%Y-%m-%d %H:%M")))
    if now < (start := certificate.not_valid_before_utc):
        raise BrokerError(Text("keys.not_yet_valid", file=str(cert), time=format(start, "%Y-%m-%d %H:%M")))
    try:
        context.load_cert_chain(cert, key, password=passphrase)  # with None, OpenSSL would prompt
    except ssl.SSLError as error:
        raise BrokerError(Text("keys.too_weak", file=str(cert), reason=str(error.reason))) from None
    return certificate
