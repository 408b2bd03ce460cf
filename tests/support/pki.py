"""A certificate authority in a temporary folder."""

from dataclasses import dataclass
from pathlib import Path

from broker import certificates
from broker.settings import Tls

LOOPBACK = ("localhost", "127.0.0.1")


@dataclass(frozen=True)
class Issued:
    tls: Tls
    fingerprint: str


class Pki:
    """ECC unless told otherwise, because its keys take no time to make."""

    def __init__(self, folder: Path, name="Test CA", key_type="ecc"):
        self.folder = folder
        self.authority = certificates.make_ca(name, key_type=key_type)
        self.ca = folder / "ca.crt"
        self.authority.write(self.ca, folder / "ca.key")

    def issue(self, name, *, key_type="ecc", hosts=LOOPBACK, passphrase=None, ciphers="modern", **details) -> Issued:
        """A certificate for a client or a server on loopback. `details` are xmpp_address and valid_for."""
        identity = certificates.issue(self.authority, name, key_type=key_type, hosts=hosts, **details)
        stem = f"{name}-{identity.certificate.serial_number % 16**8:08x}"
        cert, key = self.folder / f"{stem}.crt", self.folder / f"{stem}.key"
        identity.write(cert, key, passphrase=passphrase)
        return Issued(Tls(cert=cert, key=key, ca=self.ca, passphrase=passphrase, ciphers=ciphers), identity.fingerprint)
