"""Names certificates, and keeps each in a file with its key beside it."""

from pathlib import Path

from broker import certificates
from broker.certificates import Identity
from broker.errors import BrokerError
from broker.i18n import Text


def common_name(name: str) -> str:
    if not name.strip():
        raise BrokerError(Text("keys.no_name"))
    return name.encode()[: certificates.LONGEST_NAME_BYTES].decode(errors="ignore")


def read_pair(file: Path) -> Identity:
    return certificates.read_identity(file, file.with_suffix(".key"))


def write_pair(identity: Identity, file: Path) -> None:
    """Prints its fingerprint, and never overwrites."""
    if file.suffix == ".key":
        raise BrokerError(Text("keys.key_path", file=str(file), example=str(file.with_suffix(".crt"))))
    file.parent.mkdir(parents=True, exist_ok=True)
    identity.write(file, file.with_suffix(".key"))
    print(f"{identity.fingerprint}  {file}")
