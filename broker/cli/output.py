"""Where a command writes its result."""

import sys
from pathlib import Path

from broker.errors import BrokerError


def check_output(file: Path | None, *suffixes: str) -> None:
    """Checks that a file can be written. Call it before the work, so that none is wasted."""
    if file is None:
        return
    if suffixes and file.suffix.lower() not in suffixes:
        raise BrokerError(f"{file} cannot be written; name a file ending in {' or '.join(suffixes)}")
    if file.is_dir() or not file.parent.is_dir():
        raise BrokerError(f"{file} cannot be written; name a file in a folder that exists")


def write_output(file: Path | None, data: bytes) -> None:
    """Writes to the file, or without one to standard output."""
    if file:
        file.write_bytes(data)
    else:
        sys.stdout.buffer.write(data)
