"""Makes, reads and writes X.509 certificates and their private keys."""

import ipaddress
import os
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Literal

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from broker.errors import BrokerError
from broker.i18n import Text
from broker.peer import fingerprint

KeyType = Literal["rsa", "ecc"]
PrivateKey = rsa.RSAPrivateKey | ec.EllipticCurvePrivateKey

_XMPP_ADDR = x509.ObjectIdentifier("1.3.6.1.5.5.7.8.5")  # RFC 6120, section 13.7.1.4
_CLOCK_SKEW = timedelta(hours=1)
LONGEST_NAME_BYTES = 64
VALID_FOR = timedelta(days=1826)


@dataclass(frozen=True, slots=True)
class Identity:
    """A certificate with its private key."""

    certificate: x509.Certificate
    key: PrivateKey

    @property
    def fingerprint(self) -> str:
        return fingerprint_of(self.certificate)

    def write(self, cert: Path, key: Path, *, passphrase: str | None = None, overwrite: bool = False) -> None:
        """Writes both as PEM. Only its owner can read the key."""
        for path in (cert, key):
            if os.path.lexists(path) and not overwrite:
                raise BrokerError(Text("keys.exists", file=str(path)))
        _create(key, self.key_pem(passphrase))
        _create(cert, pem_of(self.certificate), mode=0o644)

    def key_pem(self, passphrase: str | None = None) -> bytes:
        encryption = (
            serialization.BestAvailableEncryption(passphrase.encode()) if passphrase else serialization.NoEncryption()
        )
        return self.key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, encryption)


def common_name(name: str) -> str:
    """Returns the name, cut to what a certificate can hold."""
    if not name.strip():
        raise BrokerError(Text("keys.no_name"))
    return name.encode()[:LONGEST_NAME_BYTES].decode(errors="ignore")


def make_ca(name: str, *, key_type: KeyType = "rsa", valid_for: timedelta = timedelta(days=7305)) -> Identity:
    key = _new_key(key_type)
    builder = (
        _describe(name, key, valid_for)
        .issuer_name(_subject(name))
        .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
        .add_extension(_key_usage(signs_certificates=True), critical=True)
    )
    return Identity(builder.sign(key, hashes.SHA256()), key)


def issue(
    ca: Identity,
    name: str,
    *,
    key_type: KeyType = "rsa",
    hosts: Sequence[str] = (),
    xmpp_address: str | None = None,
    valid_for: timedelta = VALID_FOR,
) -> Identity:
    """Issues a client certificate. With `hosts` (names or IP addresses) it is a server's as well."""
    key = _new_key(key_type)
    purposes = [ExtendedKeyUsageOID.CLIENT_AUTH, *([ExtendedKeyUsageOID.SERVER_AUTH] if hosts else [])]
    builder = (
        _describe(name, key, valid_for)
        .issuer_name(ca.certificate.subject)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        # The RSA suite of rule 67 enciphers the session key with the certificate's key.
        .add_extension(_key_usage(enciphers_keys=key_type == "rsa"), critical=True)
        .add_extension(x509.ExtendedKeyUsage(purposes), critical=False)
        .add_extension(_authority_key(ca), critical=False)
    )
    names = [_host_name(host) for host in hosts]
    if xmpp_address:
        names.append(x509.OtherName(_XMPP_ADDR, _der_utf8(xmpp_address)))
    if names:
        builder = builder.add_extension(x509.SubjectAlternativeName(names), critical=False)
    return Identity(builder.sign(ca.key, hashes.SHA256()), key)


def fingerprint_of(certificate: x509.Certificate) -> str:
    return fingerprint(certificate.public_bytes(serialization.Encoding.DER))


def pem_of(certificate: x509.Certificate) -> bytes:
    return certificate.public_bytes(serialization.Encoding.PEM)


def hosts_of(certificate: x509.Certificate) -> list[str]:
    """Returns the names, and then the IP addresses, that a server's certificate is valid for."""
    for extension in certificate.extensions:
        if isinstance(names := extension.value, x509.SubjectAlternativeName):
            return [*names.get_values_for_type(x509.DNSName), *map(str, names.get_values_for_type(x509.IPAddress))]
    return []


def read_certificates(path: Path) -> list[x509.Certificate]:
    """Every certificate in a PEM file, in order. Each tells its expiry as `not_valid_after_utc`."""
    try:
        return x509.load_pem_x509_certificates(_read(path))
    except (ValueError, x509.InvalidVersion):
        raise BrokerError(Text("keys.no_certificate", file=str(path))) from None


def read_identity(cert: Path, key: Path, passphrase: str | None = None) -> Identity:
    certificate = read_certificates(cert)[0]
    private_key = _read_key(key, passphrase)
    if private_key.public_key() != certificate.public_key():
        raise BrokerError(Text("keys.mismatch", key=str(key), certificate=str(cert)))
    return Identity(certificate, private_key)


def _read_key(path: Path, passphrase: str | None) -> PrivateKey:
    pem = _read(path)
    locked = b"ENCRYPTED" in pem
    if locked and not passphrase:
        raise BrokerError(Text("keys.needs_passphrase", file=str(path)))
    try:
        key = serialization.load_pem_private_key(pem, passphrase.encode() if locked and passphrase else None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        if locked:
            raise BrokerError(Text("keys.wrong_passphrase", file=str(path))) from None
        raise BrokerError(Text("keys.no_key", file=str(path))) from None
    if not isinstance(key, PrivateKey):
        raise BrokerError(Text("keys.wrong_kind", file=str(path)))
    return key


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise BrokerError(Text("keys.unreadable", file=str(path), reason=str(error.strerror))) from None


def _create(path: Path, content: bytes, mode: int = 0o600) -> None:
    # A new file moved into place: an old one would keep its permissions, and a failed write would destroy it.
    draft = path.with_name(f".{path.name}.{os.urandom(4).hex()}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            file.write(content)
        draft.replace(path)
    except OSError as error:
        if draft.exists():
            draft.unlink()
        raise BrokerError(Text("keys.unwritable", file=str(path), reason=str(error.strerror))) from None


def _new_key(key_type: KeyType) -> PrivateKey:
    return rsa.generate_private_key(65537, 2048) if key_type == "rsa" else ec.generate_private_key(ec.SECP256R1())


def _subject(name: str) -> x509.Name:
    if not 0 < len(name.encode()) <= LONGEST_NAME_BYTES:
        raise BrokerError(Text("keys.bad_name", name=repr(name), most=LONGEST_NAME_BYTES))
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)])


def _describe(name: str, key: PrivateKey, valid_for: timedelta) -> x509.CertificateBuilder:
    now = datetime.now(UTC)
    return (
        x509.CertificateBuilder()
        .subject_name(_subject(name))
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(min(now, now + valid_for) - _CLOCK_SKEW)
        .not_valid_after(now + valid_for)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    )


def _authority_key(ca: Identity) -> x509.AuthorityKeyIdentifier:
    # A CA made elsewhere may derive its identifier another way, and verifiers compare the two.
    for extension in ca.certificate.extensions:
        if isinstance(extension.value, x509.SubjectKeyIdentifier):
            return x509.AuthorityKeyIdentifier.from_issuer_subject_key_identifier(extension.value)
    return x509.AuthorityKeyIdentifier.from_issuer_public_key(ca.key.public_key())


def _key_usage(*, signs_certificates: bool = False, enciphers_keys: bool = False) -> x509.KeyUsage:
    return x509.KeyUsage(
        digital_signature=True,
        content_commitment=False,
        key_encipherment=enciphers_keys,
        data_encipherment=False,
        key_agreement=False,
        key_cert_sign=signs_certificates,
        crl_sign=signs_certificates,
        encipher_only=False,
        decipher_only=False,
    )


def _host_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        pass
    try:
        return x509.DNSName(host.encode("idna").decode())
    except UnicodeError:
        raise BrokerError(Text("keys.bad_host", host=repr(host))) from None


def _der_utf8(text: str) -> bytes:
    content = text.encode()
    if len(content) < 0x80:
        return bytes([0x0C, len(content)]) + content
    length = len(content).to_bytes((len(content).bit_length() + 7) // 8)
    return bytes([0x0C, 0x80 | len(length)]) + length + content
