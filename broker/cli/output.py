"""Where a command writes its result, and its warnings and errors in the language of the locale."""

import os
import sys
from pathlib import Path

from broker.errors import BrokerError
from broker.i18n import Language, Text, negotiate


def locale_language() -> Language:
    """The language that the environment asks for, in POSIX's order."""
    return negotiate(next(filter(None, map(os.environ.get, ("LC_ALL", "LC_MESSAGES", "LANG"))), ""))


def warn(warning: str) -> None:
    """Prints a warning. Its prefix is the same in every language, for scripts that look for it."""
    print(f"warning: {Text.of(warning).render(locale_language())}", file=sys.stderr)


def check_output(file: Path | None, *suffixes: str) -> None:
    """Checks that a file can be written. Call it before the work, so that none is wasted."""
    if file is None:
        return
    if suffixes and file.suffix.lower() not in suffixes:
        raise BrokerError(Text("command.wrong_suffix", file=str(file), suffixes=suffixes))
    if file.is_dir() or not file.parent.is_dir():
        raise BrokerError(Text("command.no_folder", file=str(file)))


def write_output(file: Path | None, data: bytes) -> None:
    """Writes to the file, or without one to standard output."""
    if file:
        file.write_bytes(data)
    else:
        sys.stdout.buffer.write(data)
