"""Keeps each certificate in a file with its key beside it.

A key is readable by its owner only.
"""

from pathlib import Path

from broker import certificates
from broker.certificates import Identity
from broker.errors import BrokerError
from broker.i18n import Text


def read_pair(file: Path) -> Identity:
    return certificates.read_identity(file, file.with_suffix(".key"))


def write_pair(identity: Identity, file: Path) -> None:
    """Prints its fingerprint, and never overwrites."""
    if file.suffix == ".key":
        raise BrokerError(Text("keys.key_path", file=str(file), example=str(file.with_suffix(".crt"))))
    file.parent.mkdir(parents=True, exist_ok=True)
    identity.write(file, file.with_suffix(".key"))
    print(f"{identity.fingerprint}  {file}")
